"""Whole neurons among their neighbours, as many kinds of microscope and of processing show them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lightning_tracker.errors import check_ranges, check_within
from lightning_tracker.geometry import Array, Mask, tangents, within
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.arbors import OVERHANG, Habit, Shoot, Tissue
from lightning_tracker.simulation.axon import Axon
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, sometimes, veer
from lightning_tracker.simulation.depth import defocused, fade, lifted
from lightning_tracker.simulation.imaging import add_noise, compress, mask_background
from lightning_tracker.simulation.scene import Fibre, Scene, Soma, clip_fibres, somata_of, stretches_of, tree_ids
from lightning_tracker.simulation.somata import paint_somata, random_outline
from lightning_tracker.simulation.structure import Structure
from lightning_tracker.simulation.walls import Lining

LARGEST_SOMA = 65.0  # radius in pixels
TRUNK = (5.0, 36.0)  # the least and greatest radius of a trunk, in pixels


class Neuron(Structure):
    """Cells with somata, tapering stems, dim branches, tufts and spines, which cross and touch.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a scene's finest branches, in pixels; stems are up to 3.6 times that.
        axons: the share of scenes that are `Axon`'s instead.
        trunks: the share of the others whose stems are trunks up to 72 px wide, whatever their branches.
        padded: the share of scenes that end at black padding, if they are flat.
        depth: 0 for flat scenes; for stacks, their depth in pixel widths.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
    """

    def __init__(
        self,
        size: int = 288,
        radius: tuple[float, float] = (0.7, 5.0),
        axons: float = 0.17,
        trunks: float = 0.16,
        padded: float = 0.15,
        depth: int = 0,
        anisotropy: tuple[float, float] = (1.0, 10.0),
    ) -> None:
        super().__init__(size, depth, anisotropy)
        check_ranges(radius=radius)
        check_within(0, 1, axons=axons, trunks=trunks, padded=padded)
        self.radius, self.axons, self.trunks, self.padded = radius, axons, trunks, padded

    def scene(self, seed: int | Sequence[int], difficulty: float) -> Scene:
        """As `Structure.scene`."""
        if np.random.default_rng(seed).spawn(1)[0].random() < self.axons:
            return Axon(size=self.size, depth=self.depth, anisotropy=self.anisotropy).scene(seed, difficulty)
        return super().scene(seed, difficulty)

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """One cell, or the part of one that is in view; with difficulty, neighbours and passing axons."""
        if canvas.dims == 3:
            margin = self.size // 6  # a fibre that climbs gets less far
            plane = Canvas((self.size + 2 * margin,) * 2, (1.0, 1.0))
            flat = self.fibres(rng, plane, difficulty)
            if rng.random() < 0.6:  # most neighbours in a projection pass far above or below
                flat = flat[: tree_ids(flat).count(tree_ids(flat)[0])] if flat else flat
            return lifted(rng, canvas, flat, margin)
        least, most = self.radius
        radius = least * (most / least) ** (rng.random() ** 1.5)  # most images have fibres as thin as the optics allow
        habit, tissue = Habit.random(rng, radius, difficulty), Tissue(rng, canvas.extent, radius)
        body = min(max(5.0, radius * (habit.stem + 1) * log_uniform(rng, 1.7, 7)), LARGEST_SOMA, 0.3 * self.size)
        if rng.random() < 0.07 * difficulty:  # most of a real image is empty
            stub = _from_outside(rng, canvas, habit, 1.0)._replace(length=2 * OVERHANG + 12 * radius)
            tissue.grow(habit, [stub])
            return tissue.fibres
        if rng.random() < self.trunks * difficulty:
            stout = _stout(rng, habit)
            tissue.grow(stout, [_from_outside(rng, canvas, stout, stout.stem**stout.volume)])
        else:
            tissue.grow(habit, _stems(rng, canvas, tissue, habit, body, 1.0))
        alike, faint = rng.random() < 0.5, log_uniform(rng, 0.06, 0.9)
        for _ in range(int(sometimes(rng, 0.55 * difficulty, 1, 2 + 3 / radius))):
            other = habit if alike else Habit.random(rng, max(least, radius * log_uniform(rng, 0.5, 1.2)), difficulty)
            light = log_uniform(rng, 0.6, 1.5) if alike else faint * log_uniform(rng, 0.7, 1.4)
            tissue.grow(other, _stems(rng, canvas, tissue, other, body * rng.uniform(0.8, 1.2), light))
        passing = replace(habit, branching=habit.branching / 8, bend=habit.bend / 2, tufts=0, stem_length=2 * self.size)
        for _ in range(int(sometimes(rng, 0.35 * difficulty, 1, 2 + 14 / radius))):
            own = replace(passing, radius=max(least, radius * log_uniform(rng, 0.6, 1.4)), stem=1)
            tissue.grow(own, [_from_outside(rng, canvas, own, faint * log_uniform(rng, 0.7, 2.5))])
        return tissue.fibres

    def attachments(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """Somata, and spines: a head on a faint neck, too short to be a branch."""
        spines = []
        if rate := sometimes(rng, 0.13 * (canvas.dims - 1) * difficulty, 0.03, 0.3):
            for fibre in fibres[:6]:
                along, radius = tangents(fibre.points, 3), float(np.median(fibre.radius))
                for node in rng.integers(len(along), size=rng.poisson(rate * len(along) / radius)):
                    side = veer(rng, along[node], rng.normal(np.pi / 2, 0.3)) * radius * rng.uniform(2, 5)
                    head, shape = max(0.7, radius * rng.uniform(0.5, 1)), np.linspace(0, 1, 7) ** 4
                    light = fibre.brightness[node] * rng.uniform(0.3, 1.1) * (0.3 + 0.7 * shape)
                    points = np.linspace(fibre.points[node], fibre.points[node] + side, 7)
                    spines.append(Fibre(points, np.maximum(0.6, head * (0.4 + 0.6 * shape)), light))
        return np.maximum(super().attachments(rng, canvas, fibres, difficulty), canvas.tubes(spines))

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """Fluorescence, or now and then a mask of it."""
        is_flat = canvas.dims == 2
        gains = 1.0 if is_flat else fade(rng, canvas, fibres, difficulty)
        lights = np.concatenate([fibre.brightness for fibre in fibres])
        radius = float(np.quantile(np.concatenate([fibre.radius for fibre in fibres]), 0.3))
        faint, usual = np.quantile(lights, [0.15, 0.5]).tolist()
        if not is_flat:  # where the finest fibres are as thin as the optics allow, they are several times as deep
            blur = min(radius * sometimes(rng, 0.55, 1.5, 4), 9)
            canvas = replace(canvas, depth_blur=max(canvas.depth_blur, blur))
        if rng.random() < 0.06 * difficulty:
            return self._mask(rng, canvas, fibres)
        cells = self._cells(rng, canvas, fibres, radius, difficulty)
        image: Array = cells + gains * _clutter(rng, canvas, radius, faint, usual, difficulty)
        image = image if is_flat else defocused(rng, canvas, image, difficulty)
        grain = sometimes(rng, 0.45 * difficulty, 0.45, max(1.1, 0.6 * radius))
        noise = faint * radius / log_uniform(rng, 10 - 8.7 * difficulty**0.5, 70)
        image = add_noise(rng, image, noise, rng.uniform(0.3, 1) * (rng.random() < 0.5), grain)
        if rng.random() < 0.12 * difficulty:  # the sparse, spread counts of a photomultiplier
            photon = faint * log_uniform(rng, 0.15, 1.3) * min(radius, 1.8) ** 2
            counts = rng.poisson((image.clip(min=0) + faint * rng.uniform(0, 0.3)) / photon) * photon
            image = gaussian_filter(counts, min(1.5, radius * rng.uniform(0.5, 0.9)), axes=(-2, -1))
        pad = _padding(rng, canvas, fibres) if is_flat and rng.random() < self.padded * difficulty else None
        return _processed(rng, image, cells > 0.5 * faint, pad, faint, usual, difficulty)

    def _cells(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], radius: float, difficulty: float) -> Array:
        sharpness = rng.uniform(2.5, 7) if rng.random() < min(0.65, 0.25 * radius) else 2.0
        # Crossing fibres add up in a widefield image and hide each other in a maximum projection.
        combine, trees, image = np.add if rng.random() < 0.35 else np.maximum, tree_ids(fibres), canvas.blank()
        wide = fibres[0].radius.max() > TRUNK[0]
        lining = Lining.random(rng, 0.55) if rng.random() < (0.7 if wide else 0.3 * (radius > 2.2)) else None
        for tree in set(trees):
            members = [fibre for fibre, own in zip(fibres, trees, strict=True) if own == tree]
            combine(
                image, lining.paint(rng, canvas, members) if lining else canvas.tubes(members, sharpness), out=image
            )
        if not lining and sharpness > 3 and radius > 1.8 and rng.random() < 0.4:  # a stained membrane dims the middle
            cores = [replace(fibre, radius=0.5 * fibre.radius, brightness=np.ones(1)) for fibre in fibres]
            image *= 1 - rng.uniform(0.1, 0.4) * canvas.tubes(cores, 3)
        for size in (radius * rng.uniform(0.6, 1.5), rng.uniform(1, 2.2)):  # uneven filling, and organelles
            image *= np.exp(sometimes(rng, 0.45 * difficulty, 0.05, 0.25) * canvas.field(rng, size))
        image = np.maximum(image, self.attachments(rng, canvas, fibres, difficulty))
        if halo := sometimes(rng, 0.4 * difficulty, 0.05, 0.6):
            image += halo * canvas.blurred(image, radius * log_uniform(rng, 1.5, 5))
        return image

    @staticmethod
    def _mask(rng: Generator, canvas: Canvas, fibres: list[Fibre]) -> Array:
        """A segmentation: clean, or as ragged as a threshold leaves it."""
        even = canvas.tubes(replace(f, radius=f.radius.clip(min=0.8), brightness=np.ones(1)) for f in fibres)
        for soma in somata_of(fibres):
            even = np.maximum(even, (0.5 - 0.3 * soma.beyond(canvas.positions())).clip(0, 1))
        ragged = even * (1 + sometimes(rng, 0.6, 0.1, 0.4) * canvas.field(rng, rng.uniform(0.5, 1.2)))
        inside = ragged > rng.uniform(0.3, 0.55)
        return inside * (ragged.clip(max=rng.uniform(0.6, 1.2)) if rng.random() < 0.4 else 1.0)


def _stout(rng: Generator, habit: Habit) -> Habit:
    """`habit` with a trunk for its stem, which keeps its width and bears twigs."""
    stem = max(2.0, (log_uniform(rng, *TRUNK) + rng.uniform(*TRUNK)) / 2 / habit.radius)
    return replace(
        habit,
        stem=stem,
        stem_length=log_uniform(rng, 350, 1500) / habit.radius,
        shortening=0.25 * habit.shortening,
        branching=min(habit.branching, 0.02 * habit.radius),
        volume=min(habit.volume, 1.6 / np.log(stem)),
        bend=0.6 * habit.bend,
        wiggle=0.3 * habit.wiggle,
        swelling=0.4 * habit.swelling,
        flicker=0.5 * habit.flicker,
        beads=0.3 * habit.beads,
        twigs=rng.uniform(0.3, 1),
    )


def _from_outside(rng: Generator, canvas: Canvas, habit: Habit, light: float) -> Shoot:
    """A stem that enters the canvas, headed for a point on it."""
    target, angle = canvas.random_point(rng, 0.15), rng.uniform(0, 2 * np.pi)
    heading = np.array([np.sin(angle), np.cos(angle)])
    back = ((np.where(heading > 0, target, canvas.extent - target) + OVERHANG - 2) / np.abs(heading)).min()
    length = max(habit.stem_length * habit.radius * rng.uniform(0.7, 1.5), 0.7 * back)
    return Shoot(target - back * heading, angle, length, habit.radius * habit.stem, light)


def _stems(rng: Generator, canvas: Canvas, tissue: Tissue, habit: Habit, body: float, light: float) -> list[Shoot]:
    """The stems of a cell whose soma has about the radius `body`, or is out of view."""
    light *= habit.stem**habit.volume
    centre, others = canvas.random_point(rng, rng.uniform(0, 0.3)), somata_of(tissue.fibres)
    if others and rng.random() < 0.15:  # touching
        centre = others[-1].centre + veer(rng, np.array([0.0, 1]), rng.uniform(0, np.pi)) * (others[-1].radius + body)
    if rng.random() < 0.42 or any(other.beyond(centre) < 0.7 * body for other in others):
        stems = [_from_outside(rng, canvas, habit, light) for _ in range(rng.choice([1, 1, 2, 3]))]
        if rng.random() < 0.12:  # it comes into the imaged depth, and so begins in mid-air
            return [
                stems[0]._replace(start=canvas.random_point(rng, 0.05), radius=stems[0].radius * rng.uniform(1, 1.5))
            ]
        return stems
    count = int(rng.choice([1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 8]))
    angles = rng.uniform(0, 2 * np.pi) + (np.arange(count) + rng.uniform(-0.4, 0.4, count)) * 2 * np.pi / count
    soma = Soma(centre, body, random_outline(rng, angles), light * log_uniform(rng, 0.8, 7))
    stems = []
    for angle in angles:
        start = centre + 0.92 * soma.rim(angle) * np.array([np.sin(angle), np.cos(angle)])
        girth = min(habit.stem ** rng.uniform(0.2, 1.1), max(1, 0.4 * body / habit.radius))
        own = light * (girth / habit.stem) ** habit.volume * rng.triangular(0.98 * habit.fading, 1, 1.2)
        length = habit.radius * habit.stem_length * log_uniform(rng, 0.15, 1.3)
        stems.append(Shoot(start, angle + rng.normal(0, 0.3), length, habit.radius * girth, own, soma=soma))
    return stems


def _clutter(rng: Generator, canvas: Canvas, radius: float, faint: float, usual: float, difficulty: float) -> Array:
    """All that is no neuron, beside fibres whose dim parts are `faint` and whose median is `usual`."""
    image = canvas.blank()
    if rng.random() < 0.55 * difficulty:
        count = int(log_uniform(rng, 2, 6 + 260 / radius**1.5))
        image += usual * min(1, (25 / count) ** 0.5) * clutter.specks(rng, canvas, radius, count)
    if rng.random() < 0.22 * difficulty:
        centres = rng.random((rng.integers(1, 3 + int(7 / radius)), canvas.dims)) * canvas.extent
        image += usual * clutter.cells(rng, canvas, radius, centres)
    if rng.random() < 0.2 * difficulty:  # bare nuclei and dead cells
        size, light = radius * log_uniform(rng, 3, 10), usual * log_uniform(rng, 0.1, 2)
        shapes = (random_outline(rng, np.empty(0)) for _ in range(rng.integers(1, 5)))
        bare = [Soma(canvas.random_point(rng), size * rng.uniform(0.7, 1.3), shape, light) for shape in shapes]
        image += paint_somata(rng, canvas, bare)
    if rng.random() < 0.1 * difficulty:
        image += usual * log_uniform(rng, 0.15, 1.2) * clutter.denticles(rng, canvas, radius)
    if rng.random() < 0.1 * difficulty and canvas.dims == 2:
        image += faint * log_uniform(rng, 0.15, 0.7) * clutter.mosaic(rng, canvas, radius)
    if rng.random() < 0.22 * difficulty:
        image += faint * log_uniform(rng, 0.08, 0.7) * clutter.wisps(rng, canvas, min(radius, 1.6))
    if rng.random() < 0.2 * difficulty:
        image += faint * clutter.neuropil(rng, canvas, 1.3 * radius, int(rng.integers(3, 12)))
    if rng.random() < 0.55 * difficulty:
        image += (usual * faint) ** 0.5 * clutter.haze(rng, canvas, radius)
    for size in (1.2, 3.5):
        image += faint * sometimes(rng, 0.3 * difficulty, 0.02, 0.15 * size**0.5) * canvas.field(rng, radius * size)
    if rng.random() < 0.12 * difficulty:
        image += usual * log_uniform(rng, 0.1, 2) * clutter.region(rng, canvas, log_uniform(rng, 0.3, 4))
    return image


def _padding(rng: Generator, canvas: Canvas, fibres: list[Fibre]) -> Array | None:
    """1 where there is specimen and 0 beyond a straight edge, such as turning an image leaves; `fibres` end there."""
    angle, middle = rng.uniform(0, 2 * np.pi), canvas.extent / 2
    normal, offset = np.array([np.sin(angle), np.cos(angle)]), rng.uniform(0.15, 0.55) * canvas.extent.max()
    kept = stretches_of(fibres, lambda points: within(points, canvas.extent) & ((points - middle) @ normal < offset))
    if not kept or len(kept[0].points) < 12:
        return None
    fibres[:] = stretches_of(fibres, lambda points: (points - middle) @ normal < offset)
    if not any(len(part.points) >= 12 for part in clip_fibres(fibres[:1], canvas.extent)):
        fibres[:] = kept
    return (offset - (canvas.positions() - middle) @ normal + 0.5).clip(0, 1)


def _processed(
    rng: Generator, image: Array, signal: Mask, pad: Array | None, faint: float, usual: float, difficulty: float
) -> Array:
    """Black level, saturation, masking, padding, gamma and storage."""
    ground = float(np.median(image[~signal])) if not signal.all() else 0.0
    if rng.random() < 0.3 * difficulty:
        image = image.clip(min=ground + faint * rng.uniform(-0.05, 0.45))
    if rng.random() < 0.5 * difficulty:
        least, unsaturated = (0.55, 0.88) if image.ndim == 2 else (0.22, 0.98)
        image = image.clip(max=max(ground + usual * log_uniform(rng, least, 6), float(np.quantile(image, unsaturated))))
    black = float(image.min()) - usual * sometimes(rng, 0.6, 0.02, 1)
    if pad is None and rng.random() < 0.13 * difficulty:
        image = mask_background(rng, image, signal, black)
    elif pad is not None:
        image = black + (image - black) * pad
    image = (image - image.min()) / (float(np.ptp(image)) or 1)
    if rng.random() < 0.2 * difficulty:
        image **= log_uniform(rng, 0.55, 1.3)
    if rng.random() < 0.35 * difficulty:
        image *= 255
        return compress(image, int(rng.integers(65, 96))) if rng.random() < 0.3 and image.ndim == 2 else image.round()
    return image
