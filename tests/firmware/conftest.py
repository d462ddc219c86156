import importlib.util
import sys
import types
from contextlib import ExitStack

import numpy as np
import pytest

from tests.links.rig import FakeBoard, FakePort, settings_for
from valleyfill.links.keys import Keys
from valleyfill.links.network import Network
from valleyfill.simulation.emulator.emulator import Emulator
from vfcharger.planning import kernels


def ulab_kernel_on_numpy_float32(monkeypatch):
    """Boards compute in float32 and the emulator in float64, so NumPy stands in to try that width."""
    numpy = types.SimpleNamespace(
        ndarray=np.ndarray,
        uint16=np.uint16,
        zeros=lambda count: np.zeros(count, np.float32),
        frombuffer=lambda buffer, dtype=np.float32: np.frombuffer(buffer, dtype),
        array=lambda x, dtype=None: np.round(x).astype(dtype) if dtype else np.array(x, np.float32),
        argsort=lambda x, axis: np.argsort(x).astype(np.uint16),
        dot=np.dot,
        sum=lambda x: np.sum(x, dtype=np.float32),
    )
    monkeypatch.setitem(sys.modules, "ulab", types.SimpleNamespace(numpy=numpy))
    spec = importlib.util.find_spec("vfcharger.planning.kernels.with_ulab")
    kernel = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(kernel)
    monkeypatch.delitem(sys.modules, "ulab")
    return kernel


@pytest.fixture(
    params=["ulab on MicroPython", "plain on MicroPython", "plain on CPython", "float32 on NumPy"]
)
def boards(request, monkeypatch):
    """Starts a board for each id in `stays`, in each of the ways that the firmware can compute."""
    keys = Keys.ephemeral()

    def start(stays, **settings):
        if "MicroPython" in request.param:
            kernel = request.param.split()[0]
            emulator = Emulator(stays, keys, heap_kib=200, settings=settings | {"kernel": kernel})
            network = stack.enter_context(Network(stack.enter_context(emulator).urls, keys, stays))
            assert {board.kernel for board in network.boards.values()} == {kernel}
            return network, emulator.restart
        if "NumPy" in request.param:
            kernel = ulab_kernel_on_numpy_float32(monkeypatch)
            monkeypatch.setattr(kernels, "load", lambda wanted: kernel)
        fakes = {
            name: FakeBoard(
                settings_for(name, keys.for_emulated(name), address, stays=stays[name], **settings)
            )
            for address, name in enumerate(stays, 1)
        }
        port = stack.enter_context(FakePort(list(fakes.values())))
        return stack.enter_context(Network([port.url], keys, stays)), lambda name: fakes[name].restart()

    with ExitStack() as stack:
        yield start
