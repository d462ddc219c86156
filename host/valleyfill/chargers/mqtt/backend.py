"""The chargers behind the gateways of one broker."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from valleyfill.chargers.base import Backend, ConnectOptions, PlanRequest, Purpose
from valleyfill.chargers.encoding import printable
from valleyfill.chargers.mqtt import messages
from valleyfill.chargers.mqtt.broker_settings import read_broker_settings
from valleyfill.chargers.mqtt.gateway_pool import GatewayPool
from valleyfill.chargers.mqtt.order_retry import single_task
from valleyfill.chargers.mqtt.planners import GatewayPlanners
from valleyfill.chargers.requests import Capabilities, Describe, Poll, R, Refused, Request, Simulate, Watch
from valleyfill.chargers.serial.live import send_packed
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.wording import abbreviate

log = logging.getLogger(__name__)

_ASSUMED: Any = Capabilities()  # of a charger behind a gateway that cannot ask it
_RUN_WAIT_S = 5.0  # how long a real run waits for a lost gateway
_POLL_EXPIRY_S = 5.0


@contextmanager
def open_backend(urls: Sequence[str], options: ConnectOptions) -> Iterator[Backend]:
    """Warns of each charger that no gateway names in time, and fails only if no gateway has joined."""
    hardware, ids = options.hardware, options.fleet.ids
    if urls != [hardware.broker]:
        raise InputError("a broker is given with --broker, and not with --port")
    settings = read_broker_settings(urls[0], hardware.credentials, allow_plaintext=hardware.allow_plaintext)
    with GatewayPool(settings, options.interrupted) as pool:
        pool.wait_for(ids)
        owners = pool.owners()
        missing = [name for name in ids if name not in owners]
        if ids and not owners:
            raise ValleyfillError(
                f"no gateway has joined {settings} within {settings.join_s:g} s. At each site, run "
                "`valleyfill gateway` with the same --broker"
            )
        if missing:
            log.warning(
                "NO GATEWAY has named %d of the %d boards within %g s: %s. To wait longer, add ?wait=SECONDS "
                "to --broker",
                *(len(missing), len(ids), settings.join_s, abbreviate(missing)),
            )
        log.info("%d gateways have %d boards", len(set(owners.values())), len(ids) - len(missing))
        # In a real run, the leases cover for a lost gateway. A plan or a rehearsal has time to wait for it.
        wait_s = min(_RUN_WAIT_S, settings.return_s) if options.purpose is Purpose.RUN else settings.return_s
        yield GatewayBackend(pool, wait_s)


class GatewayBackend(Backend):
    def __init__(self, pool: GatewayPool, wait_s: float) -> None:
        self._pool, self._wait_s = pool, wait_s
        self._ids: set[str] = set()

    @property
    def ids(self) -> Collection[str]:
        self._ids.update(self._pool.owners())
        return self._ids

    def planners(self, request: PlanRequest) -> GatewayPlanners:
        return GatewayPlanners(self._pool, request.only(self.ids))

    def send(self, requests: Mapping[str, Request[R]]) -> dict[str, R | Refused]:
        owners, example = self._pool.owners(), next(iter(requests.values()), None)
        requests = {name: request for name, request in requests.items() if name in owners}
        older = {name: requests[name] for name in requests if self._pool.is_revision_1(owners[name])}
        replies = self._ask(example, messages.Send, {n: requests[n] for n in requests if n not in older})
        if isinstance(example, Describe):
            return replies | dict.fromkeys(older, _ASSUMED)

        def relay(kind: int, payloads: Mapping[str, bytes]) -> dict[str, Any]:
            return self._ask(example, partial(messages.Relay, kind), payloads)

        return replies | send_packed(older, relay, older)

    def _ask(
        self, example: object, task: Callable[..., messages.Task], by_id: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Gives each gateway a `task` with its own part of `by_id`. `example` is one of the requests."""
        owners = self._pool.owners()
        parts: dict[str, dict[str, Any]] = defaultdict(dict)
        for name in by_id:
            if name in owners:
                parts[owners[name]][name] = by_id[name]
        # A poll tells the time, so a late one would set the chargers' clocks back.
        until_s = (
            self._pool.clock_s + _POLL_EXPIRY_S if isinstance(example, Poll) and example.clock_runs else None
        )
        # A restarted gateway is asked again, except to let simulated time pass, which it may have done.
        repeat = not isinstance(example, Simulate | Watch)
        sources = {
            gateway: single_task(task(part, until_s), repeat=repeat) for gateway, part in parts.items()
        }
        replies: dict[str, Any] = {}
        for gateway, result in self._pool.ask(sources, self._wait_s).items():
            replies |= {
                name: reply for name, reply in _replies(gateway, result.answer) if name in parts[gateway]
            }
        return replies


def _replies(gateway: str, answer: messages.Answer) -> Iterator[tuple[str, object]]:
    match answer:
        case messages.Sent():
            for name, reply in answer.replies.items():
                yield name, Refused(printable(reply.reason)) if isinstance(reply, Refused) else reply
        case messages.Relayed():
            yield from (answer.replies | answer.refusals).items()
        case messages.Failure():
            log.warning("gateway %s has failed: %s", gateway, printable(answer.cause))
