"""Things in a micrograph that are not fibres. Each function returns an image, sized for fibres of `radius` pixels."""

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
    max_log_size = rng.uniform(0.2, 1.1)
    sizes = np.maximum(radius * np.exp(rng.uniform(-0.4, max_log_size, count)), 0.6)
    return canvas.blobs(centres, sizes, log_uniform(rng, 0.2, 1.5) * rng.lognormal(0, 0.7, count))


def cells(rng: Generator, canvas: Canvas, radius: float, centres: Array) -> Array:
    """Round to spindle-shaped cell bodies at `centres` (n, dims), mottled, most with a dark nucleus."""
    typical_radius = min(max(radius, 1.3) * log_uniform(rng, 3, 8), 20)
    typical_brightness = log_uniform(rng, 0.2, 2)
    spindles, nuclei = [], []
    for centre in centres:
        cell_radius = typical_radius * log_uniform(rng, 0.75, 1.6)
        elongation = rng.uniform(5, 18) if rng.random() < 0.65 else rng.uniform(1, 5)
        length = cell_radius * elongation
        heading = random_direction(rng, canvas.dims)
        points = random_curve(rng, centre - heading * length / 2, heading, length, step=2 * cell_radius, bend=0.1)
        widest_node = int(len(points) * rng.uniform(0.3, 0.7))
        from_widest = np.interp(np.arange(len(points)), [0, widest_node + 0.1, len(points)], [-1, 0, 1])
        taper = np.cos(from_widest * np.pi / 2)
        tip_share = rng.uniform(0.12, 0.45) if length > 5 * cell_radius else rng.uniform(0.5, 0.9)
        radii = cell_radius * (tip_share + (1 - tip_share) * taper ** rng.uniform(0.8, 2.5))
        brightness = typical_brightness * rng.lognormal(0, 0.5) * (radii / cell_radius) ** rng.uniform(0.3, 1)
        spindles.append(Fibre(points, radii, brightness))

        half_length = int(min(length / 8, cell_radius * rng.uniform(0.2, 0.9)))
        nucleus_points = points[max(0, widest_node - half_length) : widest_node + half_length + 1]
        offset = 0.1 * cell_radius * rng.standard_normal(canvas.dims)
        nucleus_radius = cell_radius * rng.uniform(0.45, 0.72)
        darkness = rng.uniform(-0.1, 0.65)
        nuclei.append(Fibre(nucleus_points + offset, np.array(nucleus_radius), np.array(darkness)))
    image = canvas.tubes(spindles, rng.uniform(3, 7)) * (1 - canvas.tubes(nuclei, 6))
    return image * np.exp(rng.uniform(0.02, 0.2) * canvas.field(rng, typical_radius * rng.uniform(0.2, 0.5)))


def neuropil(rng: Generator, canvas: Canvas, radius: float, count: int) -> Array:
    """A mesh of faint, out-of-focus fibres, too dim to be worth tracing."""
    fibres = []
    for _ in range(count):
        heading = random_direction(rng, canvas.dims)
        length = radius * rng.uniform(15, 70)
        start = canvas.random_point(rng) - heading * length / 2
        points = random_curve(rng, start, heading, length, step=5 * radius, bend=0.2)
        brightness = rng.uniform(0.3, 1) * np.exp(0.4 * smooth_noise(rng, len(points), 4 * radius))
        fibres.append(Fibre(points, np.array(radius * rng.uniform(1, 1.8)), brightness))
    return canvas.tubes(fibres) * rng.uniform(0.04, 0.16)


def denticles(rng: Generator, canvas: Canvas, radius: float) -> Array:
    """Rows of short thorns that all point one way, as on a larva's cuticle."""
    along = random_direction(rng, canvas.dims)
    spacing = radius * rng.uniform(7, 16)
    across = veer(rng, along, np.pi / 2)
    origin = canvas.random_point(rng)
    thorn_direction = veer(rng, across, rng.uniform(0, 0.8))
    span = canvas.extent.max()
    thorns = []
    for row in range(rng.integers(1, 6)):
        for distance in np.arange(-1, 1, spacing / span) * span:
            jitter = rng.normal(0, 0.17 * spacing, canvas.dims)
            base = origin + distance * along + row * 1.7 * spacing * across + jitter
            points = np.linspace(base, base + thorn_direction * spacing * rng.uniform(0.3, 0.9), 7)
            radii = np.linspace(max(0.7, spacing * rng.uniform(0.1, 0.27)), 0.6, 7)
            thorns.append(Fibre(points, radii, rng.lognormal(0, 0.4) * np.linspace(0.7, 1.2, 7)))
    return canvas.tubes(thorns, 3)


def wisps(rng: Generator, canvas: Canvas, radius: float) -> Array:
    """Patches of a frothy, streaked texture, such as leaked dye and glia make. Its ridges lead nowhere."""
    size = radius * log_uniform(rng, 1, 5)
    froth = sum(np.exp(-np.abs(canvas.field(rng, size * scale)) * 2) * scale**0.5 for scale in (0.6, 1.2, 2.5))
    patches = expit(2.5 * canvas.field(rng, size * rng.uniform(4, 15)) - rng.uniform(0, 3))
    return froth**2 / 6 * patches


def mosaic(rng: Generator, canvas: Canvas, radius: float) -> Array:
    """The soft outlines and uneven interiors of a sheet of other cells."""
    size = radius * rng.uniform(15, 50)
    count = 3 + int((canvas.extent.max() / size) ** 2)
    centres = rng.random((count, canvas.dims)) * canvas.extent
    warp = 0.08 * size * np.stack([canvas.field(rng, size / 3) for _ in range(canvas.dims)], -1)
    distance, nearest = KDTree(centres).query(canvas.positions() + warp, 2)
    walls = np.exp(-(distance[..., 1] - distance[..., 0]) / (radius * rng.uniform(3, 8)))
    wall_contrast = rng.uniform(-1, 1)
    interiors = rng.random(count)[nearest[..., 0]] * rng.random()
    return wall_contrast * walls + interiors


def lesions(rng: Generator, canvas: Canvas) -> Array:
    """Ragged spots of any size, in clusters, from 0 to 1."""
    size = log_uniform(rng, 1.2, 14)
    level = canvas.field(rng, size) + 0.4 * canvas.field(rng, size / 2.5) + canvas.field(rng, rng.uniform(15, 50))
    return expit((level - rng.uniform(1.2, 2.8)) * log_uniform(rng, 1.5, 8))


def haze(rng: Generator, canvas: Canvas, radius: float) -> Array:
    """Smooth, uneven background light."""
    scale = log_uniform(rng, 3, 30)
    return np.logaddexp(0, 2 * canvas.field(rng, radius * scale)) * log_uniform(rng, 0.01, 0.06) * scale**0.7


def region(rng: Generator, canvas: Canvas, softness: float) -> Array:
    """1 on most of the canvas and 0 beyond a curved edge, such as that of a tissue or a field of view."""
    size = float(canvas.extent.max())
    radius = size * log_uniform(rng, 0.5, 4)
    centre = canvas.extent / 2 + random_direction(rng, canvas.dims) * (radius - size * rng.uniform(0.15, 0.45))
    offsets = [np.arange(canvas.shape[axis]) * canvas.spacing[axis] - centre[axis] for axis in range(canvas.dims)]
    distance = np.sqrt(sum(offset**2 for offset in np.ix_(*offsets)))
    return expit((radius - distance) / softness).astype(np.float32)
