"""What a method, and a report, may know of the grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from valleyfill.arrays import Complexes, Floats, Ints
from valleyfill.grid.tree import FeederTree
from valleyfill.problem.limits import Limit


@dataclass(frozen=True)
class Flow:
    """The AC power flow of some slots."""

    voltage_pu: Floats  # [voltage limit, slot] 0 in a slot that has no solution; fuses have no rows
    relative_flow: Complexes  # [rating limit, slot] as a fraction of the bound; its real part is power

    @property
    def loading(self) -> Floats:
        """The size of each relative flow, negative where its power runs against the limit's direction."""
        return np.copysign(np.abs(self.relative_flow), self.relative_flow.real)

    def headroom(self, limits: Sequence[Limit]) -> Floats:
        """[limit, slot] The distance of each voltage and loading from its bound; negative beyond it."""
        bound_pu = signed_bounds(limits[: len(self.voltage_pu)])
        return np.vstack([np.sign(bound_pu) * self.voltage_pu - bound_pu, 1 - self.loading])


class Grid(Protocol):
    """A feeder under its baseline load, seen from its connection points: the buses that have chargers.

    Each side of a limit is a row of `A p <= b`, where `p` is the kW at each point in one slot. Its headroom,
    `b - A p`, is in pu for a voltage, and a fraction of the bound for a rating.
    """

    points: tuple[str, ...]  # in depth-first order, so that neighbours here are near on the feeder
    tree: FeederTree
    baseline_kw: Floats  # [slot] the feeder's total load without the cars
    linear: bool  # whether `headroom` is exactly `b - A p`; if not, `rows` only approximates its slope
    couples_phases: bool  # whether load on one phase can give room on another

    @property
    def limits(self) -> tuple[Limit, ...]:
        """With one side each. The voltage limits come first, and then the ratings."""

    def rows(self, limits: Ints) -> Floats:
        """[len(limits), point] These rows of `A`: the headroom that one more kW at a point uses up."""

    def headroom(self, point_kw: Floats) -> Floats:
        """[limit, slot] What is left of each limit under `point_kw` [point, slot]; negative if broken.

        It is worked out in the model that the problem names, with any regulators' taps held still. It is
        always finite: where the power flow has no solution, the linear model stands in.
        """

    def settle(self, point_kw: Floats) -> bool:
        """Let regulators react to this plan, and return whether that has changed `headroom`.

        That happens if the plan then breaks a limit or a binding limit has gained room, and only finitely
        often. Charging nothing stays as feasible as it was. The taps start where the baseline leaves them.
        """

    def flow(self, point_kw: Floats) -> Flow:
        """The AC power flow under `point_kw` [point, slot], with the regulators acting, in either model."""


def signed_bounds(limits: Sequence[Limit]) -> Floats:
    """[limit, 1] The size of each bound, negated where the limit needs load. Dividing by it orients a row."""
    return np.array([-abs(limit.bound) if limit.needs_load else limit.bound for limit in limits])[:, None]


def model_headroom(squared_pu: Floats, signed_bound_pu: Floats, relative_flow: Complexes | Floats) -> Floats:
    """[limit, slot] `Grid.headroom`, from the squared voltages and the flows over their signed bounds.

    A voltage's headroom is linear in its square, as LinDistFlow is, and close to `V - Vmin` near the limit.
    A rating's is the real power that can still be added beside the reactive power.
    """
    voltages = (squared_pu - signed_bound_pu**2) / (2 * signed_bound_pu)
    reactive = np.abs(relative_flow.imag)
    most_real = np.sqrt((1 - reactive**2).clip(min=0)) + (1 - reactive).clip(max=0)
    return np.vstack([voltages, most_real - relative_flow.real])
