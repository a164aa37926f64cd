"""The parts of a stack that are worth a survey. Most of a stack is empty."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_tracker.agent.filters import block_max, block_mean, local_mean
from lightning_tracker.geometry import Array, Indices, Mask

# Set by hand, for speed and memory.
CELL = 4  # the side of a cell, in the pixels of the stack that is searched
QUIET = 0.8  # the share of the cells that are taken to hold only noise
ABOVE_NOISE = 2.6  # an occupied cell stands out this many times as far as those do at most
LEAST, CLEAR = 0.012, 6.0  # and by this share of the image's range, unless it is this many times as far
NO_NOISE = 1e-4  # as a share of the range: a background that was clipped or masked


def occupied_cells(stack: Tensor) -> Indices:
    """(n, 3), the first pixel of each cell of `stack` (d, h, w) that holds something brighter than its surroundings."""
    lack = (0, -stack.shape[2] % CELL, 0, -stack.shape[1] % CELL)
    stack = pad(stack, lack, "replicate") if any(lack) else stack
    height = block_max(stack, CELL) - local_mean(block_mean(stack, CELL), 5)
    quiet = float(height.flatten()[:: 1 + height.numel() // 50_000].abs().quantile(QUIET))
    least = min(LEAST, CLEAR * quiet) if quiet > NO_NOISE else LEAST
    return torch.nonzero(height > max(least, ABOVE_NOISE * quiet)).cpu().numpy() * [1, CELL, CELL]


def is_filling(stack: Array) -> Mask:
    """Which voxels of `stack` (d, h, w) have no noise, and no contrast either, as in the unwritten chunks of a file.

    The survey goes by local contrast, and takes a wide patch of them for the inside of something saturated.
    """
    is_even, down, along = np.zeros(stack.shape, bool), stack[:, 1:] == stack[:, :-1], stack[..., 1:] == stack[..., :-1]
    is_even[:, 1:, 1:] = down[..., 1:] & along[:, 1:]
    is_even[:, :-1, :-1] |= down[..., :-1] & along[:, :-1]
    return np.asarray(is_even & (np.abs(stack - stack[:, ::4, ::4].mean()) < LEAST))
