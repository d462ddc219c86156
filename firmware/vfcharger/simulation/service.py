"""The live service with a simulated car, and a world that the host can drive: time, drivers, power cuts.

Only a board with the simulated output loads this, so no request can make a real charger skip time.
"""

import struct

from vfcharger.control.service import ControlService
from vfcharger.simulation.car import SimulatedCar
from vfwire import live

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator
    from typing import Any

    from vfcharger.control.store import Store


class SimulationService:
    family = 2

    def __init__(self, settings: "dict[str, Any]", store: "Store", planner: "Any", most_slots: int) -> None:
        self._settings = settings
        self.output = SimulatedCar(settings)
        self.live = ControlService(self.output, store, planner, most_slots)
        self._driven = False  # time passes only when the host says so
        self._off_ms = 0
        self._script = list(planner.stays)  # played in real time, on a board that nobody drives
        self._unplug_ms = 0

    def stop(self) -> None:
        self.live.stop()

    def tick(self, elapsed_ms: int) -> None:
        if not self._driven:
            self.live.tick(elapsed_ms)
            if self.live.night.sure and (self._script or self._unplug_ms):
                self._play(1000 * self.live.night.name + self.live.night.now_ms)

    def handle(self, kind: int, payload: "bytes | memoryview") -> "bytes | Generator[None, None, bytes]":
        if kind == live.SIMULATE:
            return self._simulate(*struct.unpack(live.SIMULATE_LAYOUT, payload))
        return self.live.handle(kind, payload)

    def _simulate(self, wait_ms: int, event: int, *values: int) -> "Generator[None, None, bytes]":
        """It yields so that the emulator can collect garbage, however long the wait."""
        off_ms = min(wait_ms, self._off_ms)
        self._off_ms -= off_ms
        while wait_ms > off_ms:
            span_ms = min(wait_ms - off_ms, 900000)
            self.live.tick(span_ms)
            wait_ms -= span_ms
            yield
        if event == live.PLUG:
            self._plug(*values)
        elif event == live.UNPLUG:
            self._unplug()
        elif event == live.QUIRKS:
            self.output.behave(*values)
        elif event == live.RESET:
            self.output, self._driven, self._off_ms = SimulatedCar(self._settings), bool(values[0]), 0
            self.live.store.save([], 0)
        elif event == live.POWER_CUT:
            self._off_ms = max(self._off_ms, values[0])
        if event in (live.RESET, live.POWER_CUT):
            self.output.offer(0)
            self.live = ControlService(self.output, self.live.store, self.live.planner, self.live.most_slots)
            yield
            self.live.sense(0)
        return b""

    def _plug(self, need_wh: int, in_s: int, max_w: int, min_w: int) -> None:
        self._unplug()
        self.output.plugged = True
        if max_w > 0:
            self.output.max_w = max_w
        self.live.begin_stay()
        self.live.set_driver(False, need_wh, -1, in_s, max_w, min_w)

    def _unplug(self) -> None:
        self.output.plugged = False
        self.output.offer(0)
        self.output.offers = 0
        self.live.sense(0)

    def _play(self, now_ms: int) -> None:
        if 0 < self._unplug_ms <= now_ms:
            self._unplug_ms = 0
            self._unplug()
        while self._script and self._script[0].arrival_ms <= now_ms:
            need = self._script.pop(0)
            leave_ms, amounts = need.departure_ms, (need.need_kwh, need.max_kw, need.min_kw)
            if leave_ms > now_ms:
                need_wh, max_w, min_w = [round(1000 * amount) for amount in amounts]
                self._plug(need_wh, (leave_ms - now_ms) // 1000, max_w, min_w)
                self._unplug_ms = leave_ms
