"""Where the regions of a label map touch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Indices


class Contacts(NamedTuple):
    """k places where two 4-connected pixels lie in different regions, along the borders of m pairs of regions.

    Attributes:
        sides: (2, k), flat indices of the upper or left pixel, and of the other.
        pairs: (m, 2), the regions that touch, the lower number first.
        border: (k,), the row of `pairs` that each place belongs to.
    """

    sides: Indices
    pairs: Indices
    border: Indices


def contacts(regions: NDArray, axes: Sequence[int] = (0, 1)) -> Contacts:
    """The contacts along these `axes` of `regions`, which numbers them from 1; 0 touches nothing."""
    index, found = np.arange(regions.size).reshape(regions.shape), []
    for axis in axes:
        one, other = ((slice(None),) * axis + (part,) for part in (np.s_[:-1], np.s_[1:]))
        touch = (regions[one] != regions[other]) & (regions[one] > 0) & (regions[other] > 0)
        found.append([index[one][touch], index[other][touch]])
    sides, count = np.hstack(found), int(regions.max()) + 1
    low, high = np.sort(regions.take(sides).astype(np.int64), axis=0)
    codes, border = np.unique(low * count + high, return_inverse=True)
    return Contacts(sides, np.column_stack(np.divmod(codes, count)), border)
