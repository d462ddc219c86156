"""The boards of one port: whose turn it is, when to try again, and when to go on without one."""

import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from valleyfill.links.discovery import Hello
from valleyfill.links.line import Line, Timer
from valleyfill.links.session import Call, Channel, Reply, Session
from vfwire import frame as wire

_PIPELINE = 64  # requests under way at once, each to another board, where the port is not a bus
_PIPELINE_BYTES = 3500  # what any port's buffers hold, so that a write never waits for our own reading
_LEAST_WAIT_S = 0.05
_LEAST_BUS_WAIT_S = 0.25  # to repeat too soon on a bus is to talk over the answer
_LONGEST_BACKOFF_S = 0.5
_LEAST_TRIES = 8
_FAILED_PROBES = 4  # timeouts that one exchange may spend on boards known to be silent
_MISSED_READIES = 3
_EMULATED_BOARD_S = 0.005  # one process may be playing all the boards of a port


@dataclass(frozen=True)
class Timeouts:
    """How long a fault may hold things up. Each is paid once, not in every round."""

    board_s: float = 4.0  # before going on without a board; long enough for it to restart
    port_s: float = 5.0  # for a port that has vanished to come back
    rest_s: float = 1.0  # between attempts to reach a silent board


class Link:
    """Not for several threads at once. Its methods raise PortError when the port goes away."""

    def __init__(self, line: Line, hellos: Sequence[Hello], patience: Timeouts) -> None:
        """`hellos` tell what kind of port it is. It has no sessions until they are added."""
        self.line = line
        self.sessions: dict[str, Session] = {}
        self._by_address: dict[int, Session] = {}
        self._channel = Channel(line.port.url)
        self._rest_s = patience.rest_s
        on_bus = any(hello.on_bus for hello in hellos)
        crowd_s = 0 if on_bus else _EMULATED_BOARD_S * len(hellos)
        self._patience_s = patience.board_s + crowd_s
        self._depth = 1 if on_bus else _PIPELINE
        least_s = _LEAST_BUS_WAIT_S if on_bus else _LEAST_WAIT_S
        self._reply_timer = Timer(0.3, least_s)
        self._ready_timer = Timer(0.3 + crowd_s / 2, least_s + crowd_s / 10)
        self._heard_at = 0.0

    def add(self, hello: Hello, key: wire.Key) -> None:
        self.sessions[hello.id] = self._by_address[hello.address] = Session(hello, key, self._channel)

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> dict[str, Reply]:
        """The replies, by id. A board that gave none is left out."""
        calls = {name: Call(self.sessions[name], kind, payload) for name, payload in payloads.items()}
        # A board that is gone may have left its address to another.
        calls = {n: c for n, c in calls.items() if self._by_address[c.session.hello.address] is c.session}
        silent = [call for call in calls.values() if call.session.silent_since is not None]
        self._complete([call for call in calls.values() if call.session.silent_since is None])
        self._probe(silent)
        return {name: call.reply for name, call in calls.items() if call.reply is not None}

    def broadcast(self, kind: int, payloads: Sequence[bytes], ids: Sequence[str]) -> None:
        """Sends each payload once, and no faster than one of the boards says that it has read them."""
        listeners = deque(s for s in map(self.sessions.__getitem__, ids) if s.silent_since is None)
        if not listeners:
            return
        window = min(s.board.buffer_bytes if s.board else wire.MAX_LINE for s in listeners)
        sent = missed = 0
        for burst in _bursts(payloads, min(window, _PIPELINE_BYTES)):
            pacers = [0] * (len(burst) - 1) + [listeners[0].hello.address]
            data = b"".join(self._sign(kind, *each) for each in zip(pacers, burst, strict=True))
            sent += len(data) + len(wire.READY)
            self.line.send(data)
            missed = 0 if self._await_ready() else missed + 1
            if missed == _MISSED_READIES:
                break
            listeners.rotate(-missed)
        for session in listeners:
            session.traffic_bytes += sent

    def _sign(self, kind: int, pacer: int, payload: bytes) -> bytes:
        self._channel.sequence += 1
        return wire.encode(kind | wire.BROADCAST, pacer, self._channel.sequence, payload, self._channel.key)

    def _await_ready(self) -> bool:
        start = time.monotonic()
        end = start + self._ready_timer.wait_s
        while heard := self.line.listen(end - time.monotonic()):
            if any(each.frame is None for each in heard):
                self._ready_timer.learn(time.monotonic() - start)
                return True
            if time.monotonic() > end:
                break
        self._ready_timer.learn(min(self._ready_timer.wait_s, self._patience_s) / 2)
        return False

    def _probe(self, calls: list[Call]) -> None:
        """One try each for silent boards, the longest neglected first, for as long as that costs little."""
        rested = time.monotonic() - self._rest_s
        due = [call for call in calls if (call.session.silent_since or 0) <= rested]
        due.sort(key=lambda call: call.session.silent_since or 0)
        failures = 0
        for first in range(0, len(due), self._depth):
            batch = due[first : first + self._depth]
            self._complete(batch)
            failures += all(call.reply is None for call in batch)
            if failures == _FAILED_PROBES:
                return

    def _complete(self, calls: list[Call]) -> None:
        unfinished = {call.session.hello.address: call for call in calls}
        queue = deque(calls)
        under_way: dict[Call, int] = {}  # with the size of each
        self._heard_at = time.monotonic()
        while unfinished:
            self._launch(queue, under_way)
            answered = self._collect(unfinished, max(call.tries for call in under_way))
            if not answered and len(self._by_address) == 1:
                self.line.leave_repl()
            for call in answered or list(under_way):
                if not answered and self._hopeless(call):
                    call.done, call.session.silent_since = True, time.monotonic()
                if under_way.pop(call, None) and not call.done:
                    queue.append(call)
                if call.done:
                    unfinished.pop(call.session.hello.address, None)

    def _launch(self, queue: deque[Call], under_way: dict[Call, int]) -> None:
        lines = []
        room = _PIPELINE_BYTES - sum(under_way.values())
        while queue and len(under_way) < self._depth and room >= wire.MAX_LINE:
            call = queue.popleft()
            if not call.done:  # or else a late answer came while it was queued
                lines.append(call.next_line())
                under_way[call] = len(lines[-1])
                room -= len(lines[-1])
        if lines:
            self.line.send(b"".join(lines))

    def _collect(self, unfinished: dict[int, Call], tries: int) -> list[Call]:
        """The calls that are answered next, or none when it is time to try again."""
        wait_s = self._reply_timer.wait_s
        start = time.monotonic()
        end = start + max(wait_s, min(wait_s * 2 ** min(tries - 1, 8), _LONGEST_BACKOFF_S))
        answered: list[Call] = []
        while not answered and time.monotonic() < end:
            for heard in self.line.listen(end - time.monotonic()):
                if heard.frame and (session := self._by_address.get(heard.frame.address)):
                    session.traffic_bytes += heard.size
                    session.silent_since = None  # even a late answer shows that it is there
                    call = unfinished.get(heard.frame.address)
                    if call and not call.done and call.hear(heard.frame):
                        answered.append(call)
        if answered:
            self._heard_at = time.monotonic()
            # After a repeat it is unknown which copy was answered, so the wait is only ever lengthened.
            took_s = self._heard_at - (answered[0].started if self._depth == 1 else start)
            self._reply_timer.learn(min(took_s, 2 * wait_s))
        return answered

    def _hopeless(self, call: Call) -> bool:
        now = time.monotonic()
        if call.session.silent_since is not None or now - self._heard_at > self._patience_s:
            return True
        return call.tries >= _LEAST_TRIES and now - call.started > self._patience_s


def _bursts(payloads: Sequence[bytes], window: int) -> Iterator[list[bytes]]:
    """Runs of payloads whose frames together fit a board's buffer."""
    burst: list[bytes] = []
    room = window
    for payload in payloads:
        size = len(wire.encode(0, 0, 0, payload, None))
        if burst and size > room:
            yield burst
            burst, room = [], window
        burst.append(payload)
        room -= size
    if burst:
        yield burst
