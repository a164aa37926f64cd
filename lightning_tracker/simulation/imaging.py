"""What the detector and the file format do to an image."""

import io

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy.ndimage import gaussian_filter

from lightning_tracker.geometry import Array


def add_noise(rng: Generator, image: Array, deviation: float, shot: float = 0.0, grain: float = 0.0) -> Array:
    """Add noise of `deviation` where `image` is 0.

    Args:
        rng: the source of randomness.
        image: the noiseless image.
        deviation: the noise on the background, in the image's units.
        shot: the share of its variance that is Poisson noise of background light; the rest is Gaussian.
        grain: the σ in pixels over which neighbouring pixels' noise is shared.
    """
    noise = rng.standard_normal(image.shape, dtype=np.float32) * float(deviation * np.sqrt(1 - shot))
    if shot:
        background = max(0.3, 2 * deviation)
        photon = shot * deviation**2 / background
        light = image.clip(min=-background) + background
        noise += (rng.poisson(light / photon) * photon - light).astype(np.float32)
    return image + (gaussian_filter(noise, grain, axes=(-2, -1)) if grain else noise)


def compress(image: Array, quality: int) -> Array:
    """Store a 2D image with values from 0 to 255 as a JPEG and read it back."""
    buffer = io.BytesIO()
    Image.fromarray(image.round().clip(0, 255).astype(np.uint8)).save(buffer, "JPEG", quality=quality)
    return np.asarray(Image.open(buffer), dtype=np.float32)
