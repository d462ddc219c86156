"""The gateway's main loop. One thread answers heartbeats, while the other works with the chargers."""

import hashlib
import logging
import math
import re
import time
from collections.abc import Collection
from queue import Empty, SimpleQueue
from threading import Event, Lock

from valleyfill.chargers.base import SEARCH_EVERY_S, Backend
from valleyfill.chargers.mqtt import messages
from valleyfill.chargers.mqtt.broker_settings import NAME, BrokerSettings
from valleyfill.chargers.mqtt.client import BrokerClient
from valleyfill.chargers.mqtt.messages import Heartbeat, Identify, LastWill, Order, OrderReply
from valleyfill.errors import InputError
from valleyfill.gateway.session import CoordinatorSession
from valleyfill.gateway.tasks import TaskRunner

log = logging.getLogger(__name__)

_IDLE_S = 0.2


def gateway_name(username: str | None, ids: Collection[str]) -> str:
    """A name that survives a restart. Ports and host names repeat between sites, but chargers' ids do not."""
    if username is None and ids:
        return f"site-{hashlib.sha256(min(ids).encode()).hexdigest()[:10]}"
    if not re.fullmatch(NAME, username or ""):
        raise InputError("the gateway needs a username for its topics: up to 64 letters, digits and _ . @ -")
    return str(username)


class Gateway:
    def __init__(self, settings: BrokerSettings, backend: Backend) -> None:
        self.name = gateway_name(settings.username, backend.ids)
        self._settings, self._backend, self._tasks = settings, backend, TaskRunner(backend)
        self._session, self._lock = CoordinatorSession(), Lock()  # the lock also orders replies and presences
        self._orders: SimpleQueue[Order] = SimpleQueue()
        self._topic = settings.topics.from_gateway(self.name)
        self._client = BrokerClient(
            settings, self._topic, LastWill(sender=self._session.epoch.boot), messages.Announce
        )
        self._client.listen(
            settings.topics.coordinator, messages.FromCoordinator, self._on_coordinator_message
        )
        self._client.listen(settings.topics.to_gateway(self.name), Order, self._on_order)

    def serve(self, stop: Event | None = None) -> None:
        """Runs until `stop` is set or an exception arrives, however often the others restart."""
        try:
            self._client.open(math.inf)
            log.info(
                "gateway %s has joined %s with %d boards", self.name, self._settings, len(self._backend.ids)
            )
            searched_s, in_use = time.monotonic(), False
            while not (stop and stop.is_set()):
                try:
                    self._carry_out(self._orders.get(timeout=_IDLE_S))
                    in_use = True
                except Empty:
                    if time.monotonic() > searched_s + SEARCH_EVERY_S:
                        self._search(in_use)
                        searched_s, in_use = time.monotonic(), False
        finally:
            self._client.close()

    def _search(self, in_use: bool) -> None:
        before = len(self._backend.ids)
        self._backend.search(thorough=not in_use)
        if len(self._backend.ids) != before:
            log.info("gateway %s now has %d boards", self.name, len(self._backend.ids))
            with self._lock:
                self._session.new_epoch()

    def _carry_out(self, order: Order) -> None:
        with self._lock:
            if not self._session.still_due(order):
                return
            expired = self._session.expired(order, time.monotonic())
        unanswered = messages.Sent({}) if isinstance(order.task, messages.Send) else messages.Relayed({}, {})
        answer = unanswered if expired else self._tasks.run(order.task)
        with self._lock:
            self._client.publish(self._topic, self._session.answer(order, answer))

    def _on_coordinator_message(self, _: str, message: Heartbeat | LastWill) -> None:
        with self._lock:
            if isinstance(message, LastWill):
                self._session.on_last_will(message.sender)
            elif presence := self._session.on_heartbeat(message, time.monotonic()):
                self._client.publish(self._topic, presence)

    def _on_order(self, _: str, order: Order) -> None:
        with self._lock:
            outcome = self._session.on_order(order, time.monotonic())
            if isinstance(outcome, OrderReply):
                self._client.publish(self._topic, outcome)
            elif outcome and isinstance(order.task, Identify):  # at once, however busy the boards are
                self._client.publish(self._topic, self._session.answer(order, self._tasks.run(order.task)))
            elif outcome:
                self._orders.put(order)
