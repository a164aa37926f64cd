"""The decisions that a user should look at, and the constraints that answer them."""

from dataclasses import dataclass

import numpy as np

from lightning_tracker.editing.gestures import CUT_REACH, separate_sides
from lightning_tracker.editing.places import measure_along_trace
from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.formats.corrections import Constraint
from lightning_tracker.geometry import Array
from lightning_tracker.traces import Doubt


@dataclass(frozen=True, eq=False)
class Decision(Doubt):
    """A `Doubt` that can be answered.

    Attributes:
        ends: (2, dims), the two points that its link joins, in pixels and slices; the one nearer the root first.
    """

    ends: Array


def answer(corrected: CorrectedTrace, ends: Array, joined: bool) -> list[Constraint]:
    """The constraints that make the link between two `ends` (2, dims) hold if `joined`, and else forbid it."""
    if joined:
        return [Constraint("link", ends)]
    graph = corrected.amendment.edited.graph
    trace = corrected.trace
    in_graph = corrected.origin >= 0
    graph_nodes = corrected.amendment.locate(ends[::-1])  # the end behind the cut comes first
    trace_nodes = corrected.to_trace_nodes(graph_nodes).tolist()
    route = trace.route(*trace_nodes) if min(trace_nodes) >= 0 else []
    is_link_used = len(route) > 1 and not in_graph[route[1:-1]].any()
    cut_above = max(route[:2]) if is_link_used else -1

    endpoint_of_node = np.r_[2 * graph.segments.curves.owner, graph.end_count : graph.endpoint_count]
    trees = corrected.solution.trees[endpoint_of_node]
    distances = np.full((2, len(graph.points)), np.inf)
    for row, graph_node, trace_node in zip(distances, graph_nodes, trace_nodes, strict=True):
        if trace_node >= 0:
            [along] = measure_along_trace(trace, [trace_node], cut_above)
            row[corrected.origin[in_graph]] = along[in_graph]
        else:  # there is no trace to measure along, so its tree in the graph is measured in straight lines
            in_tree = trees == trees[graph_node]
            row[in_tree] = np.linalg.norm(graph.points[in_tree] - graph.points[graph_node], axis=1)
    # If an unused link has both ends in one tree, the sides must be short enough to spare the route between them.
    reach = CUT_REACH if is_link_used else min(CUT_REACH / 2, distances[0, graph_nodes[1]] / 3)
    return [separate_sides(graph.points, distances, reach, may_begin_tree=is_link_used)]
