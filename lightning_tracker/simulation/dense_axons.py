"""Axons in cleared brain, under a light sheet: as thin as the optics allow, crowded, and of any brightness."""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d, shift

from lightning_tracker.errors import check_ranges
from lightning_tracker.geometry import Array, is_in_box, normalise, tangents
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import keep_or_zero, log_uniform, random_curve, smooth_noise, sometimes, veer
from lightning_tracker.simulation.imaging import add_noise
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure

MAX_BRIGHTNESS_RANGE = 40.0  # the brightest axon of a scene outshines the faintest by up to this factor
WIDTH_CLASSES = np.array([1.0, 1.4, 2.0, 2.8])  # an axon is painted with a blend of these multiples of the optical blur
MAX_AXONS = 400


class DenseAxons(Structure):
    """Axons of unseen cells that cross, branch and run in fascicles, on the tissue's own fluorescence.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a scene's thinnest axons, which is that of its optical blur, in pixels.
        cover: the least and greatest share of a slice that lies within half a radius of an axon in focus.
        depth: 0 for flat scenes; for stacks, their depth in pixel widths.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
    """

    is_rooted = False

    def __init__(
        self,
        size: int = 72,
        radius: tuple[float, float] = (0.65, 1.5),
        cover: tuple[float, float] = (0.008, 0.22),
        depth: int = 0,
        anisotropy: tuple[float, float] = (0.85, 3.0),
    ) -> None:
        super().__init__(size, depth, anisotropy)
        check_ranges(radius=radius, cover=cover)
        self.radius, self.cover = radius, cover

    def canvas(self, rng: Generator) -> Canvas:
        """In a stack, the blur along z is the thickness of the light sheet."""
        canvas = super().canvas(rng)
        if not self.depth:
            return canvas
        return replace(canvas, depth_blur=max(0.55 * canvas.spacing[0], log_uniform(rng, 1.1, 4)))

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """Axons until they fill their share of the scene. The faintest have a brightness of about 1."""
        min_radius, max_radius = self.radius
        radius = min_radius * (max_radius / min_radius) ** (rng.random() ** 1.5)
        min_cover, max_cover = self.cover
        cover = min_cover * (max_cover / min_cover) ** (difficulty * rng.random() ** 0.7)
        layers = canvas.extent[0] / (2.5 * max(canvas.depth_blur, 2)) if canvas.dims == 3 else 1
        room = cover / radius * canvas.extent[-2:].prod() * layers
        brightness_range = 2 * (MAX_BRIGHTNESS_RANGE / 2) ** (difficulty * rng.random() ** 0.7)
        faint_bias = rng.uniform(1, 2.5)
        tract = normalise(rng.standard_normal(canvas.dims))
        alignment = sometimes(rng, 0.5, 0.5, 4)
        flattening = np.array([rng.uniform(0.4, 1.3), 1, 1])[-canvas.dims :]
        bend = log_uniform(rng, 0.06, 0.4)
        wiggle = sometimes(rng, 0.7, 0.08, 0.4)
        branch_chance = rng.uniform(0, 0.45)
        fascicle_chance = sometimes(rng, 0.5, 0.1, 0.5)
        unevenness = log_uniform(rng, 0.08, 0.6)
        beading = sometimes(rng, 0.5, 0.1, 0.6)
        thickening = sometimes(rng, 0.7, 0.08, 0.6)

        fibres: list[Fibre] = []
        while room > 0 and len(fibres) < MAX_AXONS:
            rank = rng.random() ** faint_bias if fibres else 0.6
            brightness = brightness_range**rank
            length = self.size * rng.uniform(0.4, 2.2)
            heading = normalise(rng.standard_normal(canvas.dims) * flattening + alignment * tract)
            start = canvas.random_point(rng, 0 if fibres else 0.3) - heading * length / 2
            parent = points = None
            if fibres:
                index = int(rng.integers(len(fibres)))
                other = fibres[index]
                node = int(rng.uniform(0.1, 0.9) * len(other.points))
                if rng.random() < branch_chance:
                    parent = index
                    start = other.points[node]
                    heading = veer(rng, tangents(other.points, 3)[node], rng.uniform(0.5, 1.9))
                    length = log_uniform(rng, 10 * radius, 1.2 * self.size)
                    brightness = max(1.0, float(np.median(other.brightness)) * log_uniform(rng, 0.3, 1.1))
                elif rng.random() < fascicle_chance:
                    points = _run_beside(rng, other.points, radius)
            if points is None:
                step = 5 * radius * rng.uniform(0.8, 1.5)
                points = random_curve(rng, start, heading, length, step=step, bend=bend * rng.random(), wiggle=wiggle)
            count = len(points)
            flicker = unevenness * smooth_noise(rng, count, rng.uniform(4, 20))
            beads = beading * smooth_noise(rng, count, radius * rng.uniform(0.8, 2))
            width = 1 + thickening * rank * rng.exponential() + 0.3 * beads.clip(min=0)
            radii = radius * width.clip(max=WIDTH_CLASSES[-1])
            fibres.append(Fibre(points, radii, brightness * np.exp(flicker + beads), parent))
            room -= is_in_box(points, canvas.extent).sum()
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """The light of all axons adds up, so one that runs along z is brighter than one that lies flat."""
        radius = min(float(fibre.radius.min()) for fibre in fibres)
        image = _paint_axons(canvas, fibres, radius)
        if halo := sometimes(rng, 0.7, 0.08, 1):
            spread = rng.uniform(1.5, 4)
            image += halo * canvas.blurred(image, spread * radius, rng.uniform(0.7, 1.3) * spread * canvas.depth_blur)
        if canvas.dims == 3 and rng.random() < 0.4:
            image = _add_slanted_blur(rng, canvas, image)
        if count := int(sometimes(rng, 0.5 * difficulty, 1, 40)):
            image += log_uniform(rng, 1, 8) * clutter.specks(rng, canvas, radius, count)
        image += _paint_tissue(rng, canvas, radius, difficulty)

        # Whatever absorbs light on the way casts a stripe along the sheet.
        stripes = smooth_noise(rng, canvas.shape[-2], rng.uniform(0.7, 4)).astype(np.float32)[:, None]
        stripes = stripes * (1 + 0.5 * canvas.field(rng, rng.uniform(6, 30)))
        image *= np.exp(sometimes(rng, 0.3 * difficulty, 0.01, 0.08) * stripes)
        noise = radius / log_uniform(rng, 6 - 4.5 * difficulty, 20)
        shot = keep_or_zero(rng, rng.uniform(0.02, 0.4), chance=0.7)
        return add_noise(rng, image, noise, shot, grain=sometimes(rng, 0.25, 0.35, 0.6))


def _run_beside(rng: Generator, points: Array, radius: float) -> Array:
    """The points (n, dims) of an axon that keeps `points` company, a few radii away, and slowly drifts."""
    count, dims = points.shape
    offset = veer(rng, normalise(points[-1] - points[0]), np.pi / 2) * radius * rng.uniform(3, 7)
    drift = np.column_stack([smooth_noise(rng, count, 25) for _ in range(dims)])
    return np.asarray(points + offset + radius * rng.uniform(0.5, 2.5) * drift)


def _paint_axons(canvas: Canvas, fibres: list[Fibre], radius: float) -> Array:
    """The sum of `fibres`, the thinnest of which have this `radius`. One that lies flat has its own brightness."""
    points = np.vstack([fibre.points for fibre in fibres])
    brightness = np.concatenate([fibre.brightness for fibre in fibres])
    widths = np.concatenate([fibre.radius for fibre in fibres]) / radius
    image = canvas.blank()
    for width, is_own in zip(WIDTH_CLASSES, np.eye(len(WIDTH_CLASSES)), strict=True):
        share = np.interp(widths, WIDTH_CLASSES, is_own)
        if not share.any():
            continue
        sigma = width * radius
        z_sigma = float(np.hypot(canvas.depth_blur, radius * np.sqrt(width**2 - 1)))
        cross_section = np.sqrt(2 * np.pi) * sigma
        if canvas.dims == 3:
            cross_section *= np.sqrt(2 * np.pi) * z_sigma / canvas.spacing[0]
        # Sharing a point among the pixels around it has blurred it already, by a variance of 1/6.
        sigmas = np.sqrt((np.array([z_sigma, sigma, sigma])[-canvas.dims :] / canvas.spacing) ** 2 - 1 / 6)
        image += _blur_points(canvas, points, share * brightness * cross_section, sigmas)
    return image


def _blur_points(canvas: Canvas, points: Array, weights: Array, sigmas: Array) -> Array:
    """An image of `points` (n, dims) with these `weights` (n,), under a Gaussian of `sigmas` (dims,) voxels."""
    margin = np.ceil(3 * sigmas).astype(int)
    shape = canvas.shape + 2 * margin
    places = points / canvas.spacing + margin
    is_inside = ((places >= 0) & (places < shape - 1)).all(1)
    first, beyond = np.divmod(places[is_inside], 1)
    grid = np.zeros(shape, np.float32)
    for corner in product((0, 1), repeat=canvas.dims):
        shares = np.where(corner, beyond, 1 - beyond).prod(1)
        np.add.at(grid, tuple((first + corner).astype(int).T), shares * weights[is_inside])
    for axis, (sigma, width) in enumerate(zip(sigmas, margin, strict=True)):
        grid = gaussian_filter1d(grid, sigma, axis, truncate=3).take(range(width, shape[axis] - width), axis)
    return grid


def _add_slanted_blur(rng: Generator, canvas: Canvas, stack: Array) -> Array:
    """`stack` with a fainter copy above and below, to opposite sides, as a tilted or aberrated sheet leaves."""
    offset = canvas.depth_blur * rng.uniform(0.8, 1.6) * np.array([1 / canvas.spacing[0], *rng.normal(0, 0.25, 2)])
    above, below = (shift(stack, side * offset, order=1, mode="nearest") for side in (1, -1))
    strength = rng.uniform(0.15, 0.5)
    return (stack + strength * (above + below)) / (1 + strength)


def _paint_tissue(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
    """The tissue's own fluorescence, in units of the faintest axon: uneven, with nuclei, borders and empty vessels."""
    level = log_uniform(rng, 0.3, 1 + 20 * difficulty)
    tissue = level * np.exp(log_uniform(rng, 0.02, 0.3) * canvas.field(rng, rng.uniform(12, 45)))
    if rng.random() < 0.25 * difficulty:
        tissue *= 1 - rng.uniform(0.15, 0.9) * (1 - clutter.region(rng, canvas, log_uniform(rng, 1, 6)))
    if rng.random() < 0.25 * difficulty:
        vessels = clutter.neuropil(rng, canvas, rng.uniform(1.2, 3), int(rng.integers(1, 5)))
        tissue *= 1 - rng.uniform(0.1, 0.6) * vessels / (vessels.max() + 1e-6)
    if count := int(sometimes(rng, 0.3 * difficulty, 1, 25)):
        tissue += rng.choice([-0.5, 1.5]) * clutter.specks(rng, canvas, radius * rng.uniform(1.8, 3.5), count)
    for scale in (1.5, 4):
        tissue += sometimes(rng, 0.5 * difficulty, 0.02, 0.1 * scale**0.7) * canvas.field(rng, radius * scale)
    return np.asarray(tissue.clip(min=0), np.float32)
