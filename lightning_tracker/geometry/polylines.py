"""Polylines in two or three dimensions."""

import numpy as np

from lightning_tracker.geometry.arrays import Array, Mask


def arc_length(points: Array) -> Array:
    """Distance along the line from the first of `points` (n, dims) to each of them, (n,)."""
    return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])


def resample(points: Array, step: float = 1.0, values: Array | None = None) -> Array:
    """Space `points` (n, dims) evenly, about `step` apart, keeping both ends.

    `values` (n, k) are interpolated too and come back as further columns.
    """
    along = arc_length(points)
    wanted = np.linspace(0, along[-1], max(2, round(along[-1] / step) + 1))
    table = points if values is None else np.column_stack([points, values])
    return np.column_stack([np.interp(wanted, along, column) for column in table.T])


def unit(vectors: Array) -> Array:
    """Scale `vectors` (..., dims) to length 1; zero vectors stay zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def tangents(points: Array, reach: int = 1) -> Array:
    """Unit direction at each of `points` (n, dims), between the points `reach` before and after it."""
    index = np.arange(len(points))
    return unit(points[np.minimum(index + reach, len(points) - 1)] - points[np.maximum(index - reach, 0)])


def within(points: Array, extent: Array, margin: float = 0.0) -> Mask:
    """Which of `points` (n, dims) lie within `margin` of the box from 0 to `extent`."""
    return np.asarray(((points >= -margin) & (points <= extent + margin)).all(axis=1))
