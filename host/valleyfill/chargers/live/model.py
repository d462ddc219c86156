"""Stand-ins for boards: the firmware's own live service under CPython, with the NumPy model as planner."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.model.planners import SLICE_ROWS, ModelPlanners
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from vfcharger.control.store import Store
from vfcharger.simulation.service import SimulationService
from vfwire.messages import Refusal

_MOST_SLOTS = 0xFFFF


class _Memory(Store):
    """Flash that survives a simulated power cut."""

    def __init__(self) -> None:
        self._state = b""

    def load(self) -> bytes:
        return self._state

    def save(self, parts: list[Any], size: int) -> None:
        self._state = b"".join(parts)


@dataclass
class _Planner:
    """Where the service leaves the stay to plan: arrival and departure in ms, kWh, rates, starts, running."""

    stays: list[Any] = field(default_factory=list)


class ModelPart:
    """`buses` has each stand-in's bus by its id, and `points` lists the buses in the grid's order."""

    def __init__(
        self, buses: Mapping[str, str], points: Sequence[str], slice_rows: int | None = None
    ) -> None:
        self.ids = tuple(buses)
        self._buses, self._points = buses, points
        self._slice_rows = SLICE_ROWS if slice_rows is None else slice_rows
        self._boards = {name: SimulationService({}, _Memory(), _Planner(), _MOST_SLOTS) for name in buses}

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> dict[str, bytes | Refusal]:
        replies: dict[str, bytes | Refusal] = {}
        for name, payload in payloads.items():
            try:
                reply = self._boards[name].handle(kind, payload)
                if not isinstance(reply, bytes):  # work in stages, none of which has anything to say
                    reply = b"".join(b"" for _ in reply)
                replies[name] = reply
            except Refusal as refusal:
                replies[name] = refusal
        return replies

    def planners(self, ids: Sequence[str], horizon: Horizon, warm_kw: Floats | None) -> ModelPlanners:
        rows = [
            [i, *vars(stay).values()]
            for i, name in enumerate(ids)
            for stay in self._boards[name].live.planner.stays
        ]
        charger, from_ms, to_ms, kwh, max_kw, min_kw, starts, running = np.array(rows, float).reshape(-1, 8).T
        fleet = Fleet(
            ids=tuple(ids),
            buses=tuple(self._buses[name] for name in ids),
            charger=charger.astype(np.intp),
            arrival_s=from_ms / 1000,
            departure_s=to_ms / 1000,
            energy_kwh=kwh,
            efficiency=np.ones(len(rows)),
            max_kw=max_kw,
            min_kw=min_kw,
        )
        return ModelPlanners(
            fleet,
            horizon,
            self._points,
            slice_rows=self._slice_rows,
            warm_kw=warm_kw,
            starts=starts.astype(np.intp),
            running=running > 0,
        )
