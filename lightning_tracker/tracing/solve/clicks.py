"""From a click, which may be a few pixels off, to a place on the graph."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.runtime.progress import in_pieces
from lightning_tracker.tracing.graph import Graph, Probabilities

# Set by hand, on simulated scenes and the sets of docs/results.md.
SLACK = 5.0  # how far from a fibre's edge a click may be, in pixels
NEAR_TIP = 12.0  # pixels along a fibre within which a click means its end
DOUBTFUL = 0.2  # a segment that is less likely than this to be real cannot be clicked
MISS = 0.1  # what a pixel between click and thin segment takes from the segment's probability


class Click(NamedTuple):
    """The nearest `endpoint` of the segment or soma candidate that was meant, and on a segment the nearest `node`; else −1."""

    endpoint: int
    node: int


def clicks_at(graph: Graph, probabilities: Probabilities, seeds: Array) -> list[Click | None]:
    """What each of `seeds` (n, dims) means: the soma candidate that holds it, or the nearest likely segment."""
    if not len(seeds):
        return []
    nodes = KDTree(graph.segments.curves.points, balanced_tree=False, compact_nodes=False)
    centres, reach = (
        graph.points[len(graph.segments.values) :],
        np.array([candidate.reach for candidate in graph.soma_candidates]) + SLACK,
    )
    clicks = []
    for piece in in_pieces(seeds, "placing", "seed"):
        around = nodes.query_ball_point(
            piece, SLACK + 2 * graph.segments.values.radius.max(initial=0), return_sorted=True
        )
        for seed, close, soma_candidates in zip(piece, around, cdist(piece, centres) <= reach, strict=True):
            is_alone = not close and not soma_candidates.any()
            clicks.append(
                None
                if is_alone
                else _click(graph, probabilities, seed, np.array(close, int), np.flatnonzero(soma_candidates))
            )
    return clicks


def _click(
    graph: Graph, probabilities: Probabilities, seed: Array, nodes: Indices, soma_candidates: Indices
) -> Click | None:
    """What `seed` means, among those `nodes` and `soma_candidates`."""
    curves, radius = graph.segments.curves, graph.segments.values.radius[nodes]
    gap, real = np.linalg.norm(curves.points[nodes] - seed, axis=1), probabilities.real[2 * curves.owner[nodes]]
    near = (gap < SLACK + 2 * radius) & (real > DOUBTFUL)
    for number in soma_candidates.tolist():
        if not graph.soma_candidates[number].holds(seed, gap[near].min(initial=SLACK)):
            continue
        # What is no soma by its looks may still be one, or a swelling on a fibre.
        stems = probabilities.real[graph.links[graph.links[:, 1] == graph.end_count + number, 0]]
        if probabilities.real[graph.end_count + number] > DOUBTFUL or (not near.any() and (stems > 0.5).any()):
            return Click(graph.end_count + number, -1)
    if not near.any():
        return None
    node = int(nodes[np.where(near, real - MISS * gap / np.sqrt(radius), -np.inf).argmax()])
    ends = 2 * curves.owner[node] + np.arange(2)
    return Click(int(ends[np.abs(curves.along[curves.ends[ends]] - curves.along[node]).argmin()]), node)
