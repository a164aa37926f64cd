"""From the survey's map of centrelines, which is blurred by each fibre's width, to lines one pixel wide."""

import numpy as np
from scipy import ndimage
from skimage.draw import disk
from skimage.morphology import remove_small_holes, skeletonize

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.networks.filters import gaussian

# Set by hand, on simulated scenes and the sets of docs/results.md.
FAINTEST = 0.15  # the probability from which a ridge is a candidate; the linker judges it later
CREST = 0.93  # a crest is above this share of the blurred map around it
CREST_BLUR = 1.5  # the σ of that blur, in pixels, on a thin fibre
THIN = 3.5  # the radius, in pixels, from which the blur grows with the fibre
OCTAVES = 3  # how often it doubles at most
BEYOND = 24  # pixels: more than half of the broadest crest
WIDE = 9.0  # the radius from which a fibre is better seen at half the resolution
WIDE_AREA = 2.0  # in squared radii: the least area of its ridge, which is then about three radii long


def ridges_of(centre: Array, log_radius: Array) -> Mask:
    """The skeleton of the ridges in a map of centrelines. Only their crests count, so that neighbours stay apart.

    A wide fibre's ridge is broad and rippled, so it is smoothed first, and compared with wider surroundings.
    """

    def blurred(values: Array, octave: int = 0) -> Array:
        return gaussian(values, CREST_BLUR * 2**octave, truncate=2.5)

    smooth, around = centre, blurred(centre)
    octaves = (blurred(centre * log_radius) / (around + 1e-9) - np.log(THIN)) / np.log(2) * (around > FAINTEST / 2)
    finer, coarser = centre, around
    for octave in range(min(OCTAVES, int(np.ceil(octaves.max())))):
        share, next_ = (octaves - octave).clip(0, 1), blurred(centre, octave + 1)
        smooth, around = smooth + share * (coarser - finer), around + share * (next_ - coarser)
        finer, coarser = coarser, next_
    crests = remove_small_holes((smooth > FAINTEST) & (smooth > CREST * around), max_size=3)
    # A broad crest is continued beyond the edge, or its skeleton would turn into a corner there.
    padded, inner = np.pad(crests & (octaves > 0.5), BEYOND, "edge"), (slice(BEYOND, -BEYOND),) * 2
    padded[inner] = crests
    return skeletonize(padded)[inner]


def in_wide_fibres(centre: Array, log_radius: Array) -> Mask:
    """The pixels of the fibres that are wide, and longer than they are wide."""
    regions, _ = ndimage.label((centre > 2 * FAINTEST) & (log_radius > np.log(WIDE)))
    inside = np.zeros(regions.shape, bool)
    for number, box in enumerate(ndimage.find_objects(regions), 1):
        region, radius = regions[box] == number, np.exp(log_radius[box])
        if (region & (centre[box] > 0.5)).sum() > WIDE_AREA * radius[region].mean() ** 2:
            for y, x in np.argwhere(ridges_of(centre[box], log_radius[box]) & region)[::2]:
                inside[disk((y + box[0].start, x + box[1].start), radius[y, x], shape=inside.shape)] = True
    return inside
