"""What the user asks of a run, and what must stay the same for its journal to be used again."""

from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from threading import Event
from typing import Any

from valleyfill.chargers.hardware import OUTPUTS, Hardware
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.scenario import Scenario

_BASELINE = "is a baseline to compare with, and may start a car any number of times"
_REHEARSAL_METHODS = {"uncontrolled": "holds no limit", "llf": _BASELINE, "edf": _BASELINE}
_METHODS = ("exact", *_REHEARSAL_METHODS)
_REFUSED_METHODS = {
    "spmds": "may end with a limit broken",
    "spds": "may end with a limit broken",
    "central": "needs each driver's need and departure, which the boards do not send",
}


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    out: Path
    hardware: Hardware = field(default_factory=Hardware)
    simulate: bool = False
    method: str = "exact"
    max_rounds: int | None = None  # of each re-plan
    nights: int | None = None  # by default one in a rehearsal, and no end in a real run
    faults: Path | None = None
    output: str | None = None  # that the boards of a rehearsal drive; by default "simulated"
    stop: Event = field(default_factory=Event)  # ends the run cleanly

    def __post_init__(self) -> None:
        if self.method in _REFUSED_METHODS:
            raise InputError(
                f"the method {self.method} {_REFUSED_METHODS[self.method]}, so it cannot run a night. "
                'Leave --method out, or study it with "valleyfill plan"'
            )
        if self.method not in _METHODS:
            raise InputError(f'there is no method "{self.method}"{did_you_mean(self.method, _METHODS)}')
        if self.output not in (None, *OUTPUTS):
            raise InputError(f'--output must be one of {", ".join(OUTPUTS)}, not "{self.output}"')
        if self.simulate:
            if self.output not in (None, "simulated") and (self.hardware.ports or self.hardware.broker):
                raise InputError(
                    f"--output {self.output} needs a double of the car beside each board, which a board on "
                    "--port or behind --broker cannot have. Leave those out, or use --output simulated"
                )
            return
        if self.output:
            raise InputError(
                "--output sets up the boards of a rehearsal, so it goes only with --simulate. "
                'A real board gets its output from "valleyfill flash --output"'
            )
        if reason := _REHEARSAL_METHODS.get(self.method):
            raise InputError(f"the method {self.method} {reason}, so it goes only with --simulate")
        if self.faults:
            raise InputError("--faults scripts a rehearsal, so it goes only with --simulate")
        if self.hardware.chargers != "model" or not (self.hardware.ports or self.hardware.broker):
            raise InputError(
                "a real run drives the boards on --port or --broker, and has no stand-ins. "
                'Rehearse with --simulate, or start boards with "valleyfill emulate"'
            )


def run_identity(scenario: Scenario, options: RunOptions) -> dict[str, Any]:
    """For `Journal.bind`. Each key completes the words "differs in its", and is stored.

    It leaves an operator free to correct a line or a limit, or to move the date on.
    """
    horizon = scenario.horizon
    return {
        "use of --simulate": options.simulate,
        "horizon": [str(horizon.time(0).time()), str(horizon.zone), horizon.slots, horizon.slot_s],
        "feeder": sha256(repr(sorted(scenario.feeder.bus_names)).encode()).hexdigest(),
    }
