"""Labelled EM sections, and varying them so that what is learned carries to other tissue."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from skimage.measure import label
from torch.nn.functional import grid_sample

from lightning_tracker.em.boundaries.greys import standardised
from lightning_tracker.errors import InputError, check_within
from lightning_tracker.geometry import Array
from lightning_tracker.io.images import read_image, sections_of
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.io.labels import pair_files
from lightning_tracker.metrics.segmentation import membranes_of, objects_of
from lightning_tracker.simulation import Canvas, Fibre, log_uniform, random_curve, random_direction


class Section(NamedTuple):
    """A standardised `image`, and its `cells` numbered from 1, with 0 on membranes."""

    image: Array
    cells: NDArray


def read_sections(folders: list[str] | None, held_out: float) -> tuple[list[list[Section]], list[list[Section]]]:
    """Each folder's training sections, and each one's held-out sections: its last share."""
    check_within(0, 1, held_out=held_out)
    if not folders:
        raise InputError('Name your labelled sections with --data.folders "[DIR,...]"; each holds images/ and labels/.')
    training, spare = [], []
    for folder in folders:
        sections = []
        for image_path, label_path in pair_files(Path(folder, "images"), Path(folder, "labels")):
            image = read_image(image_path)
            labels = read_label_map(label_path, image)
            for plane, ids in zip(sections_of(image), labels.reshape(-1, *labels.shape[-2:]), strict=True):
                numbers = np.unique(
                    np.r_[np.zeros(1, ids.dtype), (cells := objects_of(ids)).ravel()], return_inverse=True
                )[1]
                sections.append(Section(standardised(plane), numbers[1:].reshape(cells.shape).astype(np.int32)))
        kept = len(sections) - max(1, round(held_out * len(sections)))
        if kept < 1:
            raise InputError(f"{folder} needs at least two labelled sections: one to train on and one to validate.")
        training.append(sections[:kept])
        spare.append(sections[kept:])
    return training, spare


def validation_and_test(held_out: list[list[Section]]) -> tuple[list[Section], list[Section]]:
    """The first half of each folder's `held_out` sections, and the second. A single one is cut in two."""
    validation, testing = [], []
    for sections in (sections if len(sections) > 1 else _halves(sections[0]) for sections in held_out):
        validation += sections[: -(len(sections) // 2)]
        testing += sections[-(len(sections) // 2) :]
    return validation, testing


def _halves(section: Section) -> list[Section]:
    """Left and right. A cell that is cut into pieces becomes several."""
    halves = zip(*(np.array_split(plane, 2, axis=1) for plane in section), strict=True)
    return [Section(image.copy(), label(cells, connectivity=1).astype(np.int32)) for image, cells in halves]


def cropped(rng: np.random.Generator, section: Section, size: int, zoom: float) -> Section:
    """A crop of `size`, turned, mirrored, shrunk by the factor `zoom`, and warped at random."""
    canvas, shape = Canvas((size, size), (1.0, 1.0)), np.array(section.image.shape)
    angle = rng.uniform(0, 2 * np.pi)
    turn = zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * (1, rng.choice([-1, 1]))
    offsets = (
        np.indices((size, size), np.float32)
        - size / 2
        + rng.uniform(0, 3) * np.stack([canvas.field(rng, 18) for _ in "yx"])
    )
    room = np.minimum(0.4 * zoom * size, shape / 2)
    places = (np.moveaxis(offsets, 0, -1) @ turn + rng.uniform(room, shape - room)) / (shape - 1) * 2 - 1
    grid = torch.from_numpy(places[None, ..., ::-1].astype(np.float32))
    sharp = ndimage.gaussian_filter(section.image, rng.uniform(0, 0.45) * zoom) if zoom > 1.3 else section.image
    image, cells = (
        grid_sample(torch.from_numpy(plane).float()[None, None], grid, mode, "reflection", True)[0, 0].numpy()
        for plane, mode in ((sharp, "bilinear"), (section.cells, "nearest"))
    )
    return Section(image, cells.astype(np.int32))


def toned(rng: np.random.Generator, section: Section, restain: float = 0.6) -> Section:
    """As another microscope would show it. With the chance `restain`, its membranes and organelles change too."""
    canvas, (image, cells) = Canvas(section.image.shape, (1.0, 1.0)), section
    if rng.random() < restain:
        image = _restained(rng, canvas, image, cells)
    if rng.random() < 0.5:  # stains differ in which greys they spread apart
        knots = np.cumsum(rng.lognormal(0, 0.6, 7))
        image = standardised(np.interp(image, np.linspace(-3, 3, 7), knots))
    if rng.random() < 0.35:  # a scanning microscope's wide spot, and the noise of its coarser pixels
        grain = rng.uniform(0, 0.35) * canvas.field(rng, rng.uniform(0.7, 1.5))
        image = standardised(ndimage.gaussian_filter(image, rng.uniform(0.5, 1.6))) + grain
    elif rng.random() < 0.4:
        image = image + rng.uniform(0.3, 1.5) * (image - ndimage.gaussian_filter(image, 2))
    image = image * log_uniform(rng, 0.7, 1.3) + rng.normal(0, 0.25) + rng.uniform(0, 0.3) * canvas.field(rng, 30)
    image = image + rng.uniform(0, 0.6) ** 2 * rng.standard_normal(image.shape, np.float32)
    return Section(image.astype(np.float32), cells)


def drifting(rng: np.random.Generator, section: Section, count: int, pace: float) -> Section:
    """A stack (count, y, x), in which the cells of `section` wander by `pace` pixels a step."""
    canvas = Canvas(section.image.shape, (1.0, 1.0))
    places, images, cells = np.indices(canvas.shape, np.float32), [], []
    for _ in range(count):
        places = places + pace * np.stack([canvas.field(rng, 25) for _ in "yx"])
        image = ndimage.map_coordinates(section.image, places, order=1, mode="mirror")
        images.append(image + 0.2 * canvas.field(rng, 1))
        cells.append(ndimage.map_coordinates(section.cells, places, order=0, mode="mirror"))
    return Section(np.stack(images), np.stack(cells))


def _restained(rng: np.random.Generator, canvas: Canvas, image: Array, cells: NDArray) -> Array:
    """As other protocols stain: membranes fainter and in places smeared, and organelles darker than they are."""
    depth = ndimage.distance_transform_cdt(~membranes_of(cells))
    near, level = ndimage.gaussian_filter((depth <= 2).astype(np.float32), 1.2), np.quantile(image, 0.6)
    fading = (rng.uniform(0.2, 0.7) + 0.15 * canvas.field(rng, 15)).clip(0, 0.8)
    image = image + near * fading * (level - ndimage.gaussian_filter(image, 0.8))
    smear = (canvas.field(rng, 12) - 0.5).clip(0, 1) * near
    image = image + smear * (ndimage.gaussian_filter(image, 3) - image)
    image = image + (1 - near) * rng.uniform(0, 0.8) * (ndimage.gaussian_filter(image, 1) - level).clip(max=0)
    image = image + ndimage.gaussian_filter(rng.normal(0, rng.uniform(0, 0.4), cells.max() + 1)[cells], 1.5)
    if len(roomy := np.argwhere(depth >= 7)):
        organelles = []
        for centre in rng.choice(roomy, rng.integers(7)):
            size, angle = rng.uniform(0.3, 0.9) * (depth[tuple(centre)] - 2), np.linspace(0, 2 * np.pi, 60)
            ring = np.column_stack([np.sin(angle), np.cos(angle + rng.uniform(-1, 1))]) * min(size, 22)
            ring *= 1 + 0.12 * np.sin(rng.integers(2, 5) * angle)[:, None]
            sac = random_curve(rng, centre, random_direction(rng, 2), 2 * size + 4, bend=0.3)
            darkness = np.array(rng.uniform(1, 3))
            organelles.append(
                Fibre(centre + ring if rng.random() < 0.65 else sac, np.array(rng.uniform(0.9, 1.8)), darkness)
            )
        image = image - canvas.tubes(organelles) * (1 - near)
        for centre in rng.choice(roomy, rng.integers(3)):
            image = _with_mitochondrion(rng, canvas, image, depth * (cells == cells[*centre]), centre)
    return standardised(image)


def _with_mitochondrion(
    rng: np.random.Generator, canvas: Canvas, image: Array, depth: NDArray, centre: NDArray
) -> Array:
    """In the cell whose `depth` is given. It may be darker than any membrane, and lie against one."""
    radius, heading = min(rng.uniform(0.6, 1.2) * depth[*centre], 30), random_direction(rng, 2)
    offsets = (canvas.positions() - centre) / radius
    along, across = offsets @ heading / rng.uniform(1, 2.2), offsets @ (heading[::-1] * (1, -1))
    inside = (along**2 + across**2 < 1 + 0.2 * canvas.field(rng, 8)) & (depth > rng.uniform(2, 5))
    body = ndimage.gaussian_filter(inside.astype(np.float32), 1)
    cristae = rng.uniform(0, 0.7) * np.sin(rng.uniform(3, 10) * canvas.field(rng, 9))
    rim = rng.uniform(0, 6) * body * (1 - body)
    return image + body * (cristae - rng.uniform(0.3, 3) - 0.6 * image) - rim
