"""Cells without any fibre, which a count of those with outgrowth must include."""

import numpy as np

from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.graph import Body
from lightning_tracker.tracing.predictor import Photometer

# The share of the traced cells' contrast that a bare one has at least; a nucleus shining through has less.
STAINED = 0.5  # set by hand, on drawn cultures


def with_bare_cells(predictor: Photometer, bodies: list[Body], trace: Trace) -> Trace:
    """`trace`, and a lone soma for each of `bodies` that is none of its own, has a nucleus and is stained as it is."""
    somata = trace.points[trace.kinds == SOMA]
    bare = [
        body
        for body in bodies
        if body.nucleated and not (np.linalg.norm(somata - body.centre, axis=1) < body.radius / 2).any()
    ]
    if not bare:
        return trace
    centres, radii = np.array([body.centre for body in bare]), np.array([body.radius for body in bare])
    known = trace.kinds == SOMA if SOMA in trace.kinds else np.ones(len(trace), bool)
    usual = np.median(predictor.contrast(trace.points[known], trace.radius[known])) if len(trace) else 0
    stained = predictor.contrast(centres, radii) > STAINED * usual
    count = int(stained.sum())
    cells = Trace(
        centres[stained], np.full(count, -1), radii[stained], kinds=np.full(count, SOMA), belonging=np.ones(count)
    )
    return Trace.joined([trace, cells], trace.dims)
