"""Cells without any fibre, which a count of those with outgrowth must include."""

import numpy as np

from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.predictor import IntensitySampler

# A bare cell has at least this share of the traced cells' contrast; a nucleus that only shines through has less.
MIN_CONTRAST_SHARE = 0.5  # set by hand, on drawn cultures


def add_bare_cells(sampler: IntensitySampler, soma_candidates: list[SomaCandidate], trace: Trace) -> Trace:
    """`trace` with a lone soma for each other candidate that has a nucleus and is stained as the traced cells are."""
    is_soma = trace.kinds == SOMA

    def is_traced(candidate: SomaCandidate) -> bool:
        distances = np.linalg.norm(trace.points[is_soma] - candidate.centre, axis=1)
        return bool((distances < candidate.radius / 2).any())

    bare = [candidate for candidate in soma_candidates if candidate.nucleated and not is_traced(candidate)]
    if not bare:
        return trace
    centres = np.array([candidate.centre for candidate in bare])
    radii = np.array([candidate.radius for candidate in bare])
    reference = is_soma if is_soma.any() else np.ones(len(trace), bool)
    usual = np.median(sampler.contrast(trace.points[reference], trace.radius[reference])) if len(trace) else 0
    stained = sampler.contrast(centres, radii) > MIN_CONTRAST_SHARE * usual
    count = int(stained.sum())
    cells = Trace(
        centres[stained], np.full(count, -1), radii[stained], kinds=np.full(count, SOMA), belonging=np.ones(count)
    )
    return Trace.joined([trace, cells], trace.dims)
