"""Carries out the coordinator's tasks with a site's chargers. What leaves the site is decided here."""

import logging

from valleyfill.chargers.broker import messages
from valleyfill.chargers.broker.messages import Answer, Task
from valleyfill.chargers.planning import Planners, Prices, Slices, Sums
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.gateway.site import Site
from vfwire import live
from vfwire.messages import Refusal

log = logging.getLogger(__name__)

# No planning request is among them, which would bring back one car's trial schedule, nor a driver's.
_RELAYED = {live.POLL, live.METER, live.REPLAN, live.LOWER, live.GRANT, live.SIMULATE}


class Work:
    """One plan at a time."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._chargers: Planners | None = None

    def do(self, task: Task) -> Answer:
        """Never raises: a bad order must not take the site off the broker."""
        try:
            return self._do(task)
        except Exception as error:
            cause = str(error) if isinstance(error, ValleyfillError) else f"{type(error).__name__}: {error}"
            log.warning("cannot carry out the order to %s: %s", task.kind, messages.printable(cause))
            return messages.Failure(cause=messages.printable(cause), bad_input=isinstance(error, InputError))

    def _do(self, task: Task) -> Answer:
        match task:
            case messages.Identify():
                return messages.Roster(ids=tuple(self._site.ids))
            case messages.Begin():
                return self._begin(task)
            case messages.Update():
                return self._update(task)
            case messages.Finish():
                return messages.Finished(**vars(self._plan.finish(kept=task.kept)))
            case messages.Measure():
                return messages.Measured(boards=self._plan.figures())
            case messages.Relay():
                return self._relay(task)

    @property
    def _plan(self) -> Planners:
        if self._chargers is None:
            raise ValleyfillError("no plan has begun")
        return self._chargers

    def _begin(self, task: messages.Begin) -> messages.Opened:
        self._chargers = None  # also if this one fails
        self._chargers = self._site.chargers(task)
        opening = self._chargers.begin(empty=task.empty)
        return messages.Opened(
            sums=_summed(opening.sums),
            rating_kw=opening.rating_kw,
            rating_squared=opening.rating_squared,
            slice_rows=opening.slice_rows,
            min_rate_buckets=tuple(sorted(opening.min_rate_buckets)),
        )

    def _update(self, task: messages.Update) -> messages.Summed:
        if task.slices:
            self._plan.set_slices(Slices(task.slices.group, task.slices.coefficients))
        prices = tuple(Prices(*heard) for heard in zip(task.signal, task.duals, strict=True))
        return _summed(self._plan.update(task.step, prices))

    def _relay(self, task: messages.Relay) -> messages.Relayed:
        if task.request not in _RELAYED:
            raise ValleyfillError(f"requests of kind {task.request} are not passed on to boards")
        said = self._site.request(task.request, task.payloads)
        return messages.Relayed(
            replies={name: reply for name, reply in said.items() if isinstance(reply, bytes)},
            refusals={name: reply.code for name, reply in said.items() if isinstance(reply, Refusal)},
        )


def _summed(sums: Sums) -> messages.Summed:
    return messages.Summed(**vars(sums))
