"""Which coordinator leads a topic.

There is no lock that could go stale. Each coordinator sends heartbeats. When one hears a coordinator of lower
rank, it names that one in a heartbeat of its own. A coordinator yields only when it is named, because that
proves that the other is alive now, which no retained or repeated message can.
"""

import secrets
import time

from valleyfill.chargers.mqtt.messages import Heartbeat


class LeaderElection:
    def __init__(self) -> None:
        self.session = secrets.token_hex(8)
        self.leading = False
        self.outranked_by: Heartbeat | None = None
        self._started_s, self._zero_s = time.time(), time.monotonic()

    @property
    def clock_s(self) -> float:
        return time.monotonic() - self._zero_s

    def heartbeat(self, rival: str | None = None) -> Heartbeat:
        return Heartbeat(
            session=self.session,
            clock_s=self.clock_s,
            started_s=self._started_s,
            leading=self.leading,
            rival=rival,
        )

    def on_heartbeat(self, other: Heartbeat) -> Heartbeat | None:
        """The heartbeat to answer with, if any."""
        if other.session == self.session or self.outranked_by:
            return None
        answer = self.heartbeat(rival=other.session)
        if _rank(answer) < _rank(other):
            return answer
        if other.rival == self.session:
            self.outranked_by = other
        return None


def _rank(heartbeat: Heartbeat) -> tuple[bool, float, str]:
    """The lowest wins. Start times decide only if both coordinators are leading, or neither is."""
    return not heartbeat.leading, heartbeat.started_s, heartbeat.session
