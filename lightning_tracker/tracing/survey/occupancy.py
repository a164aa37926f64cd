"""The parts of a stack that are worth a survey. Most of a stack is empty."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_tracker.geometry import Indices
from lightning_tracker.networks.filters import block_max, block_mean, local_mean

# Set by hand, for speed and memory.
CELL = 4  # the side of a cell, in the pixels of the stack that is searched
QUIET = 0.8  # the share of the cells that are taken to hold only noise
CROWDED = 2.5  # they stand out at most this many times as far as half of them do; if further, they hold more
ABOVE_NOISE = 2.6  # an occupied cell stands out this many times as far as those do at most
LEAST, CLEAR = 0.012, 6.0  # and by this share of the image's range, unless it is this many times as far
NO_NOISE = 1e-4  # as a share of the range: a background that was clipped or masked


def occupied_cells(slabs: Iterable[Tensor]) -> Indices:
    """(n, 3), the first pixel of each cell of a stack, given in `slabs`, that outshines its surroundings."""
    heights = []
    for slab in slabs:
        lack = (0, -slab.shape[2] % CELL, 0, -slab.shape[1] % CELL)
        slab = pad(slab, lack, "replicate") if any(lack) else slab
        heights.append(block_max(slab, CELL) - local_mean(block_mean(slab, CELL), 5))
    height = torch.cat(heights)
    sample = height.flatten()[:: 1 + height.numel() // 50_000].abs().cpu().numpy()
    quiet = float((np.quantile(sample, [QUIET, QUIET / 2]) * [1, CROWDED]).min())
    least = min(LEAST, CLEAR * quiet) if quiet > NO_NOISE else LEAST
    return torch.nonzero(height > max(least, ABOVE_NOISE * quiet)).cpu().numpy() * [1, CELL, CELL]
