"""The limits that a plan must hold. Each keeps a voltage or a flow between a lower and an upper side."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import ClassVar, Self


@dataclass(frozen=True)
class Limit(ABC):
    """A subclass states everything that depends on the kind of limit, so that no method asks for `kind`.

    A grid has one row for each of a limit's `sides`. The other methods take the limit to have one side.
    """

    name: str  # for people: "bus 675", "line 632-671", "transformer tr1", "fuse east on L2"
    bus: int  # index into FeederTree.buses: the bus itself, or the one that the rated branch feeds
    unit: str  # "pu", "kW", "A" or "kVA"
    lower: float = -inf
    upper: float = inf

    kind: ClassVar[str]
    label: ClassVar[str]  # the words that go before its name in a sentence
    tolerance: ClassVar[float]  # the violation that is put down to rounding, in the unit of its headroom
    momentary_tolerance: ClassVar[float]  # the same for a moment of a run
    is_drop: ClassVar[bool]  # load lowers the value, by drops that add up along the path from the source

    def sides(self) -> list[Self]:
        """One limit for each finite side."""
        if self.lower == -inf or self.upper == inf:
            return [self]
        return [replace(self, upper=inf), replace(self, lower=-inf)]

    @property
    def bound(self) -> float:
        return self.upper if self.lower == -inf else self.lower

    @property
    def needs_load(self) -> bool:
        """Whether it is held by charging more: an upper voltage limit, or a rating against exports."""
        return self.is_drop == (self.lower == -inf)

    @abstractmethod
    def value_at(self, headroom: float, *, linear: bool) -> float:
        """The value that leaves this headroom: in a `linear` grid, or else in `Flow.headroom`."""

    @abstractmethod
    def describe_violation(self, value: float) -> str:
        """The rest of a sentence that begins with its name."""


class VoltageLimit(Limit):
    """Its headroom is in pu."""

    kind, label, tolerance, is_drop = "voltage", "voltage at", 1e-5, True
    momentary_tolerance = 5e-4

    def value_at(self, headroom: float, *, linear: bool) -> float:
        rise = -headroom if self.needs_load else headroom
        return sqrt(max(self.bound * (self.bound + 2 * rise), 0)) if linear else self.bound + rise

    def describe_violation(self, value: float) -> str:
        if not value > 0:
            return "has no voltage that solves the power flow"
        verb, side = ("rises", "over") if self.needs_load else ("falls", "under")
        return f"{verb} to {value:.5f} pu, {side} the limit of {self.bound:g}"


class RatingLimit(Limit):
    """A flow towards the source is negative. The headroom is a fraction of the bound."""

    kind, label, tolerance, is_drop = "rating", "rating of", 1e-4, False
    momentary_tolerance = 2e-3

    def value_at(self, headroom: float, *, linear: bool) -> float:
        return self.bound * (1 - headroom)

    def describe_violation(self, value: float) -> str:
        verb = "exports" if self.needs_load else "carries"
        return f"{verb} {abs(value):,.1f} {self.unit}, over its {abs(self.bound):,.6g} {self.unit}"


@dataclass(frozen=True, kw_only=True)
class FuseLimit(RatingLimit):
    """The current on one phase of one fuse."""

    phase: int  # 0 for L1
    is_main: bool  # whether the fuse leaves the source, and so carries `Baseline.head_kw`

    kind = "fuse"


@dataclass(frozen=True, kw_only=True)
class OperatingLimits:
    """The rules from which a grid makes the limit of each bus and of each rated branch."""

    min_voltage_pu: float
    max_voltage_pu: float = inf
    limit_exports: bool = False  # whether a rating also bounds the flow towards the source

    def voltage_limit(self, name: str, bus: int) -> Limit:
        return VoltageLimit(name, bus, "pu", self.min_voltage_pu, self.max_voltage_pu)

    def rating_limit(self, name: str, bus: int, rating: float, unit: str) -> Limit:
        return RatingLimit(name, bus, unit, -rating if self.limit_exports else -inf, rating)

    def fuse_limit(self, name: str, bus: int, amps: float, phase: int, *, is_main: bool) -> FuseLimit:
        lower = -amps if self.limit_exports else -inf
        return FuseLimit(name, bus, "A", lower, amps, phase=phase, is_main=is_main)
