"""Getting a preprocessed image and its seeds ready for the agent."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lightning_tracker.agent import Agent, Pyramid
from lightning_tracker.agent.stack_pyramid import StackPyramid
from lightning_tracker.agent.tiled_pyramid import TiledPyramid
from lightning_tracker.errors import InputError, TracingWarning, format_point, format_shape
from lightning_tracker.formats.lazy import box_around
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.runtime.progress import iterate_chunks
from lightning_tracker.tracing.predictor import Predictor

# A voxel's side is believable between these multiples of its width.
MIN_ASPECT = 1 / 30
MAX_ASPECT = 100


def make_predictor(agent: Agent, image: Image) -> Predictor:
    """`agent` looking at the `image` of a `PreprocessedImage`."""
    if not all(MIN_ASPECT < ratio < MAX_ASPECT for ratio in image.aspect):
        sizes = " × ".join(f"{size:g}" for size in image.spacing[::-1])
        raise InputError(f"{image.name}: a voxel of {sizes} µm cannot be right. Give its size with --spacing.")
    if isinstance(image.data, np.ndarray) and image.dims == 3:
        return Predictor(agent, StackPyramid(image.data, image.aspect, agent.device))
    if isinstance(image.data, np.ndarray):
        return Predictor(agent, Pyramid([image.data], [image.aspect], agent.device))
    return Predictor(agent, TiledPyramid(image.data.shape, image.aspect, image.data.__getitem__, agent.device))


def with_slice_distance(image: Image, place: Array | None = None) -> Image:
    """A stack without a calibration, given the distance between slices that its own blur suggests; else `image`.

    That is the shift within a slice which changes the image as much as the step to the next slice does. A large
    stack is judged around `place`.
    """
    if image.dims == 2 or image.unit != "px" or image.spacing != (1, 1, 1) or min(image.data.shape[1:]) < 24:
        return image
    data = np.asarray(image.around(place).data)
    middle = len(data) // 2
    block = data[max(0, middle - 16) : middle + 16].astype(np.float32)
    block -= block.mean()

    def autocovariance(axis: int, lag: int) -> float:
        along = np.moveaxis(block, axis, 0)
        return float((along[lag:] * along[:-lag]).mean())

    # Of y and x the smaller value counts, because a fibre changes little along its own length.
    within_slices = [min(autocovariance(1, lag), autocovariance(2, lag)) for lag in range(2, 7)]
    between_slices = autocovariance(0, 1)
    distance = 1.0 + sum(value > between_slices for value in within_slices)
    warnings.warn(
        f"{image.name}: no voxel size is stated, so slices are taken to be {distance:g} px apart, judging by the blur."
        " Pass --spacing X,Y,Z for exact 3D lengths.",
        TracingWarning,
        stacklevel=3,
    )
    return replace(image, spacing=(distance, 1.0, 1.0))


def check_seeds(seeds: ArrayLike, image: Image) -> Array:
    """`seeds` as (n, image.dims), with NaN for a z that was not given."""
    try:
        points = np.array(seeds, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        raise InputError(f"{image.name}: give at least one seed, as (z,) y, x.")
    points = np.column_stack([np.full(len(points), np.nan), points])[:, -image.dims :]
    inside = (points >= -0.5) & (points <= np.array(image.data.shape) - 0.5)
    inside[:, :-2] |= np.isnan(points[:, :-2])
    outside = points[~inside.all(axis=1)]
    if len(outside):
        place = format_point(outside[0]).removesuffix(", z = nan")
        raise InputError(f"{image.name}: the seed at {place} lies outside the {format_shape(image.data.shape)} image.")
    return points


def find_seed_depths(seeds: Array, image: Image) -> Array:
    """`seeds`, each missing z replaced by the slice in which a small spot near the seed is brightest."""
    seeds = seeds.copy()
    for chunk in iterate_chunks(seeds, "finding depths", "seed"):
        for seed in chunk:
            if np.isnan(seed[0]):
                seed[0] = _brightest_slice(image, seed[1:])
    return seeds


def _brightest_slice(image: Image, point: Array) -> int:
    column = image.data[slice(None), *box_around(point + 1, image.data.shape[1:], 5)].astype(np.float32)
    spots = np.lib.stride_tricks.sliding_window_view(column, (3, 3), (1, 2)).mean(axis=(3, 4))
    return int((spots.max(axis=(1, 2)) + spots.mean(axis=(1, 2))).argmax())
