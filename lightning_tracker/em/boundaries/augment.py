"""Varying labelled EM sections, so that what is learned from them carries to other tissue and microscopes."""

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import grid_sample

from lightning_tracker.em.boundaries.greys import standardise
from lightning_tracker.em.boundaries.sections import Section
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.metrics.segmentation import membranes_of
from lightning_tracker.simulation import Canvas, Fibre, log_uniform, random_curve, random_direction


def random_crop(rng: Generator, section: Section, size: int, zoom: float) -> Section:
    """A crop (size, size) of `section`: turned, mirrored, shrunk by the factor `zoom`, and warped at random."""
    canvas = Canvas((size, size), (1.0, 1.0))
    shape = np.array(section.image.shape)
    angle = rng.uniform(0, 2 * np.pi)
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    transform = zoom * rotation * (1, rng.choice([-1, 1]))
    warp = rng.uniform(0, 3) * np.stack([canvas.field(rng, 18) for _ in "yx"])
    offsets = np.indices((size, size), np.float32) - size / 2 + warp
    margin = np.minimum(0.4 * zoom * size, shape / 2)
    centre = rng.uniform(margin, shape - margin)
    points = np.moveaxis(offsets, 0, -1) @ transform + centre
    normalised = points / (shape - 1) * 2 - 1
    grid = torch.from_numpy(normalised[None, ..., ::-1].astype(np.float32))

    image = section.image
    if zoom > 1.3:
        image = ndimage.gaussian_filter(image, rng.uniform(0, 0.45) * zoom)
    cells = _resample(section.cells, grid, "nearest").astype(np.int32)
    return Section(_resample(image, grid, "bilinear"), cells)


def _resample(plane: NDArray, grid: Tensor, mode: str) -> Array:
    """The values (h, w) of `plane` at `grid` (1, h, w, 2), whose points are x, y from −1 to 1."""
    batch = torch.from_numpy(plane).float()[None, None]
    return grid_sample(batch, grid, mode, padding_mode="reflection", align_corners=True)[0, 0].numpy()


def vary_appearance(rng: Generator, section: Section, restain: float = 0.6) -> Section:
    """`section` as another microscope would show it. With the probability `restain`, its stain changes too."""
    canvas = Canvas(section.image.shape, (1.0, 1.0))
    image, cells = section
    if rng.random() < restain:
        image = _restain(rng, canvas, image, cells)
    if rng.random() < 0.5:  # stains differ in which greys they spread apart
        knots = np.cumsum(rng.lognormal(0, 0.6, 7))
        image = standardise(np.interp(image, np.linspace(-3, 3, 7), knots))
    if rng.random() < 0.35:  # a scanning microscope's wide spot, and the noise of its coarser pixels
        grain = rng.uniform(0, 0.35) * canvas.field(rng, rng.uniform(0.7, 1.5))
        image = standardise(ndimage.gaussian_filter(image, rng.uniform(0.5, 1.6))) + grain
    elif rng.random() < 0.4:  # unsharp masking
        image = image + rng.uniform(0.3, 1.5) * (image - ndimage.gaussian_filter(image, 2))
    gain = log_uniform(rng, 0.7, 1.3)
    offset = rng.normal(0, 0.25)
    shading = rng.uniform(0, 0.3) * canvas.field(rng, 30)
    noise = rng.uniform(0, 0.6) ** 2 * rng.standard_normal(image.shape, np.float32)
    image = image * gain + offset + shading + noise
    return Section(image.astype(np.float32), cells)


def extrude(rng: Generator, section: Section, count: int, drift: float) -> Section:
    """A stack (count, y, x), in which the cells of `section` wander by `drift` pixels from each section to the next."""
    canvas = Canvas(section.image.shape, (1.0, 1.0))
    points = np.indices(canvas.shape, np.float32)
    images = []
    cells = []
    for _ in range(count):
        points = points + drift * np.stack([canvas.field(rng, 25) for _ in "yx"])
        image = ndimage.map_coordinates(section.image, points, order=1, mode="mirror")
        images.append(image + 0.2 * canvas.field(rng, 1))
        cells.append(ndimage.map_coordinates(section.cells, points, order=0, mode="mirror"))
    return Section(np.stack(images), np.stack(cells))


def _restain(rng: Generator, canvas: Canvas, image: Array, cells: NDArray) -> Array:
    """`image` as another protocol would stain it: membranes fainter and in places smeared, and organelles darker."""
    depth = ndimage.distance_transform_cdt(~membranes_of(cells))
    near_membrane = ndimage.gaussian_filter((depth <= 2).astype(np.float32), 1.2)
    cytoplasm_grey = np.quantile(image, 0.6)

    fading = (rng.uniform(0.2, 0.7) + 0.15 * canvas.field(rng, 15)).clip(0, 0.8)
    image = image + near_membrane * fading * (cytoplasm_grey - ndimage.gaussian_filter(image, 0.8))
    smear = (canvas.field(rng, 12) - 0.5).clip(0, 1) * near_membrane
    image = image + smear * (ndimage.gaussian_filter(image, 3) - image)
    dark_parts = (ndimage.gaussian_filter(image, 1) - cytoplasm_grey).clip(max=0)
    image = image + (1 - near_membrane) * rng.uniform(0, 0.8) * dark_parts
    cell_offsets = rng.normal(0, rng.uniform(0, 0.4), cells.max() + 1)
    image = image + ndimage.gaussian_filter(cell_offsets[cells], 1.5)

    deep_pixels = np.argwhere(depth >= 7)
    if len(deep_pixels):
        centres = rng.choice(deep_pixels, rng.integers(7))
        organelles = [_draw_organelle(rng, centre, depth) for centre in centres]
        image = image - canvas.tubes(organelles) * (1 - near_membrane)
        for centre in rng.choice(deep_pixels, rng.integers(3)):
            depth_in_cell = depth * (cells == cells[*centre])
            image = _add_mitochondrion(rng, canvas, image, depth_in_cell, centre)
    return standardise(image)


def _draw_organelle(rng: Generator, centre: NDArray, depth: NDArray) -> Fibre:
    """The membrane of a vacuole or of a flat sac at `centre`, sized by the `depth` (y, x) below the cell's own."""
    size = rng.uniform(0.3, 0.9) * (depth[*centre] - 2)
    angle = np.linspace(0, 2 * np.pi, 60)
    ring = np.column_stack([np.sin(angle), np.cos(angle + rng.uniform(-1, 1))]) * min(size, 22)
    ring *= 1 + 0.12 * np.sin(rng.integers(2, 5) * angle)[:, None]
    sac = random_curve(rng, centre, random_direction(rng, 2), 2 * size + 4, bend=0.3)
    darkness = np.array(rng.uniform(1, 3))
    points = centre + ring if rng.random() < 0.65 else sac
    radius = np.array(rng.uniform(0.9, 1.8))
    return Fibre(points, radius, darkness)


def _add_mitochondrion(rng: Generator, canvas: Canvas, image: Array, depth: NDArray, centre: Indices) -> Array:
    """`image` with a mitochondrion in the cell whose `depth` is given.

    It may be darker than any membrane, and lie against one.
    """
    radius = min(rng.uniform(0.6, 1.2) * depth[*centre], 30)
    heading = random_direction(rng, 2)
    offsets = (canvas.positions() - centre) / radius
    along = offsets @ heading / rng.uniform(1, 2.2)
    across = offsets @ (heading[::-1] * (1, -1))
    inside = along**2 + across**2 < 1 + 0.2 * canvas.field(rng, 8)
    inside &= depth > rng.uniform(2, 5)
    coverage = ndimage.gaussian_filter(inside.astype(np.float32), 1)
    cristae = rng.uniform(0, 0.7) * np.sin(rng.uniform(3, 10) * canvas.field(rng, 9))
    rim = rng.uniform(0, 6) * coverage * (1 - coverage)
    darkness = rng.uniform(0.3, 3)
    return image + coverage * (cristae - darkness - 0.6 * image) - rim
