"""Things in a micrograph that are not fibres. Sizes are given for fibres of `radius` pixels."""

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.special import expit

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, random_curve, random_direction, smooth_noise, veer
from lightning_tracker.simulation.scene import Fibre


def specks(rng: Generator, canvas: Canvas, radius: float, count: int) -> Array:
    """Round spots, from as thin as a fibre to three times that."""
    centres = rng.random((count, canvas.dims)) * canvas.extent
    sizes = np.maximum(radius * np.exp(rng.uniform(-0.4, rng.uniform(0.2, 1.1), count)), 0.6)
    return canvas.blobs(centres, sizes, log_uniform(rng, 0.2, 1.5) * rng.lognormal(0, 0.7, count))


def cells(rng: Generator, canvas: Canvas, radius: float, centres: Array) -> Array:
    """Round to spindle-shaped cell bodies at `centres` (n, dims), mottled, most with a dark nucleus."""
    bodies, nuclei = [], []
    size, light = min(max(radius, 1.3) * log_uniform(rng, 3, 8), 20), log_uniform(rng, 0.2, 2)
    for centre in centres:
        width = size * log_uniform(rng, 0.75, 1.6)
        length = width * (rng.uniform(5, 18) if rng.random() < 0.65 else rng.uniform(1, 5))
        heading = random_direction(rng, canvas.dims)
        points = random_curve(rng, centre - heading * length / 2, heading, length, step=2 * width, bend=0.1)
        middle = int(len(points) * rng.uniform(0.3, 0.7))
        taper = np.cos(np.interp(np.arange(len(points)), [0, middle + 0.1, len(points)], [-1, 0, 1]) * np.pi / 2)
        tip = rng.uniform(0.12, 0.45) if length > 5 * width else rng.uniform(0.5, 0.9)
        girth = width * (tip + (1 - tip) * taper ** rng.uniform(0.8, 2.5))
        bodies.append(Fibre(points, girth, light * rng.lognormal(0, 0.5) * (girth / width) ** rng.uniform(0.3, 1)))
        half = int(min(length / 8, width * rng.uniform(0.2, 0.9)))
        core = points[max(0, middle - half) : middle + half + 1] + 0.1 * width * rng.standard_normal(canvas.dims)
        nuclei.append(Fibre(core, np.array(width * rng.uniform(0.45, 0.72)), np.array(rng.uniform(-0.1, 0.65))))
    image = canvas.tubes(bodies, rng.uniform(3, 7)) * (1 - canvas.tubes(nuclei, 6))
    return image * np.exp(rng.uniform(0.02, 0.2) * canvas.field(rng, size * rng.uniform(0.2, 0.5)))


def neuropil(rng: Generator, canvas: Canvas, radius: float, count: int) -> Array:
    """A mesh of faint, out-of-focus fibres, too dim to be worth tracing."""
    fibres = []
    for _ in range(count):
        heading, length = random_direction(rng, canvas.dims), radius * rng.uniform(15, 70)
        start = canvas.random_point(rng) - heading * length / 2
        points = random_curve(rng, start, heading, length, step=5 * radius, bend=0.2)
        brightness = rng.uniform(0.3, 1) * np.exp(0.4 * smooth_noise(rng, len(points), 4 * radius))
        fibres.append(Fibre(points, np.array(radius * rng.uniform(1, 1.8)), brightness))
    return canvas.tubes(fibres) * rng.uniform(0.04, 0.16)


def denticles(rng: Generator, canvas: Canvas, radius: float) -> Array:
    """Rows of short thorns that all point one way, as on a larva's cuticle."""
    along, pitch = random_direction(rng, canvas.dims), radius * rng.uniform(7, 16)
    across, origin, thorns = veer(rng, along, np.pi / 2), canvas.random_point(rng), []
    point = veer(rng, across, rng.uniform(0, 0.8))
    for row in range(rng.integers(1, 6)):
        for place in np.arange(-1, 1, pitch / canvas.extent.max()) * canvas.extent.max():
            base = origin + place * along + row * 1.7 * pitch * across + rng.normal(0, 0.17 * pitch, canvas.dims)
            points = np.linspace(base, base + point * pitch * rng.uniform(0.3, 0.9), 7)
            width = np.linspace(max(0.7, pitch * rng.uniform(0.1, 0.27)), 0.6, 7)
            thorns.append(Fibre(points, width, rng.lognormal(0, 0.4) * np.linspace(0.7, 1.2, 7)))
    return canvas.tubes(thorns, 3)


def wisps(rng: Generator, canvas: Canvas, radius: float) -> Array:
    """Patches of a frothy, streaked texture, such as leaked dye and glia make. Its ridges lead nowhere."""
    size = radius * log_uniform(rng, 1, 5)
    froth = sum(np.exp(-np.abs(canvas.field(rng, size * step)) * 2) * step**0.5 for step in (0.6, 1.2, 2.5))
    return froth**2 / 6 * expit(2.5 * canvas.field(rng, size * rng.uniform(4, 15)) - rng.uniform(0, 3))


def mosaic(rng: Generator, canvas: Canvas, radius: float) -> Array:
    """The soft outlines and uneven interiors of a sheet of other cells."""
    size = radius * rng.uniform(15, 50)
    centres = rng.random((3 + int((canvas.extent.max() / size) ** 2), canvas.dims)) * canvas.extent
    warp = 0.08 * size * np.stack([canvas.field(rng, size / 3) for _ in range(canvas.dims)], -1)
    distance, nearest = KDTree(centres).query(canvas.positions() + warp, 2)
    walls = np.exp(-(distance[..., 1] - distance[..., 0]) / (radius * rng.uniform(3, 8)))
    return rng.uniform(-1, 1) * walls + rng.random(len(centres))[nearest[..., 0]] * rng.random()


def lesions(rng: Generator, canvas: Canvas) -> Array:
    """Ragged spots of any size, in clusters, from 0 to 1."""
    size = log_uniform(rng, 1.2, 14)
    level = canvas.field(rng, size) + 0.4 * canvas.field(rng, size / 2.5) + canvas.field(rng, rng.uniform(15, 50))
    return expit((level - rng.uniform(1.2, 2.8)) * log_uniform(rng, 1.5, 8))


def haze(rng: Generator, canvas: Canvas, radius: float) -> Array:
    """Smooth, uneven background light."""
    breadth = log_uniform(rng, 3, 30)
    return np.logaddexp(0, 2 * canvas.field(rng, radius * breadth)) * log_uniform(rng, 0.01, 0.06) * breadth**0.7


def region(rng: Generator, canvas: Canvas, softness: float) -> Array:
    """1 on most of the canvas and 0 beyond a curved edge, such as that of a tissue or a field of view."""
    size = float(canvas.extent.max())
    breadth = size * log_uniform(rng, 0.5, 4)
    centre = canvas.extent / 2 + random_direction(rng, canvas.dims) * (breadth - size * rng.uniform(0.15, 0.45))
    axes = np.ix_(*(np.arange(n) * s - c for n, s, c in zip(canvas.shape, canvas.spacing, centre, strict=True)))
    return expit((breadth - np.sqrt(sum(axis**2 for axis in axes))) / softness).astype(np.float32)
