"""From the screen's map of what is no specimen, to an image without it."""

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import avg_pool2d, interpolate

from lightning_tracker.geometry import Array, Indices, Mask

# Set by hand, on simulated scenes and on real images with artefacts added.
POSSIBLE, SURE = 0.3, 0.9  # an artefact is a region above the first probability, of which
SURE_SHARE = 0.4  # at least this share is above the second
FRINGE = 1  # pixels around it that smoothing and compression have tinted
SQUARE = np.ones((3, 3), bool)


def artefacts_in(plane: Array, chance: Array) -> Mask:
    """The pixels of `plane` that show no specimen, given the screen's `chance` for each."""
    if chance.max() < SURE:
        return np.zeros(plane.shape, bool)
    regions, count = ndimage.label(chance > POSSIBLE, SQUARE)
    sure, size = (np.bincount(regions[chance > least], minlength=count + 1) for least in (SURE, POSSIBLE))
    found = (sure > SURE_SHARE * size)[regions]
    if not found.any():
        return found
    # An even area shows nothing to judge it by, and goes with most of its outline: it is padding or a broad bar
    # as a whole, or as a whole it is background.
    even = ndimage.maximum_filter(plane, 3) == ndimage.minimum_filter(plane, 3)
    areas, _ = ndimage.label(even)
    taken = _mostly(found, areas, even & ~ndimage.minimum_filter(even, 3))
    found &= ~_mostly(even & ~taken, regions, found)
    return ndimage.maximum_filter(found | taken, 2 * FRINGE + 1)


def _mostly(marked: Mask, regions: Indices, counted: Mask) -> Mask:
    """The pixels of those `regions` of whose `counted` pixels most are `marked`."""
    some, size = (np.bincount(regions[part], minlength=regions.max() + 1) for part in (counted & marked, counted))
    return (some > size / 2)[regions]


def painted_over(plane: Array, hidden: Mask) -> Array:
    """`plane`, with its `hidden` pixels filled smoothly from those around them, so that a fibre crosses a seam."""
    if hidden.all():
        return np.zeros_like(plane)
    known = torch.from_numpy(~hidden).float()
    levels = [torch.stack([torch.from_numpy(plane) * known, known])[None]]
    while not levels[-1][0, 1].all():
        levels.append(avg_pool2d(levels[-1], 2, ceil_mode=True))
    total, weight = levels.pop().split(1, 1)
    guess = total / weight
    for total, weight in (level.split(1, 1) for level in reversed(levels)):
        guess = interpolate(guess, scale_factor=2.0, mode="bilinear")[..., : total.shape[2], : total.shape[3]]
        values = total / weight.clamp(min=1e-12)
        for _ in range(4):
            guess = avg_pool2d(torch.where(weight > 0, values, guess), 3, 1, 1, count_include_pad=False)
        guess = torch.where(weight > 0, values, guess)
    return guess[0, 0].numpy()
