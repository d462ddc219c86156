"""Every payload that crosses the broker: versioned JSON, validated as it is read.

The broker is trusted with nothing but delivery, and may repeat, delay, reorder or drop. So an order names
the one life of the one gateway that it is for, and has a number that only rises; and a sign of life counts
only if it echoes something recent. Points and groups are counted from 0 within each gateway.
"""

import json
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from valleyfill.chargers.broker.fields import Blob, Doubles1, Doubles2, Doubles3, Indices, Singles2
from valleyfill.chargers.planning import HASH_BUCKETS, BoardFigures, Step
from valleyfill.problem.fleet import Stay

VERSION = 1
BEAT_S = 2.0  # between the coordinator's beats
QUIET_S = 10.0  # a side that has not been heard for this long is taken to be gone

Token = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]  # random, and new for each process
Count = Annotated[int, Field(ge=0, lt=2**53)]
Amount = Annotated[float, Field(ge=0)]
Ids = tuple[Annotated[str, Field(min_length=1, max_length=256)], ...]
T = TypeVar("T")


class Life(NamedTuple):
    """While this stays the same, a gateway remembers all that it was told."""

    boot: Token
    term: Count  # rises when it takes up another coordinator, or finds more boards


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Message(_Part):
    version: Literal[1] = 1

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


# What an order can ask of a gateway.


class Identify(_Part):
    """Serve this coordinator, and name the boards."""

    kind: Literal["identify"] = "identify"


class Begin(_Part):
    kind: Literal["begin"] = "begin"
    start_s: float
    slots: Count
    slot_s: Amount
    ids: Ids
    point: Indices  # [charger]
    empty: bool
    stays: tuple[tuple[Stay, ...], ...] | None = None  # [charger] a lab's; else boards plan what they hold
    warm_kw: Singles2 | None = None  # [charger, slot]


class NewSlices(_Part):
    group: Indices  # [point]
    coefficients: Singles2  # [point, row]


class Update(_Part):
    kind: Literal["update"] = "update"
    step: Step
    signal: Doubles2  # [group, slot]
    duals: Doubles3  # [group, row, slot]
    slices: NewSlices | None = None


class Finish(_Part):
    kind: Literal["finish"] = "finish"
    kept: bool


class Measure(_Part):
    kind: Literal["measure"] = "measure"


class Relay(_Part):
    """A live request for each of some boards. The gateway signs them with the boards' keys."""

    kind: Literal["relay"] = "relay"
    request: Count
    payloads: dict[str, Blob]
    until_s: float | None = None  # on the coordinator's clock; after that it is not carried out


Task = Identify | Begin | Update | Finish | Measure | Relay

# What a gateway can answer.


class Roster(_Part):
    kind: Literal["roster"] = "roster"
    ids: Ids


class Summed(_Part):
    kind: Literal["sums"] = "sums"
    kw: Singles2  # [point, slot]
    free_kw: Singles2  # [point, slot]
    change: Amount
    shortfall_kwh: Amount
    cheapest: float


class Opened(_Part):
    kind: Literal["opening"] = "opening"
    sums: Summed
    rating_kw: Doubles1  # [point]
    rating_squared: Doubles1  # [point]
    slice_rows: Count
    min_rate_buckets: tuple[Annotated[int, Field(ge=0, lt=HASH_BUCKETS)], ...]


class Finished(_Part):
    kind: Literal["schedules"] = "schedules"
    ids: Ids
    kw: Doubles2  # [charger, slot]
    uncontrolled_kw: Singles2  # [charger, slot]
    shortfall_kwh: Doubles1  # [charger]
    silent: Ids


class Measured(_Part):
    kind: Literal["figures"] = "figures"
    boards: BoardFigures | None = None


class Relayed(_Part):
    """A silent board is in neither."""

    kind: Literal["replies"] = "replies"
    replies: dict[str, Blob]
    refusals: dict[str, Count]


class Failure(_Part):
    kind: Literal["failure"] = "failure"
    cause: Annotated[str, Field(max_length=1000)]
    bad_input: bool = False


Answer = Roster | Opened | Summed | Finished | Measured | Relayed | Failure

# On the coordinator's topic.


class Beat(Message):
    kind: Literal["beat"] = "beat"
    session: Token
    clock_s: Amount  # since it started
    started_s: float  # since the epoch; only to settle which of two came first
    leading: bool  # false while it still listens for another coordinator
    rival: Token | None = None  # a coordinator that it has heard, and outranks


class Farewell(Message):
    """The last will of either side, also sent on leaving in good order."""

    kind: Literal["farewell"] = "farewell"
    sender: Token  # a session or a boot


# To one gateway.


class Order(Message):
    session: Token
    life: Life
    number: Count
    task: Annotated[Task, Field(discriminator="kind")]


# From one gateway, beside its farewell.


class Knock(Message):
    """It has just connected, and would like a beat."""

    kind: Literal["knock"] = "knock"


class Presence(Message):
    """The answer to a beat."""

    kind: Literal["presence"] = "presence"
    session: Token
    life: Life
    clock_s: Amount  # the beat's
    working: Count  # the number of the order in hand, or 0


class Reply(Message):
    kind: Literal["reply"] = "reply"
    session: Token
    life: Life
    number: Count
    answer: Annotated[Answer, Field(discriminator="kind")]


FROM_COORDINATOR: TypeAdapter[Beat | Farewell] = TypeAdapter(
    Annotated[Beat | Farewell, Field(discriminator="kind")]
)
FROM_GATEWAY: TypeAdapter[Knock | Presence | Reply | Farewell] = TypeAdapter(
    Annotated[Knock | Presence | Reply | Farewell, Field(discriminator="kind")]
)
TO_GATEWAY = TypeAdapter(Order)


class Unreadable(Exception):
    """A payload is not one of ours. The argument says why."""


def decode(expected: TypeAdapter[T], payload: bytes) -> T:
    try:
        return expected.validate_json(payload)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise Unreadable(_newer(payload) or printable(f"{place}: {first['msg']}".lstrip(": "))) from None


def printable(text: str) -> str:
    """Another machine's words, made safe for one line of a log."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:1000])


def _newer(payload: bytes) -> str | None:
    try:
        version = json.loads(payload)["version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
    if isinstance(version, int) and version > VERSION:
        return f"it has version {version}, and this valleyfill reads version {VERSION}. Upgrade it"
    return None
