"""What a plan minimizes."""

from dataclasses import dataclass
from typing import Protocol

from valleyfill.arrays import Floats


class Objective(Protocol):
    """A quadratic cost of the feeder's total load [slot]. It is never negative, and it is scaled so that its
    Hessian is the identity. The methods rely on both, and the scale puts every price in kW.
    """

    def value(self, total_kw: Floats) -> float: ...

    def gradient(self, total_kw: Floats) -> Floats:
        """[slot] The marginal cost of load, which the methods send to the chargers as the signal."""


@dataclass(frozen=True)
class FlatLoad:
    """Half the sum of the squared load. For a given energy, the flattest load has the least."""

    def value(self, total_kw: Floats) -> float:
        return float(total_kw @ total_kw) / 2

    def gradient(self, total_kw: Floats) -> Floats:
        return total_kw
