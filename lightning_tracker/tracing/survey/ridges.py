"""From the survey's map of centrelines, which is blurred by each fibre's width, to lines one pixel wide."""

import numpy as np
from scipy import ndimage
from skimage.draw import disk
from skimage.morphology import remove_small_holes, skeletonize

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.networks.filters import gaussian

# Set by hand, on simulated scenes and the sets of docs/results.md. Lengths are in pixels.
MIN_RIDGE_PROBABILITY = 0.15  # this is low because the linker judges every ridge later
MIN_CREST_RATIO = 0.93  # a ridge's crest is above this share of the blurred map around it
CREST_SIGMA = 1.5  # of that blur, on a thin fibre
MAX_THIN_RADIUS = 3.5  # on a wider fibre the blur grows with the radius
MAX_BLUR_OCTAVES = 3  # the blur doubles at most this often
EDGE_PADDING = 24  # this is more than half the width of the broadest crest
MIN_WIDE_RADIUS = 9.0  # a wider fibre is better seen at half the resolution
MIN_WIDE_AREA = 2.0  # a wide fibre's ridge covers so many squared radii, and is then about three radii long


def find_ridges(centre: Array, log_radius: Array) -> Mask:
    """The skeleton (h, w) of the ridges in a map of centrelines. Only crests count, so that neighbours stay apart.

    A wide fibre's ridge is broad and rippled, so it is smoothed first, and compared with wider surroundings.
    """

    def blur(values: Array, octave: int = 0) -> Array:
        return gaussian(values, CREST_SIGMA * 2**octave, truncate=2.5)

    blurred = blur(centre)
    mean_log_radius = blur(centre * log_radius) / (blurred + 1e-9)
    octaves = (mean_log_radius - np.log(MAX_THIN_RADIUS)) / np.log(2) * (blurred > MIN_RIDGE_PROBABILITY / 2)

    # Each pixel is blurred by its own number of octaves, and its surroundings by one more.
    smooth, around = centre, blurred
    finer, coarser = centre, blurred
    for octave in range(min(MAX_BLUR_OCTAVES, int(np.ceil(octaves.max())))):
        share = (octaves - octave).clip(0, 1)
        coarsest = blur(centre, octave + 1)
        smooth = smooth + share * (coarser - finer)
        around = around + share * (coarsest - coarser)
        finer, coarser = coarser, coarsest
    crests = remove_small_holes((smooth > MIN_RIDGE_PROBABILITY) & (smooth > MIN_CREST_RATIO * around), max_size=3)

    # A broad crest is continued beyond the image's edge, or its skeleton would turn into a corner there.
    padded = np.pad(crests & (octaves > 0.5), EDGE_PADDING, "edge")
    inner = (slice(EDGE_PADDING, -EDGE_PADDING),) * 2
    padded[inner] = crests
    return skeletonize(padded)[inner]


def find_wide_fibres(centre: Array, log_radius: Array) -> Mask:
    """The pixels (h, w) of the fibres that are wide, and longer than they are wide."""
    regions, _ = ndimage.label((centre > 2 * MIN_RIDGE_PROBABILITY) & (log_radius > np.log(MIN_WIDE_RADIUS)))
    inside = np.zeros(regions.shape, bool)
    for number, box in enumerate(ndimage.find_objects(regions), 1):
        region = regions[box] == number
        radius = np.exp(log_radius[box])
        area = (region & (centre[box] > 0.5)).sum()
        if area > MIN_WIDE_AREA * radius[region].mean() ** 2:
            for y, x in np.argwhere(find_ridges(centre[box], log_radius[box]) & region)[::2]:
                inside[disk((y + box[0].start, x + box[1].start), radius[y, x], shape=inside.shape)] = True
    return inside
