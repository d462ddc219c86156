"""Gives one gateway its tasks in order, and sends them again if it or the broker loses them."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from valleyfill.chargers.mqtt.gateway_state import GatewayState
from valleyfill.chargers.mqtt.messages import Answer, Epoch, Failure, Order, Task

log = logging.getLogger(__name__)

# The tasks for a gateway in this epoch. It is called again if the gateway restarts before they are done.
TaskSource = Callable[[Epoch], Iterable[Task]]

LONGEST_ORDER_S = 600.0  # a gateway that is still at work after this is taken to hang
_INTERRUPTED_WAIT_S = 5.0  # enough to send a lost order again
_MAX_EPOCHS = 6  # after which a gateway that keeps crashing is given up


def single_task(task: Task, *, repeat: bool = True) -> TaskSource:
    """Unless `repeat`, a gateway that restarts is not given the task a second time."""
    tasks = [task] if repeat else iter([task])
    return lambda _epoch: tasks


@dataclass(frozen=True)
class OrderResult:
    epoch: Epoch
    answer: Answer  # to the last task, or the failure of an earlier one


class OrderRetry:
    """`issue` numbers a task and makes an order of it, and `send` publishes an order."""

    def __init__(
        self,
        gateway: GatewayState,
        tasks_for: TaskSource,
        wait_s: float,
        issue: Callable[[Epoch, Task], Order],
        send: Callable[[str, Order], None],
    ) -> None:
        self.result: OrderResult | None = None
        self._gateway, self._tasks_for, self._wait_s, self._issue, self._send = (
            gateway,
            tasks_for,
            wait_s,
            issue,
            send,
        )
        self._tasks: Iterator[Task] = iter(())
        self._order: Order | None = None
        self._epochs = 0
        self._issued_s = self._sent_s = 0.0
        self._stalled_s: float | None = None  # since when there has been no sign of progress
        self._loss_reported = False

    def advance(self, now_s: float, interrupted: bool) -> bool:
        """Does what is due. Returns true at the end, with or without a result."""
        if interrupted:
            self._wait_s = min(self._wait_s, _INTERRUPTED_WAIT_S)
        gateway, order, reply = self._gateway, self._order, self._gateway.reply
        if order and reply and (reply.epoch, reply.number) == (order.epoch, order.number):
            if isinstance(reply.answer, Failure) or not self._next(order.epoch, now_s):
                self.result = OrderResult(order.epoch, reply.answer)
            return self.result is not None
        if not gateway.present(now_s) or gateway.epoch is None:
            if not self._loss_reported:
                self._loss_reported = True
                log.warning("gateway %s is lost. Waiting up to %g s for it", gateway.name, self._wait_s)
            return self._stall(now_s)
        if order is None or order.epoch != gateway.epoch:
            self._epochs += 1
            if self._epochs > _MAX_EPOCHS:
                return self._give_up(now_s)
            self._tasks = iter(self._tasks_for(gateway.epoch))
            return not self._next(gateway.epoch, now_s)
        return self._await_reply(order, now_s)

    def _await_reply(self, order: Order, now_s: float) -> bool:
        if self._gateway.working == order.number:
            self._stalled_s = None
            return now_s > self._issued_s + LONGEST_ORDER_S and self._give_up(now_s)
        if self._gateway.echo_s > self._sent_s:  # it answered a later heartbeat, so a message was lost
            self._sent_s = now_s
            self._send(self._gateway.name, order)
        return self._sent_s > self._issued_s and self._stall(now_s)

    def _next(self, epoch: Epoch, now_s: float) -> bool:
        task = next(self._tasks, None)
        if task is not None:
            self._order = self._issue(epoch, task)
            self._issued_s = self._sent_s = now_s
            self._stalled_s = None
            self._send(self._gateway.name, self._order)
        return task is not None

    def _stall(self, now_s: float) -> bool:
        if self._stalled_s is None:
            self._stalled_s = now_s
        return now_s > self._stalled_s + self._wait_s and self._give_up(now_s)

    def _give_up(self, now_s: float) -> bool:
        self._gateway.given_up_s = now_s
        log.warning(
            "gateway %s does not answer. Going on without it, with its capacity reserved", self._gateway.name
        )
        return True
