"""The measurements of a trace that people publish. Lengths are in the trace's unit."""

import numpy as np

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.traces import Trace


def summarise(trace: Trace) -> dict[str, object]:
    """One row about a whole trace. Means are weighted by length."""
    branches = trace.branches
    lengths = np.array([branch.length for branch in branches])

    def mean(name: str) -> float:
        values = np.array([getattr(branch, name) for branch in branches])
        known = np.isfinite(values) & (lengths > 0)
        return float(np.average(values[known], weights=lengths[known])) if known.any() else float("nan")

    return {
        "unit": trace.unit or "unknown",
        "trees": len(trace.roots),
        "length": trace.length,
        "branches": len(branches),
        "branch_points": len(trace.branch_points),
        "tips": len(trace.tips),
        "max_order": max((branch.order for branch in branches), default=0),
        "tortuosity": mean("tortuosity"),
        "mean_radius": mean("mean_radius"),
        "confidence": mean("confidence"),
        "loops": len(trace.loops),
    }


def sholl(trace: Trace, step: float, centre: Array | None = None) -> tuple[Array, Indices]:
    """The radii `step`, 2 × `step`, ... and how often the fibres cross a circle or sphere of each.

    The `centre`, `(z,) y, x` in the trace's unit, is by default the first root.
    """
    if not len(trace):
        return np.empty(0), np.empty(0, int)
    start, end = (trace.fibre_segments - (trace.positions[0] if centre is None else centre)).transpose(1, 0, 2)
    along = end - start
    # A straight segment can enter a circle and leave it again, so each is split where it is nearest the centre.
    share = (-(start * along).sum(1) / np.maximum((along**2).sum(1), 1e-300)).clip(0, 1)[:, None]
    nearest = np.where(share == 1, end, start + share * along)
    low = np.sort(np.tile(np.linalg.norm(nearest, axis=1), 2))
    high = np.sort(np.linalg.norm(np.vstack([start, end]), axis=1))
    radii = step * np.arange(1, int(high.max(initial=0) / step) + 1)
    return radii, np.searchsorted(low, radii) - np.searchsorted(high, radii)


def sholl_step(trace: Trace) -> float:
    """1, 2 or 5 times a power of ten, such that there are 20 to 50 radii."""
    furthest = float(np.linalg.norm(trace.positions - trace.positions[:1], axis=1).max(initial=0)) or 50.0
    decade = 10.0 ** np.floor(np.log10(furthest / 50))
    return float(next(factor * decade for factor in (1, 2, 5, 10) if furthest / (factor * decade) <= 50))
