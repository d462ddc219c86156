"""The live interface as requests to boards of any kind: physical, emulated, or run in this process."""

import logging
import struct
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.combined import CombinedPlanners
from valleyfill.chargers.live import requests
from valleyfill.chargers.live.base import Grants, Meters, Status
from valleyfill.chargers.planning import Planners
from valleyfill.problem.horizon import Horizon
from vfwire import live
from vfwire.messages import TOO_LARGE, UNKNOWN_KIND, Refusal

log = logging.getLogger(__name__)

Request = Callable[[int, Mapping[str, bytes]], Mapping[str, bytes | Refusal]]  # silent boards are left out

_POLL_BATCH = 32  # a poll tells the time, which must not grow old while a long bus is served
_STATUS = struct.Struct(live.STATUS_LAYOUT)
_REFUSALS = {
    UNKNOWN_KIND: "has no output, so it cannot charge a car. Flash it with --output",
    TOO_LARGE: "holds fewer slots than the night has. Use longer slots, or flash it with more",
    live.NOT_STORED: "cannot write to its flash, so it takes no new schedule. Free some space on it",
    live.NOT_SIMULATED: "drives a real output, so it cannot be simulated. Flash it with --output simulated",
}


class Part(Protocol):
    """Boards that are reached in one way."""

    @property
    def ids(self) -> Sequence[str]: ...

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> Mapping[str, bytes | Refusal]: ...

    def planners(self, ids: Sequence[str], horizon: Horizon, warm_kw: Floats | None) -> Planners:
        """These boards, planning the stays that they hold."""


def explain(refusal: Refusal) -> str:
    """The end of a sentence about a board."""
    return _REFUSALS.get(refusal.code, f"refuses a request (code {refusal.code})")


def through(parts: Sequence[Part]) -> Request:
    """Sends each payload by the part that has its board."""
    owned = [(part, frozenset(part.ids)) for part in parts]

    def request(kind: int, payloads: Mapping[str, bytes]) -> dict[str, bytes | Refusal]:
        replies: dict[str, bytes | Refusal] = {}
        for part, ids in owned:
            replies |= part.request(kind, {name: payloads[name] for name in payloads if name in ids})
        return replies

    return request


class LiveBoards:
    """`LiveChargers` over parts, of which there is at least one. An id that no part has is never heard.

    A simulation passes its own `request`, to cut links, and then no time passes during a poll.
    """

    def __init__(self, ids: Sequence[str], parts: Sequence[Part], request: Request | None = None) -> None:
        self.ids = tuple(ids)
        self._parts = parts
        self._request = request or through(parts)
        self._simulated = request is not None
        self._told: set[tuple[str, int]] = set()

    def poll(self, night: Horizon, now_s: float) -> Status:
        began = time.monotonic()
        batches = 1 if self._simulated else -(-len(self.ids) // _POLL_BATCH)
        replies: dict[str, bytes] = {}
        for batch in range(batches):  # strided, so that every link has a share of each batch
            payload = requests.poll(night, now_s + (0 if self._simulated else time.monotonic() - began))
            replies |= self._ask(live.POLL, dict.fromkeys(self.ids[batch::batches], payload))
        heard, rows = self._table(replies, _STATUS.size)
        flags, draw_w, fallback_w, amp_w = np.array(list(_STATUS.iter_unpack(rows)), int).reshape(-1, 4).T
        plugged, wants, stale, restarted, asleep, less, fault = (flags >> bit & 1 > 0 for bit in range(7))
        return Status(
            heard, plugged, wants, stale, restarted, asleep, less, fault,
            draw_kw=draw_w / 1000, fallback_kw=fallback_w / 1000, six_amps_kw=6 * amp_w / 1000,
        )  # fmt: skip

    def meters(self, night: Horizon) -> Meters:
        replies = self._ask(live.METER, dict.fromkeys(self.ids, struct.pack("<I", requests.name_of(night))))
        heard, rows = self._table(replies, 4 * night.slots + 8)
        kwh = np.frombuffer(rows, "<u4").reshape(-1, night.slots + 2) / 3.6e6
        return Meters(heard, kwh[:, :-2] / night.slot_hours, kwh[:, -2], kwh[:, -1])

    def replan(
        self, night: Horizon, first_slot: int, chargers: Ints, warm_kw: Floats | None = None
    ) -> tuple[Ints, Planners]:
        row_of = {self.ids[charger]: row for row, charger in enumerate(chargers.tolist())}
        payload = struct.pack(live.SLOT_LAYOUT, requests.name_of(night), first_slot)
        replies = self._ask(live.REPLAN, dict.fromkeys(row_of, payload))
        start_s = requests.name_of(night) + first_slot * night.slot_s
        rest = replace(night, start_s=start_s, slots=night.slots - first_slot)
        shares = [(part, [name for name in part.ids if name in replies]) for part in self._parts]
        planners, order = [], []
        for part, ids in [share for share in shares if share[1]] or shares[:1]:
            rows = [row_of[name] for name in ids]
            planners.append(part.planners(ids, rest, None if warm_kw is None else warm_kw[rows]))
            order += rows
        return chargers[order], planners[0] if len(planners) == 1 else CombinedPlanners(planners)

    def lower(self, night: Horizon, grants: Grants) -> Bools:
        return self._commit(live.LOWER, night, grants)

    def grant(self, night: Horizon, grants: Grants) -> Bools:
        return self._commit(live.GRANT, night, grants)

    def _commit(self, kind: int, night: Horizon, grants: Grants) -> Bools:
        ids = [self.ids[charger] for charger in grants.chargers.tolist()]
        answered = set(ids)
        for part in requests.grant_parts(night, grants):
            payloads = {name: payload for name, payload in zip(ids, part, strict=True) if name in answered}
            answered = set(self._ask(kind, payloads))
        return np.array([name in answered for name in ids], dtype=bool)

    def _ask(self, kind: int, payloads: Mapping[str, bytes]) -> dict[str, bytes]:
        """A board that refuses counts as silent, and the user is told why, once."""
        answers = {}
        for name, reply in self._request(kind, payloads).items():
            if isinstance(reply, bytes):
                answers[name] = reply
            elif reply.code != live.WRONG_NIGHT and (name, reply.code) not in self._told:
                self._told.add((name, reply.code))
                log.warning("%s %s", name, explain(reply))
        return answers

    def _table(self, replies: Mapping[str, bytes], size: int) -> tuple[Bools, bytes]:
        """Who gave a reply of this size, and all the replies end to end, with zeros for the others."""
        heard = [len(replies.get(name, b"")) == size for name in self.ids]
        rows = (replies[name] if good else bytes(size) for name, good in zip(self.ids, heard, strict=True))
        return np.array(heard, dtype=bool), b"".join(rows)
