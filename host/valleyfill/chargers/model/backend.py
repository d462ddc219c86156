"""Stand-ins for boards: the firmware's own control code under CPython, with the NumPy model as planner."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from valleyfill.chargers.base import Backend, ConnectOptions, PlanRequest
from valleyfill.chargers.model.planners import SLICE_ROWS, ModelPlanners
from valleyfill.chargers.requests import Poll, R, Refused, Request, Simulate
from valleyfill.chargers.serial.live import in_process, send_packed
from valleyfill.chargers.simulated_events import Reset
from valleyfill.problem.fleet import fleet_from_stays
from vfcharger.control.store import StateStore
from vfcharger.simulation.service import SimulationService

MAX_SLOTS = 0xFFFF
_NOT_REHEARSING = Refused(
    "is a model that no rehearsal has set up. A real run needs boards. "
    "If its gateway has restarted during a rehearsal, the same command carries on"
)


@contextmanager
def open_backend(_urls: Sequence[str], options: ConnectOptions) -> Iterator[Backend]:
    fleet = options.fleet
    yield ModelBackend(
        fleet.ids, options.hardware.slice_rows, dict(zip(fleet.ids, fleet.phases.tolist(), strict=True))
    )


class ModelBackend(Backend):
    def __init__(
        self, ids: Collection[str], slice_rows: int | None = None, phases: Mapping[str, int] = {}
    ) -> None:
        self._ids = {name: phases.get(name, 1) for name in ids}  # with the phases of each
        self._slice_rows = SLICE_ROWS if slice_rows is None else slice_rows
        self.services: dict[str, Any] = {}  # of the chargers that are in a rehearsal

    @property
    def ids(self) -> Collection[str]:
        return self._ids

    def planners(self, request: PlanRequest) -> ModelPlanners:
        request = request.only(self._ids)
        fleet, starts_left, charging = request.fleet, None, None
        if not request.load_stays:
            held = {name: self._held_stays(name) for name in fleet.ids}
            needs = [need for stays in held.values() for need in stays]
            fleet = fleet_from_stays(held, fleet.buses)
            starts_left = np.array([need.starts_left for need in needs], dtype=np.intp)
            charging = np.array([need.charging for need in needs], dtype=bool)
        return ModelPlanners(
            fleet,
            request.horizon,
            request.points,
            slice_rows=self._slice_rows,
            warm_kw=request.warm_kw,
            starts_left=starts_left,
            charging=charging,
        )

    def send(self, requests: Mapping[str, Request[R]]) -> dict[str, R | Refused]:
        requests = {name: request for name, request in requests.items() if name in self._ids}
        first = next(iter(requests.values()), None)
        if isinstance(first, Simulate) and isinstance(first.event, Reset):
            for name in requests.keys() - self.services.keys():
                self.services[name] = SimulationService(
                    {"phases": self._ids[name]}, MemoryStore(), SimpleNamespace(stays=[]), MAX_SLOTS
                )
        if (isinstance(first, Poll) and first.clock_runs) or not requests.keys() <= self.services.keys():
            return dict.fromkeys(requests, _NOT_REHEARSING)
        return send_packed(requests, in_process(self.services))

    def _held_stays(self, name: str) -> Any:
        return self.services[name].live.planner.stays


class MemoryStore(StateStore):
    """Stands for a board's flash, so it survives a simulated power cut."""

    def __init__(self) -> None:
        self._state = b""

    def load(self) -> bytes:
        return self._state

    def save(self, parts: list[Any], size: int) -> None:
        self._state = b"".join(parts)
