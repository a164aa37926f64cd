"""Images that hold no fibre, although they are full of ridges."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, rotate
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, sometimes
from lightning_tracker.simulation.marks import draw_text_page


def random_texture(rng: Generator, size: int, organic: bool = True) -> Array:
    """A square image of sectioned tissue, a camera's pattern, a lattice, print or noise; bright or dark.

    Tissue and noise are `organic`. They can look just like a bed of capillaries.
    """
    canvas = Canvas((size, size), (1.0, 1.0))
    painters = (_paint_tissue, _paint_camera_pattern, _paint_lattice, _paint_print, _paint_noise)
    shares = np.array([0.36 * organic, 0.18, 0.16, 0.16, 0.14 * organic])
    image = painters[rng.choice(len(painters), p=shares / shares.sum())](rng, canvas)
    image = image / (image.std() or 1)
    image += sometimes(rng, 0.6, 0.1, 1) * canvas.field(rng, log_uniform(rng, 20, 150))
    image += log_uniform(rng, 0.05, 0.7) * gaussian_filter(rng.standard_normal(canvas.shape), rng.uniform(0, 0.7))
    return np.asarray(rng.choice([-1, 1]) * image, np.float32)


def _paint_tissue(rng: Generator, canvas: Canvas) -> Array:
    """The membranes of packed cells, with vesicles, organelles and grain, as an electron microscope shows them."""
    diameter = log_uniform(rng, 20, 90)
    count = 4 + int(canvas.extent.prod() / diameter**2)
    centres = rng.random((count, 2)) * canvas.extent
    warp = diameter * rng.uniform(0.05, 0.3) * np.stack([canvas.field(rng, 0.7 * diameter) for _ in range(2)], -1)
    distance, nearest = KDTree(centres).query(canvas.positions() + warp, 2)
    thickness = log_uniform(rng, 2, 7) * np.exp(0.3 * canvas.field(rng, diameter / 2))
    membranes = np.exp(-0.5 * ((distance[..., 1] - distance[..., 0]) / thickness) ** 2)
    membranes *= 1 + rng.uniform(0, 0.3) * canvas.field(rng, diameter / 4)

    vesicle_count = int(count * log_uniform(rng, 1, 20))
    places = rng.random((vesicle_count, 2)) * canvas.extent
    sizes = rng.uniform(1.5, 4.5) * rng.uniform(0.8, 1.2, vesicle_count)
    stain = rng.uniform(0.2, 0.9, vesicle_count)
    vesicles = canvas.blobs(places, sizes, stain, 4) - rng.uniform(0, 0.8) * canvas.blobs(places, sizes / 2, stain, 3)
    organelles = (canvas.field(rng, diameter / 3) - rng.uniform(1, 2.2)).clip(0, 0.25) * rng.uniform(1, 4)
    cytoplasm = rng.uniform(0, 0.35) * rng.random(count)[nearest[..., 0]]
    grain = log_uniform(rng, 0.05, 0.25) * canvas.field(rng, rng.uniform(0.7, 3))
    return np.asarray(np.maximum.reduce([membranes, vesicles, organelles]) + cytoplasm + grain)


def _paint_camera_pattern(rng: Generator, canvas: Canvas) -> Array:
    """A blank frame whose columns, or rows, each have their own offset."""
    offsets = gaussian_filter(rng.standard_t(rng.uniform(3, 30), canvas.shape[1]), sometimes(rng, 0.5, 0.4, 2))
    image = offsets / offsets.std() + log_uniform(rng, 0.2, 3) * rng.standard_normal(canvas.shape)
    return image if rng.random() < 0.6 else image.T


def _paint_lattice(rng: Generator, canvas: Canvas) -> Array:
    """Straight lines: a grid, a ruling, or rows that are staggered."""
    y, x = np.moveaxis(canvas.positions(), -1, 0)
    y = y * (1 + sometimes(rng, 0.5, 0.05, 0.4) * x / canvas.extent[1])
    height = log_uniform(rng, 14, 70)
    width = height * log_uniform(rng, 1, 8)
    x = x + width * rng.choice([0, 0.5]) * (y // height)
    to_line = np.minimum(*(np.abs((along + step / 2) % step - step / 2) for along, step in ((y, height), (x, width))))
    lines = np.exp(-0.5 * (to_line / log_uniform(rng, 0.8, 3.5)) ** rng.uniform(2, 4))
    lines = lines + log_uniform(rng, 0.02, 0.2) * canvas.field(rng, log_uniform(rng, 0.7, 4))
    return _turn(rng, lines)


def _paint_print(rng: Generator, canvas: Canvas) -> Array:
    page = gaussian_filter(draw_text_page(rng, canvas.shape), sometimes(rng, 0.7, 0.4, 1.5))
    return _turn(rng, page + log_uniform(rng, 0.01, 0.15) * canvas.field(rng, log_uniform(rng, 0.7, 4)))


def _paint_noise(rng: Generator, canvas: Canvas) -> Array:
    """Smooth noise at two scales, sometimes drawn out into streaks."""
    fields = canvas.field(rng, log_uniform(rng, 0.8, 4)) + rng.random() * canvas.field(rng, log_uniform(rng, 3, 15))
    return _turn(rng, gaussian_filter(fields, (0, sometimes(rng, 0.4, 2, 12))))


def _turn(rng: Generator, image: Array) -> Array:
    angle = 90 * rng.integers(4) + sometimes(rng, 0.6, 1, 45)
    return np.asarray(rotate(image, angle, reshape=False, order=1, mode="reflect"))
