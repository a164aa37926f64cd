"""What a click means, on the trace or on the graph beneath it. Points are in the preprocessed image's pixel widths."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.curves import project
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.solve.clicks import DOUBTFUL, SLACK

UNTRACED = 2.0  # how many pixels further away a segment counts if it is not traced, and again if it is surely no fibre


class Missed(Exception):
    """A click at `point` was on no `thing`."""

    def __init__(self, point: Array, thing: str) -> None:
        self.point, self.thing = point, thing


def edge_at(trace: Trace, point: Array) -> int:
    """The node whose edge to its parent was clicked."""
    edges = edges_of(trace.parents)
    gaps = project(np.broadcast_to(point, (len(edges), trace.dims)), trace.points[edges])[0]
    if not (gaps < SLACK + trace.radius[edges[:, 1]]).any():
        raise Missed(point, "traced fibre")
    return int(edges[gaps.argmin(), 1])


def node_at(trace: Trace, point: Array) -> int:
    """The soma that was clicked, or else the nearer node of the edge."""
    gaps = np.linalg.norm(trace.points - point, axis=1)
    if (inside := (trace.kinds == SOMA) & (gaps < trace.radius)).any():
        return int(np.where(inside, gaps, np.inf).argmin())
    child = edge_at(trace, point)
    return min(child, int(trace.parents[child]), key=gaps.__getitem__)


def place_at(solution: CorrectedTrace, point: Array, least: float = 0.0) -> int | None:
    """The one of the graph's `points` that was clicked, among the traced and those at `least` this real."""
    (graph, probabilities, _), is_dropped = solution.amendment.edited, solution.amendment.is_dropped
    count, endpoint = len(graph.segments.values), 2 * graph.segments.curves.owner
    is_traced = solution.node_of(np.arange(len(graph.points))) >= 0
    for number, candidate in enumerate(graph.soma_candidates):
        if (is_traced[count + number] or probabilities.real[graph.end_count + number] > DOUBTFUL) and candidate.holds(
            point
        ):
            return count + number
    gaps = np.linalg.norm(graph.points[:count] - point, axis=1)
    is_near = (gaps < SLACK + graph.segments.values.radius) & (
        is_traced[:count] | (probabilities.real[endpoint] >= least)
    )
    costs = np.where(
        is_near,
        gaps + UNTRACED * ~is_traced[:count] * (2 - probabilities.real[endpoint] + is_dropped[endpoint]),
        np.inf,
    )
    try:
        node = node_at(solution.trace, point)
    except Missed:
        return int(costs.argmin()) if is_near.any() else None
    if np.linalg.norm(solution.trace.points[node] - point) < costs.min(initial=np.inf):
        return int(solution.origin[on_graph(solution, node)])  # the click is on a link, between two segments
    return int(costs.argmin())


def on_graph(solution: CorrectedTrace, node: int) -> int:
    """The nearest node to `node`, along the trace, that is not merely on a link."""
    if solution.origin[node] >= 0:
        return node
    return int(np.where(solution.origin >= 0, distances_from(solution.trace, [node])[0], np.inf).argmin())


def distances_from(trace: Trace, nodes: list[int], without: int = -1) -> Array:
    """(`nodes`, n), how far each node is along the trace and its loops, `without` the edge above that node."""
    edges = edges_of(trace.parents)
    pairs: Indices = np.vstack([edges[edges[:, 1] != without], trace.loops]).astype(np.int32)
    lengths = np.linalg.norm(trace.points[pairs[:, 0]] - trace.points[pairs[:, 1]], axis=1) + 1e-6
    return np.asarray(dijkstra(coo_array((lengths, tuple(pairs.T)), (len(trace),) * 2).tocsr(), False, nodes))
