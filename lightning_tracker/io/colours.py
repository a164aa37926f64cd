"""What the samples of a pixel are: a colour with or without opacity, several stains, or a classifier's classes."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.formats.images.source import LUMINANCE

COLOURS = ("red", "green", "blue", "alpha")
# Set by hand, on drawn merges and the colour images of docs/results.md.
BLOCK = 4  # the side of the squares that noise is averaged over
FAINT = 0.15  # a colour that varies by less than this share of the liveliest one's deviation holds no stain
ALIKE = 0.6  # two colours that correlate less show different things
SPARSE = 1.0  # if they glow on a dark ground, with a mean skewness above this; transmitted light has none


def without_colour(samples: NDArray, whole: bool) -> NDArray:
    """Grey values from (..., samples): grey or RGB, each with or without alpha."""
    count = samples.shape[-1]
    is_grey = count < 3 or (whole and (samples[..., 1:3] == samples[..., :1]).all())
    grey = samples[..., 0] if is_grey else samples[..., :3] @ LUMINANCE
    if count % 2 or not whole or (samples[..., -1] == samples[..., -1].flat[0]).all():
        return grey
    # What is transparent becomes the opposite of what is drawn.
    opacity = samples[..., -1] / np.float32(samples[..., -1].max())
    white = _full_scale(samples)
    paper = white if opacity.mean() < 0.5 and np.average(grey, weights=opacity) < white / 4 else 0.0
    return grey * opacity + paper * (1 - opacity)


def are_classes(samples: NDArray) -> bool:
    """Whether `samples` (..., 2 to 4) are probabilities: they vary, and add up to one in every pixel."""
    white, rows = _full_scale(samples), samples.reshape(-1, samples.shape[-1])
    rows = rows[:: len(rows) // 100_000 | 1]
    slack = rows.shape[1] if samples.dtype.kind in "ui" else 0.01
    return bool((np.abs(rows.sum(1, dtype=float) - white) <= slack).all() and (rows != rows[0]).any())


def is_merge(samples: NDArray) -> bool:
    """Whether the red, green and blue of `samples` ((z,) y, x, 3 or 4) glow in different places."""
    height, width = (size // BLOCK for size in samples.shape[-3:-1])
    if samples.shape[-1] < 3 or height * width < 16:
        return False
    rows = samples[..., : height * BLOCK, : width * BLOCK, :3].reshape(-1, BLOCK, width * BLOCK * 3)
    rows = rows[:: rows.size // 4_000_000 + 1].sum(1, dtype=np.float32)
    values = np.nan_to_num(rows.reshape(-1, BLOCK, 3).sum(1), posinf=0, neginf=0).astype(float)
    deviation = values.std(0)
    values = ((values - values.mean(0)) / deviation.clip(1e-30))[:, deviation > FAINT * deviation.max()]
    skew = (values * values * values).mean(0)
    return bool(((values.T @ values < ALIKE * len(values)) & (skew + skew[:, None] > 2 * SPARSE)).any())


def _full_scale(samples: NDArray) -> float:
    return float(np.iinfo(samples.dtype).max) if samples.dtype.kind in "ui" else 1.0
