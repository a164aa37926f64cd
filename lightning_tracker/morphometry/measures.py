"""Measures of a whole trace. Lengths are in its unit."""

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask, ratio
from lightning_tracker.morphometry.sholl import ShollProfile, choose_step
from lightning_tracker.traces import LOW_CONFIDENCE, SOMA, Trace, branch_table

EDGE_MARGIN = 3.0  # pixels from the image's side, within which a fibre is taken to be cut off by it


def summarise(trace: Trace) -> dict[str, object]:
    """One row about a whole trace. Means are weighted by length."""
    branches = branch_table(trace)
    averaged = ("tortuosity", "mean_radius", "confidence")
    return {
        "unit": trace.unit or "unknown",
        "trees": len(trace.roots),
        "length": trace.length,
        "branches": len(branches["branch"]),
        "branch_points": len(trace.branch_points),
        "tips": len(trace.tips),
        "max_order": int(branches["order"].max(initial=0)),
        **{name: weighted_mean(branches[name], branches["length"]) for name in averaged},
        "loops": len(trace.loops),
    }


def weighted_mean(values: Array, weights: Array) -> float:
    """The weighted mean of the finite `values`, or NaN if there are none."""
    return float(weighted_means(np.zeros(len(values), int), 1, values, weights)[0])


def weighted_means(labels: Indices, count: int, values: Array, weights: Array | float = 1.0) -> Array:
    """The weighted mean (count,) of the finite `values` (n,) that have each of the `labels` (n,), or NaN."""
    weights = np.where(np.isfinite(values), weights, 0.0)
    totals = np.bincount(labels, np.where(weights, values, 0) * weights, count)
    return ratio(totals.astype(float), np.bincount(labels, weights, count))


def find_doubtful_nodes(trace: Trace) -> Array:
    """For each node (n,): 1 if it is probably on no fibre or on another cell's, else 0; NaN if that is unknown."""
    # A network is not divided into cells, so `belonging` says nothing there.
    probability = trace.confidence if is_network(trace) else np.fmin(trace.confidence, trace.belonging)
    return np.where(np.isnan(probability), np.nan, probability < LOW_CONFIDENCE)


def is_network(trace: Trace) -> bool:
    """Whether `trace` has loops, or was traced with a model that would have closed them."""
    return bool(len(trace.loops) or trace.provenance.options.get("loops"))


def find_edge_nodes(trace: Trace) -> Mask | None:
    """Which nodes (n,) touch the edge of the image or of the region; None if the trace does not say where that is."""
    if len(trace.provenance.shape) < trace.dims:
        return None
    last_pixel = np.array(trace.provenance.shape[-trace.dims :]) - 1
    clearance = np.minimum(trace.points, last_pixel - trace.points)
    soma_radius = np.where(trace.kinds == SOMA, trace.radius, 0)
    is_at_edge = clearance[:, -2:].min(1) < EDGE_MARGIN + soma_radius
    if trace.dims == 3:
        is_at_edge |= clearance[:, 0] < 1
    is_at_edge[[node for node, reason in trace.stops.items() if reason == "edge"]] = True
    return np.asarray(is_at_edge)


def sholl(trace: Trace, step: float, centre: Array | None = None) -> tuple[Array, Indices]:
    """The radii `step`, 2 × `step`, ... and how often the fibres cross a circle or sphere of each.

    The `centre`, `(z,) y, x` in the trace's unit, is by default the first root.
    """
    if not len(trace):
        return np.empty(0), np.empty(0, int)
    if centre is None:
        centre = trace.positions[0]
    return ShollProfile.from_segments(trace.fibre_segments - centre).sample(step)


def sholl_step(trace: Trace) -> float:
    """1, 2 or 5 times a power of ten, such that there are 20 to 50 radii around the first root."""
    distances = np.linalg.norm(trace.positions - trace.positions[:1], axis=1)
    return choose_step(float(distances.max(initial=0)))
