"""Finding scale bars, text, seams and padding in the artefact network's map, and painting over them."""

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import avg_pool2d, interpolate

from lightning_tracker.geometry import Array, Indices, Mask

# Set by hand, on simulated scenes and on real images with artefacts added.
REGION_PROBABILITY = 0.3  # a possible artefact is a connected region above this probability
LIKELY_PROBABILITY = 0.7  # a pixel above this speaks for its region, if no fibre runs into the region
SURE_PROBABILITY = 0.95  # a pixel must be above this instead, if a fibre runs into its region
MIN_SUPPORT_SHARE = 0.3  # a region is an artefact if more than this share of its pixels speak for it
FIBRE_PROBABILITY = 0.5  # a centreline above this probability counts as a fibre
TOUCH_DISTANCE = 4  # a fibre runs into a region if it comes within so many pixels
FRINGE_WIDTH = 1  # smoothing and compression tint so many pixels around an artefact
EIGHT_NEIGHBOURS = np.ones((3, 3), bool)


def find_artefacts(plane: Array, probability: Array, centre: Array) -> Mask:
    """The pixels (h, w) of `plane` that are artefacts, from the network's maps of their `probability` and of fibres.

    A crisp stretch of fibre can look drawn, and erasing it would cut off all beyond it. So a region needs more
    evidence if a fibre of the map `centre` runs into it.
    """
    if probability.max() < LIKELY_PROBABILITY:
        return np.zeros(plane.shape, bool)
    regions, count = ndimage.label(probability > REGION_PROBABILITY, EIGHT_NEIGHBOURS)
    # An arrow's own shaft is no fibre that runs into the arrow.
    fibres = (centre > FIBRE_PROBABILITY) & (regions == 0)
    near_fibre = ndimage.maximum_filter(fibres, 2 * TOUCH_DISTANCE + 1)
    is_touched = np.bincount(regions[near_fibre], minlength=count + 1) > 0
    supporting = probability > np.where(is_touched, SURE_PROBABILITY, LIKELY_PROBABILITY)[regions]
    support = np.bincount(regions[supporting], minlength=count + 1)
    found = (support > MIN_SUPPORT_SHARE * np.bincount(regions.ravel()))[regions]
    if not found.any():
        return found

    # An area of one grey level shows nothing to judge it by, so it goes with most of its outline: as a whole it is
    # padding or a broad bar, or as a whole it is background.
    uniform = ndimage.maximum_filter(plane, 3) == ndimage.minimum_filter(plane, 3)
    uniform_areas, _ = ndimage.label(uniform)
    outlines = uniform & ~ndimage.minimum_filter(uniform, 3)
    padding = _mostly_marked(uniform_areas, marked=found, counted=outlines)
    found &= ~_mostly_marked(regions, marked=uniform & ~padding, counted=found)
    return ndimage.maximum_filter(found | padding, 2 * FRINGE_WIDTH + 1)


def _mostly_marked(regions: Indices, marked: Mask, counted: Mask) -> Mask:
    """The pixels (h, w) of those labelled `regions` in which most of the `counted` pixels are `marked`."""
    count = regions.max() + 1
    marked_size = np.bincount(regions[counted & marked], minlength=count)
    size = np.bincount(regions[counted], minlength=count)
    return (marked_size > size / 2)[regions]


def paint_over_slices(stack: Array, artefacts: Mask) -> None:
    """Paint over the same `artefacts` (h, w) in every slice of `stack` (z, h, w), in place."""
    surroundings, _ = ndimage.label(ndimage.maximum_filter(artefacts, 2 * TOUCH_DISTANCE + 1))
    for box in ndimage.find_objects(surroundings):
        painted = paint_over(stack[:, *box].astype(np.float32), artefacts[box])
        stack[:, *box] = painted if stack.dtype.kind == "f" else np.rint(painted)


def paint_over(plane: Array, artefacts: Mask) -> Array:
    """A copy of `plane` (h, w), or of several (n, h, w), with its `artefacts` (h, w) filled from the pixels around.

    The filling is smooth, so that a fibre crosses a seam. It is made from coarse to fine, on a pyramid that is halved
    until no pixel is wholly unknown.
    """
    if artefacts.all():
        return np.zeros_like(plane)
    known = torch.from_numpy(~artefacts).float()
    known_values = torch.from_numpy(plane).reshape(-1, *known.shape) * known
    # The last channel of each level is the share of each pixel that is known.
    levels = [torch.cat([known_values, known[None]])[None]]
    while not levels[-1][0, -1].all():
        levels.append(avg_pool2d(levels[-1], 2, ceil_mode=True))

    total, weight = levels.pop().tensor_split([-1], 1)
    guess = total / weight
    for level in reversed(levels):
        total, weight = level.tensor_split([-1], 1)
        guess = interpolate(guess, scale_factor=2.0, mode="bilinear")[..., : total.shape[2], : total.shape[3]]
        values = total / weight.clamp(min=1e-12)
        for _ in range(4):
            guess = avg_pool2d(torch.where(weight > 0, values, guess), 3, 1, 1, count_include_pad=False)
        guess = torch.where(weight > 0, values, guess)
    return guess.reshape(plane.shape).numpy()
