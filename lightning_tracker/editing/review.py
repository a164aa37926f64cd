"""The decisions that a user should look at, and the constraints that answer them."""

from dataclasses import dataclass

import numpy as np

from lightning_tracker.editing.gestures import BESIDE, sides
from lightning_tracker.editing.places import distances_from
from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.formats.corrections import Constraint
from lightning_tracker.geometry import Array
from lightning_tracker.traces import Doubt


@dataclass(frozen=True, eq=False)
class Decision(Doubt):
    """A `Doubt` that can be answered.

    Attributes:
        ends: (2, dims), the two places that its link joins, in pixels and slices; the one nearer the root first.
    """

    ends: Array


def answer(solution: CorrectedTrace, ends: Array, joined: bool) -> list[Constraint]:
    """The constraints by which the link between two `ends` (2, dims) holds, or does not."""
    if joined:
        return [Constraint("link", ends)]
    graph, trace = solution.amendment.edited.graph, solution.trace
    places, distances = solution.amendment.locate(ends[::-1]), np.full((2, len(graph.points)), np.inf)
    nodes, is_placed = solution.node_of(places).tolist(), solution.origin >= 0
    trees = solution.solution.trees[np.r_[2 * graph.segments.curves.owner, graph.end_count : graph.endpoint_count]]
    path = trace.route(*nodes) if min(nodes) >= 0 else []
    is_kept = len(path) > 1 and not is_placed[path[1:-1]].any()
    for row, place, node in zip(distances, places, nodes, strict=True):
        if node >= 0:
            along = distances_from(trace, [node], without=max(path[:2]) if is_kept else -1)[0]
            row[solution.origin[is_placed]] = along[is_placed]
        else:
            own = trees == trees[place]
            row[own] = np.linalg.norm(graph.points[own] - graph.points[place], axis=1)
    # Where both ends are in one tree, the way round between them must stay.
    reach = BESIDE if is_kept else min(BESIDE / 2, distances[0, places[1]] / 3)
    return [sides(graph.points, distances, reach, begins=is_kept)]
