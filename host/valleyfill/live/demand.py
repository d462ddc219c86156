"""What the cars want of a re-plan, from their statuses and from what their boards planned."""

from dataclasses import replace

import numpy as np

from valleyfill.arrays import Ints
from valleyfill.live.power_range import WATT_KW, PowerRange
from valleyfill.live.replanning import Proposal
from valleyfill.live.rounding import Demand
from valleyfill.live.site import Statuses
from valleyfill.problem.horizon import Horizon

_UNKNOWN_PRESENCE = 0.1  # what a last slot of unknown length is counted as, beyond a car's delay


def cars_demand(
    status: Statuses, proposal: Proposal, departure_slots: Ints, power: PowerRange, window: Horizon
) -> tuple[Demand, PowerRange]:
    """Also returns `power` as it applies to this plan. `departure_slots` is that of `Arrivals`.

    A board of version 0.1 does not say when its car leaves. In the slot in which it does, the board raises
    the power so that the car draws its allowance in the time that is left. So that slot gets all or nothing.
    """
    plan_kw, slots = proposal.kw * (proposal.kw > 1.5 * WATT_KW), np.arange(window.slots)
    presence = ((status.leave_s[:, None] - window.edges_s[:-1]) / window.slot_s).clip(0, 1)
    # A board that needs the slot that its car leaves in has planned it as a whole one, with a larger need.
    presence = np.where(proposal.full_rate_kw > 0, 1.0, presence)
    if (older := status.wants_energy & ~status.detailed).any():
        last = older[:, None] & (slots == departure_slots[:, None] - 1)
        presence[older] = (slots < departure_slots[:, None])[older]
        presence = np.where(last, power.rise_share + _UNKNOWN_PRESENCE, presence)
        # Nor does it state its range of power, but its plan may show that to be wider than was assumed.
        followed = np.roll(plan_kw, -1, axis=1) > 0
        lowest_kw = np.where((plan_kw > 0) & followed, plan_kw, np.inf).min(axis=1, keepdims=True)
        highest_kw = proposal.full_rate_kw.max(axis=1, keepdims=True)
        max_kw = np.where(older[:, None], np.maximum(power.max_kw, highest_kw), power.max_kw)
        min_kw = np.where(older[:, None] & (lowest_kw < power.min_kw - 2 * WATT_KW), 0, power.min_kw)
        power = replace(power, max_kw=max_kw)
        power = replace(power, min_kw=np.where(last, power.floor(max_kw), min_kw))
    need = proposal.full_rate_kw.sum(axis=1)
    return Demand(plan_kw, need, presence, status.starts_left, status.draw_kw > 0, status.spare_kw), power
