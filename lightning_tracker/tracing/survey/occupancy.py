"""The parts of a stack that are worth a survey. Most of a stack is empty."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_tracker.geometry import Indices
from lightning_tracker.networks.filters import block_max, block_mean, local_mean

# Set by hand, for speed and memory. A patch's height is how far its brightest pixel is above its surroundings.
PATCH_SIDE = 4  # each slice is searched in square patches of so many pixels a side
NOISE_QUANTILE = 0.8  # the noise level is this quantile of the heights
MAX_NOISE_SPREAD = 2.5  # in a crowded stack it is at most this many times the height at half that quantile
MIN_SIGNAL_TO_NOISE = 2.6  # an occupied patch is at least this many times as high as the noise
MIN_HEIGHT = 0.012  # an occupied patch is also this high, as a share of the image's range
CLEAR_SIGNAL_TO_NOISE = 6.0  # a patch that is this many times as high as the noise need not reach `MIN_HEIGHT`
MIN_NOISE = 1e-4  # less noise than this share of the range means a background that was clipped or masked


def find_occupied_patches(slabs: Iterable[Tensor]) -> Indices:
    """The first voxel (n, 3) of each patch that outshines its surroundings, in a stack that is given in `slabs`."""
    heights = []
    for slab in slabs:
        padding = (0, -slab.shape[2] % PATCH_SIDE, 0, -slab.shape[1] % PATCH_SIDE)
        padded = pad(slab, padding, "replicate") if any(padding) else slab
        heights.append(block_max(padded, PATCH_SIDE) - local_mean(block_mean(padded, PATCH_SIDE), 5))
    height = torch.cat(heights)
    sample = height.flatten()[:: 1 + height.numel() // 50_000].abs().cpu().numpy()
    quantiles = np.quantile(sample, [NOISE_QUANTILE, NOISE_QUANTILE / 2])
    noise = float((quantiles * [1, MAX_NOISE_SPREAD]).min())
    floor = min(MIN_HEIGHT, CLEAR_SIGNAL_TO_NOISE * noise) if noise > MIN_NOISE else MIN_HEIGHT
    threshold = max(floor, MIN_SIGNAL_TO_NOISE * noise)
    return torch.nonzero(height > threshold).cpu().numpy() * [1, PATCH_SIDE, PATCH_SIDE]
