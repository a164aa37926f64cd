"""Cells without any fibre, which a count of those with outgrowth must include."""

import numpy as np

from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.predictor import IntensitySampler

# The share of the traced cells' contrast that a bare one has at least; a nucleus shining through has less.
STAINED = 0.5  # set by hand, on drawn cultures


def with_bare_cells(predictor: IntensitySampler, soma_candidates: list[SomaCandidate], trace: Trace) -> Trace:
    """`trace`, and a lone soma for each of `soma_candidates` that is none of its own, has a nucleus and is stained as it is."""
    somata = trace.points[trace.kinds == SOMA]
    bare = [
        candidate
        for candidate in soma_candidates
        if candidate.nucleated and not (np.linalg.norm(somata - candidate.centre, axis=1) < candidate.radius / 2).any()
    ]
    if not bare:
        return trace
    centres, radii = (
        np.array([candidate.centre for candidate in bare]),
        np.array([candidate.radius for candidate in bare]),
    )
    known = trace.kinds == SOMA if SOMA in trace.kinds else np.ones(len(trace), bool)
    usual = np.median(predictor.contrast(trace.points[known], trace.radius[known])) if len(trace) else 0
    stained = predictor.contrast(centres, radii) > STAINED * usual
    count = int(stained.sum())
    cells = Trace(
        centres[stained], np.full(count, -1), radii[stained], kinds=np.full(count, SOMA), belonging=np.ones(count)
    )
    return Trace.joined([trace, cells], trace.dims)
