"""From a port's name to a link with authenticated boards, and what is wrong with those that are not."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from threading import Event

from valleyfill.links.discovery import Hello, RollCall, why_silent
from valleyfill.links.keys import Keys
from valleyfill.links.line import Line
from valleyfill.links.link import Link, Timeouts
from valleyfill.links.ports import PortError
from valleyfill.links.session import Reply
from valleyfill.wording import abbreviate
from vfwire import frame as wire
from vfwire import messages


@dataclass(frozen=True)
class LinkProblem:
    """Why a port, or one board on it, cannot be used, and what to do about it."""

    port: str
    id: str | None
    message: str

    def __str__(self) -> str:
        return (
            f"{self.port}: {self.message}" if self.id is None else f"{self.port}, {self.id}: {self.message}"
        )


def summarize(problems: Sequence[LinkProblem]) -> list[str]:
    """One line for all the boards of a port that have the same trouble."""
    alike: dict[tuple[str, str], list[str]] = defaultdict(list)
    for problem in problems:
        alike[problem.port, problem.message] += [problem.id] if problem.id else []
    return [
        str(LinkProblem(port, abbreviate(ids) or None, message)) for (port, message), ids in alike.items()
    ]


def connect(
    url: str, keys: Keys, wanted: Collection[str] | None, patience: Timeouts, closing: Event
) -> tuple[Link | None, list[LinkProblem]]:
    """The link is None, and the port closed again, if no board on it can be used."""
    try:
        with ExitStack() as unless_used:
            line = Line(url, closing)
            unless_used.callback(line.port.close)
            hellos = RollCall(line, wanted).take()
            if not hellos:
                return None, [LinkProblem(url, None, why_silent(line))]
            link = Link(line, hellos, patience)
            problems = admit(link, hellos, keys)
            if not link.sessions:
                return None, problems
            unless_used.pop_all()
            return link, problems
    except PortError as error:
        return None, [LinkProblem(url, None, str(error))]


def admit(link: Link, hellos: Sequence[Hello], keys: Keys) -> list[LinkProblem]:
    """Opens a session with each of these boards that has none."""
    addresses = Counter(hello.address for hello in hellos)
    ids = Counter(hello.id for hello in hellos)
    known = dict(link.sessions)
    troubles, added = {}, []
    for hello in hellos:
        if hello.id in known and known[hello.id].hello.same_board(hello):
            continue
        if addresses[hello.address] > 1 or ids[hello.id] > 1:
            troubles[hello.id] = "another board here has its id or its address. Flash both with one keys file"
        elif hello.version != wire.VERSION:
            troubles[hello.id] = _wrong_version(hello.version)
        elif key := _key_of(hello, keys):
            link.add(hello, key)
            added.append(hello.id)
        else:
            place = keys.path or "these keys"
            troubles[hello.id] = f"its key is not in {place}. Name its file with --keys, or flash it again"
    replies = link.request(messages.STATUS, dict.fromkeys(added, b""))
    for name in added:
        if not isinstance(replies.get(name), bytes):
            troubles[name] = f"the board {explain(replies.get(name))}"
            if name not in known:
                del link.sessions[name]
    return [LinkProblem(link.line.port.url, name, trouble) for name, trouble in troubles.items()]


def explain(reply: Reply | None) -> str:
    """Why a request came to nothing, as the end of a sentence about a board."""
    if not isinstance(reply, messages.Refusal):
        return "does not answer. Check its power and its cable"
    if reply.code == messages.OUT_OF_MEMORY:
        return "ran out of memory. Give it more heap, or fewer rows or slots"
    if reply.code == messages.NOT_READY:
        return "keeps restarting. Check its power"
    if reply.code == messages.TOO_LARGE:
        return 'cannot hold this plan. Raise "slots", "rows" or "max_stays" in its settings'
    if reply.code == messages.UNSUPPORTED:
        return "has firmware that is too old for this request. Flash it with this version of valleyfill"
    return f"refuses the request (code {reply.code}). Flash it with this version of valleyfill"


def _key_of(hello: Hello, keys: Keys) -> wire.Key | None:
    candidates = map(wire.Key, keys.candidates(hello.id))
    return next((key for key in candidates if messages.fingerprint(key) == hello.fingerprint), None)


def _wrong_version(version: int) -> str:
    remedy = (
        "Run `valleyfill flash`" if version < wire.VERSION else "Upgrade valleyfill, or flash the board again"
    )
    return f"its firmware speaks protocol version {version}, and this host version {wire.VERSION}. {remedy}"
