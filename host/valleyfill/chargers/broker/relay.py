"""Live requests for boards behind gateways."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.broker import messages
from valleyfill.chargers.broker.errand import Script
from valleyfill.chargers.broker.hub import Hub
from valleyfill.chargers.broker.planners import GatewayPlanners
from valleyfill.problem.horizon import Horizon
from vfwire import live
from vfwire.messages import Refusal

log = logging.getLogger(__name__)

_PROMPT_S = 5.0  # a real night waits no longer for a lost gateway, and a poll may grow no older


class GatewayPart:
    """A `live.boards.Part`. `buses` has each board's bus by its id, also for boards that may turn up later.

    A `simulated` night has time to wait for a gateway. In a real one the leases cover for it.
    """

    def __init__(self, hub: Hub, buses: Mapping[str, str], points: Sequence[str], *, simulated: bool) -> None:
        self.ids = tuple(buses)
        index = {bus: i for i, bus in enumerate(points)}
        self._point_of = {name: index[bus] for name, bus in buses.items()}
        self._hub, self._points, self._simulated = hub, len(points), simulated
        self._wait_s = hub.access.return_s if simulated else min(_PROMPT_S, hub.access.return_s)

    def request(self, kind: int, payloads: Mapping[str, bytes]) -> dict[str, bytes | Refusal]:
        owners = self._hub.owners()
        shares: dict[str, dict[str, bytes]] = defaultdict(dict)
        for name, payload in payloads.items():
            if name in owners:
                shares[owners[name]][name] = payload
        # A poll tells the time, so a late one would set the boards' clocks back.
        until_s = self._hub.clock_s + _PROMPT_S if kind == live.POLL and not self._simulated else None
        scripts = {
            gateway: _script(messages.Relay(request=kind, payloads=share, until_s=until_s))
            for gateway, share in shares.items()
        }
        replies: dict[str, bytes | Refusal] = {}
        for gateway, outcome in self._hub.ask(scripts, self._wait_s).items():
            if isinstance(answer := outcome.answer, messages.Relayed):
                said = answer.replies | {name: Refusal(code) for name, code in answer.refusals.items()}
                replies |= {name: said[name] for name in shares[gateway] if name in said}
            elif isinstance(answer, messages.Failure):
                log.warning("gateway %s has failed: %s", gateway, messages.printable(answer.cause))
        return replies

    def planners(self, ids: Sequence[str], horizon: Horizon, warm_kw: Floats | None) -> GatewayPlanners:
        point = np.array([self._point_of[name] for name in ids], dtype=np.intp)
        return GatewayPlanners(self._hub, ids, point, self._points, horizon, warm_kw=warm_kw)


def _script(relay: messages.Relay) -> Script:
    """A restarted gateway is asked again, except to let simulated time pass, which it may have done."""
    tasks = iter([relay]) if relay.request == live.SIMULATE else [relay]
    return lambda _: tasks
