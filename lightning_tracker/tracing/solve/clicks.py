"""From a click, which may be a few pixels off, to a place on the graph."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.runtime.progress import iterate_chunks
from lightning_tracker.tracing.graph import Graph, Probabilities

# Set by hand, on simulated scenes and the sets of docs/results.md.
MAX_CLICK_DISTANCE = 5.0  # a click may be so many pixels from a fibre's edge
MAX_TIP_DISTANCE = 12.0  # a click within so many pixels of a fibre's end means that end
MIN_CLICKABLE_PROBABILITY = 0.2  # a segment that is less likely than this to be real cannot be clicked
DISTANCE_PENALTY = 0.1  # each pixel between a click and a thin segment takes this from the segment's probability


class Click(NamedTuple):
    """What a seed means on a graph.

    Attributes:
        endpoint: the nearer one of the segment that was meant, or that of the soma candidate.
        node: the segment's nearest; −1 on a soma candidate.
    """

    endpoint: int
    node: int


def place_clicks(graph: Graph, probabilities: Probabilities, seeds: Array) -> list[Click | None]:
    """What each of `seeds` (n, dims) means: the soma candidate that holds it, or the nearest likely segment."""
    if not len(seeds):
        return []
    finder = KDTree(graph.segments.curves.points, balanced_tree=False, compact_nodes=False)
    node_reach = MAX_CLICK_DISTANCE + 2 * graph.segments.values.radius.max(initial=0)
    soma_centres = graph.points[len(graph.segments.values) :]
    soma_reach = np.array([candidate.reach for candidate in graph.soma_candidates]) + MAX_CLICK_DISTANCE
    clicks: list[Click | None] = []
    for chunk in iterate_chunks(seeds, "placing", "seed"):
        near_nodes = finder.query_ball_point(chunk, node_reach, return_sorted=True)
        near_somata = cdist(chunk, soma_centres) <= soma_reach
        for seed, nodes, is_near in zip(chunk, near_nodes, near_somata, strict=True):
            if nodes or is_near.any():
                clicks.append(_choose_click(graph, probabilities, seed, np.array(nodes, int), np.flatnonzero(is_near)))
            else:
                clicks.append(None)
    return clicks


def _choose_click(
    graph: Graph, probabilities: Probabilities, seed: Array, nodes: Indices, soma_candidates: Indices
) -> Click | None:
    """What `seed` means, among those `nodes` and `soma_candidates`."""
    curves = graph.segments.curves
    radius = graph.segments.values.radius[nodes]
    gap = np.linalg.norm(curves.points[nodes] - seed, axis=1)
    real = probabilities.real[2 * curves.owner[nodes]]
    near = (gap < MAX_CLICK_DISTANCE + 2 * radius) & (real > MIN_CLICKABLE_PROBABILITY)
    likeliest_first = np.argsort(-probabilities.real[graph.end_count + soma_candidates], kind="stable")
    for number in soma_candidates[likeliest_first].tolist():
        if not graph.soma_candidates[number].holds(seed, gap[near].min(initial=MAX_CLICK_DISTANCE)):
            continue
        # A candidate that does not look like a soma is a swelling if a fibre runs through it, and else a cell.
        endpoint = graph.end_count + number
        if probabilities.real[endpoint] > MIN_CLICKABLE_PROBABILITY or not near.any():
            return Click(endpoint, -1)
    if not near.any():
        return None
    merit = np.where(near, real - DISTANCE_PENALTY * gap / np.sqrt(radius), -np.inf)
    node = int(nodes[merit.argmax()])
    ends = 2 * curves.owner[node] + np.arange(2)
    to_ends = np.abs(curves.along[curves.ends[ends]] - curves.along[node])
    return Click(int(ends[to_ends.argmin()]), node)
