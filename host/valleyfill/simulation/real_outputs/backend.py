"""The backend of `run --simulate --output openevse` and `--output pilot`."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from valleyfill.chargers.base import Backend, ConnectOptions, PlanRequest
from valleyfill.chargers.planning import Planners
from valleyfill.chargers.requests import Acknowledged, R, Refused, Request, Simulate, TrueDraw, Watch
from valleyfill.errors import ValleyfillError
from valleyfill.simulation.real_outputs.boards import Boards
from valleyfill.simulation.real_outputs.charger import RehearsedCharger
from valleyfill.simulation.real_outputs.model_boards import ModelBoards
from valleyfill.simulation.real_outputs.rating import ratings
from valleyfill.simulation.real_outputs.wiring import WIRINGS
from vfcharger.outputs import FOREVER_MS


@contextmanager
def open_real_outputs(options: ConnectOptions, max_tick_ms: int = FOREVER_MS) -> Iterator[Backend]:
    """A stand-in for each charger of the fleet. With `max_tick_ms`, no quiet stretch is skipped."""
    rated = ratings(options.fleet, options.output)
    wirings = {name: WIRINGS[options.output](rating) for name, rating in rated.items()}
    settings = {name: rating.settings() | wirings[name].pins for name, rating in rated.items()}
    with ExitStack() as stack:
        boards: Boards
        if options.hardware.chargers == "emulated" and rated:
            from valleyfill.simulation.real_outputs.emulated_boards import emulated_boards

            boards = stack.enter_context(emulated_boards(options, settings, wirings))
        else:
            boards = ModelBoards(options.output, settings, wirings, options.hardware.slice_rows)
        chargers = {
            name: RehearsedCharger(name, rating, wirings[name], boards, max_tick_ms)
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
        if not isinstance(example, Simulate | Watch):
            return self._boards.send({name: own[name] for name in own if self._chargers[name].has_power})
        replies: dict[str, Any] = self._wait({name: own[name].wait_ms for name in own if own[name].wait_ms})
        if isinstance(example, Simulate):
            for name, request in own.items():
                if request.event:
                    self._chargers[name].play(request.event)
            replies = dict.fromkeys(own, Acknowledged())
        self._let_drivers_speak(own)
        return replies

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
        return drawn

    def _let_drivers_speak(self, ids: Collection[str]) -> None:
        while due := {name: request for name in ids if (request := self._chargers[name].next_request())}:
            replies = self._boards.send(due)
            for name in due:
                if not isinstance(reply := replies.get(name), Acknowledged):
                    reason = reply.reason if reply else "does not answer"
                    raise ValleyfillError(f"{name} {reason}, so its driver's request is lost")
