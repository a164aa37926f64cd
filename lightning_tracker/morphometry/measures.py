"""Measures of a whole trace. Lengths are in its unit."""

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask, ratio
from lightning_tracker.morphometry.sholl import Profile, step_for
from lightning_tracker.traces import LOW_CONFIDENCE, SOMA, Trace, branch_table

EDGE = 3.0  # pixels from the image's side, within which a fibre is taken to be cut off by it


def summarise(trace: Trace) -> dict[str, object]:
    """One row about a whole trace. Means are weighted by length."""
    branches = branch_table(trace)
    return {
        "unit": trace.unit or "unknown",
        "trees": len(trace.roots),
        "length": trace.length,
        "branches": len(branches["branch"]),
        "branch_points": len(trace.branch_points),
        "tips": len(trace.tips),
        "max_order": int(branches["order"].max(initial=0)),
        **{name: mean_of(branches[name], branches["length"]) for name in ("tortuosity", "mean_radius", "confidence")},
        "loops": len(trace.loops),
    }


def mean_of(values: Array, weights: Array) -> float:
    """The weighted mean of the `values` that are known, or NaN."""
    return float(means_by(np.zeros(len(values), int), 1, values, weights)[0])


def means_by(owner: Indices, count: int, values: Array, weights: Array | float = 1.0) -> Array:
    """(count,), the weighted mean of the known `values` of each `owner`, or NaN."""
    weights = np.isfinite(values) * weights
    total, weight = (np.bincount(owner, terms, count) for terms in (np.where(weights, values, 0) * weights, weights))
    return ratio(total.astype(float), weight)


def doubtful(trace: Trace) -> Array:
    """(n,), 1 at a node that is probably on no fibre, or on another cell's; NaN where the trace does not say."""
    # A network has no owner to be wrong about.
    sure = trace.confidence if is_network(trace) else np.fmin(trace.confidence, trace.belonging)
    return np.where(np.isnan(sure), np.nan, sure < LOW_CONFIDENCE)


def is_network(trace: Trace) -> bool:
    """Whether it has loops, or was traced with a model that would have closed them."""
    return bool(len(trace.loops) or trace.provenance.options.get("loops"))


def at_edge(trace: Trace) -> Mask | None:
    """(n,), which nodes touch the edge of the image or of the region; None if the trace does not say where that is."""
    if len(trace.provenance.shape) < trace.dims:
        return None
    room = np.minimum(trace.points, np.array(trace.provenance.shape[-trace.dims :]) - 1 - trace.points)
    touches = (room[:, -2:].min(1) < EDGE + trace.radius * (trace.kinds == SOMA)) | (room[:, :-2] < 1).any(1)
    touches[[node for node, why in trace.stops.items() if why == "edge"]] = True
    return np.asarray(touches)


def sholl(trace: Trace, step: float, centre: Array | None = None) -> tuple[Array, Indices]:
    """The radii `step`, 2 × `step`, ... and how often the fibres cross a circle or sphere of each.

    The `centre`, `(z,) y, x` in the trace's unit, is by default the first root.
    """
    if not len(trace):
        return np.empty(0), np.empty(0, int)
    return Profile.of(trace.fibre_segments - (trace.positions[0] if centre is None else centre)).every(step)


def sholl_step(trace: Trace) -> float:
    """1, 2 or 5 times a power of ten, such that there are 20 to 50 radii around the first root."""
    return step_for(float(np.linalg.norm(trace.positions - trace.positions[:1], axis=1).max(initial=0)))
