"""A stay that is either off or at its minimum rate and more. Loaded only by a charger that has one."""

from math import ceil

from vfcharger.planning import on_off_slots

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from vfcharger.planning.kernels import Vector
    from vfcharger.planning.stay import Stay

_SLACK_W = 0.01  # so that a rate in whole watts is not rounded away from itself


def choose_slots(stay: "Stay", name: str) -> "Iterator[None]":
    """Picks the slots in which it is on, from its schedule."""
    on = bytearray(len(stay.kw))
    yield
    power = _in_watts(stay.kw)
    yield
    cap = _each_slot(stay, lambda kw: int(1000 * kw + _SLACK_W))
    need = ceil(1000 * stay.need - _SLACK_W)
    on_off_slots.choose(on, power, _floors(stay), cap, need, *_habits(stay, name))
    confine(stay, on)
    yield


def thin_slots(stay: "Stay", name: str) -> "Iterator[None]":
    """After a trim, puts each slot of the trial off or back to its minimum, and none above what it was."""
    trial = stay.trial
    on = bytearray(len(trial))
    yield
    power = _in_watts(trial)
    yield
    on_off_slots.thin(on, power, _floors(stay), *_habits(stay, name))
    low = confine(stay, on)
    yield
    for k in range(len(trial)):
        trial[k] = min(max(trial[k], low[k]), stay.kw[k]) if on[k] else 0


def confine(stay: "Stay", on: "bytes | bytearray") -> "Vector":
    """Off outside these slots, and at least the minimum in all of them but the last. Gives those minimums."""
    low, room = stay.bounds
    low[:] = room[:] = stay.cap
    stay.kernel.scale(low, min(stay.row.min_kw / stay.max_kw, 1), 0)
    later = False
    for k in range(len(on) - 1, -1, -1):
        if not (on[k] and later):
            low[k] = 0
        if on[k]:
            later = True
        else:
            room[k] = 0
    stay.kernel.subtract(room, low)
    stay.low, stay.room = low, room
    return low


def _in_watts(kw: "Vector") -> "list[int]":
    watts = [0] * len(kw)
    for k in range(len(kw)):
        watts[k] = round(1000 * kw[k])
    return watts


def _floors(stay: "Stay") -> "list[int]":
    watts_per_kw = 1000 * stay.row.min_kw / stay.max_kw
    return _each_slot(stay, lambda kw: ceil(watts_per_kw * kw - _SLACK_W))


def _each_slot(stay: "Stay", of_cap: "Callable[[float], int]") -> "list[int]":
    """Only the first and the last slot have a cap of their own."""
    values = [of_cap(stay.max_kw)] * len(stay.cap)
    values[0], values[-1] = of_cap(stay.cap[0]), of_cap(stay.cap[-1])
    return values


def _habits(stay: "Stay", name: str) -> "tuple[int, bool, int]":
    return stay.row.starts_left, stay.row.charging, on_off_slots.hash_bucket(name)
