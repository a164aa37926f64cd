"""Where the regions of a label map touch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Indices


class Contacts(NamedTuple):
    """The k contacts along the borders of m pairs of regions. A contact is two 4-connected pixels, one in each.

    Attributes:
        sides: (2, k), flat indices of the upper or left pixel, and of the other.
        pairs: (m, 2), the regions that touch, the lower number first.
        border: (k,), the row of `pairs` that each contact belongs to.
    """

    sides: Indices
    pairs: Indices
    border: Indices


def find_contacts(regions: NDArray, axes: Sequence[int] = (0, 1)) -> Contacts:
    """The contacts along these `axes` of `regions`, which numbers them from 1; 0 touches nothing."""
    index = np.arange(regions.size).reshape(regions.shape)
    found = []
    for axis in axes:
        earlier_axes = (slice(None),) * axis
        one = (*earlier_axes, slice(None, -1))
        other = (*earlier_axes, slice(1, None))
        touch = (regions[one] != regions[other]) & (regions[one] > 0) & (regions[other] > 0)
        found.append([index[one][touch], index[other][touch]])
    sides = np.hstack(found)
    count = int(regions.max()) + 1
    low, high = np.sort(regions.take(sides).astype(np.int64), axis=0)
    codes, border = np.unique(low * count + high, return_inverse=True)
    return Contacts(sides, np.column_stack(np.divmod(codes, count)), border)
