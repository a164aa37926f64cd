"""A seeded watershed that keeps within given regions."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Array

HEIGHT_LEVELS = 40  # heights are rounded to this many; within one level, the nearest pixels are flooded first


def flood(height: Array, seeds: NDArray, regions: NDArray) -> NDArray[np.int32]:
    """Grow `seeds` over `height` (0 to 1), lowest first, never from one of `regions` into another or into region 0.

    All three have one shape, of any dimension. scikit-image's watershed knows no regions, and takes several times as
    long over a volume.
    """
    # A border of region 0 keeps every step to a neighbour within the flat arrays.
    padded_labels = np.pad(seeds.astype(np.int32, copy=False), 1)
    labels = padded_labels.reshape(-1)
    regions = np.pad(regions, 1).ravel()
    levels = np.pad((height * (HEIGHT_LEVELS - 1)).clip(0, HEIGHT_LEVELS - 1).astype(np.uint8), 1).ravel()
    strides = [stride // padded_labels.itemsize for stride in padded_labels.strides]
    steps = [sign * stride for stride in strides for sign in (1, -1)]

    is_free = labels == 0
    touches_free = np.zeros(labels.size, bool)
    for stride in strides:
        touches_free[stride:] |= is_free[:-stride]
        touches_free[:-stride] |= is_free[stride:]
    # For each level, the labelled pixels that start to spread when the flood has risen to it.
    waiting: list[list[NDArray]] = [[] for _ in range(HEIGHT_LEVELS)]
    waiting[0].append(np.flatnonzero(touches_free & ~is_free & (regions != 0)))

    for flood_level, fronts in enumerate(waiting):
        while fronts:
            front = np.concatenate(fronts)
            fronts.clear()
            by_step = []
            for step in steps:
                source = front[labels[front + step] == 0]
                source = source[regions[source + step] == regions[source]]
                labels[source + step] = labels[source]
                by_step.append(source + step)
            reached = np.concatenate(by_step)
            due_levels = np.maximum(levels[reached], flood_level)
            bounds = np.bincount(due_levels).cumsum()[:-1]
            for level, pixels in enumerate(np.split(reached[np.argsort(due_levels, kind="stable")], bounds)):
                if len(pixels):
                    waiting[level].append(pixels)
    return padded_labels[(slice(1, -1),) * padded_labels.ndim]
