"""Simulated fields as one lab or another would photograph and store them."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image as Pillow
from scipy import ndimage

from lightning_tracker.bundles.simulation import PIXEL_SIZE, Animal
from lightning_tracker.bundles.tissue import draw_tissue
from lightning_tracker.geometry import Array
from lightning_tracker.simulation import log_uniform
from lightning_tracker.simulation.curves import sometimes
from lightning_tracker.simulation.imaging import compress

MINIATURE_SHARE = 0.2  # of the fields: those that show the miniature brain of `Animal`


class Photograph(NamedTuple):
    """An RGB `image` (y, x, 3), its `chart` (y, x), and their `pixel_size` in µm."""

    image: NDArray[np.uint8]
    chart: NDArray[np.uint8]
    pixel_size: float


def draw_field(seed: int | tuple[int, ...], side: int = 448) -> Photograph:
    """A field of `side` × 10 µm or a miniature brain, of another animal in another lab for each `seed`."""
    rng = np.random.default_rng(seed)
    if rng.random() >= MINIATURE_SHARE:
        return photograph(rng, *draw_tissue(rng, side))
    animal = Animal(int(rng.integers(2**31, 2**32)))
    image, chart = animal.section(int(rng.integers(animal.count)))
    if rng.random() < 0.5:
        return Photograph(image, chart, PIXEL_SIZE)
    white = np.quantile(image, 0.7, axis=(0, 1)).astype(np.float32)
    return photograph(rng, image / white, chart)


def photograph(rng: Generator, light: Array, chart: NDArray[np.uint8]) -> Photograph:
    """`light` (y, x, 3), which is about 1 in white matter, through a microscope, a camera and a file format."""
    light = light * _draw_shading(rng, light.shape[:2])[..., None]
    if blur := sometimes(rng, 0.5, 0.3, 1.1):
        light = ndimage.gaussian_filter(light, blur, axes=(0, 1))
    # Finer pixels than the model's are averaged before it sees them, so these stand for all that are finer still.
    max_pixel_size = 14 if rng.random() < 0.75 else 28
    side = round(len(light) * PIXEL_SIZE / log_uniform(rng, 8, max_pixel_size))
    pixel_size = PIXEL_SIZE * len(light) / side
    resampling = Pillow.Resampling(rng.choice([Pillow.Resampling.BICUBIC, Pillow.Resampling.HAMMING]))
    planes = (Pillow.fromarray(light[..., colour].astype(np.float32)) for colour in range(3))
    light = np.stack([np.asarray(plane.resize((side, side), resampling)) for plane in planes], -1).clip(min=0)
    chart = np.asarray(Pillow.fromarray(chart).resize((side, side), Pillow.Resampling.NEAREST))
    return Photograph(_record(rng, light), chart, pixel_size)


def _record(rng: Generator, light: Array) -> NDArray[np.uint8]:
    """The image (y, x, 3) that a random camera stores of `light`: with its noise, tone curve, colour and JPEG."""
    noise_channels = 3 if rng.random() < 0.6 else 1
    noise = rng.standard_normal((*light.shape[:2], noise_channels), np.float32)
    deviation = log_uniform(rng, 0.01, 0.12) * np.sqrt(light + rng.uniform(0, 0.5))
    light = (light + deviation * noise).clip(min=0)
    light = light ** log_uniform(rng, 0.65, 1.3)
    black_level = rng.uniform(-0.12, 0.2)
    if rng.random() < 0.4:
        light = (light + black_level) / (1 + black_level)
    saturation = 0.0 if rng.random() < 0.07 else rng.uniform(0.5, 1.3)
    light = saturation * light + (1 - saturation) * light.mean(-1, keepdims=True)
    if saturation:
        white_balance = np.exp(rng.normal(0, 0.3) * np.array([-1, 0, 1]) + rng.normal(0, 0.08, 3))
        light = light * white_balance
    image = (light * log_uniform(rng, 22, 160)).round().clip(0, 255)
    if rng.random() < 0.55:
        image = compress(image, int(rng.integers(35, 96)))
    return image.astype(np.uint8)


def _draw_shading(rng: Generator, shape: tuple[int, ...]) -> Array:
    """A factor (y, x): the dark corners and differing gains of a mosaic's tiles."""
    if rng.random() < 0.55:
        return np.ones(shape, np.float32)
    tile_side = log_uniform(rng, 90, 400)
    falloff = rng.uniform(0, 0.6)
    # For each pixel: the row and column of its tile, and its place y, x within that, from 0 to 1.
    rows, y = np.divmod(np.arange(shape[0]) / tile_side + rng.random(), 1)
    columns, x = np.divmod(np.arange(shape[1]) / tile_side + rng.random(), 1)
    gains = rng.lognormal(0, rng.uniform(0, 0.07), (int(rows[-1]) + 1, int(columns[-1]) + 1))
    vignette = 1 - falloff * ((y[:, None] - 0.5) ** 2 + (x - 0.5) ** 2)
    return (gains[rows.astype(int)][:, columns.astype(int)] * vignette).astype(np.float32)
