"""One plan with the chargers that are behind gateways."""

import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from valleyfill.arrays import Ints
from valleyfill.chargers import planning
from valleyfill.chargers.base import ANY_SLICE_ROWS, PlanRequest
from valleyfill.chargers.encoding import printable
from valleyfill.chargers.mqtt import messages
from valleyfill.chargers.mqtt.gateway_pool import GatewayPool
from valleyfill.chargers.mqtt.gateway_proxy import GatewayProxy, ImplausibleAnswer, RecordedRound
from valleyfill.chargers.mqtt.messages import Failure, Task
from valleyfill.chargers.mqtt.order_retry import OrderResult, single_task
from valleyfill.chargers.planning import InitialState, Prices, Schedules, Slices, Step, Sums
from valleyfill.errors import InputError
from valleyfill.problem.fleet import stays_by_charger

log = logging.getLogger(__name__)

T = TypeVar("T")
_Reader = Callable[[GatewayProxy, Any], T]  # checks a gateway's answer
PerPoint = TypeVar("PerPoint", bound=Sums | InitialState)

_MAX_KW = 1000.0  # of a charger whose rating is known only to itself


class GatewayPlanners:
    """A gateway holds one plan at a time."""

    def __init__(self, pool: GatewayPool, request: PlanRequest) -> None:
        self._pool, self._request, self._points = pool, request, len(request.points)
        self._begun = False
        self._proxies: list[GatewayProxy] = []
        self._slices = Slices.empty(self._points)
        self._slice_rows = ANY_SLICE_ROWS

    def begin(self, *, empty: bool = False) -> InitialState:
        self._begun, proxies = True, self._new_proxies(empty)
        sources = {proxy.name: single_task(proxy.begin) for proxy in proxies}
        results = self._pool.ask(sources, self._pool.settings.return_s)
        for name, result in results.items():
            if self._request.load_stays and isinstance(result.answer, Failure) and result.answer.bad_input:
                raise InputError(f"gateway {name}: {printable(result.answer.cause)}")
        total = InitialState.of(self._no_sums(), np.zeros(0, np.intp), np.zeros(0), ANY_SLICE_ROWS, ())
        self._proxies = []  # only those that answer now: a later one would be missing from the ratings
        for proxy in proxies:
            if state := _read(proxy, results.get(proxy.name), InitialState, GatewayProxy.read_initial_state):
                self._proxies.append(proxy)
                total = planning.join_initial_states([total, self._on_all_points(state, proxy.points)])
        self._slices, self._slice_rows = Slices.empty(self._points), total.slice_rows
        return total

    def set_slices(self, slices: Slices) -> None:
        """They go out with the next round."""
        self._slices = slices.copied(self._slice_rows)

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        copies = tuple(Prices(heard.signal.copy(), heard.duals.copy()) for heard in prices)
        round_ = RecordedRound(step, self._slices, copies)
        total = self._no_sums()
        for proxy, sums in self._ask(round_, Sums, partial(GatewayProxy.read_sums, round_=round_)).items():
            total = planning.join_sums(
                [total, self._on_all_points(sums or proxy.missed(round_), proxy.points)]
            )
        return total

    def finish(self, *, kept: bool = False) -> Schedules:
        behind = [proxy for proxy in self._proxies if proxy.synchronized is None]
        answers = self._ask(messages.Finish(kept=kept), Schedules, GatewayProxy.read_schedules)
        parts = [part for part in answers.values() if part]
        for proxy in behind:
            if proxy.synchronized:
                log.warning("gateway %s missed the last rounds, so a new plan would be flatter", proxy.name)
        return planning.join_schedules([*parts, self._unheard({name for part in parts for name in part.ids})])

    def figures(self) -> planning.BoardFigures | None:
        if not self._begun:  # a gateway measures the boards of its plan
            self.begin()
        answers = self._ask(messages.Measure(), messages.Measured, GatewayProxy.read_figures)
        return planning.join_figures(list(answers.values()))

    def _ask(
        self, last: RecordedRound | Task, expected: type, read: _Reader[T]
    ) -> dict[GatewayProxy, T | None]:
        sources = {proxy.name: partial(proxy.tasks_for, last=last) for proxy in self._proxies}
        results = self._pool.ask(sources, self._pool.settings.return_s)
        return {proxy: _read(proxy, results.get(proxy.name), expected, read) for proxy in self._proxies}

    def _new_proxies(self, empty: bool) -> list[GatewayProxy]:
        request, owners = self._request, self._pool.owners()
        fleet, horizon = request.fleet, request.horizon
        rows_of: dict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(fleet.ids):
            if name in owners:
                rows_of[owners[name]].append(row)
        most_kw, stays = np.full(len(fleet.ids), _MAX_KW), None
        if request.load_stays:
            most_kw, stays = fleet.highest(fleet.max_kw), stays_by_charger(fleet)
        proxies, grid_point = [], fleet.points_of(request.points)
        for gateway, rows in sorted(rows_of.items()):  # sorted, so that the same sums are added the same way
            ids = tuple(fleet.ids[row] for row in rows)
            points, point = np.unique(grid_point[rows], return_inverse=True)
            begin = messages.Begin(
                start_s=horizon.start_s,
                slots=horizon.slots,
                slot_s=horizon.slot_s,
                ids=ids,
                point=point,
                empty=empty,
                stays=None if stays is None else tuple(tuple(stays[name]) for name in ids),
                warm_kw=None if request.warm_kw is None else request.warm_kw[rows],
            )
            proxies.append(GatewayProxy(gateway, begin, points, most_kw[rows]))
        return proxies

    def _no_sums(self) -> Sums:
        return Sums.zero(self._points, self._request.horizon.slots)

    def _on_all_points(self, reply: PerPoint, points: Ints) -> PerPoint:
        """A gateway's arrays cover its own `points`. This fills them up with zeros for the others."""
        filled: dict[str, Any] = dict(vars(reply))
        for name, own in filled.items():
            if isinstance(own, Sums):
                filled[name] = self._on_all_points(own, points)
            elif isinstance(own, np.ndarray):
                filled[name] = np.zeros((self._points, *own.shape[1:]))
                filled[name][points] = own
        return replace(reply, **filled)

    def _unheard(self, heard: set[str]) -> Schedules:
        """Only sums were heard of these, so they get no schedule. The other schedules leave room for them."""
        fleet, horizon = self._request.fleet, self._request.horizon
        rows = [row for row, name in enumerate(fleet.ids) if name not in heard]
        need_kwh = fleet.by_charger(fleet.need_kwh(horizon)) * self._request.load_stays
        ids, nothing = tuple(fleet.ids[row] for row in rows), np.zeros((len(rows), horizon.slots))
        return Schedules(ids, nothing, nothing, need_kwh[rows], silent=ids)


def _read(proxy: GatewayProxy, result: OrderResult | None, expected: type, read: _Reader[T]) -> T | None:
    """A gateway's answer, if it passes the checks. If not, the gateway counts as lost until it restarts."""
    proxy.synchronized = None
    if result is None:
        return None
    try:
        if isinstance(result.answer, Failure):
            raise ImplausibleAnswer(f"has failed: {printable(result.answer.cause)}")
        if not isinstance(result.answer, expected):
            raise ImplausibleAnswer("gives another kind of answer than was asked for")
        answer = read(proxy, result.answer)
    except ImplausibleAnswer as why:
        proxy.distrusted = result.epoch
        log.warning("gateway %s %s. Going on without it, with its capacity reserved", proxy.name, why)
        return None
    proxy.synchronized = result.epoch
    return answer
