"""How well one set of curves matches another. Curves are given as segments, (n, 2, dims)."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices

STEP = 0.25  # pixels between the samples along a curve
LOST = 11.0  # beyond this many pixels a trace is on something else, and says nothing about accuracy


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


def _samples(segments: Array) -> tuple[Array, Array, Indices]:
    """Points along `segments`, the length that each stands for, and its segment."""
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    counts = np.ceil(lengths / STEP).astype(int).clip(min=1)
    owner = np.repeat(np.arange(len(segments)), counts)
    share = (np.arange(len(owner)) - (counts.cumsum() - counts)[owner] + 0.5) / counts[owner]
    points = segments[owner, 0] + share[:, None] * (segments[owner, 1] - segments[owner, 0])
    return points, (lengths / counts)[owner], owner


def distance_to(points: Array, segments: Array) -> Array:
    """The distance (n,) from each of `points` (n, dims) to the nearest of `segments`."""
    samples, _, owner = _samples(segments)
    start, end = segments[owner[KDTree(samples).query(points)[1]]].transpose(1, 0, 2)
    step = end - start
    share = (((points - start) * step).sum(1) / np.maximum((step**2).sum(1), 1e-12)).clip(0, 1)
    return np.linalg.norm(points - start - share[:, None] * step, axis=1)


def score_centreline(
    trace: Array, reference: Array, tolerance: float = 3.0, roots: Array | None = None
) -> CentrelineScore:
    """Score the segments of a `trace` against those of a `reference`, which must have some length.

    Give the reference's `roots` (k, dims) if the fibre goes on, unlabelled, behind them: that part is left out.
    """
    truth, truth_weight, _ = _samples(reference)
    traced, weight, _ = _samples(trace)
    distance = distance_to(traced, reference)
    if roots is not None:
        behind = KDTree(roots).query(truth[KDTree(truth).query(traced)[1]])[0] < 2
        weight = weight * ~(behind & (distance > tolerance))
    if not weight.sum():
        return CentrelineScore(0.0, 0.0, 0.0, float("nan"), 0.0)
    coverage = 100 * float(np.average(distance_to(truth, trace) <= tolerance, weights=truth_weight))
    precision = 100 * float(np.average(distance <= tolerance, weights=weight))
    held = weight * (distance <= LOST)
    error = float(np.average(distance, weights=held)) if held.any() else float("nan")
    f1 = 2 * coverage * precision / max(coverage + precision, 1e-9)
    return CentrelineScore(coverage, precision, f1, error, float(weight.sum() / truth_weight.sum()))
