"""A load that changes at any moment, and not only from slot to slot."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats, sum_by
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.horizon import Horizon


@dataclass(frozen=True)
class LoadSteps:
    times_s: Floats  # [step] in order; each load holds until the next, and the first from any time before
    baseline: Baseline  # with a column for each step

    def at(self, times_s: Floats) -> Baseline:
        """With a column for each of these times."""
        steps = (np.searchsorted(self.times_s, times_s + 1e-4) - 1).clip(min=0)
        return each_curve(self.baseline, lambda curve: curve[..., steps])

    def means(self, horizon: Horizon) -> Baseline:
        edges_s = edges_with(horizon, self.times_s)
        slot = np.searchsorted(horizon.edges_s, edges_s[:-1] + 1e-3) - 1
        share = np.diff(edges_s) / horizon.slot_s
        return each_curve(self.at(edges_s[:-1]), lambda kw: sum_by(slot, (kw * share).T, horizon.slots).T)


def edges_with(horizon: Horizon, times_s: Floats) -> Floats:
    """The slots' edges, and those of these times that lie between them, in whole milliseconds."""
    return np.union1d(horizon.edges_s.round(3), times_s.clip(horizon.start_s, horizon.end_s).round(3))


def each_curve(baseline: Baseline, change: Callable[[Floats], Floats]) -> Baseline:
    """`change` works on the last axis."""
    bus_kw = {bus: change(kw) for bus, kw in baseline.bus_kw.items()}
    return Baseline(
        change(baseline.factor), bus_kw, None if baseline.head_kw is None else change(baseline.head_kw)
    )
