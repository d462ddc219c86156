"""How prices are rounded on a link. The model and the coordinator apply the same rounding as the boards."""

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.planning import Prices, Slices


def to_levels(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Prices [..., slot] as links carry them: `low + unit * level`, with 16-bit levels. Returns all three."""
    low = values.min(axis=-1, keepdims=True).astype(np.float32).astype(np.float64)
    span = (values.max(axis=-1, keepdims=True) - low).clip(min=0)
    unit = (span / 0xFFFF).astype(np.float32).astype(np.float64)
    levels = np.divide(values - low, unit, out=np.zeros_like(values), where=unit > 0)
    return low, unit, levels.round().clip(0, 0xFFFF)


def point_prices(slices: Slices, prices: tuple[Prices, ...], *, precise: bool) -> Floats:
    """[point, slot] The price that the chargers at each point arrive at, after the link's rounding."""

    def as_sent(values: Floats) -> Floats:
        if precise:
            return values.astype(np.float32).astype(np.float64)
        low, unit, levels = to_levels(values)
        return low + unit * levels

    coefficients = slices.coefficients.astype(np.float32).astype(np.float64)
    result = np.empty((len(slices.group), len(prices[0].signal)))
    order = np.argsort(slices.group, kind="stable")
    members = np.split(order, np.searchsorted(slices.group[order], np.arange(1, len(prices))))
    for points, heard in zip(members, prices, strict=True):
        result[points] = as_sent(heard.signal) + coefficients[points] @ as_sent(heard.duals)
    return result
