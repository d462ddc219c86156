"""The boards on any number of ports, addressed by id. The ports are served in parallel."""

import logging
import os
import struct
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from threading import Condition, Event, Lock, Thread
from typing import TypeVar

from valleyfill.errors import ValleyfillError
from valleyfill.links import ports
from valleyfill.links.connect import LinkProblem, connect, open_sessions
from valleyfill.links.discovery import RollCall
from valleyfill.links.keys import Keys
from valleyfill.links.link import BoardLink, Timeouts
from valleyfill.links.session import BoardInfo, Reply
from vfwire import frame as wire
from vfwire import messages

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_RECONNECT_EVERY_S = 0.25
_LAST_PORT_WAIT_FACTOR = 3  # with no other port left, a longer wait delays nobody


@dataclass(frozen=True)
class HeapStatus:
    """Heap figures are 0 where the board does not know them."""

    heap_limit_bytes: int
    peak_heap_bytes: int
    free_heap_bytes: int
    boot: bytes  # changes when the board restarts


@dataclass(frozen=True)
class _PortOutage:
    url: str
    since: float


class Network(AbstractContextManager["Network"]):
    """Searches the ports as it is created. A fault in a port or a board never raises: see `problems`.

    A board stays in `boards` while it is out of reach, and is simply left out of the replies.
    """

    def __init__(
        self,
        urls: Iterable[str],
        keys: Keys,
        wanted: Collection[str] | None = None,
        timeouts: Timeouts | None = None,
    ) -> None:
        """The search of a port ends early once it has shown all the `wanted` ids."""
        self.boards: dict[str, BoardInfo] = {}
        self.problems: list[LinkProblem] = []
        self._keys, self._timeouts = keys, timeouts or Timeouts()
        self._links: dict[BoardLink, Lock] = {}
        self._link_of: dict[str, BoardLink] = {}
        self._outages: dict[str, _PortOutage] = {}  # by id, for boards whose port has vanished
        self._changed = Condition()  # guards the three above
        self._closing = Event()
        self._connect = partial(connect, keys=keys, timeouts=self._timeouts, closing=self._closing)
        self._reconnector: Thread | None = None
        self._wanted = wanted
        self._unanswered = list(dict.fromkeys(urls))  # ports that have not yet shown a board
        self._pool = ThreadPoolExecutor(max(1, len(self._unanswered)), "link")
        self._usb_models = ports.usb_models() if any("://" not in url for url in self._unanswered) else {}
        try:
            self.search()
        except BaseException:
            self.close()
            raise

    def search(self) -> None:
        """Repeats the roll call on every port, to find boards that were off, and renews `problems`.

        A bus can do nothing else meanwhile, for up to a quarter of a minute.
        """
        self._keys.reload()
        with self._changed:
            links = list(self._links)
        again = [self._pool.submit(self._search_again, link) for link in links]
        first = {url: self._pool.submit(self._connect, url, wanted=self._wanted) for url in self._unanswered}
        problems = [problem for future in again for problem in future.result()]
        for url, future in first.items():
            link, found = future.result()
            problems += found
            if link:
                self._unanswered.remove(url)
                problems += self._register(link)
        self.problems = problems

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> dict[str, Reply]:
        """Sends each board its payload, to be applied at most once. A board left out may have applied it."""
        _check_size(payloads.values())
        replies: dict[str, Reply] = {}

        def ask(link: BoardLink, ids: list[str]) -> None:
            replies.update(link.request(kind, {name: payloads[name] for name in ids}))

        self._on_each_link(payloads, ask)
        return replies

    def broadcast(self, kind: int, parts: Sequence[tuple[Sequence[bytes], Sequence[str]]]) -> None:
        """Sends each part's payloads once on each port with one of its ids. A board may miss some."""
        _check_size(payload for payloads, _ in parts for payload in payloads)
        part_of = {name: number for number, (_, ids) in enumerate(parts) for name in ids}

        def send(link: BoardLink, ids: list[str]) -> None:
            for number, listeners in groupby(ids, part_of.__getitem__):
                link.broadcast(kind, parts[number][0], list(listeners))

        self._on_each_link(part_of, send)

    def status(self, ids: Iterable[str] | None = None) -> dict[str, HeapStatus]:
        replies = self.request(messages.STATUS, dict.fromkeys(self.boards if ids is None else ids, b""))
        figures = struct.Struct(messages.STATUS_LAYOUT)
        found = {}
        for name, reply in replies.items():
            if isinstance(reply, bytes) and len(reply) >= figures.size:
                limit, peak, free = figures.unpack_from(reply)
                found[name] = HeapStatus(limit, peak, free, self._link_of[name].sessions[name].boot)
        return found

    def traffic_bytes(self, board_id: str) -> int:
        """What this board has received and sent, framing included, as if it had a link of its own."""
        return self._link_of[board_id].sessions[board_id].traffic_bytes

    def close(self) -> None:
        self._closing.set()
        self._pool.shutdown(cancel_futures=True)
        if reconnector := self._reconnector:
            reconnector.join()
        for link in self._links:
            link.port.close()
        self._links.clear()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _search_again(self, link: BoardLink) -> list[LinkProblem]:
        def search() -> list[LinkProblem]:
            hellos = RollCall(link.port, self._wanted).run()
            return open_sessions(link, hellos, self._keys) + self._register(link)

        return self._use(link, search) or []

    def _register(self, link: BoardLink) -> list[LinkProblem]:
        problems = []
        with self._changed:
            boards = dict(self.boards)  # a caller may be reading the old one
            self._links.setdefault(link, Lock())
            for name, session in link.sessions.items():
                if self._outages.pop(name, None):
                    session.traffic_bytes += self.traffic_bytes(name)  # from before the outage
                elif self._link_of.get(name, link) is not link:
                    twin = f"the board on {boards[name].port} has the same id, and is used. Give one a new id"
                    problems.append(LinkProblem(link.port.url, name, twin))
                    continue
                if session.board:
                    self._link_of[name], boards[name] = link, session.board
            self.boards = boards
            self._changed.notify_all()
        return problems

    def _on_each_link(self, ids: Iterable[str], work: Callable[[BoardLink, list[str]], None]) -> None:
        ids_by_link: dict[BoardLink, list[str]] = {}
        ids = list(ids)
        with self._changed:
            if lost := [self._outages[name].since for name in ids if name in self._outages]:
                wait_s = self._timeouts.port_s * (1 if self._links else _LAST_PORT_WAIT_FACTOR)
                left_s = max(lost) + wait_s - time.monotonic()
                self._changed.wait_for(lambda: self._outages.keys().isdisjoint(ids), max(0, left_s))
            for name in ids:
                if name not in self._outages:
                    ids_by_link.setdefault(self._link_of[name], []).append(name)

        def serve(link: BoardLink) -> None:
            self._use(link, lambda: work(link, ids_by_link[link]))

        list(self._pool.map(serve, ids_by_link) if len(ids_by_link) > 1 else map(serve, ids_by_link))

    def _use(self, link: BoardLink, work: Callable[[], Result]) -> Result | None:
        """Does `work` with the link locked. Returns None if its port is lost, before or meanwhile."""
        if lock := self._links.get(link):
            with lock:
                try:
                    return work()
                except ports.PortError as error:
                    self._mark_lost(link, error)
        return None

    def _mark_lost(self, link: BoardLink, error: ports.PortError) -> None:
        with self._changed:
            if self._closing.is_set() or not self._links.pop(link, None):
                return
            link.port.close()  # at once, so that it can come back under its old name
            outage = _PortOutage(link.port.url, time.monotonic())
            log.warning("%s: %s", outage.url, error)
            self._outages |= {name: outage for name in link.sessions if self._link_of.get(name) is link}
            if not self._reconnector:
                self._reconnector = Thread(target=self._reconnect_lost_ports, name="port search", daemon=True)
                self._reconnector.start()

    def _reconnect_lost_ports(self) -> None:
        """Looks for the boards of vanished ports. It runs in a thread, so the other ports stay in use."""
        unrelated = set(self._usb_models) - {_device(board.port) for board in self.boards.values()}
        while not self._closing.wait(_RECONNECT_EVERY_S):
            with self._changed:
                outages = dict(self._outages)
                in_use = {_device(link.port.url) for link in self._links}
                if not outages:
                    self._reconnector = None
                    return
            present = ports.usb_models() if self._usb_models else {}
            unrelated &= set(present)
            for url in self._candidates({outage.url for outage in outages.values()}, present):
                if _device(url) not in in_use | unrelated:
                    in_use.add(_device(url))
                    self._reconnect(url, outages)

    def _candidates(self, lost: set[str], present: Mapping[str, object]) -> list[str]:
        """The old names, and USB devices of the same make, at the same speed."""
        urls = sorted(lost)
        for url in lost:
            model, baud = self._usb_models.get(_device(url)), ports.split_baud(url)[1]
            suffix = "" if baud == ports.DEFAULT_BAUD else f"@{baud}"
            for device in [device for device, its in present.items() if its == model]:
                urls.append(device + suffix)
                self._usb_models.setdefault(device, self._usb_models[_device(url)])
        return urls

    def _reconnect(self, url: str, wanted: Collection[str]) -> None:
        link, _ = self._connect(url, wanted=wanted)
        if link and link.sessions.keys() & wanted:
            self._register(link)
            log.info("%s: connected again", url)
        elif link:
            link.port.close()


def _device(url: str) -> str:
    """The device behind a name, which may be a link such as /dev/serial/by-id/..."""
    name = ports.split_baud(url)[0]
    return os.path.realpath(name) if name.startswith("/") else name


def _check_size(payloads: Iterable[bytes]) -> None:
    if max(map(len, payloads), default=0) > wire.MAX_PAYLOAD:
        raise ValleyfillError(f"a request holds at most {wire.MAX_PAYLOAD} bytes")
