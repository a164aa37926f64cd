"""The parts of a stack that are worth a survey. Most of a stack is empty."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from lightning_tracker.agent.survey import local_mean
from lightning_tracker.geometry import Indices

# Set by hand, for speed and memory.
CELL = 4  # the side of a cell, in the pixels of the stack that is searched
QUIET = 0.8  # the share of the cells that are taken to hold only noise
ABOVE_NOISE = 2.6  # an occupied cell stands out this many times as far as those do at most
LEAST, CLEAR = 0.012, 6.0  # and by this share of the image's range, unless it is this many times as far
NO_NOISE = 1e-4  # as a share of the range: a background that was clipped or masked
MARGIN = np.array([2, 8, 8])  # slices and pixels around a box that the network sees too
OVERHEAD = 20_000  # voxels that could be surveyed in the time that it takes to begin a box
LARGEST = 1_500_000  # voxels of a box


def occupied_cells(stack: Tensor) -> Indices:
    """(n, 3), the first pixel of each cell of `stack` (d, h, w) that holds something brighter than its surroundings."""
    height = max_pool2d(stack, CELL, ceil_mode=True) - local_mean(avg_pool2d(stack, CELL, ceil_mode=True), 5)
    quiet = float(height.flatten()[:: 1 + height.numel() // 50_000].abs().quantile(QUIET))
    least = min(LEAST, CLEAR * quiet) if quiet > NO_NOISE else LEAST
    return torch.nonzero(height > max(least, ABOVE_NOISE * quiet)).cpu().numpy() * [1, CELL, CELL]


def is_filling(stack: Tensor) -> Tensor:
    """Which voxels of `stack` (d, h, w) have no noise, and no contrast either, as in the unwritten chunks of a file.

    The survey goes by local contrast, and takes a wide patch of them for the inside of something saturated.
    """
    is_even = (stack == stack.roll(1, 1)) & (stack == stack.roll(1, 2))
    is_even |= (stack == stack.roll(-1, 1)) & (stack == stack.roll(-1, 2))
    return is_even & ((stack - stack.mean()).abs() < LEAST)


def boxes_over(cells: Indices, size: Indices) -> list[tuple[Indices, Indices]]:
    """Boxes that do not overlap and cover `cells` (n, 3), each `size` (3,) voxels large, at little cost in all.

    Each is its first voxel and the one after its last.
    """

    def cover(cells: Indices) -> tuple[int, list[tuple[Indices, Indices]]]:
        low, high = cells.min(0), cells.max(0) + 1
        sides = (high - low) * size
        cost, axis = OVERHEAD + int(np.prod(sides + 2 * MARGIN)), (np.where(high - low > 1, sides / MARGIN, 0)).argmax()
        is_full = len(cells) > 0.6 * np.prod(high - low)
        if len(cells) > 1 and (cost > LARGEST or (cost > 4 * OVERHEAD and not is_full)):
            is_first = cells[:, axis] < (low[axis] + high[axis]) // 2
            (one, first), (other, second) = cover(cells[is_first]), cover(cells[~is_first])
            if cost > LARGEST or one + other < cost:
                return one + other, first + second
        return cost, [(low * size, high * size)]

    return cover(cells)[1] if len(cells) else []
