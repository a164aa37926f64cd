"""Simulated neuropil, as an electron microscope shows it. It has what labelled sections lack: a third dimension."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage
from skimage.measure import label
from torch.nn import functional

from lightning_tracker.em.boundaries.greys import standardise
from lightning_tracker.em.boundaries.sections import Section
from lightning_tracker.geometry import Array, Indices, Mask, normalise
from lightning_tracker.geometry.agglomeration import label_groups
from lightning_tracker.geometry.contacts import find_contacts
from lightning_tracker.simulation import Canvas, log_uniform, random_curve, random_direction

VOXEL_SIZE = 0.008  # µm
PARTS = ("membrane", "gaps", "cytoplasm", "mitochondria", "cristae", "vesicles", "reticulum", "densities", "grain")
CUBIC = (1.0, 1.0, 1.0)  # the spacing of a canvas of voxels


@dataclass
class Tissue:
    """A cube of tightly packed neurites.

    Attributes:
        cells: (side, side, side), numbered from 1.
        parts: (len(PARTS), side, side, side), where each thing that takes up stain is, from about 0 to 1.
    """

    cells: NDArray[np.int32]
    parts: Array

    @classmethod
    def grow(cls, rng: Generator, side: int = 128) -> Self:
        """A random cube, whose `side` is an even number of voxels."""
        cells = _upsample_smoothly(_pack_neurites(rng, side // 2))
        return cls(cells, _draw_parts(rng, cells))

    def cut_section(self, rng: Generator, smeared: bool = False) -> Section:
        """A section (side, side) anywhere and in any stain: as thin as a milled face, or as thick as a knife cuts.

        A membrane that crosses a thick section aslant is `smeared` in its labels too, or else lies where it is halfway.
        """
        axis = int(rng.integers(3))
        thickness = int(rng.choice([1, 1, 4, 5, 6] if smeared else [1, 1, 2, 3, 5]))
        first = int(rng.integers(len(self.cells) - thickness))
        parts = np.moveaxis(self.parts, axis + 1, 1)[:, first : first + thickness].mean(1)
        slab = np.moveaxis(self.cells, axis, 0)[first : first + thickness]
        cells = slab[thickness // 2]
        if smeared:
            cells = cells * ((slab == cells).mean(0) > 0.75)
        image = -np.tensordot(_draw_stain(rng), parts, 1)
        return Section(standardise(image), label(cells, connectivity=1))

    def cut_stack(self, rng: Generator, thickness: int) -> Section:
        """The whole cube, in sections of `thickness` voxels. Thick ones are a little misaligned."""
        count = len(self.cells) // thickness
        image = self._stain_with_faults(rng)[: count * thickness]
        image = image.reshape(count, thickness, *image.shape[1:]).mean(1)
        cells = _join_branches(rng, self.cells)[thickness // 2 :: thickness][:count]

        blur = rng.uniform(0.3, 0.9) * np.array([thickness == 1, 1, 1])
        image = standardise(ndimage.gaussian_filter(image, blur))
        knots = np.cumsum(rng.lognormal(0, 0.4, 7))
        image = standardise(np.interp(image, np.linspace(-3, 3, 7), knots))
        grain = rng.uniform(0, 0.3) * Canvas(image.shape, (thickness, 1.0, 1.0)).field(rng, 1)
        noise = rng.normal(0, rng.uniform(0, 0.3), image.shape)
        image += grain + noise
        if thickness == 1:
            return Section(image, cells)
        shifts = rng.integers(rng.integers(1, 4), size=(count, 2))
        return Section(_misalign(image, shifts), _misalign(cells, shifts))

    def _stain_with_faults(self, rng: Generator) -> Array:
        """The grey values (side, side, side) in a random stain.

        Faults that a third dimension would average away are made large: whole contacts fade, and sheets of
        reticulum cross whole cells.
        """
        canvas = Canvas(self.cells.shape, CUBIC)
        stain = _draw_stain(rng) * np.where(np.array(PARTS) == "gaps", 0.6, 1)
        membrane = self.parts[PARTS.index("membrane")]
        fading = 0.6 * rng.random() ** 2 * (0.7 + 0.6 * canvas.field(rng, 20)).clip(0, 1.2) * membrane
        sheets = np.exp(-((canvas.field(rng, 22) / 0.06) ** 2))
        sheet_darkness = (canvas.field(rng, 18) - rng.uniform(0, 1.5)).clip(0, 0.7)
        return fading - sheets * sheet_darkness - np.tensordot(stain, self.parts, 1)


def _misalign(stack: NDArray, shifts: Indices) -> NDArray:
    """`stack` (n, side, side) cropped by 2 pixels, each section from its own corner in `shifts` (n, 2)."""
    side = stack.shape[1] - 2
    return np.stack([plane[y : y + side, x : x + side] for plane, (y, x) in zip(stack, shifts, strict=True)])


def _draw_stain(rng: Generator) -> Array:
    """How much one protocol darkens each of `PARTS`."""
    mitochondria = rng.uniform(0.2, 1.5)
    darkness = {
        "membrane": 1,
        "gaps": -(rng.uniform(0, 1) ** 0.7),
        "cytoplasm": rng.uniform(0.02, 0.3),
        "mitochondria": mitochondria,
        "cristae": rng.uniform(0, 0.45) * min(mitochondria + 0.3, 1),
        "vesicles": rng.uniform(0.1, 1.1),
        "reticulum": rng.uniform(0.1, 1.3),
        "densities": rng.uniform(0, 1.4),
        "grain": rng.uniform(0.02, 0.2),
    }
    return np.array([darkness[name] for name in PARTS], np.float32)


def _join_branches(rng: Generator, cells: NDArray) -> NDArray:
    """`cells` with one number for some neighbours that both leave the cube.

    Those stand for branches of one cell, which meet outside the cube though a membrane parts them within it.
    """
    leaving = np.unique(np.concatenate([cells.take((0, -1), axis).ravel() for axis in range(3)]))
    pairs = find_contacts(cells[::2, ::2, ::2], range(3)).pairs
    pairs = rng.permutation(pairs[np.isin(pairs, leaving).all(1)])
    count = int(rng.uniform(0, 0.3) * len(leaving))
    return label_groups(pairs[:count], cells.max() + 1)[cells]


def _pack_neurites(rng: Generator, side: int) -> NDArray:
    """Neurites (side, side, side): the thickest first, each in the room that is left; then grown until they meet."""
    ids = np.zeros((side,) * 3, np.int32)
    common_direction = rng.uniform(0, 2) ** 2 * random_direction(rng, 3)
    max_radius = log_uniform(rng, 7, 24)
    min_radius = rng.uniform(1.7, 3.5)
    count = int(rng.uniform(0.08, 0.2) * side**3 / 64 / min_radius) + 2
    radii = min_radius * (1 + rng.pareto(rng.uniform(1.4, 2.6), count))
    for number, radius in enumerate(np.sort(radii)[::-1].clip(max=max_radius), 1):
        _paint_neurite(rng, ids, number, radius, common_direction)

    ids = label(ids, connectivity=1)
    ids *= (np.bincount(ids.ravel()) > 25)[ids]
    nearest = ndimage.distance_transform_edt(ids == 0, return_distances=False, return_indices=True)
    canvas = Canvas(ids.shape, CUBIC)
    wrinkles = rng.uniform(0.2, 1.1) * np.stack([canvas.field(rng, 4) for _ in "zyx"])
    return ndimage.map_coordinates(ids[*nearest], np.indices(ids.shape) + wrinkles, order=0, mode="nearest")


def _paint_neurite(rng: Generator, ids: NDArray, number: int, radius: float, common_direction: Array) -> None:
    """Write `number` into the free voxels of `ids` along a random tube, which swells and narrows around `radius`."""
    side = len(ids)
    candidates = rng.integers(side, size=(30, 3))
    start = candidates[(ids[*candidates.T] == 0).argmax()]
    heading = normalise(common_direction + random_direction(rng, 3))
    backward = random_curve(rng, start, -heading, rng.uniform(0.2, 1) * side, bend=0.05)
    forward = random_curve(rng, start, heading, rng.uniform(0.2, 1) * side, bend=0.05)
    points = np.vstack([backward[::-1], forward])
    arc_length = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
    distances = np.arange(0, arc_length[-1], radius / 2)
    centres = points[np.searchsorted(arc_length, distances)]
    phases = distances / radius / rng.uniform(1, 3) + rng.uniform(0, 7)
    ball_radii = radius * np.exp(0.35 * np.sin(phases))
    for centre, ball_radius in zip(centres, ball_radii, strict=True):
        box = _box_around_ball(centre, ball_radius, side)
        block = ids[box]
        if block.size:
            squared_distance = sum((axis - at) ** 2 for axis, at in zip(np.ogrid[box], centre, strict=True))
            block[(squared_distance < ball_radius**2) & (block == 0)] = number


def _box_around_ball(centre: Array, radius: float, side: int) -> tuple[slice, ...]:
    """The part of a cube of `side` voxels that holds a ball; empty if the ball lies outside."""
    return tuple(slice(max(0, int(at - radius)), max(0, min(side, int(at + radius) + 2))) for at in centre)


def _upsample_smoothly(coarse: NDArray) -> NDArray:
    """The cells of `coarse` with twice as many voxels a side, and their corners rounded as surface tension would."""
    shape = [2 * size for size in coarse.shape]
    cells = np.zeros(shape, np.int32)
    best_share = torch.zeros(shape)
    for number, bounds in enumerate(ndimage.find_objects(coarse), 1):
        if bounds is None:
            continue
        box = tuple(slice(max(0, part.start - 2), part.stop + 2) for part in bounds)
        fine_box = tuple(slice(2 * part.start, 2 * part.stop) for part in box)
        share = torch.from_numpy(ndimage.gaussian_filter((coarse[box] == number).astype(np.float32), 0.9))
        share = share / share.max() ** 0.5
        share = functional.interpolate(share[None, None], scale_factor=2, mode="trilinear")[0, 0]
        cells[fine_box][(share > best_share[fine_box]).numpy()] = number
        best_share[fine_box] = best_share[fine_box].maximum(share)
    return label(cells, connectivity=1).astype(np.int32)


def _mark_surfaces(regions: NDArray) -> Array:
    """A volume that is about 1 on the surfaces between `regions`, in whichever direction they face."""
    steps = np.zeros((3, *regions.shape), np.float32)
    for axis in range(3):
        differs = np.moveaxis(np.diff(regions, axis=axis) != 0, axis, 0)
        along_axis = np.moveaxis(steps[axis], axis, 0)
        along_axis[1:] += differs
        along_axis[:-1] += differs
    return np.linalg.norm(ndimage.gaussian_filter(steps, (0, 0.6, 0.6, 0.6)), axis=0).clip(max=1.1)


def _draw_parts(rng: Generator, cells: NDArray) -> Array:
    """`Tissue.parts` for `cells`: their membranes, and all that lies within them."""
    canvas = Canvas(cells.shape, CUBIC)
    membrane = _mark_surfaces(cells)
    depth = ndimage.distance_transform_edt(membrane < 0.5).astype(np.float32)
    volume = cells.size / 128**3  # in cubes of the default side
    mitochondrion_count = int(rng.integers(6, 30) * volume) + 1
    mitochondria = _draw_ellipsoids(rng, cells, depth, mitochondrion_count, radii=(6, 26), max_elongation=3.5)
    vacuoles = _draw_ellipsoids(rng, cells, depth, int(25 * volume), radii=(4, 11), max_elongation=2)
    vacuoles &= ~mitochondria
    cytosol = (depth > 1.5) & ~mitochondria & ~vacuoles
    vesicles = _draw_vesicles(rng, cells, depth)
    sheets = np.exp(-((canvas.field(rng, 9) / 0.12) ** 2))
    sheets = sheets * (canvas.field(rng, 7) > rng.uniform(0.7, 1.8))
    matrix = ndimage.gaussian_filter(mitochondria.astype(np.float32), 0.8)

    parts = {}
    parts["membrane"] = membrane * (1 + 0.15 * canvas.field(rng, 12))
    parts["gaps"] = membrane * (canvas.field(rng, rng.uniform(4, 10)) - 0.3).clip(0, 1)
    cell_darkness = rng.normal(0, 0.6, cells.max() + 1)
    cell_darkness += 1.5 * (rng.random(len(cell_darkness)) < 0.1)
    parts["cytoplasm"] = cell_darkness.astype(np.float32)[cells] * ~vacuoles
    parts["mitochondria"] = matrix * (0.8 + 0.12 * canvas.field(rng, 25))
    folds = np.sin(rng.uniform(4, 12) * canvas.field(rng, 8))
    parts["cristae"] = 1.5 * _mark_surfaces(mitochondria) + matrix * folds
    dense_cores = 1.2 * _draw_spots(rng, 3e-5 * (depth > 4), 2.6).clip(0, 0.6) ** 2 / 0.36
    parts["vesicles"] = (vesicles + dense_cores) * cytosol
    parts["reticulum"] = sheets * cytosol + _mark_surfaces(vacuoles) * 0.8
    synapses = _draw_spots(rng, 2.5e-5 * (depth < 4), 5).clip(0, 1)
    parts["densities"] = synapses * (0.9 + 0.25 * canvas.field(rng, 1.5))
    parts["grain"] = (canvas.field(rng, 1.2) + 0.5 * canvas.field(rng, 3)) * ~vacuoles
    return np.stack([parts[name] for name in PARTS]).astype(np.float32)


def _draw_ellipsoids(
    rng: Generator, cells: NDArray, depth: Array, count: int, radii: tuple[float, float], max_elongation: float
) -> Mask:
    """`count` bumpy ellipsoids within `cells`, flattened against the membrane where they reach it.

    `depth` is each voxel's distance from a membrane, and `radii` the range of the ellipsoids' radii, in voxels.
    """
    min_radius, max_radius = radii
    ellipsoids = np.zeros(cells.shape, bool)
    deep_voxels = np.argwhere(depth[::2, ::2, ::2] > min_radius) * 2
    bumps = 1 + rng.uniform(0.05, 0.3) * Canvas(cells.shape, CUBIC).field(rng, 7)
    if not len(deep_voxels):
        return ellipsoids
    for centre in rng.choice(deep_voxels, count):
        radius = min(rng.uniform(0.6, 1.3) * depth[*centre], rng.uniform(min_radius, max_radius))
        length = radius * rng.uniform(1, max_elongation)
        heading = random_direction(rng, 3)
        box = _box_around_ball(centre, length, len(cells))
        offsets = [axis - at for axis, at in zip(np.ogrid[box], centre, strict=True)]
        along_squared = sum(offset * step for offset, step in zip(offsets, heading, strict=True)) ** 2
        across_squared = sum(offset**2 for offset in offsets) - along_squared
        inside = across_squared / radius**2 + along_squared / length**2 < bumps[box]
        ellipsoids[box] |= inside & (cells[box] == cells[*centre]) & (depth[box] > rng.uniform(1, 3.5))
    return ellipsoids


def _draw_vesicles(rng: Generator, cells: NDArray, depth: Array) -> Array:
    """A volume of small hollow balls: a few everywhere, and crowds in half of the cells that are wide enough."""
    cell_radii = np.zeros(cells.max() + 1, np.float32)
    np.maximum.at(cell_radii, cells.ravel(), depth.ravel())
    is_terminal = (rng.random(len(cell_radii)) < 0.5) & (cell_radii > 7)
    cell_density = is_terminal * rng.uniform(0, 3e-3, len(cell_radii))
    density = cell_density.astype(np.float32)[cells] + 8e-5
    density = density * (depth > 3) * (Canvas(cells.shape, CUBIC).field(rng, 20) > -0.6)
    balls = _draw_spots(rng, density, rng.uniform(1.2, 1.9))
    shells = np.exp(-(((balls - 0.55) / 0.25) ** 2))
    return shells + rng.uniform(0, 0.7) * (balls > 0.55)


def _draw_spots(rng: Generator, density: Array, sigma: float) -> Array:
    """A volume of Gaussian spots of height about 1. `density` is each voxel's probability of being a spot's centre."""
    centres = (rng.random(density.shape, np.float32) < density).astype(np.float32)
    return ndimage.gaussian_filter(centres, sigma, truncate=3) * (2.5 * sigma) ** 3
