"""Which coordinator a gateway serves, and which of its orders count. Times are on the gateway's own clock."""

import logging
import math
import secrets

from valleyfill.chargers.mqtt import messages
from valleyfill.chargers.mqtt.messages import SILENCE_S, Epoch, Heartbeat, Order, OrderReply, Presence

log = logging.getLogger(__name__)

_DRIFT_S = 0.01  # more than two clocks drift apart between heartbeats


class CoordinatorSession:
    """A gateway serves one coordinator until that leaves or falls silent, so never two at once."""

    def __init__(self) -> None:
        self.epoch = Epoch(secrets.token_hex(8), 0)
        self._session: str | None = None
        self._held_until_s = -math.inf
        self._clock_s = -math.inf  # of the coordinator's newest heartbeat
        self._ahead_s = -math.inf  # its clock minus ours, from the heartbeat that was delayed least
        self._number = 0  # of the newest order
        self._reply: OrderReply | None = None  # to that order, once it is done

    def on_heartbeat(self, heartbeat: Heartbeat, now_s: float) -> Presence | None:
        if heartbeat.session == self._session:
            if heartbeat.clock_s <= self._clock_s:
                return None
            self._clock_s, self._held_until_s = heartbeat.clock_s, now_s + SILENCE_S
            self._ahead_s = max(heartbeat.clock_s - now_s, self._ahead_s - _DRIFT_S)
        elif not heartbeat.leading or now_s < self._held_until_s:
            return None
        working = self._number if self._reply is None else 0
        return Presence(heartbeat.session, self.epoch, heartbeat.clock_s, working)

    def on_last_will(self, session: str) -> None:
        """Nothing is forgotten, since the broker also sends this for a coordinator that will reconnect."""
        if session == self._session:
            self._held_until_s = -math.inf

    def on_order(self, order: Order, now_s: float) -> Order | OrderReply | None:
        """Returns the order if it is to be carried out, or the earlier reply if it already has been."""
        if order.epoch != self.epoch:
            return None
        if isinstance(order.task, messages.Identify):
            served = order.session == self._session or self._start_serving(order.session, now_s)
            return order if served else None
        if order.session != self._session or order.number < self._number:
            return None
        if order.number == self._number:
            return self._reply
        self._number, self._reply = order.number, None
        return order

    def still_due(self, order: Order) -> bool:
        return (order.epoch, order.number) == (self.epoch, self._number)

    def expired(self, order: Order, now_s: float) -> bool:
        until_s = order.task.until_s if isinstance(order.task, messages.Send | messages.Relay) else None
        return until_s is not None and now_s + self._ahead_s > until_s

    def answer(self, order: Order, answer: messages.Answer) -> OrderReply:
        """A roster belongs to the present epoch, which its own order may just have begun."""
        epoch = self.epoch if isinstance(order.task, messages.Identify) else order.epoch
        reply = OrderReply(session=order.session, epoch=epoch, number=order.number, answer=answer)
        if self.still_due(order):
            self._reply = reply
        return reply

    def new_epoch(self) -> None:
        """No earlier order counts from now on, and the coordinator will ask for the boards again."""
        self.epoch = Epoch(self.epoch.boot, self.epoch.term + 1)
        self._number, self._reply = 0, None

    def _start_serving(self, session: str, now_s: float) -> bool:
        if now_s < self._held_until_s:
            return False
        log.info("serving the coordinator %s", session)
        self._session, self._held_until_s = session, now_s + SILENCE_S
        self._clock_s = self._ahead_s = -math.inf
        self.new_epoch()
        return True
