"""Private OpenDSS engines, which leave the caller's own circuit and working directory alone."""

import contextlib
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from valleyfill.arrays import Complexes
from valleyfill.errors import import_extra

_unused_contexts: list[Any] = []  # OpenDSSDirect.py never frees a context, so they are reused
_ATTEMPTS = ("set maxiterations=100 tolerance=1e-8", "set maxiterations=500 tolerance=1e-5")
_CONTROLS_UNSETTLED = 485  # the engine's error number for "Max Control Iterations Exceeded"


class DssEngine:
    def __init__(self) -> None:
        with contextlib.chdir("."):  # making a context moves the process to where the library was loaded
            library = import_extra("opendssdirect", "opendss", "reading an OpenDSS model")
            try:
                self.dss = _unused_contexts.pop()
            except IndexError:
                self.dss = library.NewContext()
        self.error: type[Exception] = library.DSSException
        self.failure = ""  # the cause of the last failed solve
        weakref.finalize(self, _unused_contexts.append, self.dss)
        self.load([])

    def load(self, commands: Iterable[str]) -> None:
        """Start afresh, and run commands that the reader of scripts has checked."""
        # These two settings outlive "clear", and the second can only be set on a circuit.
        for command in ("clear", "set defaultbasefrequency=60", "new circuit.blank", "set earthmodel=deri"):
            self.run(command)
        self.run("clear")
        for command in commands:
            self.run(command)

    def run(self, command: str) -> None:
        if command == "solve":
            self._attempt()
        else:
            self.dss.Text.Command(command)

    def solve(self) -> bool:
        """Whether the power flow has a solution. If it converges slowly, a wider tolerance is tried too."""
        for settings in _ATTEMPTS:
            self.run(settings)
            if self._attempt():
                return True
        return False

    def _attempt(self) -> bool:
        """Controls that never come to rest do not count against a solution."""
        failure = "it does not converge"
        try:
            self.dss.Text.Command("solve")
            solved = self.dss.Solution.Converged()
        except self.error as error:
            failure = " ".join(str(error.args[-1]).split())
            solved = error.args[0] == _CONTROLS_UNSETTLED and self.dss.Solution.Converged()
        if solved and np.isfinite(self.volts).all():
            return True
        self.failure = failure
        self.dss.YMatrix.SolutionInitialized(False)  # or the next solve would start from this one
        return False

    @property
    def volts(self) -> Complexes:
        """[node] The engine's own array of voltages to ground, in the order of `Circuit.YNodeOrder`."""
        return self._view(self.dss.YMatrix.VVector())

    def injected_amps(self) -> Complexes:
        """[node] What loads and generators inject at `volts`, beyond their share of the admittance matrix."""
        self.dss.YMatrix.ZeroInjCurr()
        self.dss.YMatrix.GetPCInjCurr()
        return self._view(self.dss.YMatrix.IVector()).copy()

    def _view(self, pointer: Any) -> Complexes:
        """Entry 0 is the ground. The memory is valid only until the circuit gains a node or is cleared."""
        if pointer == self.dss.dss_ffi.NULL:
            return np.empty(0, dtype=np.complex128)
        size = 16 * (self.dss.Circuit.NumNodes() + 1)
        return np.frombuffer(self.dss.dss_ffi.buffer(pointer, size), dtype=np.complex128)[1:]


def as_complex(pairs: Any) -> Complexes:
    """The engine gives complex numbers as pairs, unless its caller has asked for "advanced types"."""
    values = np.ravel(pairs)
    return values if np.iscomplexobj(values) else values.astype(np.float64).view(np.complex128)
