"""Carries out the coordinator's tasks with a site's backend. What may leave the site is decided here."""

import logging
from zoneinfo import ZoneInfo

from valleyfill.chargers.base import Backend, PlanRequest
from valleyfill.chargers.encoding import printable
from valleyfill.chargers.mqtt import messages
from valleyfill.chargers.mqtt.messages import Answer, Task
from valleyfill.chargers.mqtt.revision_1 import serve_relay
from valleyfill.chargers.planning import Planners, Prices
from valleyfill.chargers.requests import DriverRequest
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.problem.fleet import fleet_from_stays
from valleyfill.problem.horizon import Horizon

log = logging.getLogger(__name__)


class TaskRunner:
    """It holds one plan at a time."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._planners: Planners | None = None

    def run(self, task: Task) -> Answer:
        """Never raises: a bad order must not take the site off the broker."""
        try:
            return self._run(task)
        except Exception as error:
            cause = str(error) if isinstance(error, ValleyfillError) else f"{type(error).__name__}: {error}"
            log.warning("cannot carry out an order: %s", printable(cause))
            return messages.Failure(cause=printable(cause), bad_input=isinstance(error, InputError))

    def _run(self, task: Task) -> Answer:
        match task:
            case messages.Identify():
                return messages.Roster(tuple(self._backend.ids), messages.REVISION)
            case messages.Begin():
                self._planners = None  # the last plan is over, even if this one cannot begin
                self._planners = self._backend.planners(_plan_request(task))
                return self._planners.begin(empty=task.empty)
            case messages.Update():
                if task.slices:
                    self._plan.set_slices(task.slices)
                prices = tuple(Prices(*heard) for heard in zip(task.signal, task.duals, strict=True))
                return self._plan.update(task.step, prices)
            case messages.Finish():
                return self._plan.finish(kept=task.kept)
            case messages.Measure():
                return messages.Measured(self._plan.figures())
            case messages.Send():
                if any(isinstance(request, DriverRequest) for request in task.requests.values()):
                    raise ValleyfillError("a driver's request is taken on site only, and is not passed on")
                return messages.Sent(self._backend.send(task.requests))
            case messages.Relay():
                return serve_relay(self._backend, task)
            case messages.InvalidTask():
                raise ValleyfillError(task.cause)

    @property
    def _plan(self) -> Planners:
        if self._planners is None:
            raise ValleyfillError("no plan has begun")
        return self._planners


def _plan_request(begin: messages.Begin) -> PlanRequest:
    """A gateway knows its points by number only, and planning takes no account of the time zone."""
    stays = dict(zip(begin.ids, begin.stays or [()] * len(begin.ids), strict=True))
    return PlanRequest(
        fleet=fleet_from_stays(stays, buses=[str(point) for point in begin.point]),
        horizon=Horizon(begin.start_s, ZoneInfo("UTC"), begin.slots, begin.slot_s),
        points=[str(point) for point in range(begin.point.max() + 1)],
        load_stays=begin.stays is not None,
        warm_kw=begin.warm_kw,
    )
