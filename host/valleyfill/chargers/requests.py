"""What a charger can be asked in a live run, and what it replies. `Backend.send` carries these.

A charger holds one *allowance*. That is a schedule, which lasts until its *lease* ends, and a *fallback*
power for all other times. Whatever happens to the charger (a new car, a restart that loses the time, a night
it was never told of), it offers no more power than the allowance. Only `Grant` raises an allowance, and a
charger stores a change before it replies. So the capacity to reserve for a charger is, slot by slot:

    never granted anything tonight    the fallback it was last granted (zero on a new charger)
    `Lower` was answered              the lesser of what was reserved and the new allowance
    `Lower` was not answered          what was reserved
    `Grant` is about to be sent       the greater of what was reserved and the new allowance
    `Grant` was answered              the new allowance

A slot that has already begun keeps the greater of the two. The window of slots that a charger holds is called
a night here, as in the wire format, and `night_s` names it by its start, in whole seconds since the epoch.
Every request but `Simulate` and `Watch` may be repeated without harm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

from valleyfill.chargers.encoding import Amount, Blob, Count, converted, from_json, one_of, to_json
from valleyfill.chargers.simulated_events import ChargerEvent
from valleyfill.problem.horizon import Horizon

R = TypeVar("R")


class Request(Generic[R]):
    """R is the type of the reply."""


@dataclass(frozen=True)
class Acknowledged:
    """The reply to a request that was carried out and has nothing to report."""


@dataclass(frozen=True)
class Refused:
    """Stands in place of any reply."""

    reason: str  # completes a sentence that begins with the charger's id


OTHER_WINDOW = Refused("does not hold the window that the request names")


@dataclass(frozen=True)
class Capabilities:
    """What a charger can do. The defaults are what to assume of one that cannot say."""

    min_a: Amount = 6.0  # it has no current between zero and this
    step_a: Amount = 1.0  # it sets its current in these steps, or freely if this is 0
    phases: Count | None = None
    periods: Count | None = None  # the most slots that it stores an allowance for
    discharges: bool = False
    rise_s: Amount = 20.0  # a car follows an increase this long after it was due
    rolls: bool = False  # it keeps its allowance when it is polled with a later window


@dataclass(frozen=True)
class Describe(Request[Capabilities]):
    """Ask what the charger can do."""


@dataclass(frozen=True)
class Status:
    plugged: bool = False
    wants_energy: bool = False  # a car is there, awake, not yet charged, and not yet due to leave
    stale: bool = False  # its schedule no longer suits it; a PrepareReplan and then a Grant clear this
    restarted: bool = False  # it did not know the time until this poll
    asleep: bool = False  # the car was offered current and woken, and has not started
    draws_less: bool = False  # the car takes less than it is offered, which its planner allows for
    fault: bool = False  # the output reports a fault, or does not answer
    draw_w: Count = 0
    fallback_w: Count = 0
    watts_per_amp: Count = 0  # over all its phases
    # Firmware 0.1.0 gives none of the following. It keeps only each slot's mean within the allowance.
    detailed: bool = False
    full: bool = False  # the car has stopped by itself in the middle of an offer
    until_full: bool = False  # its driver wants it full, and `need_wh` is only a guess
    wants_trial: bool = False  # the car should soon be offered a high power, to learn what it takes
    estimated: bool = False  # some of this night's energy was not measured
    fault_cause: str = ""  # a sentence without its full stop, such as "the stop button was pressed"
    stay_number: Count = 0  # differs from that of the car before
    starts_left: Count = 0  # how often the car may still be started
    need_wh: Count = 0  # all that its driver asks for
    earlier_wh: Count = 0  # what the car had got of that when the charger took this window
    leave_s: int = 0  # when its driver says that it leaves, from the night's start
    max_w: Count = 0  # the range of power that suits both the charger and the car
    min_w: Count = 0
    spare_w: Count = 0  # what the car can use beyond any schedule, if the other cars leave room for it


@dataclass(frozen=True)
class Poll(Request[Status]):
    """Tell the charger the time, and ask how it is.

    If the window is new to it, it begins a new meter record. A charger that `rolls` keeps its allowance for
    the slots that the two windows share. Any other has its fallback in every slot.
    """

    night: Horizon
    now_s: float  # when the request was made; this may be before or after the night
    clock_runs: bool = True  # if so, the time that it waits for its turn on a link is added to `now_s`


@dataclass(frozen=True)
class MeterRecord:
    """A night's whole record so far, in joules. A newer one replaces an older one, and is not added to it."""

    drawn_j: tuple[Count, ...]  # [slot]
    outside_j: Count  # drawn before or after the slots, while this was the charger's night
    unmet_j: Count  # what cars lacked when they left, or at the night's end


@dataclass(frozen=True)
class ReadMeter(Request[MeterRecord]):
    """Ask for the record of the night that was last polled, or of the one before.

    Poll first: a charger that has restarted can place energy in its slot only once it knows the time.
    """

    night_s: Count


@dataclass(frozen=True)
class PrepareReplan(Request[Acknowledged]):
    """Have the charger give its planner what the car will still need when `first_slot` begins."""

    night_s: Count
    first_slot: Count
    rolls: bool | None = None  # later windows will follow, so a longer stay owes this one only a part


@dataclass(frozen=True)
class AllowanceRequest(Request[Acknowledged]):
    """A new allowance from `first_slot` on. Earlier slots keep what they had."""

    night_s: Count
    first_slot: Count
    schedule_w: tuple[Count, ...]  # [slot - first_slot] to the end of the night
    lease_slots: Count  # the lease ends when this slot begins; at most the night's length
    fallback_w: Count  # after the lease, outside the night, and at most for a car with no schedule


@dataclass(frozen=True)
class Lower(AllowanceRequest):
    """The first phase of a change: take the new allowance only where it is less than the old one."""


@dataclass(frozen=True)
class Grant(AllowanceRequest):
    """The second phase: take the new allowance whole.

    There is no need to wait after `Lower`. A real output delays an increase by itself, until other cars have
    had time to follow their reductions.
    """


@dataclass(frozen=True)
class DriverRequest(Request[Acknowledged]):
    """What a driver asks for. A field that is None stays as it is on the charger."""

    default: bool = False  # change the default for every stay, and not this stay or the next alone
    need_kwh: Amount | None = None  # from the grid, over the whole stay
    leave_at_s: Count | None = None  # after midnight, on the clock of the scenario's zone
    leave_in_hours: Amount | None = None
    max_kw: Amount | None = None  # 0 for the charger's own
    min_kw: Amount | None = None
    plugged: bool | None = None  # plugs a simulated car in, or out
    phases: Count | None = None  # that the car uses; 0 if they are not known
    until_full: bool | None = None
    charge_now: bool | None = None
    new_car: bool | None = None  # the car is not the one that was here a moment ago


@dataclass(frozen=True)
class Simulate(Request[Acknowledged]):
    """For a charger with a simulated car: let this much time pass, and then let the event happen."""

    wait_ms: Count
    event: ChargerEvent | None = None


@dataclass(frozen=True)
class TrueDraw:
    """What a simulated car drew as time passed. Times count from the start of the wait."""

    spans: tuple[tuple[Count, Amount], ...]  # milliseconds, and the watts throughout them
    full_ms: tuple[Count, ...] = ()  # when a battery became full
    news_ms: Count | None = None  # when a faulty car will next change by itself, where that can be foreseen


@dataclass(frozen=True)
class Watch(Request[TrueDraw | Acknowledged]):
    """For a charger with a simulated car: let time pass, and report what the car drew.

    The spans may end early, and then only their time has passed. A charger that cannot report lets all the
    time pass, and only acknowledges.
    """

    wait_ms: Count


@dataclass(frozen=True)
class OpaqueReply:
    payload: Blob = b""
    refusal: Count | None = None  # the board's code, if it refused


@dataclass(frozen=True)
class OpaqueRequest(Request[OpaqueReply]):
    """A request that valleyfill 0.1 packed for a board, and stored or sent. Only `serial` can read it."""

    code: Count
    payload: Blob


_REQUESTS: dict[str, Any] = {
    "describe": Describe,
    "poll": Poll,
    "read_meter": ReadMeter,
    "prepare_replan": PrepareReplan,
    "lower": Lower,
    "grant": Grant,
    "driver": DriverRequest,
    "simulate": Simulate,
    "watch": Watch,
    "opaque": OpaqueRequest,
}
AnyReply = Annotated[
    Any,
    one_of(
        acknowledged=Acknowledged,
        refused=Refused,
        capabilities=Capabilities,
        status=Status,
        meter_record=MeterRecord,
        true_draw=TrueDraw,
        opaque=OpaqueReply,
    ),
]


def group_ids(requests: Mapping[str, Request[R]]) -> list[tuple[tuple[str, ...], Request[R]]]:
    """Each request once, with the ids that share it."""
    ids: dict[int, list[str]] = {}
    for name, request in requests.items():
        ids.setdefault(id(request), []).append(name)
    return [(tuple(names), requests[names[0]]) for names in ids.values()]


def _groups_of(kind: str) -> Any:
    if kind not in _REQUESTS:
        raise ValueError(f'this valleyfill does not know the request "{kind}". Upgrade it')
    return list[tuple[tuple[str, ...], _REQUESTS[kind]]]  # type: ignore[valid-type]


def _write(requests: Mapping[str, Request[Any]]) -> dict[str, object]:
    first = next(iter(requests.values()))
    kind = next(kind for kind, type_ in _REQUESTS.items() if type(first) is type_)
    return {kind: to_json(_groups_of(kind), group_ids(requests))}


def _read(content: object) -> dict[str, Request[Any]]:
    [(kind, groups)] = from_json(dict[str, Any], content).items()
    return {name: request for ids, request in from_json(_groups_of(kind), groups) for name in ids}


# One or more requests of one type. In JSON they are {kind: [[ids, fields], ...]}.
RequestsById = Annotated[Mapping[str, Request[Any]], converted(_read, _write)]
