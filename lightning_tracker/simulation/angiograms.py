"""Vessels under a fluorescence microscope, with their plasma or their walls stained."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, sometimes
from lightning_tracker.simulation.depth import defocused, fade
from lightning_tracker.simulation.imaging import add_noise
from lightning_tracker.simulation.scene import Fibre, tree_ids
from lightning_tracker.simulation.walls import Lining


def angiogram(rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
    """Mottled tubes among puncta of stray antibody, on an uneven ground."""
    gains = None if canvas.dims == 2 else fade(rng, canvas, fibres, difficulty)
    radius = float(np.quantile(np.concatenate([fibre.radius for fibre in fibres]), 0.3))
    faint, usual = np.quantile(np.concatenate([fibre.brightness for fibre in fibres]), [0.12, 0.5]).tolist()
    lining, trees, image = Lining.random(rng, 0.55 if gains is None else 0.3), tree_ids(fibres), canvas.blank()
    combine = np.add if rng.random() < 0.3 else np.maximum
    for tree in sorted(set(trees)):
        members = [fibre for fibre, own in zip(fibres, trees, strict=True) if own == tree]
        combine(image, lining.paint(rng, *_flattened(rng, canvas, members)), out=image)
    for size in (rng.uniform(0.7, 1.5), radius * rng.uniform(0.5, 1.5)):
        image *= np.exp(sometimes(rng, 0.65 * difficulty, 0.06, 0.3) * canvas.field(rng, size))
    if halo := sometimes(rng, 0.4 * difficulty, 0.05, 0.5):
        image += halo * canvas.blurred(image, radius * log_uniform(rng, 1.5, 5))
    if count := int(sometimes(rng, 0.55 * difficulty, 4, 1500)):
        size = rng.uniform(0.7, max(1.0, 0.45 * radius))
        specks = usual * min(1, (200 / count) ** 0.3) * clutter.specks(rng, canvas, size, count)
        image = np.maximum(image, specks) if rng.random() < 0.5 else image + specks
    if rng.random() < 0.6 * difficulty:
        image += (usual * faint) ** 0.5 * clutter.haze(rng, canvas, radius)
    image += faint * sometimes(rng, 0.4 * difficulty, 0.03, 0.2) * canvas.field(rng, radius * rng.uniform(0.5, 2))
    if gains is not None:
        image += gains * usual * _living_tissue(rng, canvas, radius, difficulty)
        image = defocused(rng, canvas, image * _shadows(rng, canvas, fibres, difficulty), difficulty)
    rows = rng.standard_normal((canvas.shape[-1], 1), dtype=np.float32)  # the stripes of a scanner
    image += faint * sometimes(rng, 0.15 * difficulty, 0.02, 0.15) * np.rot90(rows, int(rng.integers(2)))
    noise = faint * min(radius, 3) / log_uniform(rng, 10 - 8 * difficulty**0.5, 50 if gains is None else 30)
    image = add_noise(rng, image, noise, rng.uniform(0.3, 1) * (rng.random() < 0.5), sometimes(rng, 0.4, 0.4, 1))
    if rng.random() < 0.3 * difficulty:
        image = image.clip(
            max=max(float(np.quantile(image, 0.9 if gains is None else 0.975)), usual * log_uniform(rng, 1, 5))
        )
    return image


def _flattened(rng: Generator, canvas: Canvas, tree: list[Fibre]) -> tuple[Canvas, list[Fibre]]:
    """A canvas and `tree` that are stretched in depth. Painted round there, its vessels come out oval in a stack."""
    if canvas.dims == 2 or tree[0].radius.max() < 3 or rng.random() < 0.5:
        return canvas, tree
    factor = log_uniform(rng, 0.65, 3)
    stretched = Canvas(canvas.shape, (factor * canvas.spacing[0], 1.0, 1.0), factor * canvas.depth_blur)
    return stretched, [replace(fibre, points=fibre.points * [factor, 1, 1]) for fibre in tree]


def _living_tissue(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
    """Dye that has leaked out between dark cells, cells that have taken it up, and the glow of a membrane."""
    image = canvas.blank()
    if count := int(sometimes(rng, 0.35 * difficulty, 2, 50)):
        image += clutter.specks(rng, canvas, min(radius, 3) * rng.uniform(0.6, 1.3), count)
    if leak := sometimes(rng, 0.3 * difficulty, 0.08, 0.7):
        cells = np.exp(-(canvas.field(rng, rng.uniform(2, 6)).clip(min=0) ** 2) * rng.uniform(0, 0.7))
        image += leak * cells * np.logaddexp(0, 2 * canvas.field(rng, rng.uniform(15, 50))) / 2
    if glow := sometimes(rng, 0.15 * difficulty, 0.15, 1.2):
        height = canvas.positions()[..., 0] + rng.uniform(2, 10) * canvas.field(rng, 60)
        sheet = np.exp(-(((height - rng.choice([0, canvas.extent[0]])) / (4 + canvas.depth_blur)) ** 2))
        image += glow * sheet * np.exp(0.2 * canvas.field(rng, rng.uniform(2, 8)))
    return image


def _shadows(rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array | float:
    """The share of the light that gets through the blood of the wide vessels above."""
    if not (absorption := sometimes(rng, 0.5 * difficulty, 0.3, 2.5)):
        return 1.0
    wide = [replace(fibre, brightness=np.ones(1)) for fibre in fibres if fibre.radius.mean() > 4]
    blood, side = canvas.tubes(wide, 6).cumsum(0), rng.random() < 0.5
    return np.exp(-absorption * (blood if side else blood[-1] - blood) / max(float(blood.max()), 1))
