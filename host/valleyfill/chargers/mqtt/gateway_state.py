"""What the coordinator knows of one gateway. Times are on the coordinator's own clock."""

import logging
import math
from dataclasses import dataclass

from valleyfill.chargers.mqtt.messages import HEARTBEAT_S, SILENCE_S, Epoch, OrderReply, Presence, Roster

log = logging.getLogger(__name__)


@dataclass
class GatewayState:
    name: str
    epoch: Epoch | None = None  # None until it has named its boards
    ids: tuple[str, ...] = ()
    revision: int = 1
    reply: OrderReply | None = None  # the newest of this epoch
    working: int = 0  # the order that it was carrying out when it answered the heartbeat of `echo_s`
    echo_s: float = -math.inf  # when the last heartbeat that it answered was sent
    given_up_s: float = -math.inf  # when the coordinator stopped waiting for it, unless it is back
    _last_will_s: float = -math.inf
    _roster_number: int = 0
    _other_echo_s: float = math.nan  # the last heartbeat that another process answered under this name
    _duplicate_reported: bool = False

    def present(self, now_s: float) -> bool:
        return self.echo_s > max(self._last_will_s, now_s - SILENCE_S)

    def on_presence(self, presence: Presence, now_s: float) -> bool:
        """True if this is a new epoch, so that the gateway must be asked for its chargers."""
        if not now_s - SILENCE_S < presence.clock_s <= now_s:
            return False
        if self.epoch is None:
            return True
        if presence.epoch.boot != self.epoch.boot:
            self._other_echo_s = presence.clock_s
            self._look_for_duplicate()
            # The old process may have left no last will. Then it shows by the heartbeats that it misses.
            return not self.present(now_s) or presence.clock_s > self.echo_s + 1.5 * HEARTBEAT_S
        if presence.epoch == self.epoch and presence.clock_s > self.echo_s:
            if not self.present(now_s):
                self.given_up_s = -math.inf
            self.echo_s, self.working = presence.clock_s, presence.working
            self._look_for_duplicate()
        return presence.epoch.term > self.epoch.term

    def on_reply(self, reply: OrderReply, now_s: float) -> None:
        if isinstance(reply.answer, Roster):
            if reply.number > self._roster_number and reply.epoch != self.epoch:
                self._roster_number, self.epoch = reply.number, reply.epoch
                self.ids, self.revision = reply.answer.ids, reply.answer.revision
                self.reply, self.working, self.echo_s, self.given_up_s = None, 0, now_s, -math.inf
        elif reply.epoch == self.epoch and (self.reply is None or reply.number > self.reply.number):
            self.reply = reply

    def on_last_will(self, boot: str, now_s: float) -> None:
        if self.epoch and boot == self.epoch.boot:
            self._last_will_s = now_s

    def _look_for_duplicate(self) -> None:
        """If two processes answer the same heartbeat, the second is not a restart of the first."""
        if self._other_echo_s == self.echo_s and not self._duplicate_reported:
            self._duplicate_reported = True
            log.warning(
                "two gateways are called %s, and only the first is used. Give each its own user and boards",
                self.name,
            )
