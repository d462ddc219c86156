"""Every payload that crosses the broker. docs/deployment.md describes them.

The broker is trusted with nothing but delivery, and may repeat, delay, reorder or drop messages. So an order
names the epoch of the one gateway that it is for, and has a number that only rises. And a gateway counts as
present only if it echoes a recent heartbeat. Points and groups are counted from 0 within each gateway.
"""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from valleyfill.chargers import encoding
from valleyfill.chargers.encoding import Amount, Blob, Count, Ids, one_of, printable
from valleyfill.chargers.planning import BoardFigures, InitialState, Schedules, Slices, Step, Sums
from valleyfill.chargers.requests import AnyReply, RequestsById
from valleyfill.problem.fleet import Stay

VERSION = 1
# What a gateway understands within that version. One of revision 1 has no `Send`, and drops unknown fields.
REVISION = 2
HEARTBEAT_S = 2.0
SILENCE_S = 10.0  # a side that has not been heard for this long is taken to be gone

Token = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]  # random, and new for each process


class Epoch(NamedTuple):
    """While this stays the same, a gateway remembers all that it was told."""

    boot: Token
    term: Count  # rises when it starts to serve another coordinator, or finds more chargers


EpochField = Annotated[Epoch, Field(alias="life")]

# What an order can ask of a gateway.


@dataclass(frozen=True)
class Identify:
    """Serve this coordinator, and name the chargers."""


@dataclass(frozen=True)
class Begin:
    start_s: float
    slots: Count
    slot_s: Amount
    ids: Ids
    point: encoding.Indices  # [charger]
    empty: bool
    stays: tuple[tuple[Stay, ...], ...] | None = None  # [charger] if given, they replace what it holds
    warm_kw: encoding.Singles2 | None = None  # [charger, slot]


@dataclass(frozen=True)
class Update:
    """Prices keep every bit, so that the coordinator knows exactly how the links will round them."""

    step: Step
    signal: encoding.Doubles2  # [group, slot]
    duals: encoding.Doubles3  # [group, row, slot]
    slices: Slices | None = None


@dataclass(frozen=True)
class Finish:
    kept: bool


@dataclass(frozen=True)
class Measure:
    """Report the boards' figures."""


@dataclass(frozen=True)
class Send:
    """Live requests for the gateway's backend."""

    requests: RequestsById
    until_s: float | None = None  # on the coordinator's clock; after that it is not carried out


@dataclass(frozen=True)
class Relay:
    """What revision 1 has in place of `Send`: requests that are already packed for our firmware."""

    request: Count
    payloads: dict[str, Blob]
    until_s: float | None = None


@dataclass(frozen=True)
class InvalidTask:
    """Never sent. It takes the place of a task that could not be read, so that the gateway can say why."""

    cause: str


Task = Identify | Begin | Update | Finish | Measure | Send | Relay | InvalidTask
_TASKS = one_of(
    identify=Identify, begin=Begin, update=Update, finish=Finish, measure=Measure, send=Send, relay=Relay
)

# What a gateway can answer, besides the replies in `chargers/planning.py`.


@dataclass(frozen=True)
class Roster:
    ids: Ids
    revision: Count = 1


@dataclass(frozen=True)
class Measured:
    boards: BoardFigures | None = None


@dataclass(frozen=True)
class Sent:
    replies: dict[str, AnyReply]


@dataclass(frozen=True)
class Relayed:
    """A silent board is in neither field."""

    replies: dict[str, Blob]
    refusals: dict[str, Count]


@dataclass(frozen=True)
class Failure:
    cause: Annotated[str, Field(max_length=1000)]
    bad_input: bool = False


Answer = Roster | InitialState | Sums | Schedules | Measured | Sent | Relayed | Failure
_ANSWERS = one_of(
    roster=Roster,
    opening=InitialState,
    sums=Sums,
    schedules=Schedules,
    figures=Measured,
    sent=Sent,
    replies=Relayed,
    failure=Failure,
)

# The messages themselves.


@dataclass(frozen=True)
class Heartbeat:
    """From a coordinator, to all."""

    session: Token
    clock_s: Amount  # since it started
    started_s: float  # since the Unix epoch; only to settle which of two came first
    leading: bool  # false while it still listens for another coordinator
    rival: Token | None = None  # a coordinator that it has heard, and outranks


@dataclass(frozen=True)
class LastWill:
    """The broker sends this for a side that vanishes. A side that leaves in good order sends it itself."""

    sender: Token  # a coordinator's session, or a gateway's boot


@dataclass(frozen=True)
class Order:
    """From the coordinator, to one gateway."""

    session: Token
    epoch: EpochField
    number: Count
    task: Annotated[Task, _TASKS]


@dataclass(frozen=True)
class Announce:
    """A gateway has just connected, and asks for a heartbeat."""


@dataclass(frozen=True)
class Presence:
    """A gateway's answer to a heartbeat."""

    session: Token
    epoch: EpochField
    clock_s: Amount  # the heartbeat's
    working: Count  # the number of the order that it is carrying out, or 0


@dataclass(frozen=True)
class OrderReply:
    session: Token
    epoch: EpochField
    number: Count
    answer: Annotated[Answer, _ANSWERS]


Message = Heartbeat | LastWill | Order | Announce | Presence | OrderReply
# What to expect on each side's topic. On the topic of a gateway's orders it is an `Order`.
FromCoordinator = Annotated[Any, one_of(beat=Heartbeat, farewell=LastWill)]
FromGateway = Annotated[Any, one_of(knock=Announce, presence=Presence, reply=OrderReply, farewell=LastWill)]


class InvalidMessage(Exception):
    """A payload cannot be read. If it is an order whose heading can, `order` is there to be answered."""

    order: Order | None = None


def encode(message: Message) -> bytes:
    side = FromCoordinator if isinstance(message, Heartbeat) else FromGateway
    content = encoding.to_json(Order if isinstance(message, Order) else side, message)
    return json.dumps({"version": VERSION, **content}, separators=(",", ":")).encode()


def decode(expected: Any, payload: bytes) -> Any:
    try:
        content = json.loads(payload)
        version = content.pop("version", VERSION)
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise InvalidMessage("it is not a JSON object") from None
    if version != VERSION:
        cause = f"it has version {version}, and this valleyfill reads version {VERSION}. Upgrade it"
        raise InvalidMessage(printable(cause))
    try:
        return encoding.from_json(expected, content)
    except ValueError as error:
        invalid = InvalidMessage(printable(str(error)))
    if expected is Order:
        heading = {key: content.get(key) for key in ("session", "life", "number")}
        with suppress(ValueError):
            order = encoding.from_json(Order, heading | {"task": {"kind": "measure"}})
            invalid.order = replace(order, task=InvalidTask(str(invalid)))
    raise invalid
