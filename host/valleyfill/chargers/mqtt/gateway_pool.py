"""The coordinator's end of the broker. It sends heartbeats, tracks the gateways, and gives them orders."""

import logging
import math
import re
import time
from collections.abc import Callable, Collection, Mapping
from threading import Condition, Event, Thread
from typing import Self

from valleyfill.chargers.mqtt import messages
from valleyfill.chargers.mqtt.broker_settings import NAME, BrokerSettings
from valleyfill.chargers.mqtt.client import BrokerClient
from valleyfill.chargers.mqtt.gateway_state import GatewayState
from valleyfill.chargers.mqtt.leader_election import LeaderElection
from valleyfill.chargers.mqtt.messages import Announce, Heartbeat, LastWill, Order, OrderReply, Presence
from valleyfill.chargers.mqtt.order_retry import LONGEST_ORDER_S, OrderResult, OrderRetry, TaskSource
from valleyfill.chargers.mqtt.ownership import Ownership
from valleyfill.chargers.mqtt.revision_1 import refuse_newer_fields
from valleyfill.errors import ValleyfillError

log = logging.getLogger(__name__)

_LISTEN_S = 0.3  # for another coordinator; one that answers later still keeps its gateways
_SWEEP_S = 0.2  # between looks at gateways from which nothing has come
_HEARTBEAT_GAP_S = 0.1  # the least, however many gateways announce themselves


class GatewayPool:
    """A context manager, for one caller at a time. Its calls raise if another coordinator has the topic."""

    def __init__(self, settings: BrokerSettings, interrupted: Callable[[], object] = lambda: False) -> None:
        """`interrupted` says whether the user has asked to stop, by Ctrl-C or a deadline."""
        self.settings, self._interrupted, self._election = settings, interrupted, LeaderElection()
        self._gateways: dict[str, GatewayState] = {}
        self._heard_from: set[str] = set()  # the gateways heard from since the caller last looked
        self._number = 0  # of the last order
        self._changed = Condition()  # guards the three above
        self._ownership = Ownership()
        self._heartbeat_due, self._closing = Event(), Event()
        self._heartbeat_thread = Thread(target=self._send_heartbeats, name="heartbeats", daemon=True)
        topics = settings.topics
        self._client = BrokerClient(
            settings, topics.coordinator, LastWill(sender=self._election.session), self._election.heartbeat
        )
        self._client.listen(topics.coordinator, messages.FromCoordinator, self._on_coordinator_message)
        self._client.listen(topics.from_gateway("+"), messages.FromGateway, self._on_gateway_message)

    def __enter__(self) -> Self:
        try:
            self._client.open(self.settings.join_s)
            time.sleep(_LISTEN_S)
            self._check_leading()
        except BaseException:
            self._client.close()
            raise
        self._election.leading = True
        self._heartbeat_thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._heartbeat_due.set()
        self._heartbeat_thread.join()
        self._client.close()

    @property
    def clock_s(self) -> float:
        return self._election.clock_s

    def wait_for(self, ids: Collection[str]) -> None:
        """Waits until gateways have named all these boards, or no more of them come for a while."""
        missing, since_s, told = set(ids), self.clock_s, False
        with self._changed:
            while missing and self.clock_s < since_s + self.settings.join_s:
                if not told and self.clock_s > since_s + 1:
                    told = True
                    log.info("%s: waiting for gateways with %d more boards", self.settings, len(missing))
                before = len(missing)
                missing.difference_update(*(self._gateways[name].ids for name in self._await_messages()))
                if len(missing) < before:
                    since_s = self.clock_s

    def owners(self) -> Mapping[str, str]:
        """Each board's gateway."""
        with self._changed:
            return self._ownership.resolve(self._gateways.values(), self.clock_s)

    def is_revision_1(self, name: str) -> bool:
        return self._gateways[name].revision == 1

    def ask(self, sources: Mapping[str, TaskSource], wait_s: float) -> dict[str, OrderResult]:
        """Has the gateways do their tasks at once. A lost one is waited for once, and then left out."""
        with self._changed:
            self._check_leading()
            retries = {
                name: OrderRetry(self._gateways[name], tasks_for, wait_s, self._issue, self._send)
                for name, tasks_for in sources.items()
                if self._worth_asking(self._gateways[name])
            }
            pending, due, swept_s = set(retries), set(retries), self.clock_s
            while True:
                interrupted = bool(self._interrupted())
                pending -= {
                    name for name in due & pending if retries[name].advance(self.clock_s, interrupted)
                }
                if not pending:
                    break
                due = self._await_messages()
                if self.clock_s > swept_s + _SWEEP_S:
                    due, swept_s = pending, self.clock_s
        return {name: retry.result for name, retry in retries.items() if retry.result}

    def _worth_asking(self, gateway: GatewayState) -> bool:
        """A gateway that answers heartbeats but no orders is tried again now and then."""
        now_s = self.clock_s
        return gateway.given_up_s == -math.inf or (
            gateway.present(now_s) and now_s > gateway.given_up_s + LONGEST_ORDER_S
        )

    def _await_messages(self) -> set[str]:
        if not self._heard_from:
            self._changed.wait(_SWEEP_S)
        self._check_leading()
        names, self._heard_from = self._heard_from, set()
        return names

    def _check_leading(self) -> None:
        if other := self._election.outranked_by:
            raise ValleyfillError(
                f"another coordinator has been running on {self.settings} for {other.clock_s:.0f} s. Stop it "
                "first, or give this feeder a topic of its own: mqtts://host:port/TOPIC"
            )

    def _issue(self, epoch: messages.Epoch, task: messages.Task) -> Order:
        self._number += 1
        return Order(session=self._election.session, epoch=epoch, number=self._number, task=task)

    def _send(self, name: str, order: Order) -> None:
        if self.is_revision_1(name):
            refuse_newer_fields(name, order.task)
        self._client.publish(self.settings.topics.to_gateway(name), order)

    def _send_heartbeats(self) -> None:
        while not (self._closing.is_set() or self._election.outranked_by):
            self._heartbeat_due.clear()
            self._client.publish(self.settings.topics.coordinator, self._election.heartbeat())
            if not self._closing.wait(_HEARTBEAT_GAP_S):
                self._heartbeat_due.wait(messages.HEARTBEAT_S - _HEARTBEAT_GAP_S)

    def _on_coordinator_message(self, _: str, message: Heartbeat | LastWill) -> None:
        if isinstance(message, Heartbeat) and (answer := self._election.on_heartbeat(message)):
            self._client.publish(self.settings.topics.coordinator, answer)

    def _on_gateway_message(self, name: str, message: Announce | Presence | OrderReply | LastWill) -> None:
        if isinstance(message, Announce):
            self._heartbeat_due.set()
            return
        with self._changed:
            if isinstance(message, LastWill):
                if name not in self._gateways:
                    return
                self._gateways[name].on_last_will(message.sender, self.clock_s)
            elif message.session == self._election.session and re.fullmatch(NAME, name):
                self._on_answer(self._gateways.setdefault(name, GatewayState(name)), message)
            else:
                return
            self._heard_from.add(name)
            self._changed.notify()

    def _on_answer(self, gateway: GatewayState, message: Presence | OrderReply) -> None:
        if isinstance(message, Presence):
            if gateway.on_presence(message, self.clock_s):
                self._send(gateway.name, self._issue(message.epoch, messages.Identify()))
        elif message.number <= self._number:
            gateway.on_reply(message, self.clock_s)
