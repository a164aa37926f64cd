"""From the screen's map of what is no specimen, to an image without it."""

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import avg_pool2d, interpolate

from lightning_tracker.geometry import Array, Indices, Mask

# Set by hand, on simulated scenes and on real images with artefacts added.
POSSIBLE = 0.3  # an artefact is a region above this probability, of which
SHARE = 0.3  # at least this share is above
LIKELY, SURE = 0.7, 0.95  # the first if it stands alone, and the second if a fibre runs into it
FIBRE, REACH = 0.5, 4  # that is, if a centreline of this probability comes within so many pixels
FRINGE = 1  # pixels around it that smoothing and compression have tinted
SQUARE = np.ones((3, 3), bool)


def artefacts_in(plane: Array, chance: Array, centre: Array) -> Mask:
    """The pixels of `plane` that show no specimen, given the screen's `chance` of that and its map of centrelines.

    A crisp stretch of fibre can look drawn, and to erase it would cut off all beyond it.
    """
    if chance.max() < LIKELY:
        return np.zeros(plane.shape, bool)
    regions, count = ndimage.label(chance > POSSIBLE, SQUARE)
    fibres = (centre > FIBRE) & (regions == 0)  # an arrow's own shaft is no fibre that runs into it
    touched = np.bincount(regions[ndimage.maximum_filter(fibres, 2 * REACH + 1)], minlength=count + 1) > 0
    found = chance > np.where(touched, SURE, LIKELY)[regions]
    found = (np.bincount(regions[found], minlength=count + 1) > SHARE * np.bincount(regions.ravel()))[regions]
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


def paint_over_slices(stack: Array, hidden: Mask) -> None:
    """Paint over the same `hidden` pixels in every slice of `stack`, in place."""
    for box in ndimage.find_objects(ndimage.label(ndimage.maximum_filter(hidden, 2 * REACH + 1))[0]):
        painted = painted_over(stack[:, *box].astype(np.float32), hidden[box])
        stack[:, *box] = painted if stack.dtype.kind == "f" else np.rint(painted)


def painted_over(plane: Array, hidden: Mask) -> Array:
    """`plane`, with its `hidden` pixels filled smoothly from those around them, so that a fibre crosses a seam.

    Several planes (n, h, w) are painted alike.
    """
    if hidden.all():
        return np.zeros_like(plane)
    known = torch.from_numpy(~hidden).float()
    levels = [torch.cat([torch.from_numpy(plane).reshape(-1, *known.shape) * known, known[None]])[None]]
    while not levels[-1][0, -1].all():
        levels.append(avg_pool2d(levels[-1], 2, ceil_mode=True))
    total, weight = levels.pop().tensor_split([-1], 1)
    guess = total / weight
    for total, weight in (level.tensor_split([-1], 1) for level in reversed(levels)):
        guess = interpolate(guess, scale_factor=2.0, mode="bilinear")[..., : total.shape[2], : total.shape[3]]
        values = total / weight.clamp(min=1e-12)
        for _ in range(4):
            guess = avg_pool2d(torch.where(weight > 0, values, guess), 3, 1, 1, count_include_pad=False)
        guess = torch.where(weight > 0, values, guess)
    return guess.reshape(plane.shape).numpy()
