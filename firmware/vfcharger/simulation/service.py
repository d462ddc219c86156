"""The live service with a simulated car, and the SIMULATE request, which drives time, plugs and power cuts.

Only a board with the simulated output loads this, so no request can make a real charger skip time.
"""

import struct

from vfcharger.control.service import ControlService
from vfcharger.simulation.car import SimulatedCar
from vfwire import live
from vfwire.messages import UNSUPPORTED, Refusal, unpack_request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator
    from typing import Any

    from vfcharger.control.service import NeedsHolder
    from vfcharger.control.store import StateStore

_MAX_SPANS = 4  # in a reply to WATCH; each may leave the garbage of a save


def _is_known(event: int, first_argument: int, has_more_arguments: int) -> bool:
    """Whether this firmware has the event, and every argument that the event does not use is 0."""
    if event in (live.PLUG, live.CAR_BEHAVIOUR):
        return True
    if has_more_arguments:
        return False
    if event == live.RESET:
        return first_argument in (0, 1)
    return event == live.POWER_CUT or (event in (live.WAIT, live.UNPLUG) and not first_argument)


class SimulationService:
    family = 2

    def __init__(
        self, settings: "dict[str, Any]", store: "StateStore", planner: "NeedsHolder", max_slots: int
    ) -> None:
        self._settings = settings
        self.output = SimulatedCar(settings)
        self.live = ControlService(self.output, store, planner, max_slots)
        self._host_drives_clock = False  # if so, time passes only by SIMULATE
        self._outage_ms = 0  # how much longer the power is off
        # While the host does not drive the clock, the stays from the settings are played in real time.
        self._coming_stays = list(planner.stays)
        self._unplug_ms = 0

    def stop(self) -> None:
        self.live.stop()

    def tick(self, elapsed_ms: int) -> None:
        if not self._host_drives_clock:
            self.live.tick(elapsed_ms)
            if self.live.night.synced and (self._coming_stays or self._unplug_ms):
                self._play_stays(1000 * self.live.night.id + self.live.night.now_ms)

    def handle(self, kind: int, payload: "bytes | memoryview") -> "bytes | Generator[None, None, bytes]":
        if kind == live.SIMULATE:
            return self._simulate(*unpack_request(live.SIMULATE_LAYOUT, payload))
        if kind == live.WATCH:
            return self._watch(*unpack_request(live.WATCH_LAYOUT, payload))
        return self.live.handle(kind, payload)

    def _watch(self, wait_ms: int) -> bytes:
        """Nothing is kept between requests. If the spans end early, the host asks for the rest."""
        spans = b""
        for _ in range(_MAX_SPANS):
            if wait_ms:
                span_ms, draw_w = self._pass_span(wait_ms)
                spans += struct.pack(live.SPAN_LAYOUT, span_ms, draw_w)
                wait_ms -= span_ms
        return spans

    def _pass_span(self, max_ms: int) -> "tuple[int, int]":
        """Let time pass for as long as the draw stays the same. Returns that time and the draw."""
        span_ms, draw_w = min(max_ms, self._outage_ms), 0
        self._outage_ms -= span_ms
        if not span_ms:
            span_ms = min(max_ms, self.live.steady_ms())
            draw_w = self.output.draw_w
            self.live.tick(span_ms)
        return span_ms, draw_w

    def _simulate(
        self, wait_ms: int, event: int, first: int, second: int, third: int, fourth: int
    ) -> "Generator[None, None, bytes]":
        """Let `wait_ms` pass, and then apply the event. What the four arguments mean depends on the event."""
        if not _is_known(event, first, second or third or fourth):
            raise Refusal(UNSUPPORTED)
        while wait_ms:
            wait_ms -= self._pass_span(wait_ms)[0]
            yield  # so that the emulator can collect garbage, however long the wait
        if event == live.PLUG:
            self._plug(first, second, third, fourth)
        elif event == live.UNPLUG:
            self._unplug()
        elif event == live.CAR_BEHAVIOUR:
            self.output.set_quirks(first, second, third, fourth)
        elif event == live.RESET:
            self.output = SimulatedCar(self._settings)
            self._host_drives_clock, self._outage_ms = bool(first), 0
            self.live.store.save([], 0)
        elif event == live.POWER_CUT:
            self._outage_ms = max(self._outage_ms, first)
        if event in (live.RESET, live.POWER_CUT):  # the board boots again, from its stored state
            self.output.offer(0)
            self.live = ControlService(self.output, self.live.store, self.live.planner, self.live.max_slots)
            yield
            self.live.sense(0)
        return b""

    def _plug(self, need_wh: int, leave_in_s: int, max_w: int, min_w: int) -> None:
        self._unplug()
        self.output.plugged = True
        if max_w > 0:
            self.output.max_w = max_w
        self.live.begin_stay()
        self.live.set_driver(False, need_wh, -1, leave_in_s, max_w, min_w)

    def _unplug(self) -> None:
        self.output.plugged = False
        self.output.offer(0)
        self.output.offers = 0
        self.live.sense(0)

    def _play_stays(self, now_ms: int) -> None:
        if 0 < self._unplug_ms <= now_ms:
            self._unplug_ms = 0
            self._unplug()
        while self._coming_stays and self._coming_stays[0].arrival_ms <= now_ms:
            car = self._coming_stays.pop(0)
            if car.departure_ms > now_ms:
                leave_in_s = (car.departure_ms - now_ms) // 1000
                max_w, min_w = round(1000 * car.max_kw), round(1000 * car.min_kw)
                self._plug(round(1000 * car.need_kwh), leave_in_s, max_w, min_w)
                self._unplug_ms = car.departure_ms
