"""A rehearsal: the real run, on a simulated clock and with simulated cars."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from valleyfill.chargers.base import ConnectOptions, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.hardware import Hardware
from valleyfill.inputs.scenario import Scenario
from valleyfill.inputs.text import read_bytes
from valleyfill.live.database import Database
from valleyfill.live.drivers import Drivers, with_later_stays
from valleyfill.live.event_log import CAR_LOG, log_event
from valleyfill.live.forecast import as_curves
from valleyfill.live.journal import another_run
from valleyfill.live.nights import nth_night, number_at
from valleyfill.live.options import RunOptions, run_identity
from valleyfill.live.period_record import PeriodRecord
from valleyfill.live.reports import Save
from valleyfill.live.results import NightResult
from valleyfill.live.run import Run, Show
from valleyfill.live.windows import window_slots
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.opendss_feeder import DssFeeder
from valleyfill.simulation import replay_log
from valleyfill.simulation.clock import CoordinatorStopped, SimulatedClock
from valleyfill.simulation.fault_file import FaultScript, read_faults
from valleyfill.simulation.meter import SimulatedSources
from valleyfill.simulation.real_outputs.backend import open_real_outputs
from valleyfill.simulation.simulator import Simulator
from valleyfill.simulation.site_truth import RehearsedSite

_RESTARTED = "the coordinator was stopped, and starts from its journal"


def rehearse(scenario: Scenario, options: RunOptions, save: Save, show: Show) -> NightResult:
    """Carries on from wherever the journal ends, and returns the last night, as far as it came."""
    own, nights = scenario.horizon, options.nights or 1
    output = options.output or "simulated"
    played = with_later_stays(scenario) if nights > 1 else scenario
    fleet, script = played.fleet, FaultScript()
    if options.faults:
        script = read_faults(
            options.faults,
            fleet.ids,
            nth_night(own, 0),
            output,
            has_meter=bool(scenario.actual or scenario.meter),
        )
    run = Run(played, options, save, show)
    run.truth = site = RehearsedSite(played, run.forecast, script)
    with run.hold_journal(_identity(scenario, options, script)), ExitStack() as stack:
        last = run.journal.last_window(own)
        ended = [number_at(own, stored.key) for stored in run.journal.closed_windows(own)]
        if last is None:
            for path in options.out.glob(f"{replay_log.FILE}*"):  # left by a journal that was deleted
                path.unlink()
        elif last.progress["closed"] and ended[-1] + 1 >= nights:
            run.drivers = Drivers(played, ended)
            return _report_again(run, played, options, last.window)

        number = max(number_at(own, last.key) if last else 0, ended[-1] + 1 if ended else 0)
        nights = max(nights, number + 1)
        run.drivers = drivers = Drivers(played, [*ended, nights - 1])
        stack.callback(CAR_LOG.setLevel, CAR_LOG.level)
        CAR_LOG.setLevel(logging.WARNING)  # the fleet file already says when each car comes and goes
        slots = max(window_slots(own), last.window.slots if last else 0)
        simulator = stack.enter_context(
            simulate(fleet, slots, options.hardware, options.out / replay_log.FILE, output)
        )
        # The clock must not run behind the journal, even if the replay log has been deleted.
        start_s = max(drivers.span(number).start_s, last.key if last else 0)
        sources = SimulatedSources(played, site, simulator) if site.has_meter or site.has_limit else None
        run.sources = sources.sources if sources else run.sources
        clock = SimulatedClock(
            simulator,
            drivers,
            own,
            script,
            start_s,
            output,
            sources,
            couples_phases=isinstance(scenario.feeder, DssFeeder),
        )
        while True:
            try:
                return run.run_nights(simulator, clock, nights - number_at(own, clock.now()), clock.observe)
            except CoordinatorStopped:
                log_event(logging.WARNING, own, clock.now(), _RESTARTED)


def _report_again(run: Run, scenario: Scenario, options: RunOptions, last: Horizon) -> NightResult:
    first, forecast = nth_night(scenario.horizon, 0), run.forecast
    stored = PeriodRecord(run.journal, scenario.fleet.ids, first, forecast).baseline
    if not np.array_equal(as_curves(stored), as_curves(forecast.over(first))):
        raise another_run(options.out, "baseline")
    end_s = nth_night(first, number_at(first, last.start_s)).end_s
    log_event(logging.INFO, first, end_s, "this simulation has already ended")
    return run.new_reports().finish(last, end_s)


@contextmanager
def simulate(
    fleet: Fleet, slots: int, hardware: Hardware, log_path: Path | None = None, output: str = "simulated"
) -> Iterator[Simulator]:
    """The fleet's chargers, with no cars yet or as the replay log left them."""
    with ExitStack() as stack:
        log = None
        if log_path:
            log = replay_log.ReplayLog(stack.enter_context(closing(Database(log_path))), fleet.ids)
        options = ConnectOptions(hardware, Purpose.REHEARSAL, fleet, slots, output=output)
        backend = stack.enter_context(
            connect(options) if output == "simulated" else open_real_outputs(options)
        )
        simulator = Simulator(fleet.ids, backend, log)
        if hardware.ports or hardware.broker:  # those chargers outlive the command
            stack.callback(simulator.release)
        yield simulator


def _identity(scenario: Scenario, options: RunOptions, script: FaultScript) -> dict[str, Any]:
    """Unlike a real run, a rehearsal can carry on only if nothing but its baseline has changed."""
    fleet, hardware = scenario.fleet, options.hardware
    need_kwh = fleet.need_kwh(scenario.horizon)
    stays = np.concatenate(
        [fleet.charger, fleet.arrival_s, fleet.departure_s, need_kwh, fleet.max_kw, fleet.min_kw]
    )
    chargers: list[Any] = [hardware.chargers, hardware.board, hardware.heap_kib, hardware.slice_rows]
    if options.output not in (None, "simulated"):  # a journal of 0.1 has only the four above
        chargers += [options.output, sha256(fleet.phases.astype(np.uint8).tobytes()).hexdigest()]
    return run_identity(scenario, options) | {
        "feeder": sha256(scenario.feeder.path.read_bytes()).hexdigest(),
        "start": scenario.horizon.start_s,
        "limits": [scenario.min_voltage_pu, scenario.model],
        "fleet": sha256(stays.tobytes() + repr(fleet.ids).encode()).hexdigest(),
        "actual load": sha256(read_bytes(scenario.path.parent / scenario.actual.file)).hexdigest()
        if scenario.actual
        else None,
        "--method": options.method,
        "--max-rounds": options.max_rounds,
        "choice of chargers": chargers,
        "--faults": script.model_dump(mode="json", exclude_defaults=True),
    }
