"""Type aliases for arrays, and a few small operations on them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]
Columns = Mapping[str, NDArray]  # a table


def find_runs(mask: Mask) -> list[tuple[int, int]]:
    """The (start, stop) of each stretch of true values in `mask` (n,)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def find_roots(above: Indices) -> Indices:
    """The root of each node, given the node `above` (n,) each; a root is above itself."""
    while (above != above[above]).any():
        above = above[above]
    return above


def ratio(numerator: Array, denominator: Array | Indices) -> Array:
    """The quotients, with NaN where the `denominator` is 0."""
    return numerator / np.where(denominator == 0, np.nan, denominator)
