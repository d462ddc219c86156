"""Chooses the slots in which a charger with a minimum rate is on.

The host's model chargers run this same file. It works in whole watts, because small integers are the only
numbers that MicroPython does not allocate. These cover the slots of one stay:
- `power` is the schedule that was planned without regard to the minimum rate
- `floor` and `cap` are the least and the most power of a slot that is on
- `on` receives the result: 1 for on, and 0 for off
A *run* is a stretch of consecutive slots that are on. Each run costs one start.
"""

from binascii import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


def hash_bucket(name: str) -> int:
    """A number below 256 that follows from a charger's id, so that similar chargers choose differently."""
    return int(crc32(name.encode())) & 0xFF


def choose(
    on: bytearray,
    power: "Sequence[int]",
    floor: "Sequence[int]",
    cap: "Sequence[int]",
    need: int,
    starts: int,
    running: bool,
    bucket: int,
) -> None:
    """Fill `on` with few runs that stay near `power`, and in which `need` (watts x slots) can be met.

    The last slot that is on is exempt from its floor: a car may fill up part-way through it. With `running`,
    a run that begins in the first slot does not count among the `starts`.
    """
    _round_to_on_or_off(on, power, floor, bucket)
    _limit_starts(on, power, floor, starts, running, True)
    while _total(on, cap) < need and _add_slot(on, power, _count_starts(on, running) < starts or not any(on)):
        pass
    while _too_many_slots(on, power, floor, need) and _remove_slot(on, power, cap, _total(on, cap) - need):
        pass
    if _least_energy(on, floor) > need or _count_starts(on, running) > max(starts, not running):
        _charge_from_arrival(on, cap, need)


def thin(
    on: bytearray, power: "Sequence[int]", floor: "Sequence[int]", starts: int, running: bool, bucket: int
) -> None:
    """Fill `on` with the slots that stay on after `power` was cut, in places to below its floor."""
    _round_to_on_or_off(on, power, floor, bucket)
    _limit_starts(on, power, floor, starts, running, False)


def _round_to_on_or_off(on: bytearray, power: "Sequence[int]", floor: "Sequence[int]", bucket: int) -> None:
    """A slot is on if its power passes a threshold between 0 and the floor.

    Each bucket has another threshold, so that the rounding errors of many chargers cancel.
    """
    threshold = (bucket * 157) & 0xFF  # scrambled, since the bucket also sets the round in which it chooses
    for k in range(len(on)):
        on[k] = power[k] > 0 and power[k] * 256 > floor[k] * threshold


def _total(on: bytearray, values: "Sequence[int]") -> int:
    total = 0
    for k in range(len(on)):
        total += on[k] * values[k]
    return total


def _least_energy(on: bytearray, floor: "Sequence[int]") -> int:
    """The least energy that these slots can take."""
    total = last = 0
    for k in range(len(on)):
        if on[k]:
            total += last
            last = floor[k]
    return total


def _too_many_slots(on: bytearray, power: "Sequence[int]", floor: "Sequence[int]", need: int) -> bool:
    """Whether the floors use energy that was planned for other slots, or leave too little to shift."""
    raised = 0
    for k in range(len(on)):
        raised += on[k] * max(power[k], floor[k])
    return raised > need + need // 64 or _least_energy(on, floor) > need - need // 8


def _count_starts(on: bytearray, running: bool) -> int:
    count = 0
    before = int(running)
    for now in on:
        count += now > before
        before = now
    return count


def _limit_starts(
    on: bytearray, power: "Sequence[int]", floor: "Sequence[int]", starts: int, running: bool, bridge: bool
) -> None:
    """Drop a run, or bridge a pause, whichever moves the least energy, until few enough runs are left."""
    slots = len(on)
    while _count_starts(on, running) > max(starts, not running):
        least = -1
        first = best_first = best_end = 0
        while first < slots:
            end = first
            cost = 0
            while end < slots and on[end] == on[first]:
                # A slot with no power at all may be one that the grid cannot serve.
                cost += (
                    power[end] if on[first] else (floor[end] - power[end] if power[end] else 8 * floor[end])
                )
                end += 1
            helps = (
                (first > 0 or not running)
                if on[first]
                else (bridge and (first > 0 or running) and end < slots)
            )
            if helps and (least < 0 or cost < least):
                least, best_first, best_end = cost, first, end
            first = end
        for k in range(best_first, best_end):
            on[k] ^= 1


def _add_slot(on: bytearray, power: "Sequence[int]", anywhere: bool) -> bool:
    """Switch on the slot with the most power next to a run. Returns False if there is none.

    With `anywhere`, a slot elsewhere wins if it has over twice that power, because the slots next to a run
    may be those that the grid cannot serve.
    """
    best = most = -1
    for k in range(len(on)):
        worth = 2 * power[k] + 1 if _neighbours(on, k) else power[k] if anywhere else -1
        if not on[k] and worth > most:
            best, most = k, worth
    if best >= 0:
        on[best] = 1
    return best >= 0


def _remove_slot(on: bytearray, power: "Sequence[int]", cap: "Sequence[int]", spare: int) -> bool:
    """Switch off the slot with the least power at either end of a run. False if the need takes them all."""
    best = -1
    for k in range(len(on)):
        if on[k] and _neighbours(on, k) < 2 and cap[k] <= spare and (best < 0 or power[k] < power[best]):
            best = k
    if best >= 0:
        on[best] = 0
    return best >= 0


def _neighbours(on: bytearray, k: int) -> int:
    return (on[k - 1] if k > 0 else 0) + (on[k + 1] if k + 1 < len(on) else 0)


def _charge_from_arrival(on: bytearray, cap: "Sequence[int]", need: int) -> None:
    """Full rate from arrival, which meets any need that the stay allows."""
    for k in range(len(on)):
        on[k] = need > 0
        need -= cap[k]
