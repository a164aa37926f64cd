"""What the detector and the file format do to an image."""

import io

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy.ndimage import gaussian_filter, maximum_filter, shift

from lightning_tracker.geometry import Array, Mask


def add_noise(rng: Generator, image: Array, deviation: float, shot: float = 0.0, grain: float = 0.0) -> Array:
    """`image` with noise, whose standard deviation is `deviation` where `image` is 0.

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
    if grain:
        noise = gaussian_filter(noise, grain, axes=(-2, -1))
    return image + noise


def add_flare(rng: Generator, stack: Array, z_spacing: float) -> Array:
    """`stack` with the slanted tails that aberrations draw above or below everything bright.

    Slices are `z_spacing` pixels apart. The tails of boutons look much like short branches.
    """
    result = stack.copy()
    slant = rng.normal(0, 0.35, 2) * z_spacing
    for direction in rng.permutation([1, -1])[: rng.integers(1, 3)]:
        persistence = np.exp(-z_spacing / rng.uniform(4, 14))
        spread = np.sqrt(z_spacing) * rng.uniform(0.1, 0.5)
        strength = rng.uniform(0.15, 0.7)
        tail = np.zeros_like(stack[0])
        for plane, target in zip(stack[::direction], result[::direction], strict=True):
            target += strength * tail
            tail = persistence * tail + (1 - persistence) * plane
            tail = gaussian_filter(shift(tail, direction * slant, order=1), spread)
    return result


def mask_background(rng: Generator, image: Array, signal: Mask, black: float) -> Array:
    """`image` with all that is far from the `signal` set to `black`, in blocks, as after segmenting one cell."""
    block = int(rng.integers(1, 7))
    side = int(rng.integers(5, 50))
    is_near = maximum_filter(signal, (3, side, side)[-image.ndim :])
    is_near = is_near[..., ::block, ::block].repeat(block, -2).repeat(block, -1)
    height, width = image.shape[-2:]
    return np.where(is_near[..., :height, :width], image, black)


def compress(image: Array, quality: int) -> Array:
    """Store a grey or RGB image with values from 0 to 255 as a JPEG and read it back."""
    buffer = io.BytesIO()
    Image.fromarray(image.round().clip(0, 255).astype(np.uint8)).save(buffer, "JPEG", quality=quality)
    return np.asarray(Image.open(buffer), dtype=np.float32)
