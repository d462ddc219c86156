"""Opens a port and authenticates its boards, and explains what is wrong with those that fail."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from threading import Event

from valleyfill.links.discovery import BoardHello, RollCall, explain_silence
from valleyfill.links.framing import FramedPort
from valleyfill.links.keys import Keys
from valleyfill.links.link import BoardLink, Timeouts
from valleyfill.links.ports import PortError
from valleyfill.links.session import Reply
from valleyfill.wording import abbreviate
from vfwire import frame as wire
from vfwire import messages

_REFUSALS = {
    messages.OUT_OF_MEMORY: "ran out of memory. Give it more heap, or fewer rows or slots",
    messages.NOT_READY: "keeps restarting. Check its power",
    messages.TOO_LARGE: 'cannot hold this plan. Raise "slots", "rows" or "max_stays" in its settings',
    messages.UNSUPPORTED: "has firmware too old for this request. Flash it with this version of valleyfill",
}


@dataclass(frozen=True)
class LinkProblem:
    """Why a port, or one board on it, cannot be used, and what to do about it."""

    port: str
    id: str | None
    message: str

    def __str__(self) -> str:
        place = self.port if self.id is None else f"{self.port}, {self.id}"
        return f"{place}: {self.message}"


def summarize(problems: Sequence[LinkProblem]) -> list[str]:
    """One line for all the boards of a port that have the same problem."""
    alike: dict[tuple[str, str], list[str]] = defaultdict(list)
    for problem in problems:
        alike[problem.port, problem.message] += [problem.id] if problem.id else []
    return [str(LinkProblem(port, abbreviate(ids) or None, cause)) for (port, cause), ids in alike.items()]


def connect(
    url: str, keys: Keys, wanted: Collection[str] | None, timeouts: Timeouts, closing: Event
) -> tuple[BoardLink | None, list[LinkProblem]]:
    """The link is None, and the port closed again, if no board on it can be used."""
    try:
        with ExitStack() as unless_used:
            port = FramedPort(url, closing)
            unless_used.callback(port.close)
            hellos = RollCall(port, wanted).run()
            if not hellos:
                return None, [LinkProblem(url, None, explain_silence(port))]
            link = BoardLink(port, hellos, timeouts)
            problems = open_sessions(link, hellos, keys)
            if not link.sessions:
                return None, problems
            unless_used.pop_all()
            return link, problems
    except PortError as error:
        return None, [LinkProblem(url, None, str(error))]


def open_sessions(link: BoardLink, hellos: Sequence[BoardHello], keys: Keys) -> list[LinkProblem]:
    """Opens a session with each of these boards that has none."""
    addresses = Counter(hello.address for hello in hellos)
    ids = Counter(hello.id for hello in hellos)
    known = dict(link.sessions)
    causes, added = {}, []
    for hello in hellos:
        if hello.id in known and known[hello.id].hello.same_board(hello):
            continue
        if addresses[hello.address] > 1 or ids[hello.id] > 1:
            causes[hello.id] = "another board here has its id or its address. Flash both with one keys file"
        elif hello.version != wire.VERSION:
            versions = f"its firmware speaks protocol version {hello.version}, and this host {wire.VERSION}"
            remedy = "Run" if hello.version < wire.VERSION else "Upgrade valleyfill, or run"
            causes[hello.id] = f"{versions}. {remedy} `valleyfill flash`"
        elif key := _key_of(hello, keys):
            link.add(hello, key)
            added.append(hello.id)
        else:
            place = keys.path or "these keys"
            causes[hello.id] = f"its key is not in {place}. Name its file with --keys, or flash it again"
    replies = link.request(messages.STATUS, dict.fromkeys(added, b""))
    for name in added:
        if not isinstance(replies.get(name), bytes):
            causes[name] = f"the board {explain(replies.get(name))}"
            if name not in known:
                del link.sessions[name]
    return [LinkProblem(link.port.url, name, cause) for name, cause in causes.items()]


def explain(reply: Reply | None) -> str:
    """Why a request failed, as the rest of a sentence that begins with a board's name."""
    if not isinstance(reply, messages.Refusal):
        return "does not answer. Check its power and its cable"
    other = f"refuses the request (code {reply.code}). Flash it with this version of valleyfill"
    return _REFUSALS.get(reply.code, other)


def _key_of(hello: BoardHello, keys: Keys) -> wire.Key | None:
    candidates = map(wire.Key, keys.candidates(hello.id))
    return next((key for key in candidates if messages.fingerprint(key) == hello.fingerprint), None)
