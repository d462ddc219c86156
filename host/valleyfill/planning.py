"""Plans one scenario: builds its grid, runs a method with the chargers, and checks the schedules."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, get_args

from threadpoolctl import threadpool_limits

from valleyfill.assessment import assess
from valleyfill.chargers.base import ConnectOptions, PlanRequest, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.planning import Planners
from valleyfill.errors import InputError, ValleyfillError, did_you_mean
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import as_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.methods import exact
from valleyfill.methods.base import INTERRUPTED, Outcome, Round, SolveOptions
from valleyfill.methods.paper import spmds
from valleyfill.methods.paper.grouping import group_nodes
from valleyfill.result import Plan

Method = Literal["exact", "spmds", "spds", "central", "uncontrolled"]

_log = logging.getLogger(__name__)


def plan(
    scenario: Scenario | Path | str,
    method: Method = "exact",
    *,
    hardware: Hardware | None = None,
    max_rounds: int | None = None,
    deadline_s: float | None = None,
    on_round: Callable[[Round], None] | None = None,
) -> Plan:
    """Plan one night. A plan that breaks a limit is returned too: see `Plan.ok` and `Plan.problems`.

    The method stops with its best plan so far after `max_rounds`, `deadline_s` seconds after this call, or
    on Ctrl-C. `on_round` is called at the end of each round.
    """
    if method not in get_args(Method):
        raise InputError(f'there is no method "{method}"{did_you_mean(method, get_args(Method))}')
    if max_rounds is not None and max_rounds < 1:
        raise InputError("max_rounds must be at least 1")
    deadline = None if deadline_s is None else time.monotonic() + deadline_s
    scenario = as_scenario(scenario)
    on_round = on_round or (lambda _: None)
    control = SolveOptions(max_rounds, deadline, on_round=on_round, objective=scenario.objective)
    grid = build_grid(scenario)

    hardware = hardware or Hardware()
    with threadpool_limits(1, "blas"):  # the matrices are small, and threads only wait for one another
        if method == "central":
            return _plan_centrally(scenario, grid, hardware, control)
        return _plan_with_chargers(scenario, grid, method, hardware, control)


def plan_by_every_method(
    scenario: Path, hardware: Hardware, max_rounds: int | None
) -> tuple[list[Plan], dict[str, str]]:
    """The plans, with `exact` first, and the reason for each method that cannot take this scenario."""
    loaded, plans, refused = as_scenario(scenario), [], {}
    for method in get_args(Method):
        _log.info("Planning by %s", method)
        try:
            plans.append(plan(loaded, method, hardware=hardware, max_rounds=max_rounds))
        except ValleyfillError as error:
            if method == "exact":
                raise
            refused[method] = str(error)
        else:
            if plans[-1].outcome.stopped == INTERRUPTED:
                raise KeyboardInterrupt
    return plans, refused


def _plan_centrally(scenario: Scenario, grid: Grid, hardware: Hardware, control: SolveOptions) -> Plan:
    from valleyfill.methods.central.solver import solve

    if hardware != Hardware():
        _log.info("The method central reads the fleet file itself, and uses no chargers.")
    started = time.perf_counter()
    outcome, schedules = solve(grid, scenario.fleet, scenario.horizon, control)
    return assess(scenario, grid, "central", outcome, schedules, solve_s=time.perf_counter() - started)


def _plan_with_chargers(
    scenario: Scenario, grid: Grid, method: Method, hardware: Hardware, control: SolveOptions
) -> Plan:
    solve = _solver(scenario, grid, method)
    fleet, horizon = scenario.fleet, scenario.horizon
    with connect(
        ConnectOptions(hardware, Purpose.PLAN, fleet, horizon.slots, control.told_to_stop)
    ) as backend:
        chargers = backend.planners(PlanRequest(fleet, horizon, grid.points))
        started = time.perf_counter()
        with _stop_safely_on_ctrl_c(control.interrupt):
            outcome = solve(grid, chargers, control)
        schedules = chargers.finish(kept=outcome.kept)
        solve_s = time.perf_counter() - started
        boards = chargers.figures()
    if method == "uncontrolled":
        schedules = replace(schedules, kw=schedules.uncontrolled_kw)
    return assess(scenario, grid, method, outcome, schedules, boards, solve_s)


def _solver(
    scenario: Scenario, grid: Grid, method: Method
) -> Callable[[Grid, Planners, SolveOptions], Outcome]:
    """The method's `solve`. A scenario that it cannot take is refused here, before any board is started."""
    if method == "exact":
        return exact.solve
    if method == "uncontrolled":
        return _leave_uncontrolled
    grouping = group_nodes(grid, scenario.spmds.groups, reduce=method == "spmds")
    return partial(spmds.solve, grouping=grouping, parameters=scenario.spmds)


def _leave_uncontrolled(_grid: Grid, chargers: Planners, _control: SolveOptions) -> Outcome:
    """No rounds: every charger reports its uncontrolled schedule anyway."""
    chargers.begin()
    return Outcome()


@contextmanager
def _stop_safely_on_ctrl_c(interrupt: threading.Event) -> Iterator[None]:
    """The first Ctrl-C asks the method to finish safely. A second one interrupts as usual."""
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(before):
        yield
        return

    def request_stop(*_: object) -> None:
        interrupt.set()
        signal.signal(signal.SIGINT, before)

    signal.signal(signal.SIGINT, request_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
