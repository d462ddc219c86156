"""Boards at the end of links, flashed or emulated."""

import time
from collections.abc import Mapping, Sequence

from valleyfill.arrays import Floats
from valleyfill.chargers.boards.planners import BoardPlanners
from valleyfill.chargers.live.driver import Inbox
from valleyfill.links.network import Network
from valleyfill.problem.horizon import Horizon
from vfwire import live
from vfwire.messages import Refusal

SEARCH_EVERY_S = 300  # for boards that were off when the run began; a bus can do nothing else meanwhile


class LinkedPart:
    """`buses` has each board's bus by its id. What drivers leave in the `inbox` goes out before each poll."""

    def __init__(
        self, network: Network, buses: Mapping[str, str], points: Sequence[str], inbox: Inbox | None = None
    ) -> None:
        index = {bus: i for i, bus in enumerate(points)}
        self.ids = tuple(buses)
        self._network, self._points, self._inbox = network, len(points), inbox
        self._point_of = {name: index[bus] for name, bus in buses.items()}
        self._searched_s = time.monotonic()

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> Mapping[str, bytes | Refusal]:
        found = self._network.boards
        payloads = {name: payload for name, payload in payloads.items() if name in found}
        if self._inbox and kind == live.POLL:
            self._inbox.deliver(self._network.request, payloads.keys())
        replies = self._network.request(kind, payloads)
        due = kind == live.POLL and time.monotonic() - self._searched_s >= SEARCH_EVERY_S
        if due and self._point_of.keys() - found.keys():
            self._network.search()
            self._searched_s = time.monotonic()
        return replies

    def planners(self, ids: Sequence[str], horizon: Horizon, warm_kw: Floats | None) -> BoardPlanners:
        point_of = {name: self._point_of[name] for name in ids}
        warm = None if warm_kw is None else dict(zip(ids, warm_kw, strict=True))
        return BoardPlanners(self._network, point_of, self._points, horizon, warm_kw=warm)
