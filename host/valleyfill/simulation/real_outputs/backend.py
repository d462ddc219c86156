"""The backend of `run --simulate --output openevse` and `--output pilot`."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from valleyfill.chargers.base import Backend, ConnectOptions, PlanRequest
from valleyfill.chargers.planning import Planners
from valleyfill.chargers.requests import Acknowledged, Poll, R, Refused, Request, Simulate, TrueDraw, Watch
from valleyfill.errors import ValleyfillError
from valleyfill.simulation.real_outputs.boards import Boards
from valleyfill.simulation.real_outputs.charger import RehearsedCharger
from valleyfill.simulation.real_outputs.harness import HARNESSES
from valleyfill.simulation.real_outputs.model_boards import ModelBoards
from valleyfill.simulation.real_outputs.rating import ratings
from vfcharger.outputs import FOREVER_MS


@contextmanager
def open_real_outputs(options: ConnectOptions, max_tick_ms: int = FOREVER_MS) -> Iterator[Backend]:
    """A stand-in for each charger of the fleet. `max_tick_ms` limits each tick, for comparison."""
    rated = ratings(options.fleet, options.output)
    harnesses = {name: HARNESSES[options.output](rating) for name, rating in rated.items()}
    settings = {name: rating.settings() | harnesses[name].pins for name, rating in rated.items()}
    with ExitStack() as stack:
        boards: Boards
        if options.hardware.chargers == "emulated" and rated:
            from valleyfill.simulation.real_outputs.emulated_boards import emulated_boards

            boards = stack.enter_context(emulated_boards(options, settings, harnesses))
        else:
            boards = ModelBoards(options.output, settings, harnesses, options.hardware.slice_rows)
        chargers = {
            name: RehearsedCharger(name, rating, harnesses[name], boards, max_tick_ms)
            for name, rating in rated.items()
        }
        yield _RealOutputs(boards, chargers)


class _RealOutputs(Backend):
    """It answers `Simulate` and `Watch` itself, since production firmware refuses them."""

    def __init__(self, boards: Boards, chargers: Mapping[str, RehearsedCharger]) -> None:
        self._boards, self._chargers = boards, chargers

    @property
    def ids(self) -> Collection[str]:
        return self._chargers

    def planners(self, request: PlanRequest) -> Planners:
        return self._boards.planners(request)

    def send(self, requests: Mapping[str, Request[R]]) -> dict[str, R | Refused]:
        own: dict[str, Any] = {name: request for name, request in requests.items() if name in self._chargers}
        example = next(iter(own.values()), None)
        if isinstance(example, Watch):
            return self._watch(own)
        if isinstance(example, Simulate):
            return self._simulate(own)
        powered = {name: request for name, request in own.items() if self._chargers[name].has_power}
        if isinstance(example, Poll):
            for name in powered:
                self._chargers[name].note_poll()
        return self._boards.send(powered)

    def _watch(self, requests: Mapping[str, Watch]) -> dict[str, Any]:
        wait_ms = {name: request.wait_ms for name, request in requests.items()}
        busy = {name: span_ms for name, span_ms in wait_ms.items() if not self._chargers[name].skip(span_ms)}
        drawn = self._wait(busy)
        return {name: drawn.get(name) or TrueDraw(((span_ms, 0),)) for name, span_ms in wait_ms.items()}

    def _simulate(self, requests: Mapping[str, Simulate]) -> dict[str, Any]:
        left_ms = {name: self._chargers[name].take_skipped_ms() + requests[name].wait_ms for name in requests}
        while left_ms := {name: span_ms for name, span_ms in left_ms.items() if span_ms}:
            for name, draw in self._wait(left_ms).items():
                left_ms[name] -= sum(span_ms for span_ms, _ in draw.spans)
        for name, request in requests.items():
            if request.event:
                self._chargers[name].play(request.event)
        self._let_drivers_speak(requests)
        return dict.fromkeys(requests, Acknowledged())

    def _wait(self, wait_ms: Mapping[str, int]) -> dict[str, TrueDraw]:
        """Each charger goes at its own pace, but the next tick of every board is sent in one batch."""
        waits = {name: self._chargers[name].wait(span_ms) for name, span_ms in wait_ms.items()}
        drawn: dict[str, TrueDraw] = {}
        steady_ms: Mapping[str, Any] = dict.fromkeys(waits)
        while steady_ms:
            ticks = {}
            for name, span_ms in steady_ms.items():
                try:
                    ticks[name] = waits[name].send(span_ms)
                except StopIteration as end:
                    drawn[name] = end.value
            steady_ms = self._boards.tick(ticks)
        self._let_drivers_speak(wait_ms)
        return drawn

    def _let_drivers_speak(self, ids: Collection[str]) -> None:
        while due := {name: request for name in ids if (request := self._chargers[name].next_request())}:
            replies = self._boards.send(due)
            for name in due:
                if not isinstance(reply := replies.get(name), Acknowledged):
                    reason = reply.reason if reply else "does not answer"
                    raise ValleyfillError(f"{name} {reason}, so its driver's request is lost")
