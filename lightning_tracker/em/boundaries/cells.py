"""From marked membrane pixels to cells, and which amendments make sense as borders between cells."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.segmentation import watershed

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.geometry.contacts import contacts
from lightning_tracker.metrics.segmentation import membranes_of

# Set by hand, on the labelled sections of docs/boundaries.md.
SMALLEST_CELL = 11  # pixels of 6 nm
HALF_WIDTH = 3.3  # the same: how far from a border its membrane reaches


def close(membrane: Mask, height: Array, scale: float = 2 / 3) -> tuple[NDArray, Mask]:
    """Flood the cells that `membrane` encloses until they meet, and keep only the membrane that parts two of them.

    A pixel is `scale` times 6 nm wide.
    """
    seeds = ndimage.label(~membrane)[0]
    large = np.bincount(seeds.ravel()) >= SMALLEST_CELL / scale**2
    large[0] = False
    if not large.any():
        return np.ones(membrane.shape, np.int32), np.zeros_like(membrane)
    seeds = (np.cumsum(large) * large)[seeds]
    # Only the membrane and a rim of the seeds need flooding, which is several times faster than the whole.
    rim = ndimage.binary_dilation(seeds == 0)
    labels = np.where(rim, watershed(height, seeds, mask=rim), seeds)
    return labels, parting(seeds == 0, labels, scale)


def parting(membrane: Mask, labels: NDArray, scale: float) -> Mask:
    """The borders between `labels`, as wide as `membrane` is along them."""
    borders = membranes_of(labels)
    return borders | (membrane & ndimage.binary_dilation(borders, iterations=max(1, round(HALF_WIDTH / scale))))


def between_cells(membrane: Mask, added: Mask, height: Array, margin: float) -> Mask:
    """The `added` pixels that complete a border whose mean `height` exceeds that of both its cells by `margin`.

    A gap in the rim of a mitochondrion, or in a chain of vesicles, looks like any other from close by. But what it
    would close off is dark inside, or has a border that is mostly faint.
    """
    cells, ridge = close(membrane | added, height)[0], ndimage.maximum_filter(height, 3)
    inside, count = ~(membrane | added), cells.max() + 1
    level = np.bincount(cells[inside], height[inside], count) / np.bincount(cells[inside], None, count).clip(min=1)
    pieces, total = ndimage.label(added, np.ones((3, 3)))
    sides, pairs, border = contacts(cells)
    mean = np.bincount(border, ridge.take(sides[0])) / np.bincount(border)
    stands_out = mean - level[pairs].max(axis=1) > margin
    piece = pieces.take(sides).max(axis=0)
    return (np.bincount(piece, stands_out[border], total + 1) > 0)[pieces] & added
