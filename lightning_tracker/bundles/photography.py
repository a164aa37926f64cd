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

MINIATURE = 0.2  # the share of fields that show the miniature brain of `Animal`


class Photograph(NamedTuple):
    """An RGB `image` (y, x, 3), its `chart` (y, x), and their `pixel_size` in µm."""

    image: NDArray[np.uint8]
    chart: NDArray[np.uint8]
    pixel_size: float


def draw_field(seed: int | tuple[int, ...], side: int = 448) -> Photograph:
    """A field of `side` × 10 µm or a miniature brain, of another animal in another lab for each `seed`."""
    rng = np.random.default_rng(seed)
    if rng.random() >= MINIATURE:
        return photographed(rng, *draw_tissue(rng, side))
    image, chart = Animal(int(rng.integers(2**31, 2**32))).section(int(rng.integers(16)))
    if rng.random() < 0.5:
        return Photograph(image, chart, PIXEL_SIZE)
    return photographed(rng, image / np.quantile(image, 0.7, axis=(0, 1)).astype(np.float32), chart)


def photographed(rng: Generator, light: Array, chart: NDArray[np.uint8]) -> Photograph:
    """`light` (y, x, 3), which is about 1 in white matter, through a microscope, a camera and a file format."""
    light = light * _shading(rng, light.shape[:2])[..., None]
    if blur := sometimes(rng, 0.5, 0.3, 1.1):
        light = ndimage.gaussian_filter(light, blur, axes=(0, 1))
    # Finer pixels than the model's are averaged before it sees them, so these stand for all that are finer still.
    side = round(len(light) * PIXEL_SIZE / log_uniform(rng, 8, 14 if rng.random() < 0.75 else 28))
    pixel_size = PIXEL_SIZE * len(light) / side
    resampling = Pillow.Resampling(rng.choice([Pillow.Resampling.BICUBIC, Pillow.Resampling.HAMMING]))
    planes = (Pillow.fromarray(light[..., colour].astype(np.float32)) for colour in range(3))
    light = np.stack([np.asarray(plane.resize((side, side), resampling)) for plane in planes], -1).clip(min=0)
    chart = np.asarray(Pillow.fromarray(chart).resize((side, side), Pillow.Resampling.NEAREST))

    noise = rng.standard_normal((side, side, 3 if rng.random() < 0.6 else 1), np.float32)
    light = (light + log_uniform(rng, 0.01, 0.12) * np.sqrt(light + rng.uniform(0, 0.5)) * noise).clip(min=0)
    light = light ** log_uniform(rng, 0.65, 1.3)
    black = rng.uniform(-0.12, 0.2) * (rng.random() < 0.4)
    light = (light + black) / (1 + black)
    saturation = 0.0 if rng.random() < 0.07 else rng.uniform(0.5, 1.3)
    light = saturation * light + (1 - saturation) * light.mean(-1, keepdims=True)
    balance = np.exp(rng.normal(0, 0.3) * np.array([-1, 0, 1]) + rng.normal(0, 0.08, 3)) if saturation else 1
    image = (light * balance * log_uniform(rng, 22, 160)).round().clip(0, 255)
    if rng.random() < 0.55:
        image = compress(image, int(rng.integers(35, 96)))
    return Photograph(image.astype(np.uint8), chart, pixel_size)


def _shading(rng: Generator, shape: tuple[int, ...]) -> Array:
    """A factor (y, x): the dark corners and differing gains of a mosaic's tiles."""
    if rng.random() < 0.55:
        return np.ones(shape, np.float32)
    pitch, falloff = log_uniform(rng, 90, 400), rng.uniform(0, 0.6)
    (rows, y), (columns, x) = (np.divmod(np.arange(size) / pitch + rng.random(), 1) for size in shape)
    gains = rng.lognormal(0, rng.uniform(0, 0.07), (int(rows[-1]) + 1, int(columns[-1]) + 1))
    corners = 1 - falloff * ((y[:, None] - 0.5) ** 2 + (x - 0.5) ** 2)
    return (gains[rows.astype(int)][:, columns.astype(int)] * corners).astype(np.float32)
