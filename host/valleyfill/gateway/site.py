"""What stands behind a gateway: boards on its ports, or models for a rehearsal."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.chargers.boards.planners import BoardPlanners
from valleyfill.chargers.broker.messages import Begin
from valleyfill.chargers.live.driver import Inbox
from valleyfill.chargers.planning import Planners
from valleyfill.errors import InputError
from valleyfill.links.network import Network
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from vfwire import live
from vfwire.messages import Refusal
from vfwire.settings import MAX_ID_BYTES

_ONLY_PLANS = "its --models take part in `valleyfill plan` only. A run needs boards, which may be emulated"


class Site(Protocol):
    @property
    def ids(self) -> Sequence[str]: ...

    def chargers(self, begin: Begin) -> Planners:
        """Those of `begin.ids` that are here. After a restart some may not be."""

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> Mapping[str, bytes | Refusal]:
        """A live request. Boards that are silent, or not here, are left out."""

    def search(self, *, in_use: bool) -> None:
        """Look for boards that were off or unplugged."""


class BoardSite:
    """What drivers leave in the `inbox` goes to their boards before each poll, and never to the broker."""

    def __init__(self, network: Network, inbox: Inbox | None = None) -> None:
        self._network, self._inbox = network, inbox

    @property
    def ids(self) -> Sequence[str]:
        return tuple(self._network.boards)

    def chargers(self, begin: Begin) -> Planners:
        point_of = dict(zip(begin.ids, begin.point.tolist(), strict=True))
        return BoardPlanners(
            self._network,
            {name: point for name, point in point_of.items() if name in self._network.boards},
            _points(begin),
            _horizon(begin),
            stays=None if begin.stays is None else dict(zip(begin.ids, begin.stays, strict=True)),
            warm_kw=None if begin.warm_kw is None else dict(zip(begin.ids, begin.warm_kw, strict=True)),
        )

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> Mapping[str, bytes | Refusal]:
        payloads = {name: payload for name, payload in payloads.items() if name in self._network.boards}
        if self._inbox and kind == live.POLL:
            self._inbox.deliver(self._network.request, payloads.keys())
        return self._network.request(kind, payloads)

    def search(self, *, in_use: bool) -> None:
        """A roll call holds up a bus for seconds, so while it is in use there must be a known fault."""
        if self._network.problems or not in_use:
            self._network.search()


class ModelSite:
    """Models that know only their ids. Like a lab's boards, they are handed their stays with each plan."""

    def __init__(self, ids: Sequence[str]) -> None:
        self.ids = tuple(dict.fromkeys(ids))

    @classmethod
    def read(cls, path: Path) -> "ModelSite":
        """From a file with an id on each line."""
        try:
            lines = [line.strip() for line in path.read_text("utf-8-sig").splitlines()]
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot be read: {getattr(error, 'strerror', 'it is not UTF-8')}", path
            ) from None
        for row, line in enumerate(lines, 1):
            if len(line.encode()) > MAX_ID_BYTES:
                raise InputError(f"an id has at most {MAX_ID_BYTES} bytes", path, row)
        if not any(lines):
            raise InputError("there is no id in it. Put one on each line", path)
        return cls([line for line in lines if line])

    def chargers(self, begin: Begin) -> Planners:
        from valleyfill.chargers.model.planners import ModelPlanners

        if begin.stays is None:
            raise InputError(_ONLY_PLANS)
        rows = [[charger, *stay] for charger, stays in enumerate(begin.stays) for stay in stays]
        charger, from_ms, to_ms, kwh, max_kw, min_kw = np.array(rows, float).reshape(-1, 6).T
        buses, points = tuple(map(str, begin.point)), tuple(map(str, range(_points(begin))))
        stays = charger.astype(np.intp), from_ms / 1000, to_ms / 1000, kwh, np.ones(len(rows)), max_kw, min_kw
        return ModelPlanners(Fleet(begin.ids, buses, *stays), _horizon(begin), points)

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> Mapping[str, bytes | Refusal]:
        raise InputError(_ONLY_PLANS)

    def search(self, *, in_use: bool) -> None:
        """Models are all there from the start."""


def _points(begin: Begin) -> int:
    return int(begin.point.max()) + 1


def _horizon(begin: Begin) -> Horizon:
    """Planning takes no account of the zone."""
    return Horizon(begin.start_s, ZoneInfo("UTC"), begin.slots, begin.slot_s)
