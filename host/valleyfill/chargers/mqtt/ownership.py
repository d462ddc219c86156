"""Which gateway has which board."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from valleyfill.chargers.encoding import printable
from valleyfill.wording import abbreviate

log = logging.getLogger(__name__)


class Claim(NamedTuple):
    gateway: str
    ids: tuple[str, ...]
    present: bool


class Ownership:
    """A board stays with its gateway while that is present and names it. Otherwise it may move to another."""

    def __init__(self) -> None:
        self._claims: list[Claim] = []
        self._owners: dict[str, str] = {}
        self._disputed: set[str] = set()

    def resolve(self, claims: list[Claim]) -> Mapping[str, str]:
        """Each board's gateway. It is asked for at every poll, so it is worked out only after a change."""
        if claims != self._claims:
            held = self._owners
            self._claims = claims
            self._owners = {
                board: claim.gateway
                for claim in claims
                for board in claim.ids
                if claim.present and held.get(board) == claim.gateway
            }
            for claim in sorted(claims, key=lambda claim: not claim.present):
                self._assign(claim)
        return self._owners

    def _assign(self, claim: Claim) -> None:
        name = claim.gateway
        taken = [printable(board) for board in claim.ids if self._owners.setdefault(board, name) != name]
        if taken and claim.present and name not in self._disputed:
            self._disputed.add(name)
            log.warning("gateway %s names %s, which another gateway has and keeps", name, abbreviate(taken))
