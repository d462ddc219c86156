"""Changes the chargers' allowances in two phases, so that the limits hold whichever chargers have heard."""

from collections.abc import Callable

import numpy as np

from valleyfill.arrays import Bools
from valleyfill.chargers.requests import Grant, Lower
from valleyfill.live.site import Site
from valleyfill.live.window_record import Allowances, WindowRecord

# Given the chargers that can be reached, returns allowances that fit the feeder and keep those of the others.
Allocate = Callable[[Bools], Allowances]


def commit_allowances(
    site: Site,
    record: WindowRecord,
    first_slot: int,
    heard: Bools,
    unsure: Bools,
    waiting: Bools,
    allocate: Allocate,
) -> Bools:
    """Lower first, then raise. Returns the chargers that now hold what the record says.

    The masks are [charger]. An `unsure` charger may hold something other than the record says. A `waiting`
    one has planned, and waits for a grant. Both are sent their allowance even if it has not changed.

    Until every reduction is acknowledged, no charger holds more than its old allowance. From then on, none
    holds more than its new one. So the journal is written once, at that moment, and a crash needs no repair.
    """
    old, heard, unsure = record.allowances, heard.copy(), unsure.copy()
    while True:
        new = allocate(heard)
        change = np.column_stack([(new.kw - old.kw)[:, first_slot:], new.fallback_kw - old.fallback_kw])
        falling = np.flatnonzero(heard & (unsure | (change < 0).any(axis=1)))
        answered = site.send_allowances(Lower, record.window, new, falling, first_slot)
        unsure[falling] = True
        if answered.all():
            break
        heard[falling[~answered]] = False  # they may still draw the old amount, so others cannot have it

    changed = np.flatnonzero(heard & (unsure | waiting | change.any(axis=1)))
    record.store_allowances(new, changed)
    heard[changed] = site.send_allowances(Grant, record.window, new, changed, first_slot)
    return heard
