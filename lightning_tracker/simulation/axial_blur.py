"""How far a lens with aberrations spreads light above and below the focus."""

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.ndimage import convolve1d
from scipy.special import j0

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.curves import log_uniform


def smear_along_z(rng: Generator, stack: Array, pitch: float) -> Array:
    """`stack`, whose slices are `pitch` apart, with its light spread along z."""
    reach = log_uniform(rng, 3, 12) / pitch
    distance = np.abs(np.arange(-np.ceil(4 * reach), np.ceil(4 * reach) + 1))
    kernel = np.exp(-((distance / reach) ** rng.uniform(1, 2)))
    return convolve1d(stack, kernel / kernel.sum(), axis=0, mode="mirror")


def spread_in_cones(rng: Generator, stack: Array, pitch: float) -> Array:
    """`stack`, whose slices are `pitch` apart, with its light spread over an hourglass that may lean.

    Aberrations make its two cones unlike: one is brighter, and either may be hollow.
    """
    focal_depth = pitch * log_uniform(rng, 0.8, 3)
    spread = rng.uniform(0.08, 0.45)  # the cone's radius over its height
    lean = rng.normal(0, 0.35 * spread, 2)
    hollowness = rng.random(2) * (rng.random(2) < 0.6)
    strength = rng.permutation([1, rng.uniform(0.3, 1)])
    falloff = rng.uniform(0.4, 1.2)

    margin = 24  # pixels
    padded = np.pad(stack, ((0, 0), (margin, margin), (margin, margin)), "symmetric")
    spectra = fft.rfft2(padded)
    y, x = np.meshgrid(fft.fftfreq(padded.shape[1]), fft.rfftfreq(padded.shape[2]), indexing="ij")
    blurred = spectra.copy()
    total_weight = np.ones(len(stack), np.float32)
    for step in range(1, min(len(stack), int(5 * focal_depth / pitch) + 1)):
        height = step * pitch
        phase = 2 * np.pi * np.hypot(y, x) * spread * height
        for side, sign in enumerate((1, -1)):
            disc = np.exp(-(phase**2).clip(max=200) / 7)
            ring = j0(phase) * np.exp(-(phase**2).clip(max=800) / 40)
            weight = strength[side] / (1 + (height / focal_depth) ** 2) ** falloff
            sideways = np.exp(2j * np.pi * sign * height * (lean[0] * y + lean[1] * x))
            kernel = weight * (disc + hollowness[side] * (ring - disc)) * sideways
            blurred[::sign][step:] += kernel.astype(np.complex64) * spectra[::sign][:-step]
            total_weight[::sign][step:] += weight
    cones = fft.irfft2(blurred, padded.shape[1:])[:, margin:-margin, margin:-margin]
    return np.asarray(cones / total_weight[:, None, None])


def blend_blurred(rng: Generator, stack: Array, blurred: Array) -> Array:
    """Mostly `blurred`, with some of the sharp `stack` and of its noise; perhaps saturated."""
    share = rng.uniform(0.6, 1)
    noise = np.median(np.abs(np.diff(stack, axis=-1))) * rng.standard_normal(stack.shape, dtype=np.float32)
    blend = (1 - share) * stack + share * (blurred + rng.uniform(0.15, 0.5) * noise)
    if rng.random() < 0.4:
        blend = blend.clip(max=np.quantile(blend, 1 - log_uniform(rng, 3e-4, 5e-3)))
    return np.asarray(blend, np.float32)
