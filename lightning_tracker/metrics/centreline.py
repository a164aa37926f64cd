"""How well one set of curves matches another. Curves are given as segments, (n, 2, dims)."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask

SAMPLE_STEP = 0.25  # pixels between the samples along a curve
MAX_ERROR_DISTANCE = 11.0  # beyond this many pixels a trace is on something else, and says nothing about accuracy
ROOT_RADIUS = 2.0  # pixels of a reference around its root that count as the root


class CentrelineScore(NamedTuple):
    """Coverage alone rewards scribbling, so precision and length always stand beside it.

    Attributes:
        coverage: % of the reference's length within the tolerance of the trace.
        precision: % of the trace's length within the tolerance of the reference.
        f1: their harmonic mean.
        error: the mean distance in pixels from trace to reference, where that is at most 11; else NaN.
        length: the trace's length over the reference's.
    """

    coverage: float
    precision: float
    f1: float
    error: float
    length: float


def polyline_segments(points: Array) -> Array:
    """The segments (n − 1, 2, dims) between consecutive `points` (n, dims)."""
    return np.stack([points[:-1], points[1:]], axis=1)


def _sample_segments(segments: Array) -> tuple[Array, Array, Indices]:
    """Points (m, dims) along `segments`, the length (m,) that each stands for, and the index (m,) of its segment."""
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    counts = np.ceil(lengths / SAMPLE_STEP).astype(int).clip(min=1)
    owner = np.repeat(np.arange(len(segments)), counts)
    first_sample = counts.cumsum() - counts
    share = (np.arange(len(owner)) - first_sample[owner] + 0.5) / counts[owner]
    points = segments[owner, 0] + share[:, None] * (segments[owner, 1] - segments[owner, 0])
    return points, (lengths / counts)[owner], owner


def distance_to(points: Array, segments: Array) -> Array:
    """The distance (n,) from each of `points` (n, dims) to the nearest of `segments`."""
    samples, _, owner = _sample_segments(segments)
    nearest = owner[KDTree(samples).query(points)[1]]
    start, end = segments[nearest].transpose(1, 0, 2)
    step = end - start
    squared_length = np.maximum((step**2).sum(1), 1e-12)
    share = (((points - start) * step).sum(1) / squared_length).clip(0, 1)
    return np.linalg.norm(points - start - share[:, None] * step, axis=1)


def is_nearest_to_root(points: Array, reference: Array, roots: Array) -> Mask:
    """Whether, for each of `points` (n, dims), the nearest of the points of a `reference` is at one of its `roots`."""
    nearest = reference[KDTree(reference).query(points)[1]]
    return KDTree(roots).query(nearest)[0] < ROOT_RADIUS


def score_centreline(
    trace: Array, reference: Array, tolerance: float = 3.0, roots: Array | None = None
) -> CentrelineScore:
    """Score the segments of a `trace` against those of a `reference`, which must have some length.

    Give the reference's `roots` (k, dims) if the fibre goes on, unlabelled, behind them: that part is left out.
    """
    true_points, true_weight, _ = _sample_segments(reference)
    traced_points, weight, _ = _sample_segments(trace)
    distance = distance_to(traced_points, reference)
    if roots is not None:
        is_behind_root = is_nearest_to_root(traced_points, true_points, roots) & (distance > tolerance)
        weight = weight * ~is_behind_root
    if not weight.sum():
        return CentrelineScore(0.0, 0.0, 0.0, float("nan"), 0.0)
    coverage = 100 * float(np.average(distance_to(true_points, trace) <= tolerance, weights=true_weight))
    precision = 100 * float(np.average(distance <= tolerance, weights=weight))
    f1 = 2 * coverage * precision / max(coverage + precision, 1e-9)
    error_weight = weight * (distance <= MAX_ERROR_DISTANCE)
    error = float(np.average(distance, weights=error_weight)) if error_weight.any() else float("nan")
    return CentrelineScore(coverage, precision, f1, error, float(weight.sum() / true_weight.sum()))
