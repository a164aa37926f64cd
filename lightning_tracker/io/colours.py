"""What the samples of a pixel are: a colour with or without opacity, several stains, or a classifier's classes."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.formats.images.source import LUMINANCE

COLOUR_NAMES = ("red", "green", "blue", "alpha")
# For recognising a merge of stains. Set by hand, on drawn merges and the colour images of docs/results.md.
BIN_SIDE = 4  # in pixels, of the squares that noise is averaged over
MIN_STAIN_DEVIATION = 0.15  # a colour holds no stain if its deviation is less than this share of the largest
MAX_STAIN_CORRELATION = 0.6  # two colours that correlate less than this show different things
MIN_STAIN_SKEWNESS = 1.0  # mean of two colours; fluorescence on a dark background is skewed, transmitted light is not


def convert_to_grey(samples: NDArray, whole: bool) -> NDArray:
    """Grey values (...) from `samples` (..., 1 to 4): grey or RGB, each with or without alpha.

    Only if `samples` are the `whole` image is alpha applied, and RGB with equal colours taken as it is. Both depend
    on all pixels, so the blocks of a large image would not agree.
    """
    count = samples.shape[-1]
    is_grey = count < 3 or (whole and (samples[..., 1:3] == samples[..., :1]).all())
    grey = samples[..., 0] if is_grey else samples[..., :3] @ LUMINANCE
    if count % 2 or not whole:
        return grey
    alpha = samples[..., -1]
    if (alpha == alpha.flat[0]).all():
        return grey
    # What is transparent becomes white behind a dark drawing, and black otherwise.
    opacity = alpha / np.float32(alpha.max())
    white = _full_scale(samples)
    is_dark_drawing = opacity.mean() < 0.5 and np.average(grey, weights=opacity) < white / 4
    background = white if is_dark_drawing else 0.0
    return grey * opacity + background * (1 - opacity)


def are_class_probabilities(samples: NDArray) -> bool:
    """Whether `samples` (..., 2 to 4) are probabilities: they vary, and add up to one in every pixel."""
    pixels = samples.reshape(-1, samples.shape[-1])
    stride = len(pixels) // 100_000 | 1  # odd, so as not to fall in step with the rows
    pixels = pixels[::stride]
    # Each integer may have been rounded by up to 1.
    tolerance = pixels.shape[1] if samples.dtype.kind in "ui" else 0.01
    add_up_to_one = (np.abs(pixels.sum(1, dtype=float) - _full_scale(samples)) <= tolerance).all()
    return bool(add_up_to_one and (pixels != pixels[0]).any())


def is_merge(samples: NDArray) -> bool:
    """Whether `samples` ((z,) y, x, 3 or 4) are a merge of stains: red, green and blue glow in different places."""
    height, width = (size // BIN_SIDE for size in samples.shape[-3:-1])
    if samples.shape[-1] < 3 or height * width < 16:
        return False
    strips = samples[..., : height * BIN_SIDE, : width * BIN_SIDE, :3].reshape(-1, BIN_SIDE, width * BIN_SIDE * 3)
    strips = strips[:: strips.size // 4_000_000 + 1]
    bins = strips.sum(1, dtype=np.float32).reshape(-1, BIN_SIDE, 3).sum(1)
    bins = np.nan_to_num(bins, posinf=0, neginf=0).astype(float)
    deviation = bins.std(0)
    is_stain = deviation > MIN_STAIN_DEVIATION * deviation.max()
    z_scores = ((bins - bins.mean(0)) / deviation.clip(1e-30))[:, is_stain]
    skewness = (z_scores * z_scores * z_scores).mean(0)
    # Both matrices have an entry for each pair of stains.
    differ = z_scores.T @ z_scores < MAX_STAIN_CORRELATION * len(z_scores)
    glow = skewness + skewness[:, None] > 2 * MIN_STAIN_SKEWNESS
    return bool((differ & glow).any())


def _full_scale(samples: NDArray) -> float:
    """The value of white in the type of `samples`."""
    return float(np.iinfo(samples.dtype).max) if samples.dtype.kind in "ui" else 1.0
