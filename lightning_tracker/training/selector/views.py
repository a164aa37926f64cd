"""A labelled image as another microscope might have shown it, perhaps with another cell across it."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import affine_transform, gaussian_filter

from lightning_tracker.geometry import Array, is_in_box
from lightning_tracker.image import Image
from lightning_tracker.simulation.curves import log_uniform, sometimes
from lightning_tracker.traces import Trace
from lightning_tracker.training.held_out import HeldOutImage

ZOOMS = (0.65, 1.4)
CROP_SHARES = (0.4, 0.9)  # a crop's side is between these shares of the label's longer one
CROP_SIDES = (200, 560)  # and between so many pixels


def draw_view(rng: Generator, labelled: HeldOutImage, neighbour: HeldOutImage | None, crop: bool) -> HeldOutImage:
    """`labelled` turned, mirrored and zoomed in y and x, with another contrast and perhaps more noise.

    A `neighbour` of bright fibres, with its trees, is laid over it at random. Only flat images can have one.
    A `crop` shows a part of the cell: mostly loose fibres, without their soma. The label stays whole.
    """
    matrix = _random_matrix(rng, log_uniform(rng, *ZOOMS))
    size = np.array(labelled.image.data.shape[-2:])
    shape = np.ceil(np.abs(matrix) @ size).astype(int)
    shift = (shape - 1) / 2 - matrix @ (size - 1) / 2
    if crop and len(labelled.segments):
        places = labelled.segments[:, 0, -2:] @ matrix.T + shift
        side = np.clip(rng.uniform(*CROP_SHARES) * np.ptp(places, axis=0).max(), *CROP_SIDES)
        window = np.minimum(shape, int(side))
        shift = shift - np.rint(rng.choice(places) - window * rng.uniform(0.2, 0.8, 2)).clip(0, shape - window)
        shape = window
    view = _transform(labelled, matrix, shift, shape)
    data = view.image.data
    if neighbour is not None and neighbour.trees is not None and view.trees is not None:
        matrix = _random_matrix(rng, np.abs(np.linalg.det(matrix)) ** 0.5)
        if crop:
            shift = shape * rng.uniform(0.2, 0.8, 2) - matrix @ rng.choice(neighbour.trees.points)
        else:
            shift = rng.uniform(0.6, 1.4) * view.trees.points[rng.integers(len(view.trees))]
            shift -= matrix @ neighbour.trees.points.mean(0)
        other = _transform(neighbour, matrix, shift, shape)
        assert other.trees is not None
        data = np.maximum(data, other.image.data * log_uniform(rng, 0.25, 1.3))
        trees = Trace.joined([view.trees, other.trees], 2)
        view = view._replace(trees=trees, segments=np.vstack([view.segments, other.segments]))
    data = data ** (1 if rng.random() < 0.5 else log_uniform(rng, 0.7, 1.4))
    if deviation := sometimes(rng, 0.3, 0.004, 0.025):
        data = data + deviation * gaussian_filter(rng.standard_normal(data.shape, np.float32), rng.uniform(0, 0.5))
    return view._replace(image=replace(view.image, data=data))


def _random_matrix(rng: Generator, zoom: float) -> Array:
    """(2, 2). Most turns are by right angles, which neither blur the image nor pad it."""
    angle = np.pi / 2 * rng.integers(4) + (rng.random() < 0.35) * rng.uniform(0, np.pi / 2)
    cosine, sine = np.round([np.cos(angle), np.sin(angle)], 12)
    return np.asarray(zoom * np.array([[cosine, -sine], [sine, cosine]]) * (1, rng.choice([-1, 1])))


def _transform(labelled: HeldOutImage, matrix: Array, shift: Array, shape: Array) -> HeldOutImage:
    """`labelled` with each y, x moved to `matrix` @ (y, x) + `shift`, on an image of this `shape` from 0 to 1."""
    data = np.asarray(labelled.image.data, np.float32)
    data = (data - data.min()) / (np.ptp(data) or 1)
    inverse = np.linalg.inv(matrix)
    planes = [
        affine_transform(plane, inverse, -inverse @ shift, tuple(shape), order=1, mode="grid-constant")
        for plane in data.reshape(-1, *data.shape[-2:])
    ]
    image = labelled.image
    image = Image(np.reshape(planes, (*data.shape[:-2], *shape)), image.aspect, "um", image.name)

    def move(points: Array) -> Array:
        return np.concatenate([points[..., :-2], points[..., -2:] @ matrix.T + shift], -1)

    trees = labelled.trees
    if trees is not None:
        trees = replace(trees, points=move(trees.points), radius=trees.radius * np.abs(np.linalg.det(matrix)) ** 0.5)
    seeds = labelled.seeds
    if seeds is not None:
        seeds = move(seeds)
        seeds = seeds[is_in_box(seeds[:, -2:], shape - 1.0, 0.49)]
    return labelled._replace(image=image, seeds=seeds, segments=move(labelled.segments), trees=trees)
