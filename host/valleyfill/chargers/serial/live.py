"""Carries live requests to our firmware, over whatever can exchange packed requests with it."""

import time
from collections import defaultdict
from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any

from valleyfill.chargers.requests import Poll, R, Refused, Request, group_ids
from valleyfill.chargers.serial import live_codec
from vfwire.messages import Refusal

# Takes a kind of request, and a payload for each board by its id. Returns the payload of each reply, or the
# code of a refusal. Silent boards are left out.
Exchange = Callable[[int, Mapping[str, bytes]], Mapping[str, bytes | int]]

_POLL_BATCH = 32  # a poll tells the time, which must not grow old while a long bus is served


def send_packed(
    requests: Mapping[str, Request[R]], exchange: Exchange, older: Container[str] = ()
) -> dict[str, R | Refused]:
    """As `Backend.send`. The boards that are `older` are polled as valleyfill 0.1 did it."""
    polls = [(name, poll) for name, poll in requests.items() if isinstance(poll, Poll) and poll.clock_runs]
    if not polls:
        return _send_at_once(requests, exchange, older)
    began_s, batches = time.monotonic(), -(-len(polls) // _POLL_BATCH)
    replies: dict[str, Any] = {}
    for batch in range(batches):  # each takes every n-th board, so that all links have a share of it
        waited_s = time.monotonic() - began_s
        due = {name: replace(poll, now_s=poll.now_s + waited_s) for name, poll in polls[batch::batches]}
        replies |= _send_at_once(due, exchange, older)
    return replies


def _send_at_once(
    requests: Mapping[str, Request[R]], exchange: Exchange, older: Container[str]
) -> dict[str, R | Refused]:
    """A request may take several frames. A board gets the next one only if it has accepted the last."""
    frames: dict[str, list[live_codec.Packed]] = {}
    for ids, request in group_ids(requests):
        frames |= dict.fromkeys(ids, live_codec.pack(request))
        if older and (plain := [name for name in ids if name in older]):
            frames |= dict.fromkeys(plain, live_codec.pack(request, detailed=False))
    replies: dict[str, Any] = {}
    while frames:
        by_kind: dict[int, dict[str, bytes]] = defaultdict(dict)
        for name, packed in frames.items():
            by_kind[packed[0].kind][name] = packed[0].payload
        sent, frames = frames, {}
        for kind, payloads in by_kind.items():
            for name, reply in exchange(kind, payloads).items():
                if len(sent[name]) > 1 and isinstance(reply, bytes):
                    frames[name] = sent[name][1:]
                elif (unpacked := live_codec.unpack(requests[name], reply)) is not None:
                    replies[name] = unpacked
    return replies


def in_process(services: Mapping[str, Any]) -> Exchange:
    """An exchange with services of the firmware that run in this process, by id."""

    def call(name: str, kind: int, payload: bytes) -> bytes | int:
        try:
            reply = services[name].handle(kind, payload)
            # Long work comes as a generator, which is run to its end. Its reply is always empty.
            return reply if isinstance(reply, bytes) else b"".join(b"" for _ in reply)
        except Refusal as refusal:
            return refusal.code

    return lambda kind, payloads: {name: call(name, kind, payload) for name, payload in payloads.items()}
