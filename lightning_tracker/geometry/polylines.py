"""Polylines in two or three dimensions."""

import numpy as np

from lightning_tracker.geometry.arrays import Array, Mask


def arc_length(points: Array) -> Array:
    """Distance along the line from the first of `points` (n, dims) to each of them, (n,)."""
    return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])


def resample(points: Array, step: float = 1.0) -> Array:
    """Space `points` (n, dims) evenly, about `step` apart, keeping both ends."""
    return resample_with(points, np.zeros(len(points)), step)[0]


def resample_with(points: Array, values: Array, step: float = 1.0, along: Array | None = None) -> tuple[Array, Array]:
    """As `resample`, and the `values` (n,) at the new points. `along` (n,) takes the place of the arc length."""
    along = arc_length(points) if along is None else along
    wanted = np.linspace(0, along[-1], max(2, round(along[-1] / step) + 1))
    resampled = np.column_stack([np.interp(wanted, along, axis) for axis in points.T])
    return resampled, np.interp(wanted, along, values)


def normalise(vectors: Array) -> Array:
    """Scale `vectors` (..., dims) to length 1; zero vectors stay zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def tangents(points: Array, span: int = 1) -> Array:
    """Unit direction at each of `points` (n, dims), between the points `span` before and after it."""
    index = np.arange(len(points))
    return normalise(points[np.minimum(index + span, len(points) - 1)] - points[np.maximum(index - span, 0)])


def is_in_box(points: Array, extent: Array, margin: float = 0.0) -> Mask:
    """Which of `points` (n, dims) lie within `margin` of the box from 0 to `extent`."""
    return np.asarray(((points >= -margin) & (points <= extent + margin)).all(axis=1))
