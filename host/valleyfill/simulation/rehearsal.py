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
from valleyfill.live.database import Database
from valleyfill.live.event_log import CAR_LOG, log_event
from valleyfill.live.journal import another_run
from valleyfill.live.loaded_night import same_baseline
from valleyfill.live.nights import nth_night, number_at
from valleyfill.live.options import RunOptions, run_identity
from valleyfill.live.results import NightResult, Save
from valleyfill.live.run import Run, Show
from valleyfill.problem.fleet import Fleet
from valleyfill.simulation import replay_log
from valleyfill.simulation.clock import CoordinatorStopped, SimulatedClock
from valleyfill.simulation.fault_file import FaultScript, read_faults
from valleyfill.simulation.real_outputs.backend import open_real_outputs
from valleyfill.simulation.simulator import Simulator

_RESTARTED = "the coordinator was stopped, and starts from its journal"


def rehearse(scenario: Scenario, options: RunOptions, save: Save, show: Show) -> NightResult:
    """Carries on from wherever the journal ends, and returns the last night, as far as it came."""
    fleet, first, nights = scenario.fleet, nth_night(scenario.horizon, 0), options.nights or 1
    output = options.output or "simulated"
    script = read_faults(options.faults, fleet.ids, first, output) if options.faults else FaultScript()
    run = Run(scenario, options, save, show)
    with run.hold_journal(_identity(scenario, options, script)), ExitStack() as stack:
        if (last := run.last_night()) is None:
            for path in options.out.glob(f"{replay_log.FILE}*"):  # left by a journal that was deleted
                path.unlink()
        elif last.progress.closed and last.number + 1 >= nights:
            if not same_baseline(run.load_night(0).scenario.baseline, scenario.baseline):
                raise another_run(options.out, "baseline")
            night = run.load_night(last.number)
            log_event(logging.INFO, first, night.record.window.end_s, "this simulation has already ended")
            return run.report(night)

        stack.callback(CAR_LOG.setLevel, CAR_LOG.level)
        CAR_LOG.setLevel(logging.WARNING)  # the fleet file already says when each car comes and goes
        simulator = stack.enter_context(
            simulate(fleet, first.slots, options.hardware, options.out / replay_log.FILE, output)
        )
        number = last.number + last.progress.closed if last else 0
        clock = SimulatedClock(simulator, fleet, first, script, nth_night(first, number).start_s, output)
        while True:
            try:
                return run.run_nights(simulator, clock, nights - number_at(first, clock.now()), clock.observe)
            except CoordinatorStopped:
                log_event(logging.WARNING, first, clock.now(), _RESTARTED)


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
        "--method": options.method,
        "--max-rounds": options.max_rounds,
        "choice of chargers": chargers,
        "--faults": script.model_dump(mode="json", exclude_defaults=True),
    }
