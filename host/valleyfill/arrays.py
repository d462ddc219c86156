"""The array types that cross module borders. Shapes are stated where a field is declared."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


def sum_by(owner: Ints, values: Floats, owners: int) -> Floats:
    """[owner, ...] Adds up the rows of `values` by their `owner`, such as chargers by connection point."""
    summed = np.zeros((owners, *values.shape[1:]))
    np.add.at(summed, owner, values)
    return summed
