"""The mode `follow`: the one fibre through each seed."""

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.growth.forest import Forest
from lightning_tracker.tracing.growth.rooting import root_near, to_trace
from lightning_tracker.tracing.growth.seeding import find_fibres
from lightning_tracker.tracing.growth.somata import stems_of
from lightning_tracker.tracing.growth.strands import Strand, follow
from lightning_tracker.tracing.growth.visited import VisitedCells
from lightning_tracker.tracing.link.blobs import LEAST_RADIUS, blobs_at
from lightning_tracker.tracing.predictor import Predictor, Starts

WIDEST_SWELLING = 25.0  # radius in pixels
LEAST_EVIDENCE = 6.0  # a speck, or a chance row of noise, is short and doubtful and has less


def strands_through(
    predictor: Predictor, seeds: Array, sensitivity: float, visited: VisitedCells
) -> tuple[list[Strand], Array, Mask]:
    """The strands through `seeds` (n, dims), best first; where the seeds settled; and which are on a strand."""
    strands: list[Strand] = []

    def lead_somewhere(starts: Starts) -> Mask:
        strands.extend(s for s in follow(predictor, starts, sensitivity, visited) if s.evidence > LEAST_EVIDENCE)
        nodes = np.vstack([np.empty((0, predictor.dims)), *(strand.points for strand in strands)])
        return KDTree(nodes).query(starts.points)[0] < 3 + 2 * starts.radius

    starts, found = find_fibres(predictor, seeds)
    found[found] = lead_somewhere(starts[found])
    places = starts.points
    for seed in np.flatnonzero(~found):
        # A swelling is no fibre, but a click in one means the fibre that leaves it.
        radius = blobs_at(predictor, seeds[[seed]])[1][0]
        if LEAST_RADIUS <= radius <= WIDEST_SWELLING and len(stems := stems_of(predictor, seeds[seed], radius)):
            best = stems[[predictor.contrast(stems.points, stems.radius).argmax()]]
            places[seed], found[seed] = best.points[0], lead_somewhere(best)[0]
    return strands, places[found], found


def follow_seeds(predictor: Predictor, seeds: Array, sensitivity: float) -> tuple[Trace, Mask]:
    """The fibres through `seeds` (n, dims), merged where they coincide, and which seeds were on a fibre at all."""
    strands, places, found = strands_through(predictor, seeds, sensitivity, VisitedCells(predictor.squash))
    forest = Forest(predictor.squash)
    for strand in strands:
        forest.add(strand)
    forest.close_gaps()
    nodes = forest.nearest(places)[1].tolist()
    return to_trace(forest, [*(root_near(forest, node, np.inf) for node in nodes), *forest.free_ends()]), found
