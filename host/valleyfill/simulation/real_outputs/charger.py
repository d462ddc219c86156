"""One charger of a rehearsal: it takes its board and its doubles through time together, and plays events."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

from valleyfill.chargers import simulated_events as events
from valleyfill.chargers.requests import DriverRequest, TrueDraw
from valleyfill.simulation.doubles.car import Car
from valleyfill.simulation.real_outputs.boards import Boards
from valleyfill.simulation.real_outputs.harness import Harness
from valleyfill.simulation.real_outputs.rating import MIN_A, VOLTS, ChargerRating
from vfcharger.outputs import FOREVER_MS

_FAULTLESS = events.CarBehaviour()
_TAPER_SHARE = 0.1  # a battery whose size is stated tapers over this last part of its charge
_LOOP_MS = 20  # a real board ticks this often
_CONTROLLER_POLL_MS = 1000  # a board reads its controller after any tick of this length
_NOTICE_MS = 2000  # for this long after an event, the board is ticked often enough to notice it
_IDLE_AFTER_MS = 300000  # by then a board has given up waiting for a car that has left

# A wait yields each tick for the board, in milliseconds, and is sent the reply of `Boards.tick`.
Wait = Generator[int, int, TrueDraw]


class RehearsedCharger:
    """`max_tick_ms` makes the board tick at least so often, as a real one does."""

    def __init__(
        self,
        name: str,
        rating: ChargerRating,
        harness: Harness,
        boards: Boards,
        max_tick_ms: int = FOREVER_MS,
    ) -> None:
        self._name, self._rating, self._harness, self._boards = name, rating, harness, boards
        self._max_tick_ms = max_tick_ms
        self._behaviour, self._equipment = _FAULTLESS, events.EquipmentState()
        self._stay: events.Plug | None = None
        self._battery_j = 0.0  # all that the present car takes in its stay
        self._requests: list[DriverRequest] = []  # that the driver has yet to give to the board
        self._off_ms = 0  # how much longer the board has no power
        self._quiet_ms = 0  # since the last event or boot
        self._board_acts_ms = 0  # until the board does something of its own accord, if above 0
        self._knows_time = False  # the board has been polled since it booted
        self._skipped_ms = 0  # how far the board and the doubles of an idle charger lag behind

    @property
    def has_power(self) -> bool:
        return not self._off_ms

    def skip(self, wait_ms: int) -> bool:
        """Put a wait off if it can change nothing but the board's clock. Returns whether that is so."""
        idle = not self._stay and self._knows_time and self.has_power and self._quiet_ms >= _IDLE_AFTER_MS
        self._skipped_ms += wait_ms * idle
        return idle

    def take_skipped_ms(self) -> int:
        """The time that must be waited before an event is played."""
        skipped_ms, self._skipped_ms = self._skipped_ms, 0
        return skipped_ms

    def note_poll(self) -> None:
        """A poll sets the board's clock, which makes up for all that was skipped."""
        self._knows_time, self._skipped_ms = True, 0

    def wait(self, wait_ms: int) -> Wait:
        """The board is ticked only when it or a double would change, and as the wait ends.

        The wait ends early if the board's power comes back while a driver has a request for it.
        """
        double, spans, full_ms = self._harness.double, list[tuple[int, float]](), list[int]()
        car, left_ms, reading_ms = double.car, wait_ms, self._boards.reading_ms
        board_ms = self._off_ms or (yield 0)
        while left_ms and not (self._requests and self.has_power):
            powered = not self._off_ms
            if board_ms > _CONTROLLER_POLL_MS:  # a shorter time is only that of its next reading
                self._board_acts_ms = board_ms
            span_ms = min(left_ms, board_ms, double.steady_ms(powered), self._max_tick_ms)
            watts, was_full = car.power_w, car.full
            if powered and self._quiet_ms < _NOTICE_MS:
                span_ms = min(span_ms, _CONTROLLER_POLL_MS if self._quiet_ms else _LOOP_MS)
            elif watts and powered and span_ms >= _CONTROLLER_POLL_MS + reading_ms:
                span_ms -= reading_ms  # so that the span's energy is metered before a slot's edge or a poll
            double.run(span_ms, powered)
            left_ms -= span_ms
            self._quiet_ms += span_ms
            self._board_acts_ms -= span_ms
            if spans and spans[-1][1] == watts:
                spans[-1] = spans[-1][0] + span_ms, watts
            else:
                spans.append((span_ms, watts))
            if car.full and not was_full:
                full_ms.append(wait_ms - left_ms)
            board_ms = (yield span_ms) if powered else self._stay_off(span_ms)
        news_ms = None
        if self._stay and self._behaviour != _FAULTLESS:
            acts_ms = board_ms if board_ms > _CONTROLLER_POLL_MS else self._board_acts_ms
            news_ms = wait_ms - left_ms + min(car.steady_ms(), acts_ms if acts_ms > 0 else FOREVER_MS)
        return TrueDraw(tuple(spans), tuple(full_ms), news_ms)

    def play(self, event: events.ChargerEvent) -> None:
        self._quiet_ms = 0
        match event:
            case events.Reset():
                pass  # each rehearsal builds its chargers anew
            case events.Plug():
                self._unplug()
                self._plug(event)
            case events.Unplug():
                self._unplug()
            case events.DriverOptions() if self._stay:
                self._requests.append(replace(DriverRequest(**vars(event)), **self._rates(event.phases)))
            case events.CarBehaviour():
                self._behaviour = event
            case events.PowerCut():
                self._harness.lose_board()
                self._off_ms = max(self._off_ms, math.ceil(round(1000 * event.for_s, 3)))
                self._stay_off(0)
            case events.EquipmentState():
                self._equipment = event
                self._harness.play(event)
            case events.MeterGlitch() | events.ControllerRestart():
                self._harness.play(event)
        self._set_up_car()

    def next_request(self) -> DriverRequest | None:
        """What the driver has to tell the board, once that has power."""
        return self._requests.pop(0) if self._requests and self.has_power else None

    def _stay_off(self, span_ms: int) -> int:
        """Pass a part of a power cut, and boot the board at its end. Returns the time to its next tick."""
        self._off_ms -= span_ms
        self._requests = [_later(request, span_ms) for request in self._requests]
        if self.has_power:
            self._boards.restart(self._name)
            self._quiet_ms, self._knows_time = 0, False
        return self._off_ms or _LOOP_MS

    def _plug(self, stay: events.Plug) -> None:
        rating = self._rating
        self._stay, self._battery_j = stay, 0.0
        rates = self._rates(rating.phases)
        min_a = max(round(1000 * rates["min_kw"] / rating.amp_w, 3), MIN_A)
        self._harness.double.car = Car(volts=VOLTS, min_a=min_a, room_j=0.0)
        self._requests.append(
            DriverRequest(
                need_kwh=stay.need_kwh if stay.max_kw else 0.0,
                leave_in_hours=stay.stay_s / 3600,
                phases=rating.phases,
                new_car=True,
                **rates,
            )
        )

    def _rates(self, phases: int | None) -> dict[str, Any]:
        """The rates that the driver states along with the car's phases. Its currents are those of its row."""
        rating, stay = self._rating, self._stay
        if not (phases and stay):
            return {}
        max_a, amp_kw = rating.amps_within(stay.max_kw), VOLTS * min(phases, rating.phases) / 1000
        min_a = min(1000 * stay.min_kw / rating.amp_w, max_a)  # 3.7 kW as both rates means 16 A
        return {"max_kw": max_a * amp_kw * (max_a < rating.max_a), "min_kw": min_a * amp_kw}

    def _unplug(self) -> None:
        self._stay, self._requests = None, []
        self._set_up_car()

    def _set_up_car(self) -> None:
        double, stay, behaviour = self._harness.double, self._stay, self._behaviour
        car = double.car
        car.plugged = stay is not None and not self._equipment.plug_is_out
        if stay:
            battery_j = 3.6e6 * (behaviour.battery_kwh or stay.need_kwh)
            car.room_j += battery_j - self._battery_j
            self._battery_j = battery_j
            car.taper_j = _TAPER_SHARE * battery_j if behaviour.battery_kwh else 0.0
            car.phases = behaviour.phases or self._rating.phases
            car.max_kw = min(stay.max_kw, behaviour.limit_kw or math.inf)
            car.rise_ms, car.share = round(1000 * behaviour.delay_s), behaviour.share
            car.ignores = behaviour.wakes_after
            car.timer_ms = FOREVER_MS if behaviour.waits_for_timer else 0
            car.preheat_kw = behaviour.preheat_kw or 0.0
            car.preheat_ms = FOREVER_MS if behaviour.preheat_kw else 0
        double.run(0)


def _later(request: DriverRequest, span_ms: int) -> DriverRequest:
    if request.leave_in_hours is None:
        return request
    return replace(request, leave_in_hours=max(request.leave_in_hours - span_ms / 3.6e6, 0))
