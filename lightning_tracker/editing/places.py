"""Finds the node that a click means, on the trace or on its graph. Points are in the graph's pixel widths."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.curves import project
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.solve.clicks import MAX_CLICK_DISTANCE, MIN_CLICKABLE_PROBABILITY

# Pixels added to a click's distance from an untraced segment; again if it is surely no fibre, and again if deleted.
UNTRACED_PENALTY = 2.0


class MissedClick(Exception):
    """A click at `point` hit nothing. `target` says in words what it should have hit."""

    def __init__(self, point: Array, target: str) -> None:
        self.point = point
        self.target = target


def pick_edge(trace: Trace, point: Array) -> int:
    """The node of `trace` whose edge to its parent was clicked."""
    edges = edges_of(trace.parents)
    children = edges[:, 1]
    distances, _ = project(np.broadcast_to(point, (len(edges), trace.dims)), trace.points[edges])
    if not (distances < MAX_CLICK_DISTANCE + trace.radius[children]).any():
        raise MissedClick(point, "traced fibre")
    return int(children[distances.argmin()])


def pick_trace_node(trace: Trace, point: Array) -> int:
    """The soma that was clicked, or else the nearer node of the edge that was."""
    distances = np.linalg.norm(trace.points - point, axis=1)
    is_clicked_soma = (trace.kinds == SOMA) & (distances < trace.radius)
    if is_clicked_soma.any():
        return int(np.where(is_clicked_soma, distances, np.inf).argmin())
    child = pick_edge(trace, point)
    return min(child, int(trace.parents[child]), key=lambda node: distances[node])


def pick_graph_node(corrected: CorrectedTrace, point: Array, min_real: float = 0.0) -> int | None:
    """The node of the graph that was clicked, or None.

    A segment that is not traced counts only if its probability of being real is at least `min_real`.
    """
    graph, probabilities = corrected.amendment.edited
    node_count = len(graph.segments.values)
    is_traced = corrected.to_trace_nodes(np.arange(len(graph.points))) >= 0
    for index, candidate in enumerate(graph.soma_candidates):
        is_plausible = (
            is_traced[node_count + index] or probabilities.real[graph.end_count + index] > MIN_CLICKABLE_PROBABILITY
        )
        if is_plausible and candidate.holds(point):
            return node_count + index

    is_traced = is_traced[:node_count]
    endpoints = 2 * graph.segments.curves.owner
    real = probabilities.real[endpoints]
    distances = np.linalg.norm(graph.points[:node_count] - point, axis=1)
    is_eligible = (distances < MAX_CLICK_DISTANCE + graph.segments.values.radius) & (is_traced | (real >= min_real))
    penalties = np.where(is_traced, 0, UNTRACED_PENALTY * (2 - real + corrected.amendment.is_dropped[endpoints]))
    costs = np.where(is_eligible, distances + penalties, np.inf)
    try:
        trace_node = pick_trace_node(corrected.trace, point)
    except MissedClick:
        return int(costs.argmin()) if is_eligible.any() else None
    is_on_link = np.linalg.norm(corrected.trace.points[trace_node] - point) < costs.min(initial=np.inf)
    if is_on_link:
        return int(corrected.origin[snap_to_graph(corrected, trace_node)])
    return int(costs.argmin())


def snap_to_graph(corrected: CorrectedTrace, node: int) -> int:
    """The trace's nearest node to `node`, along the trace, that is also in the graph. Those along links are not."""
    if corrected.origin[node] >= 0:
        return node
    [distances] = measure_along_trace(corrected.trace, [node])
    return int(np.where(corrected.origin >= 0, distances, np.inf).argmin())


def measure_along_trace(trace: Trace, sources: list[int], cut_above: int = -1) -> Array:
    """(sources, nodes), the distance from each of the `sources` to each node, along the trace and its loops.

    The edge from the node `cut_above` to its parent is not used.
    """
    edges = edges_of(trace.parents)
    pairs: Indices = np.vstack([edges[edges[:, 1] != cut_above], trace.loops]).astype(np.int32)
    lengths = np.linalg.norm(trace.points[pairs[:, 0]] - trace.points[pairs[:, 1]], axis=1) + 1e-6
    matrix = coo_array((lengths, tuple(pairs.T)), (len(trace), len(trace))).tocsr()
    return np.asarray(dijkstra(matrix, directed=False, indices=sources))
