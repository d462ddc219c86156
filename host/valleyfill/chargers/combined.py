"""Several backends as one, such as real boards and their stand-ins."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from valleyfill.chargers import planning
from valleyfill.chargers.base import Backend, PlanRequest
from valleyfill.chargers.planning import Planners
from valleyfill.chargers.requests import R, Refused, Request

T = TypeVar("T")


class CombinedBackend(Backend):
    """A charger belongs to the first backend that has its id."""

    def __init__(self, backends: Sequence[Backend]) -> None:
        self._backends = backends

    @property
    def ids(self) -> Collection[str]:
        return dict.fromkeys(name for backend in self._backends for name in backend.ids)

    def planners(self, request: PlanRequest) -> Planners:
        parts = [backend.planners(request.only(ids)) for backend, ids in self._split(request.fleet.ids)]
        return CombinedPlanners(parts or [self._backends[0].planners(request)])

    def send(self, requests: Mapping[str, Request[R]]) -> dict[str, R | Refused]:
        replies: dict[str, R | Refused] = {}
        for backend, ids in self._split(requests):
            own = {name: requests[name] for name in ids}
            replies.update(backend.send(own))
        return replies

    def search(self, *, thorough: bool) -> None:
        for backend in self._backends:
            backend.search(thorough=thorough)

    def _split(self, ids: Collection[str]) -> Iterator[tuple[Backend, Collection[str]]]:
        for backend in self._backends:
            known = backend.ids
            if own := dict.fromkeys(name for name in ids if name in known):
                ids = [name for name in ids if name not in own]
                yield backend, own


class CombinedPlanners:
    """The parts work at the same time. They have the same horizon and points, and no id in common."""

    def __init__(self, parts: Sequence[Planners]) -> None:
        self._parts = parts

    def begin(self, *, empty: bool = False) -> planning.InitialState:
        return planning.join_initial_states(self._each(lambda part: part.begin(empty=empty)))

    def set_slices(self, slices: planning.Slices) -> None:
        self._each(lambda part: part.set_slices(slices))

    def update(self, step: planning.Step, prices: tuple[planning.Prices, ...]) -> planning.Sums:
        return planning.join_sums(self._each(lambda part: part.update(step, prices)))

    def finish(self, *, kept: bool = False) -> planning.Schedules:
        return planning.join_schedules(self._each(lambda part: part.finish(kept=kept)))

    def figures(self) -> planning.BoardFigures | None:
        return planning.join_figures([part.figures() for part in self._parts])

    def _each(self, call: Callable[[Planners], T]) -> list[T]:
        with ThreadPoolExecutor(len(self._parts)) as pool:
            return list(pool.map(call, self._parts))
