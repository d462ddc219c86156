"""How far a voltage or a flow is from its limit, in the units of `Grid.headroom`. Both grids use these."""

from collections.abc import Sequence

import numpy as np

from valleyfill.arrays import Complexes, Floats
from valleyfill.problem.limits import Limit


def signed_bounds(limits: Sequence[Limit]) -> Floats:
    """[limit, 1] The size of each bound, negated where the limit needs load. Dividing by it orients a row."""
    return np.array([-abs(limit.bound) if limit.needs_load else limit.bound for limit in limits])[:, None]


def model_headroom(squared_pu: Floats, signed_bound_pu: Floats, relative_flow: Complexes | Floats) -> Floats:
    """[limit, slot] From the squared voltages, and from the flows divided by their signed bounds.

    A voltage's headroom is linear in its square, as LinDistFlow is, and close to `V - Vmin` near the limit.
    A rating's is the real power that can still be added beside the reactive power.
    """
    voltages = (squared_pu - signed_bound_pu**2) / (2 * signed_bound_pu)
    reactive = np.abs(relative_flow.imag)
    most_real = np.sqrt((1 - reactive**2).clip(min=0)) + (1 - reactive).clip(max=0)
    return np.vstack([voltages, most_real - relative_flow.real])


def loading(relative_flow: Complexes) -> Floats:
    """The size of the flow, negative where its real power runs against the direction of the limit."""
    return np.copysign(np.abs(relative_flow), relative_flow.real)
