"""From a click, which may be a few pixels off, to a place on the graph."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.io.batch import in_pieces
from lightning_tracker.tracing.graph import Graph, Odds

# Set by hand, on simulated scenes and the sets of docs/results.md.
SLACK = 5.0  # how far from a fibre's edge a click may be, in pixels
NEAR_TIP = 12.0  # pixels along a fibre within which a click means its end
DOUBTFUL = 0.2  # a strand that is less likely than this to be real cannot be clicked
MISS = 0.1  # what a pixel between click and thin strand takes from the strand's probability


class Click(NamedTuple):
    """The nearest `port` of the strand or body that was meant, and on a strand the nearest `node`; else −1."""

    port: int
    node: int


def clicks_at(graph: Graph, odds: Odds, seeds: Array) -> list[Click | None]:
    """What each of `seeds` (n, dims) means: the body that holds it, or the nearest likely strand."""
    if not len(seeds):
        return []
    nodes = KDTree(graph.strands.curves.points, balanced_tree=False, compact_nodes=False)
    centres, reach = graph.places[len(graph.strands.radius) :], np.array([body.reach for body in graph.bodies]) + SLACK
    clicks = []
    for piece in in_pieces(seeds, "placing", "seed"):
        around = nodes.query_ball_point(piece, SLACK + 2 * graph.strands.radius.max(initial=0), return_sorted=True)
        for seed, close, bodies in zip(piece, around, cdist(piece, centres) <= reach, strict=True):
            is_alone = not close and not bodies.any()
            clicks.append(None if is_alone else _click(graph, odds, seed, np.array(close, int), np.flatnonzero(bodies)))
    return clicks


def _click(graph: Graph, odds: Odds, seed: Array, nodes: Indices, bodies: Indices) -> Click | None:
    """What `seed` means, among those `nodes` and `bodies`."""
    curves, radius = graph.strands.curves, graph.strands.radius[nodes]
    gap, real = np.linalg.norm(curves.points[nodes] - seed, axis=1), odds.real[2 * curves.owner[nodes]]
    near = (gap < SLACK + 2 * radius) & (real > DOUBTFUL)
    for number in bodies.tolist():
        if not graph.bodies[number].holds(seed, gap[near].min(initial=SLACK)):
            continue
        # What is no soma by its looks may still be one, or a swelling on a fibre.
        stems = odds.real[graph.links[graph.links[:, 1] == graph.ends + number, 0]]
        if odds.real[graph.ends + number] > DOUBTFUL or (not near.any() and (stems > 0.5).any()):
            return Click(graph.ends + number, -1)
    if not near.any():
        return None
    node = int(nodes[np.where(near, real - MISS * gap / np.sqrt(radius), -np.inf).argmax()])
    ends = 2 * curves.owner[node] + np.arange(2)
    return Click(int(ends[np.abs(curves.along[curves.ends[ends]] - curves.along[node]).argmin()]), node)
