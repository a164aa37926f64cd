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

from lightning_tracker.em.boundaries.greys import standardised
from lightning_tracker.em.boundaries.sections import Section
from lightning_tracker.geometry import Array, Mask, unit
from lightning_tracker.geometry.agglomeration import groups
from lightning_tracker.geometry.contacts import contacts
from lightning_tracker.simulation import Canvas, log_uniform, random_curve, random_direction

VOXEL = 0.008  # µm
PARTS = ("membrane", "gaps", "cytoplasm", "mitochondria", "cristae", "vesicles", "reticulum", "densities", "grain")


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
    def grown(cls, rng: Generator, side: int = 128) -> Self:
        """At random, with a `side` that is an even number of voxels."""
        cells = _smoothly_doubled(_packed(rng, side // 2))
        return cls(cells, _furnished(rng, cells))

    def section(self, rng: Generator, smeared: bool = False) -> Section:
        """Anywhere and in any stain: as thin as a milled face, or as thick as a knife cuts.

        A membrane that crosses a thick section aslant is `smeared` in its labels too, or else lies where it is halfway.
        """
        axis, thickness = int(rng.integers(3)), int(rng.choice([1, 1, 4, 5, 6] if smeared else [1, 1, 2, 3, 5]))
        first = int(rng.integers(len(self.cells) - thickness))
        slab = np.moveaxis(self.parts, axis + 1, 1)[:, first : first + thickness].mean(1)
        through = np.moveaxis(self.cells, axis, 0)[first : first + thickness]
        cells = through[thickness // 2]
        cells = cells * ((through == cells).mean(0) > 0.75) if smeared else cells
        return Section(standardised(-np.tensordot(_stain(rng), slab, 1)), label(cells, connectivity=1))

    def stack(self, rng: Generator, thickness: int) -> Section:
        """All of it, in sections of `thickness` voxels. Thick ones are stained and aligned each on its own.

        Faults that a third dimension would average away are made large: whole contacts fade, and sheets of
        reticulum cross whole cells.
        """
        count, space = len(self.cells) // thickness, Canvas(self.cells.shape, (1.0,) * 3)
        stain = _stain(rng) * np.where(np.array(PARTS) == "gaps", 0.6, 1)
        fading = 0.6 * rng.random() ** 2 * (0.7 + 0.6 * space.field(rng, 20)).clip(0, 1.2) * self.parts[0]
        sheets = np.exp(-((space.field(rng, 22) / 0.06) ** 2)) * (space.field(rng, 18) - rng.uniform(0, 1.5)).clip(
            0, 0.7
        )
        image = (fading - sheets - np.tensordot(stain, self.parts, 1))[: count * thickness]
        image = image.reshape(count, thickness, *image.shape[1:]).mean(1)
        cells, canvas = (
            _branched(rng, self.cells)[thickness // 2 :: thickness][:count],
            Canvas(image.shape, (thickness, 1.0, 1.0)),
        )
        image = standardised(ndimage.gaussian_filter(image, rng.uniform(0.3, 0.9) * np.array([thickness == 1, 1, 1])))
        image = standardised(np.interp(image, np.linspace(-3, 3, 7), np.cumsum(rng.lognormal(0, 0.4, 7))))
        image += rng.uniform(0, 0.3) * canvas.field(rng, 1) + rng.normal(0, rng.uniform(0, 0.3), image.shape)
        if thickness > 1:
            corners, side = rng.integers(rng.integers(1, 4), size=(count, 2)), image.shape[1] - 2
            image, cells = (
                np.stack([plane[y : y + side, x : x + side] for plane, (y, x) in zip(planes, corners, strict=True)])
                for planes in (image, cells)
            )
        return Section(image, cells)


def _stain(rng: Generator) -> Array:
    """How much one protocol darkens each of `PARTS`."""
    mitochondria = rng.uniform(0.2, 1.5)
    return np.array(
        [
            1,
            -(rng.uniform(0, 1) ** 0.7),
            rng.uniform(0.02, 0.3),
            mitochondria,
            rng.uniform(0, 0.45) * min(mitochondria + 0.3, 1),
            rng.uniform(0.1, 1.1),
            rng.uniform(0.1, 1.3),
            rng.uniform(0, 1.4),
            rng.uniform(0.02, 0.2),
        ],
        np.float32,
    )


def _branched(rng: Generator, cells: NDArray) -> NDArray:
    """Some neighbours that both leave the cube are branches of one cell, though a membrane parts them within it."""
    leaving = np.unique(np.concatenate([cells.take((0, -1), axis).ravel() for axis in range(3)]))
    pairs = contacts(cells[::2, ::2, ::2], range(3)).pairs
    pairs = rng.permutation(pairs[np.isin(pairs, leaving).all(1)])[: int(rng.uniform(0, 0.3) * len(leaving))]
    return groups(pairs, cells.max() + 1)[cells]


def _packed(rng: Generator, side: int) -> NDArray:
    """Neurites, the thickest first, each in the room that the others have left; then grown until they meet."""
    ids, grain = np.zeros((side,) * 3, np.int32), rng.uniform(0, 2) ** 2 * random_direction(rng, 3)
    thickest, thinnest = log_uniform(rng, 7, 24), rng.uniform(1.7, 3.5)  # radii, in these coarse voxels
    count = int(rng.uniform(0.08, 0.2) * side**3 / 64 / thinnest) + 2
    radii = np.sort(thinnest * (1 + rng.pareto(rng.uniform(1.4, 2.6), count)))[::-1].clip(max=thickest)
    for number, radius in enumerate(radii, 1):
        tries = rng.integers(side, size=(30, 3))
        start, heading = tries[(ids[*tries.T] == 0).argmax()], unit(grain + random_direction(rng, 3))
        ways = [random_curve(rng, start, sign * heading, rng.uniform(0.2, 1) * side, bend=0.05) for sign in (-1, 1)]
        points = np.vstack([ways[0][::-1], ways[1]])
        along = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
        at = np.arange(0, along[-1], radius / 2)
        sizes = radius * np.exp(0.35 * np.sin(at / radius / rng.uniform(1, 3) + rng.uniform(0, 7)))
        for centre, size in zip(points[np.searchsorted(along, at)], sizes, strict=True):
            box = tuple(slice(max(0, int(c - size)), max(0, min(side, int(c + size) + 2))) for c in centre)
            if (room := ids[box]).size:
                squares = sum((axis - c) ** 2 for axis, c in zip(np.ogrid[box], centre, strict=True))
                room[(squares < size**2) & (room == 0)] = number
    ids = label(ids, connectivity=1)
    ids *= (np.bincount(ids.ravel()) > 25)[ids]
    nearest = ndimage.distance_transform_edt(ids == 0, return_distances=False, return_indices=True)
    canvas = Canvas(ids.shape, (1.0,) * 3)
    wrinkles = rng.uniform(0.2, 1.1) * np.stack([canvas.field(rng, 4) for _ in "zyx"])
    return ndimage.map_coordinates(ids[*nearest], np.indices(ids.shape) + wrinkles, order=0, mode="nearest")


def _smoothly_doubled(coarse: NDArray) -> NDArray:
    """Twice as many voxels a side, with the corners rounded as surface tension would."""
    best, cells = torch.zeros([2 * size for size in coarse.shape]), np.zeros([2 * n for n in coarse.shape], np.int32)
    for number, tight in enumerate(ndimage.find_objects(coarse), 1):
        if tight:
            box = tuple(slice(max(0, part.start - 2), part.stop + 2) for part in tight)
            share = torch.from_numpy(ndimage.gaussian_filter((coarse[box] == number).astype(np.float32), 0.9))
            share = functional.interpolate(share[None, None] / share.max() ** 0.5, scale_factor=2, mode="trilinear")
            fine = tuple(slice(2 * part.start, 2 * part.stop) for part in box)
            cells[fine][(share[0, 0] > best[fine]).numpy()] = number
            best[fine] = best[fine].maximum(share[0, 0])
    return label(cells, connectivity=1).astype(np.int32)


def _surface(regions: NDArray) -> Array:
    """About 1 on the surfaces between `regions`, whichever way they face."""
    steps = np.zeros((3, *regions.shape), np.float32)
    for axis, step in enumerate(steps):
        differs, step = np.moveaxis(np.diff(regions, axis=axis) != 0, axis, 0), np.moveaxis(step, axis, 0)
        step[1:] += differs
        step[:-1] += differs
    return np.linalg.norm(ndimage.gaussian_filter(steps, (0, 0.6, 0.6, 0.6)), axis=0).clip(max=1.1)


def _furnished(rng: Generator, cells: NDArray) -> Array:
    canvas, membrane = Canvas(cells.shape, (1.0,) * 3), _surface(cells)
    depth = ndimage.distance_transform_edt(membrane < 0.5).astype(np.float32)
    widest = np.zeros(cells.max() + 1, np.float32)
    np.maximum.at(widest, cells.ravel(), depth.ravel())

    def by_cell(values: NDArray) -> Array:
        return values.astype(np.float32)[cells]

    def bodies(count: int, least: float, most: float, longest: float) -> Mask:
        """Ellipsoids within cells, flattened against the membrane where they reach it."""
        found, roomy = np.zeros(cells.shape, bool), np.argwhere(depth[::2, ::2, ::2] > least) * 2
        bumps = 1 + rng.uniform(0.05, 0.3) * canvas.field(rng, 7)
        for centre in rng.choice(roomy, count) if len(roomy) else ():
            radius = min(rng.uniform(0.6, 1.3) * depth[*centre], rng.uniform(least, most))
            length, heading = radius * rng.uniform(1, longest), random_direction(rng, 3)
            box = tuple(slice(max(0, int(c - length)), min(len(cells), int(c + length) + 2)) for c in centre)
            offsets = [axis - c for axis, c in zip(np.ogrid[box], centre, strict=True)]
            along = sum(offset * step for offset, step in zip(offsets, heading, strict=True)) ** 2
            inside = (sum(offset**2 for offset in offsets) - along) / radius**2 + along / length**2 < bumps[box]
            found[box] |= inside & (cells[box] == cells[*centre]) & (depth[box] > rng.uniform(1, 3.5))
        return found

    def spots(density: Array | float, sigma: float) -> Array:
        points = (rng.random(cells.shape, np.float32) < density).astype(np.float32)
        return ndimage.gaussian_filter(points, sigma, truncate=3) * (2.5 * sigma) ** 3

    share = cells.size / 128**3
    mitochondria, vacuoles = bodies(int(rng.integers(6, 30) * share) + 1, 6, 26, 3.5), bodies(int(25 * share), 4, 11, 2)
    vacuoles &= ~mitochondria
    free = (depth > 1.5) & ~mitochondria & ~vacuoles
    crowding = by_cell((rng.random(len(widest)) < 0.5) * (widest > 7) * rng.uniform(0, 3e-3, len(widest))) + 8e-5
    balls = spots(crowding * (depth > 3) * (canvas.field(rng, 20) > -0.6), rng.uniform(1.2, 1.9))
    vesicles = np.exp(-(((balls - 0.55) / 0.25) ** 2)) + rng.uniform(0, 0.7) * (balls > 0.55)
    sheets = np.exp(-((canvas.field(rng, 9) / 0.12) ** 2)) * (canvas.field(rng, 7) > rng.uniform(0.7, 1.8))
    rims, filling = _surface(mitochondria), ndimage.gaussian_filter(mitochondria.astype(np.float32), 0.8)
    parts = {
        "membrane": membrane * (1 + 0.15 * canvas.field(rng, 12)),
        "gaps": membrane * (canvas.field(rng, rng.uniform(4, 10)) - 0.3).clip(0, 1),
        "cytoplasm": by_cell(rng.normal(0, 0.6, len(widest)) + 1.5 * (rng.random(len(widest)) < 0.1)) * ~vacuoles,
        "mitochondria": filling * (0.8 + 0.12 * canvas.field(rng, 25)),
        "cristae": 1.5 * rims + filling * np.sin(rng.uniform(4, 12) * canvas.field(rng, 8)),
        "vesicles": (vesicles + 1.2 * spots(3e-5 * (depth > 4), 2.6).clip(0, 0.6) ** 2 / 0.36) * free,
        "reticulum": sheets * free + _surface(vacuoles) * 0.8,
        "densities": spots(2.5e-5 * (depth < 4), 5).clip(0, 1) * (0.9 + 0.25 * canvas.field(rng, 1.5)),
        "grain": (canvas.field(rng, 1.2) + 0.5 * canvas.field(rng, 3)) * ~vacuoles,
    }
    return np.stack([parts[name] for name in PARTS]).astype(np.float32)
