"""A seeded watershed that keeps within given regions."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Array

LEVELS = 40  # heights closer than one of these steps are flooded together, nearest first


def flood(height: Array, seeds: NDArray, regions: NDArray) -> NDArray[np.int32]:
    """Grow `seeds` over `height` (0 to 1), lowest first, never from one of `regions` into another or into region 0.

    All three have one shape, of any dimension. scikit-image's watershed knows no regions, and takes several times as
    long over a volume.
    """
    owner, regions = np.pad(seeds.astype(np.int32, copy=False), 1), np.pad(regions, 1).ravel()
    level = np.pad((height * (LEVELS - 1)).clip(0, LEVELS - 1).astype(np.uint8), 1).ravel()
    strides = [stride // owner.itemsize for stride in owner.strides]
    flat, steps = owner.reshape(-1), [sign * stride for stride in strides for sign in (1, -1)]
    free, shore = flat == 0, np.zeros(flat.size, bool)
    for stride in strides:
        shore[stride:] |= free[:-stride]
        shore[:-stride] |= free[stride:]
    waiting: list[list[NDArray]] = [[np.flatnonzero(shore & ~free & (regions != 0))]] + [[] for _ in range(LEVELS - 1)]
    for water, fronts in enumerate(waiting):
        while fronts:
            front, reached = np.concatenate(fronts), []
            fronts.clear()
            for step in steps:
                source = front[flat[front + step] == 0]
                source = source[regions[source + step] == regions[source]]
                flat[source + step] = flat[source]
                reached.append(source + step)
            found = np.concatenate(reached)
            due = np.maximum(level[found], water)
            ends = np.bincount(due).cumsum()
            for later, part in enumerate(np.split(found[np.argsort(due, kind="stable")], ends[:-1])):
                if len(part):
                    waiting[later].append(part)
    return owner[(slice(1, -1),) * owner.ndim]
