"""Plans one scenario: builds its grid, runs a method with the chargers, and checks the schedules."""

import logging
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

from threadpoolctl import threadpool_limits

from valleyfill.assessment import assess
from valleyfill.chargers.base import ConnectOptions, PlanRequest, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.hardware import Hardware
from valleyfill.errors import InputError, ValleyfillError, did_you_mean
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import as_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.inputs.size_limits import MAX_CELLS, MAX_PLAN_DAYS, MAX_PLAN_SLOTS, refuse_above
from valleyfill.methods import exact
from valleyfill.methods.base import INTERRUPTED, Outcome, Round, SolveOptions
from valleyfill.methods.paper import spmds
from valleyfill.methods.paper.grouping import group_nodes
from valleyfill.result import Plan
from valleyfill.signals import stop_on_signals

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
    _refuse_too_large(scenario)
    if scenario.curve is None:
        text = (
            "there is no baseline file, and a plan reads no meter. So the other load is taken to be %.1f kW"
        )
        _log.warning(text, scenario.feeder.nominal_kw)
    on_round = on_round or (lambda _: None)
    options = SolveOptions(max_rounds, deadline, on_round=on_round, objective=scenario.objective)
    grid = build_grid(scenario)

    hardware = hardware or Hardware()
    with threadpool_limits(1, "blas"):  # the matrices are small, and threads only wait for one another
        if method == "central":
            return _plan_centrally(scenario, grid, hardware, options)
        return _plan_with_chargers(scenario, grid, method, hardware, options)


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


def _refuse_too_large(scenario: Scenario) -> None:
    horizon = scenario.horizon
    if horizon.slots > MAX_PLAN_SLOTS or horizon.repeat_days > MAX_PLAN_DAYS:
        raise InputError(
            f"[horizon] is too long to be planned at once: the limit is {MAX_PLAN_SLOTS:,} slots and "
            f'{MAX_PLAN_DAYS} days. "valleyfill run --simulate" rolls through it',
            scenario.path,
        )
    refuse_above(MAX_CELLS, len(scenario.fleet.charger) * horizon.slots, "stays times slots", scenario.path)


def _plan_centrally(scenario: Scenario, grid: Grid, hardware: Hardware, options: SolveOptions) -> Plan:
    from valleyfill.methods.central.solver import solve

    if hardware != Hardware():
        _log.info("The method central reads the fleet file itself, and uses no chargers.")
    started = time.perf_counter()
    outcome, schedules = solve(grid, scenario.fleet, scenario.horizon, options)
    return assess(scenario, grid, "central", outcome, schedules, solve_s=time.perf_counter() - started)


def _plan_with_chargers(
    scenario: Scenario, grid: Grid, method: Method, hardware: Hardware, options: SolveOptions
) -> Plan:
    grouping = None
    if method in ("spmds", "spds"):  # this may refuse the scenario, so it comes before any board is started
        grouping = group_nodes(grid, scenario.spmds.groups, reduce=method == "spmds")
    main_thread = threading.current_thread() is threading.main_thread()  # no other may handle a signal
    ctrl_c = [signal.SIGINT] if main_thread and callable(signal.getsignal(signal.SIGINT)) else []
    fleet, horizon = scenario.fleet, scenario.horizon
    connection = ConnectOptions(hardware, Purpose.PLAN, fleet, horizon.slots, options.told_to_stop)
    with connect(connection) as backend:
        chargers = backend.planners(PlanRequest(fleet, horizon, grid.points))
        started = time.perf_counter()
        with stop_on_signals(options.interrupt, *ctrl_c):
            if method == "exact":
                outcome = exact.solve(grid, chargers, options)
            elif grouping:
                outcome = spmds.solve(grid, chargers, options, grouping, scenario.spmds)
            else:  # no rounds are needed, since every charger reports its uncontrolled schedule anyway
                chargers.begin()
                outcome = Outcome()
        schedules = chargers.finish(kept=outcome.kept)
        solve_s = time.perf_counter() - started
        boards = chargers.figures()
    if method == "uncontrolled":
        schedules = replace(schedules, kw=schedules.uncontrolled_kw)
    return assess(scenario, grid, method, outcome, schedules, boards, solve_s)
