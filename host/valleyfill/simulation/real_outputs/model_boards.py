"""Boards in this process: the firmware's control code and output under CPython, and a model as planner."""

import builtins
from collections.abc import Mapping
from importlib.util import find_spec, module_from_spec
from types import ModuleType, SimpleNamespace
from typing import Any

from valleyfill.chargers.model.backend import MAX_SLOTS, MemoryStore, ModelBackend
from valleyfill.chargers.requests import R, Refused, Request
from valleyfill.chargers.serial.live import in_process, send_packed
from valleyfill.simulation.real_outputs.boards import Boards
from valleyfill.simulation.real_outputs.harness import Harness
from vfcharger.control.service import ControlService

_OUTPUT_CLASSES = {"openevse": "OpenEvse", "pilot": "Pilot"}


class ModelBoards(ModelBackend, Boards):
    reading_ms = 0  # the controller replies within the same tick

    def __init__(
        self,
        output: str,
        settings: Mapping[str, dict[str, Any]],
        harnesses: Mapping[str, Harness],
        slice_rows: int | None,
    ) -> None:
        super().__init__(settings, slice_rows)
        self._settings, self._harnesses, self._machine = settings, harnesses, _Machine()
        self._output_class = getattr(_import_over(self._machine, output), _OUTPUT_CLASSES[output])
        self._stores = {name: MemoryStore() for name in settings}
        for name in settings:
            self.restart(name)

    def send(self, requests: Mapping[str, Request[R]]) -> dict[str, R | Refused]:
        return send_packed(requests, in_process(self.services))

    def tick(self, elapsed_ms: Mapping[str, int]) -> dict[str, int]:
        steady_ms = {}
        for name, span_ms in elapsed_ms.items():
            service = self.services[name]
            if span_ms:
                self._machine.double = self._harnesses[name].double
                service.tick(span_ms)
            steady_ms[name] = service.steady_ms()
        return steady_ms

    def restart(self, name: str) -> None:
        self._machine.double = self._harnesses[name].double
        output, planner = self._output_class(self._settings[name]), SimpleNamespace(stays=[])
        self.services[name] = ControlService(output, self._stores[name], planner, MAX_SLOTS)

    def _held_stays(self, name: str) -> Any:
        return self.services[name].planner.stays


class _Machine:
    """Stands in for the modules `machine` and `time`, and for each class of peripheral in `machine`."""

    OUT = 1
    double: Any = None  # of the board whose turn it is

    def __init__(self) -> None:
        self.UART = self.PWM = self.ADC = self.Pin = self

    def __call__(self, *_: object, **__: object) -> Any:
        return self.double

    def sleep_us(self, us: int) -> None:
        self.double.sleep_us(us)


def _import_over(machine: _Machine, output: str) -> ModuleType:
    """A copy of the output's module that uses this `machine`. The rest of the process sees neither."""

    def import_(name: str, *details: Any) -> object:
        return machine if name in ("machine", "time") else builtins.__import__(name, *details)

    spec = find_spec(f"vfcharger.outputs.{output}")
    assert spec and spec.loader, "the firmware is installed with the host"
    module = module_from_spec(spec)
    vars(module)["__builtins__"] = vars(builtins) | {"__import__": import_}
    spec.loader.exec_module(module)
    return module
