"""Holds a stay to its minimum rate: in each slot it is off, or on at that rate or more.

A charger loads this module only once it has had a car with a minimum rate.
"""

from math import ceil

from vfcharger.planning import on_off_slots

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from vfcharger.planning.kernels import Vector
    from vfcharger.planning.stay import StayPlan

_SLACK_W = 0.01  # so that a rate in whole watts is not rounded away from itself


def choose_slots(stay: "StayPlan", charger_id: str) -> "Iterator[None]":
    """Choose the slots in which the stay is on, from its present schedule."""
    on = bytearray(len(stay.kw))
    yield
    power = _in_watts(stay.kw)
    yield
    cap = _each_slot(stay, lambda kw: int(1000 * kw + _SLACK_W))
    need = ceil(1000 * stay.need - _SLACK_W)
    car, bucket = stay.car, on_off_slots.hash_bucket(charger_id)
    on_off_slots.choose(on, power, _floors(stay), cap, need, car.starts_left, car.charging, bucket)
    confine(stay, on)
    yield


def thin_slots(stay: "StayPlan", charger_id: str) -> "Iterator[None]":
    """After a trim, switch each slot below its minimum off or raise it, but never above its old rate."""
    trial = stay.trial
    on = bytearray(len(trial))
    yield
    power = _in_watts(trial)
    yield
    car, bucket = stay.car, on_off_slots.hash_bucket(charger_id)
    on_off_slots.thin(on, power, _floors(stay), car.starts_left, car.charging, bucket)
    low = confine(stay, on)
    yield
    for k in range(len(trial)):
        trial[k] = min(max(trial[k], low[k]), stay.kw[k]) if on[k] else 0


def confine(stay: "StayPlan", on: "bytes | bytearray") -> "Vector":
    """Allow only the slots that are on, with the minimum in all but the last. Returns the lower bounds."""
    stay.relax()
    low, room = stay.low_buffer, stay.room
    assert low
    low[:] = room
    stay.kernel.scale(low, min(stay.car.min_kw / stay.max_kw, 1), 0)
    on_later = False
    for k in range(len(on) - 1, -1, -1):
        if not (on[k] and on_later):
            low[k] = 0
        if on[k]:
            on_later = True
        else:
            room[k] = 0
    stay.kernel.subtract(room, low)
    stay.low = low
    return low


def _in_watts(kw: "Vector") -> "list[int]":
    watts = [0] * len(kw)
    for k in range(len(kw)):
        watts[k] = round(1000 * kw[k])
    return watts


def _floors(stay: "StayPlan") -> "list[int]":
    watts_per_kw = 1000 * stay.car.min_kw / stay.max_kw
    return _each_slot(stay, lambda kw: ceil(watts_per_kw * kw - _SLACK_W))


def _each_slot(stay: "StayPlan", of_cap: "Callable[[float], int]") -> "list[int]":
    """`of_cap` for each slot's cap. Only the first and the last cap can differ from max_kw."""
    values = [of_cap(stay.max_kw)] * len(stay.kw)
    values[0], values[-1] = of_cap(stay.cap(0)), of_cap(stay.cap(len(values) - 1))
    return values
