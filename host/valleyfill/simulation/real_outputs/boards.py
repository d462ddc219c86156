"""What a rehearsal needs of the boards that drive its real outputs."""

from collections.abc import Mapping
from typing import Protocol

from valleyfill.chargers.base import Backend


class Boards(Backend, Protocol):
    """They run the production firmware, and have booted. Their time passes only by `tick`."""

    reading_ms: int  # how long a board may take to read its controller, once it has begun

    def tick(self, elapsed_ms: Mapping[str, int]) -> dict[str, int]:
        """Let time pass for these boards, or none. Returns how long each may go until its next tick."""

    def restart(self, name: str) -> None:
        """Boot again from the stored state."""
