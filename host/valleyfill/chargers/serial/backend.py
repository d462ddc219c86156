"""The boards on the user's ports."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from valleyfill.chargers.base import Backend, ConnectOptions, PlanRequest, Purpose
from valleyfill.chargers.requests import Capabilities, R, Refused, Request
from valleyfill.chargers.serial.inbox import Inbox
from valleyfill.chargers.serial.live import send_packed
from valleyfill.chargers.serial.planners import BoardPlanners
from valleyfill.errors import ValleyfillError
from valleyfill.links.connect import summarize
from valleyfill.links.keys import Keys
from valleyfill.links.network import Network
from vfwire import live

log = logging.getLogger(__name__)

_FIRST_FIRMWARE = "0.1.0"


@contextmanager
def open_backend(urls: Sequence[str], options: ConnectOptions) -> Iterator[Backend]:
    """Warns of each port and board that cannot be used, and fails only if that leaves no board."""
    keys, wanted = options.hardware.keys, options.fleet.ids or None
    with Network(urls, Keys.read(keys), wanted) as network:
        problems = summarize(network.problems)
        if not network.boards:
            raise ValleyfillError("\n".join(problems))
        for problem in problems:
            log.warning("%s", problem)
        with Inbox(keys) if options.purpose is Purpose.RUN else nullcontext() as inbox:
            yield SerialBackend(network, inbox)


class SerialBackend(Backend):
    """What drivers leave in the `inbox` goes to their boards before each poll."""

    def __init__(self, network: Network, inbox: Inbox | None = None) -> None:
        self._network, self._inbox = network, inbox

    @property
    def ids(self) -> Collection[str]:
        return self._network.boards

    def planners(self, request: PlanRequest) -> BoardPlanners:
        return BoardPlanners(self._network, request.only(self.ids))

    def send(self, requests: Mapping[str, Request[R]]) -> dict[str, R | Refused]:
        requests = {name: request for name, request in requests.items() if name in self.ids}
        older = {name for name in requests if self._network.boards[name].firmware == _FIRST_FIRMWARE}
        replies: dict[str, Any] = send_packed(requests, self._exchange, older)
        for name in older & replies.keys():  # such a board states its slots only when its session opens
            if isinstance(replies[name], Capabilities):
                replies[name] = replace(replies[name], periods=self._network.boards[name].slots)
        return replies

    def search(self, *, thorough: bool) -> None:
        """A roll call holds up a bus for seconds."""
        if thorough or self._network.problems:
            self._network.search()

    def _exchange(self, kind: int, payloads: Mapping[str, bytes]) -> Mapping[str, bytes | int]:
        if self._inbox and kind in (live.POLL, live.DETAILED_POLL):
            self._inbox.deliver(self._exchange, payloads.keys())
        replies = self._network.request(kind, payloads)
        return {name: reply if isinstance(reply, bytes) else reply.code for name, reply in replies.items()}
