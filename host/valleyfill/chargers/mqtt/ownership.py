"""Which gateway has which board."""

import logging
from collections.abc import Collection, Mapping

from valleyfill.chargers.encoding import printable
from valleyfill.chargers.mqtt.gateway_state import GatewayState
from valleyfill.wording import abbreviate

log = logging.getLogger(__name__)


class Ownership:
    """A board stays with its gateway while that is present and names it. Otherwise it may move to another."""

    def __init__(self) -> None:
        self._claims: list[object] = []
        self._owners: dict[str, str] = {}
        self._disputed: set[str] = set()

    def resolve(self, gateways: Collection[GatewayState], now_s: float) -> Mapping[str, str]:
        """Each board's gateway. It is asked for at every poll, so it is worked out only after a change."""
        present = {gateway.name: gateway for gateway in gateways if gateway.present(now_s)}
        claims: list[object] = [(gateway.name, gateway.ids, gateway.name in present) for gateway in gateways]
        if claims != self._claims:
            self._claims, held = claims, self._owners
            self._owners = {
                board: name for name in present for board in present[name].ids if held.get(board) == name
            }
            for gateway in sorted(gateways, key=lambda gateway: gateway.name not in present):
                self._assign(gateway.name, gateway.ids, warn=gateway.name in present)
        return self._owners

    def _assign(self, name: str, ids: Collection[str], warn: bool) -> None:
        taken = [printable(board) for board in ids if self._owners.setdefault(board, name) != name]
        if taken and warn and name not in self._disputed:
            self._disputed.add(name)
            log.warning("gateway %s names %s, which another gateway has and keeps", name, abbreviate(taken))
