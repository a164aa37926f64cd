"""What a trace says of itself: how surely each node belongs, how much was missed, and what was left out."""

import numpy as np

from lightning_tracker.geometry import Indices
from lightning_tracker.traces import SOMA, LeftOut, Trace
from lightning_tracker.tracing.graph import Graph, Solution


def add_estimates(trace: Trace, graph: Graph, solution: Solution, endpoints: Indices) -> None:
    """Give `trace` the `estimates` of its `solution`. Each of its nodes lies between two `endpoints` (nodes, 2)."""
    estimates = solution.estimates
    assert estimates
    trace.belonging = np.where(trace.kinds == SOMA, 1, estimates.belonging[endpoints].min(1))

    trees = trace.trees
    count = len(trace.roots)
    tree_of_endpoint = np.full(graph.endpoint_count, count)  # the extra tree is for all that is not in the trace
    tree_of_endpoint[endpoints[:, 0]] = tree_of_endpoint[graph.opposite[endpoints[:, 0]]] = trees
    missed = np.bincount(tree_of_endpoint, estimates.missed, count + 1)[:count]
    found = np.bincount(trees, trace.steps * estimates.wanted[endpoints].min(1), count)
    trace.missed = (missed / (missed + found + 1))[trees]

    is_left_out = (tree_of_endpoint == count) & (estimates.real > 0.5)
    curves = graph.segments.curves
    nodes = np.flatnonzero(is_left_out[2 * curves.owner[1:]] & (np.diff(curves.owner) == 0))
    somata = [graph.soma_candidates[number] for number in np.flatnonzero(is_left_out[graph.end_count :])]
    trace.left_out = LeftOut(
        segments=curves.points[np.column_stack([nodes, nodes + 1])],
        centres=np.reshape([soma.centre for soma in somata], (-1, trace.dims)),
        radii=np.array([soma.radius for soma in somata]),
    )
