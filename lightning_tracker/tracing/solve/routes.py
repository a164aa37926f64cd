"""For `follow` and `path`: the most probable unbranched paths on the graph."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.runtime.progress import progress
from lightning_tracker.tracing.graph import Graph, Probabilities, Solution
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.solve.clicks import Click

# Set by hand, on simulated scenes and the sets of docs/results.md.
HORIZON_LENGTH = 20.0  # so much fibre beyond a link still bears on taking it, in units of the agent's scale
FIBRE_REWARD = 3.5  # in nats; a link may be so improbable if it leads to a long, certain fibre
PIXELS_PER_NAT = 100.0  # so much extra length of a path weighs as much as one nat
UNREAL_LENGTH_FACTOR = 5  # a segment counts so many times longer for each nat against its being a fibre
LOOK_AHEAD_LINKS = 8


def solve_fibres(graph: Graph, probabilities: Probabilities, clicks: Sequence[Click], sensitivity: float) -> Solution:
    """The fibre through each of `clicks`, as far as it goes both ways."""
    tail, head = graph.arcs.T
    opposite = graph.opposite
    value = _arc_values(graph, probabilities, FIBRE_REWARD * (0.4 + 1.2 * sensitivity))
    # The arcs are sorted by their tail, and those of one tail by falling value.
    order = np.lexsort((-value, tail))
    bounds = np.searchsorted(tail[order], np.arange(graph.endpoint_count + 1))

    def best_arc(end: int, visited: set[int]) -> int | None:
        leaving = order[bounds[end] : bounds[end + 1]]
        return next((arc for arc in leaving if value[arc] > 0 and head[arc] // 2 not in visited), None)

    endpoints: list[int] = []
    arcs = []
    starts = []
    for clicked, is_segment in dict.fromkeys((click.endpoint, click.node >= 0) for click in clicks):
        start = clicked if is_segment else _main_stem(graph, probabilities, clicked)
        if start is None:
            continue
        starts.append(start)
        visited = {start // 2}
        # From a soma candidate, its stem is followed only outwards.
        ends = (opposite[start], start) if is_segment else (opposite[start],)
        for end in ends:
            while (arc := best_arc(end, visited)) is not None:
                arcs.append(arc)
                visited.add(head[arc] // 2)
                end = opposite[head[arc]]
        endpoints += [2 * segment for segment in visited]
    return Solution.of_paths(graph, probabilities, endpoints, arcs, starts)


def _arc_values(graph: Graph, probabilities: Probabilities, reward: float) -> Array:
    """(arcs,), what the best path that begins with each gains: fibre, discounted by distance, less improbability."""
    tail, head = graph.arcs.T
    curves = graph.segments.curves
    lengths = curves.lengths / scale_of(curves.mean(graph.segments.values.radius))
    discount = graph.for_endpoints(np.exp(-lengths / HORIZON_LENGTH))[head]
    gain = np.log(probabilities.onward) + reward * (1 - discount) * (2 * probabilities.real[head] - 1)
    gain[head >= graph.end_count] = -np.inf
    value = np.zeros(len(tail))
    for _ in range(LOOK_AHEAD_LINKS):
        best_from = np.zeros(graph.endpoint_count)
        np.maximum.at(best_from, tail, value)
        value = gain + discount * best_from[graph.opposite[head]]
    return value


def _main_stem(graph: Graph, probabilities: Probabilities, candidate: int) -> int | None:
    """The end of the brightest fibre that leaves a soma `candidate`, which a click on that means; None without one."""
    links = np.flatnonzero(graph.links[:, 1] == candidate)
    if not len(links):
        return None
    ends = graph.links[links, 0]
    curves = graph.segments.curves
    brightness = curves.mean(graph.segments.values.contrast) * curves.lengths.clip(max=HORIZON_LENGTH)
    merit = probabilities.joined[links] * probabilities.real[ends] * brightness[ends // 2]
    return int(ends[merit.argmax()])


def solve_paths(graph: Graph, probabilities: Probabilities, clicks: Sequence[Click]) -> Solution:
    """The most probable path from each of `clicks` to the next, where there is one."""
    clicked = [click.endpoint for click in clicks]
    legs = [(start, stop) for start, stop in dict.fromkeys(pairwise(clicked)) if start != stop]
    endpoints = clicked.copy()
    arcs: list[int] = []
    for start, stop in progress(legs, "path", "leg"):
        leg_endpoints, leg_arcs = cheapest_path(graph, probabilities, start, stop)
        endpoints += leg_endpoints
        arcs += leg_arcs
    return Solution.of_paths(graph, probabilities, endpoints, arcs, clicked)


def cheapest_path(
    graph: Graph, probabilities: Probabilities, start: int, stop: int, costs: Array | None = None
) -> tuple[list[int], list[int]]:
    """The endpoints and the arcs of the path to `stop`, the last first and without `start`; empty if there is none.

    `costs` (arcs,), in nats, take the place of the links' improbability.
    """
    count = graph.endpoint_count
    lengths = graph.for_endpoints(graph.segments.curves.lengths)
    along_segments = lengths * (1 - UNREAL_LENGTH_FACTOR * np.log(probabilities.real)) / PIXELS_PER_NAT + 1e-6
    costs = -np.log(probabilities.joined) if costs is None else costs
    along_arcs = np.tile(graph.gaps, 2) / PIXELS_PER_NAT + costs
    pairs: Indices = np.vstack([graph.arcs, np.column_stack([np.arange(count), graph.opposite])]).astype(np.int32)
    matrix = coo_array((np.r_[along_arcs, along_segments], tuple(pairs.T)), (count, count)).tocsr()
    _, before = dijkstra(matrix, indices=start, return_predecessors=True)

    endpoints = []
    while before[stop] >= 0:
        endpoints.append(stop)
        stop = int(before[stop])
    tail, head = graph.arcs.T
    taken = np.flatnonzero(before[head] == tail)
    arc_into = dict(zip(head[taken].tolist(), taken.tolist(), strict=True))
    return endpoints, [arc_into[endpoint] for endpoint in endpoints if endpoint in arc_into]
