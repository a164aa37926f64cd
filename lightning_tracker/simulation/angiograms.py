"""Vessels under a fluorescence microscope, with their plasma or their walls stained."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import keep_or_zero, log_uniform, sometimes
from lightning_tracker.simulation.depth import add_defocus, fade_with_depth
from lightning_tracker.simulation.imaging import add_noise
from lightning_tracker.simulation.scene import Fibre, brightness_quantile, radius_quantile, tree_ids
from lightning_tracker.simulation.walls import TubeStain


def angiogram(rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
    """An image of `fibres` as mottled tubes among puncta of stray antibody, on an uneven background."""
    is_flat = canvas.dims == 2
    slice_gains = 1.0 if is_flat else fade_with_depth(rng, canvas, fibres, difficulty)
    radius = radius_quantile(fibres, 0.3)
    faint = brightness_quantile(fibres, 0.12)
    typical = brightness_quantile(fibres, 0.5)
    image = _paint_vessels(rng, canvas, fibres, radius, difficulty)

    if count := int(sometimes(rng, 0.55 * difficulty, 4, 1500)):
        size = rng.uniform(0.7, max(1.0, 0.45 * radius))
        specks = typical * min(1, (200 / count) ** 0.3) * clutter.specks(rng, canvas, size, count)
        image = np.maximum(image, specks) if rng.random() < 0.5 else image + specks
    if rng.random() < 0.6 * difficulty:
        image += (typical * faint) ** 0.5 * clutter.haze(rng, canvas, radius)
    image += faint * sometimes(rng, 0.4 * difficulty, 0.03, 0.2) * canvas.field(rng, radius * rng.uniform(0.5, 2))
    if not is_flat:
        image += slice_gains * typical * _paint_living_tissue(rng, canvas, radius, difficulty)
        image = image * _cast_shadows(rng, canvas, fibres, difficulty)
        image = add_defocus(rng, canvas, image, difficulty)

    scanner_stripes = rng.standard_normal((canvas.shape[-1], 1), dtype=np.float32)
    image += faint * sometimes(rng, 0.15 * difficulty, 0.02, 0.15) * np.rot90(scanner_stripes, int(rng.integers(2)))
    noise = faint * min(radius, 3) / log_uniform(rng, 10 - 8 * difficulty**0.5, 50 if is_flat else 30)
    shot = keep_or_zero(rng, rng.uniform(0.3, 1), chance=0.5)
    image = add_noise(rng, image, noise, shot, grain=sometimes(rng, 0.4, 0.4, 1))
    if rng.random() < 0.3 * difficulty:
        min_saturation = float(np.quantile(image, 0.9 if is_flat else 0.975))
        image = image.clip(max=max(min_saturation, typical * log_uniform(rng, 1, 5)))
    return image


def _paint_vessels(rng: Generator, canvas: Canvas, fibres: list[Fibre], radius: float, difficulty: float) -> Array:
    """The stain in `fibres`, mottled and perhaps with a halo. Thin vessels have this `radius`."""
    stain = TubeStain.random(rng, hollow_chance=0.55 if canvas.dims == 2 else 0.3)
    combine = np.add if rng.random() < 0.3 else np.maximum
    trees = tree_ids(fibres)
    image = canvas.blank()
    for tree in sorted(set(trees)):
        members = [fibre for fibre, fibre_tree in zip(fibres, trees, strict=True) if fibre_tree == tree]
        tree_canvas, members = _stretch_in_depth(rng, canvas, members)
        combine(image, stain.paint(rng, tree_canvas, members), out=image)
    for scale in (rng.uniform(0.7, 1.5), radius * rng.uniform(0.5, 1.5)):
        image *= np.exp(sometimes(rng, 0.65 * difficulty, 0.06, 0.3) * canvas.field(rng, scale))
    if halo := sometimes(rng, 0.4 * difficulty, 0.05, 0.5):
        image += halo * canvas.blurred(image, radius * log_uniform(rng, 1.5, 5))
    return image


def _stretch_in_depth(rng: Generator, canvas: Canvas, tree: list[Fibre]) -> tuple[Canvas, list[Fibre]]:
    """`canvas` and `tree`, perhaps stretched along z. Vessels that are painted round there are oval in the stack."""
    if canvas.dims == 2 or tree[0].radius.max() < 3 or rng.random() < 0.5:
        return canvas, tree
    z_scale = log_uniform(rng, 0.65, 3)
    stretched = Canvas(canvas.shape, (z_scale * canvas.spacing[0], 1.0, 1.0), z_scale * canvas.depth_blur)
    return stretched, [replace(fibre, points=fibre.points * [z_scale, 1, 1]) for fibre in tree]


def _paint_living_tissue(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
    """Dye that has leaked out between dark cells, cells that have taken it up, and the glow of a membrane."""
    image = canvas.blank()
    if count := int(sometimes(rng, 0.35 * difficulty, 2, 50)):
        image += clutter.specks(rng, canvas, min(radius, 3) * rng.uniform(0.6, 1.3), count)
    if leak := sometimes(rng, 0.3 * difficulty, 0.08, 0.7):
        between_cells = np.exp(-(canvas.field(rng, rng.uniform(2, 6)).clip(min=0) ** 2) * rng.uniform(0, 0.7))
        image += leak * between_cells * np.logaddexp(0, 2 * canvas.field(rng, rng.uniform(15, 50))) / 2
    if glow := sometimes(rng, 0.15 * difficulty, 0.15, 1.2):
        warped_z = canvas.positions()[..., 0] + rng.uniform(2, 10) * canvas.field(rng, 60)
        membrane_z = rng.choice([0, canvas.extent[0]])
        membrane = np.exp(-(((warped_z - membrane_z) / (4 + canvas.depth_blur)) ** 2))
        image += glow * membrane * np.exp(0.2 * canvas.field(rng, rng.uniform(2, 8)))
    return image


def _cast_shadows(rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array | float:
    """For each voxel, the share of the light that gets through the blood of the wide vessels above it."""
    absorption = sometimes(rng, 0.5 * difficulty, 0.3, 2.5)
    if not absorption:
        return 1.0
    wide = [replace(fibre, brightness=np.ones(1)) for fibre in fibres if fibre.radius.mean() > 4]
    blood = canvas.tubes(wide, 6).cumsum(0)
    is_lit_from_first_slice = rng.random() < 0.5
    blood_above = blood if is_lit_from_first_slice else blood[-1] - blood
    return np.exp(-absorption * blood_above / max(float(blood.max()), 1))
