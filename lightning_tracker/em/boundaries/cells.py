"""From marked membrane pixels to cells, and which amendments make sense as borders between cells."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.segmentation import watershed

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.geometry.contacts import find_contacts
from lightning_tracker.metrics.segmentation import membranes_of

# Both are in pixels of 6 nm, and were set by hand on the labelled sections of docs/boundaries.md.
MIN_CELL_AREA = 11
MEMBRANE_HALF_WIDTH = 3.3


def close(membrane: Mask, height: Array, scale: float = 2 / 3) -> tuple[NDArray, Mask]:
    """The cells (y, x) that `membrane` encloses, flooded over `height` until they meet; and the membrane between them.

    Cells are numbered from 1. Membrane that parts no two cells is dropped. A pixel is `scale` times 6 nm wide.
    """
    seeds = ndimage.label(~membrane)[0]
    large = np.bincount(seeds.ravel()) >= MIN_CELL_AREA / scale**2
    large[0] = False
    if not large.any():
        return np.ones(membrane.shape, np.int32), np.zeros_like(membrane)
    seeds = (np.cumsum(large) * large)[seeds]
    # Only the membrane and a rim of the seeds need flooding, which is several times faster than the whole.
    rim = ndimage.binary_dilation(seeds == 0)
    labels = np.where(rim, watershed(height, seeds, mask=rim), seeds)
    return labels, widen_borders(seeds == 0, labels, scale)


def widen_borders(membrane: Mask, labels: NDArray, scale: float) -> Mask:
    """The borders (y, x) between `labels`, as wide as `membrane` is along them. A pixel is `scale` times 6 nm wide."""
    borders = membranes_of(labels)
    reach = max(1, round(MEMBRANE_HALF_WIDTH / scale))
    return borders | (membrane & ndimage.binary_dilation(borders, iterations=reach))


def keep_between_cells(membrane: Mask, added: Mask, height: Array, margin: float) -> Mask:
    """The `added` pixels that complete a border whose mean `height` exceeds that of both its cells by `margin`.

    A gap in the rim of a mitochondrion, or in a chain of vesicles, looks like any other from close by. But what it
    would close off is dark inside, or has a border that is mostly faint.
    """
    cells, _ = close(membrane | added, height)
    inside = ~(membrane | added)
    count = cells.max() + 1
    areas = np.bincount(cells[inside], minlength=count)
    cell_height = np.bincount(cells[inside], height[inside], count) / areas.clip(min=1)

    sides, pairs, border = find_contacts(cells)
    ridge = ndimage.maximum_filter(height, 3)
    border_height = np.bincount(border, ridge.take(sides[0])) / np.bincount(border)
    stands_out = border_height - cell_height[pairs].max(axis=1) > margin

    gaps, gap_count = ndimage.label(added, np.ones((3, 3)))
    gap_at_contact = gaps.take(sides).max(axis=0)
    kept = np.bincount(gap_at_contact, stands_out[border], gap_count + 1) > 0
    return kept[gaps] & added
