"""What the live coordinator may ask of the chargers, and what it may assume of those that do not answer.

A board holds one *allowance*: a power for each slot of the night, and its fallback for all other times.
Whatever happens to it (a new car, a restart that loses the time, a night it was never told of), its mean
draw in a slot stays within the allowance. Only `grant` raises an allowance, and a board has stored a change
before it answers. So the capacity to reserve for a board is, slot by slot:

    never granted anything tonight    the fallback it was last granted (zero on a new board)
    `lower` was answered              the lesser of what was reserved and the new allowance
    `lower` was not answered          what was reserved
    `grant` is about to be sent       the greater of what was reserved and the new allowance
    `grant` was answered              the new allowance

A slot that has already begun keeps the greater of the two.
Every call may be repeated without harm, and none raises because a board is silent.
"""

from dataclasses import dataclass
from typing import Protocol

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.planning import Planners
from valleyfill.problem.horizon import Horizon


@dataclass(frozen=True)
class Status:
    """Every field is [charger], and is false or zero where `heard` is not set."""

    heard: Bools
    plugged: Bools
    wants_energy: Bools  # a car is there, awake, not yet charged, and not yet due to leave
    stale: Bools  # its schedule no longer suits it; stays set until a `replan` is followed by a `grant`
    restarted: Bools  # it did not know the time until this poll
    asleep: Bools  # the car was offered current and woken, and still draws nothing
    draws_less: Bools  # the car takes less than it is offered, which the board's planner allows for
    fault: Bools  # the output reports a fault, or does not answer
    draw_kw: Floats
    fallback_kw: Floats
    six_amps_kw: Floats  # what 6 A comes to at this charger: no smaller fallback is of use


@dataclass(frozen=True)
class Meters:
    """A night's whole record so far. A newer reading replaces an older one; it is never added to it."""

    heard: Bools  # [charger]
    drawn_kw: Floats  # [charger, slot] energy drawn so far in each slot, over the slot's whole length
    outside_kwh: Floats  # [charger] drawn before or after the slots, while this was the board's night
    unmet_kwh: Floats  # [charger] what cars lacked when they left, or at the night's end


@dataclass(frozen=True)
class Grants:
    """New schedules for some chargers, from `first_slot` on. Earlier slots keep what they had."""

    chargers: Ints  # [grant] index into ids
    first_slot: int
    schedule_kw: Floats  # [grant, slot - first_slot] to the end of the night; boards keep whole watts
    lease_slots: Ints  # [grant] the lease ends when this slot begins; at most the night's length
    fallback_kw: Floats  # [grant] after the lease, outside the night, and at most for a car with no schedule


class LiveChargers(Protocol):
    @property
    def ids(self) -> tuple[str, ...]:
        """[charger]"""

    def poll(self, night: Horizon, now_s: float) -> Status:
        """Tell the boards the time, and ask how they are. A night they have not heard of begins here.

        `now_s` may lie before or after the night. A board that begins a night gives up the schedule of the
        last one, and has its fallback in every slot.
        """

    def meters(self, night: Horizon) -> Meters:
        """What was drawn. Boards keep the night they were last polled for, and the one before.

        Poll first: a board that restarted can place energy in its slot only once it knows the time.
        """

    def replan(
        self, night: Horizon, first_slot: int, chargers: Ints, warm_kw: Floats | None = None
    ) -> tuple[Ints, Planners]:
        """Have these boards plan what their cars will still need when `first_slot` begins.

        `warm_kw` [len(chargers), slot - first_slot] is where to start from. Returns those that answered, and
        their planners over the slots from `first_slot` on; `Schedules.ids` gives the order of the results.
        Nothing that is done with the planners reaches a car. Polls may go on between rounds.
        """

    def lower(self, night: Horizon, grants: Grants) -> Bools:
        """First phase: cut allowance and fallback to the new ones where those are less. [grant] answered."""

    def grant(self, night: Horizon, grants: Grants) -> Bools:
        """Second phase: commit the schedules, leases and fallbacks. [grant] answered.

        There is no need to wait after `lower`: a real output holds an increase back by itself, until other
        cars have had time to follow their reductions.
        """
