"""The boards of one port: whose turn it is, when to try again, and when to go on without one."""

import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from valleyfill.links.discovery import BoardHello
from valleyfill.links.framing import FramedPort, RoundTripTimer
from valleyfill.links.session import BoardSession, BroadcastChannel, Exchange, Reply
from vfwire import frame as wire

_PIPELINE = 64  # requests under way at once, each to another board, where the port is not a bus
_PIPELINE_BYTES = 3500  # any port can buffer this much, so a write never blocks on unread replies
_MIN_WAIT_S = 0.05
_MIN_BUS_WAIT_S = 0.25  # on a bus, a repeat that comes too soon collides with the answer
_LONGEST_BACKOFF_S = 0.5
_MIN_TRIES = 8
_FAILED_PROBES = 4  # timeouts that one call of `request` may spend on boards known to be silent
_MISSED_READIES = 3  # in a row, after which the rest of a broadcast is not sent
_EMULATED_BOARD_S = 0.005  # one process may be playing all the boards of a port


@dataclass(frozen=True)
class Timeouts:
    """How long a fault may delay the other boards. Each wait happens once, not in every round."""

    board_s: float = 4.0  # before going on without a board; long enough for it to restart
    port_s: float = 5.0  # for a port that has vanished to come back
    rest_s: float = 1.0  # between attempts to reach a silent board


class BoardLink:
    """It is not thread-safe. Its methods raise PortError when the port goes away."""

    def __init__(self, port: FramedPort, hellos: Sequence[BoardHello], timeouts: Timeouts) -> None:
        """`hellos` tell what kind of port it is. It has no sessions until they are added."""
        self.port = port
        self.sessions: dict[str, BoardSession] = {}
        self._by_address: dict[int, BoardSession] = {}
        self._channel = BroadcastChannel(port.url)
        self._rest_s = timeouts.rest_s
        on_bus = any(hello.on_bus for hello in hellos)
        sharing_s = 0 if on_bus else _EMULATED_BOARD_S * len(hellos)
        self._give_up_s = timeouts.board_s + sharing_s
        self._max_under_way = 1 if on_bus else _PIPELINE
        min_s = _MIN_BUS_WAIT_S if on_bus else _MIN_WAIT_S
        self._reply_timer = RoundTripTimer(0.3, min_s)
        self._ready_timer = RoundTripTimer(0.3 + sharing_s / 2, min_s + sharing_s / 10)
        self._answered_at = 0.0

    def add(self, hello: BoardHello, key: wire.Key) -> None:
        self.sessions[hello.id] = self._by_address[hello.address] = BoardSession(hello, key, self._channel)

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> dict[str, Reply]:
        """The replies, by id. A board that gave none is left out."""
        # A board that is gone may have left its address to another, so only current owners are asked.
        exchanges = {
            session.hello.id: Exchange(session, kind, payloads[session.hello.id])
            for session in map(self.sessions.__getitem__, payloads)
            if self._by_address[session.hello.address] is session
        }
        silent = [each for each in exchanges.values() if each.session.silent_since is not None]
        self._run_exchanges([each for each in exchanges.values() if each.session.silent_since is None])
        self._probe(silent)
        return {name: exchange.reply for name, exchange in exchanges.items() if exchange.reply is not None}

    def broadcast(self, kind: int, payloads: Sequence[bytes], ids: Sequence[str]) -> None:
        """Sends each payload once, and no faster than one of the boards says that it has read them."""
        listeners = deque(s for s in map(self.sessions.__getitem__, ids) if s.silent_since is None)
        if not listeners:
            return
        window = min(s.board.buffer_bytes if s.board else wire.MAX_LINE for s in listeners)
        sent = missed = 0
        for burst in _bursts(payloads, min(window, _PIPELINE_BYTES)):
            # The address in the last frame names the board that is to answer READY.
            addresses = [0] * (len(burst) - 1) + [listeners[0].hello.address]
            data = b"".join(self._channel.encode(kind, *each) for each in zip(addresses, burst, strict=True))
            sent += len(data) + len(wire.READY)
            self.port.send(data)
            missed = 0 if self._await_ready() else missed + 1
            if missed == _MISSED_READIES:
                break
            listeners.rotate(-missed)
        for session in listeners:
            session.traffic_bytes += sent

    def _await_ready(self) -> bool:
        start = time.monotonic()
        end = start + self._ready_timer.wait_s
        while received := self.port.listen(end - time.monotonic()):
            if any(each.frame is None for each in received):
                self._ready_timer.learn(time.monotonic() - start)
                return True
            if time.monotonic() > end:
                break
        self._ready_timer.learn(min(self._ready_timer.wait_s, self._give_up_s) / 2)
        return False

    def _probe(self, exchanges: list[Exchange]) -> None:
        """Tries silent boards once each, starting with those tried longest ago, until a few tries fail."""
        rested = time.monotonic() - self._rest_s
        due = [exchange for exchange in exchanges if (exchange.session.silent_since or 0) <= rested]
        due.sort(key=lambda exchange: exchange.session.silent_since or 0)
        failures = 0
        for first in range(0, len(due), self._max_under_way):
            batch = due[first : first + self._max_under_way]
            self._run_exchanges(batch)
            failures += all(exchange.reply is None for exchange in batch)
            if failures == _FAILED_PROBES:
                return

    def _run_exchanges(self, exchanges: list[Exchange]) -> None:
        unfinished = {exchange.session.hello.address: exchange for exchange in exchanges}
        queue = deque(exchanges)
        under_way: dict[Exchange, int] = {}  # with the size of each
        self._answered_at = time.monotonic()
        while unfinished:
            self._send_queued(queue, under_way)
            answered = self._await_replies(unfinished, max(exchange.tries for exchange in under_way))
            if not answered and len(self._by_address) == 1:
                self.port.leave_repl()
            for exchange in answered or list(under_way):
                if not answered and self._should_give_up(exchange):
                    exchange.done, exchange.session.silent_since = True, time.monotonic()
                if under_way.pop(exchange, None) and not exchange.done:
                    queue.append(exchange)
                if exchange.done:
                    unfinished.pop(exchange.session.hello.address, None)

    def _send_queued(self, queue: deque[Exchange], under_way: dict[Exchange, int]) -> None:
        lines = []
        room = _PIPELINE_BYTES - sum(under_way.values())
        while queue and len(under_way) < self._max_under_way and room >= wire.MAX_LINE:
            exchange = queue.popleft()
            if not exchange.done:  # or else a late answer came while it was queued
                lines.append(exchange.next_line())
                under_way[exchange] = len(lines[-1])
                room -= len(lines[-1])
        if lines:
            self.port.send(b"".join(lines))

    def _await_replies(self, unfinished: dict[int, Exchange], tries: int) -> list[Exchange]:
        """The exchanges that are answered next, or none when it is time to try again."""
        wait_s = self._reply_timer.wait_s
        start = time.monotonic()
        end = start + max(wait_s, min(wait_s * 2 ** min(tries - 1, 8), _LONGEST_BACKOFF_S))
        answered: list[Exchange] = []
        while not answered and time.monotonic() < end:
            for received in self.port.listen(end - time.monotonic()):
                if received.frame and (session := self._by_address.get(received.frame.address)):
                    session.traffic_bytes += received.size
                    session.silent_since = None  # even a late answer shows that it is there
                    exchange = unfinished.get(received.frame.address)
                    if exchange and not exchange.done and exchange.receive(received.frame):
                        answered.append(exchange)
        if answered:
            self._answered_at = time.monotonic()
            # After a repeat it is unknown which copy was answered, so this errs towards a longer wait.
            took_s = self._answered_at - (answered[0].started if self._max_under_way == 1 else start)
            self._reply_timer.learn(min(took_s, 2 * wait_s))
        return answered

    def _should_give_up(self, exchange: Exchange) -> bool:
        now = time.monotonic()
        if exchange.session.silent_since is not None or now - self._answered_at > self._give_up_s:
            return True
        return exchange.tries >= _MIN_TRIES and now - exchange.started > self._give_up_s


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
