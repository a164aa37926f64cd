"""For `follow` and `path`: the most probable unbranched ways on the graph."""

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
HORIZON = 20.0  # in units of the agent's scale: how far beyond a link the fibre still bears on taking it
WORTH = 3.5  # in nats: how improbable a link may be that leads to a long, certain fibre
DETOUR = 100.0  # pixels of extra way that weigh as much as one nat
UNREAL = 5  # how much longer a segment counts for each nat against its being a fibre
LOOK_AHEAD = 8  # links


def solve_fibres(graph: Graph, probabilities: Probabilities, clicks: Sequence[Click], sensitivity: float) -> Solution:
    """The fibre through each of `clicks`, as far as it goes both ways."""
    (tail, head), opposite = graph.arcs.T, graph.opposite
    value = _arc_values(graph, probabilities, WORTH * (0.4 + 1.2 * sensitivity))
    order = np.lexsort((-value, tail))
    first = np.searchsorted(tail[order], np.arange(len(opposite) + 1))
    pieces, arcs, starts = [], [], []
    for clicked, is_segment in dict.fromkeys((click.endpoint, click.node >= 0) for click in clicks):
        endpoint = clicked if is_segment else _main_stem(graph, probabilities, clicked)
        if endpoint is None:
            continue
        visited = {endpoint // 2}
        starts.append(endpoint)
        for end in (opposite[endpoint], endpoint) if is_segment else (opposite[endpoint],):
            while onward := [
                arc for arc in order[first[end] : first[end + 1]] if value[arc] > 0 and head[arc] // 2 not in visited
            ]:
                arcs.append(onward[0])
                visited.add(head[onward[0]] // 2)
                end = opposite[head[onward[0]]]
        pieces += [2 * segment for segment in visited]
    return Solution.of_paths(graph, probabilities, pieces, arcs, starts)


def _arc_values(graph: Graph, probabilities: Probabilities, worth: float) -> Array:
    """(arcs,), what the best way that begins with each gains: fibre, discounted by distance, less improbability."""
    (tail, head), curves = graph.arcs.T, graph.segments.curves
    lengths = curves.lengths / scale_of(curves.mean(graph.segments.values.radius))
    left = graph.for_endpoints(np.exp(-lengths / HORIZON))[head]
    gain = np.log(probabilities.onward) + worth * (1 - left) * (2 * probabilities.real[head] - 1)
    gain[head >= graph.end_count], value = -np.inf, np.zeros(len(tail))
    for _ in range(LOOK_AHEAD):
        beyond = np.zeros(graph.endpoint_count)
        np.maximum.at(beyond, tail, value)
        value = gain + left * beyond[graph.opposite[head]]
    return value


def _main_stem(graph: Graph, probabilities: Probabilities, candidate: int) -> int | None:
    """A click in a swelling or a soma means the brightest fibre that leaves it."""
    links = np.flatnonzero(graph.links[:, 1] == candidate)
    ends = graph.links[links, 0]
    light = graph.segments.curves.mean(graph.segments.values.contrast) * graph.segments.curves.lengths.clip(max=HORIZON)
    merit = probabilities.joined[links] * probabilities.real[ends] * light[ends // 2]
    return int(ends[merit.argmax()]) if len(links) else None


def solve_paths(graph: Graph, probabilities: Probabilities, clicks: Sequence[Click]) -> Solution:
    """The most probable way from each of `clicks` to the next, where there is one."""
    endpoints, arcs = [click.endpoint for click in clicks], list[int]()
    for start, stop in progress([leg for leg in dict.fromkeys(pairwise(endpoints)) if leg[0] != leg[1]], "path", "leg"):
        path = cheapest_path(graph, probabilities, start, stop)
        endpoints += path[0]
        arcs += path[1]
    return Solution.of_paths(graph, probabilities, endpoints, arcs, [click.endpoint for click in clicks])


def cheapest_path(
    graph: Graph, probabilities: Probabilities, start: int, stop: int, costs: Array | None = None
) -> tuple[list[int], list[int]]:
    """The endpoints and the arcs of the way to `stop`, the last first and without `start`; empty if there is none.

    `costs` (arcs,), in nats, take the place of the links' improbability.
    """
    count, (tail, head) = graph.endpoint_count, graph.arcs.T
    through = (
        graph.for_endpoints(graph.segments.curves.lengths) * (1 - UNREAL * np.log(probabilities.real)) / DETOUR + 1e-6
    )
    across = np.tile(graph.gaps, 2) / DETOUR + (-np.log(probabilities.joined) if costs is None else costs)
    pairs: Indices = np.vstack([graph.arcs, np.column_stack([np.arange(count), graph.opposite])]).astype(np.int32)
    matrix = coo_array((np.r_[across, through], tuple(pairs.T)), (count, count)).tocsr()
    before, endpoints = dijkstra(matrix, indices=start, return_predecessors=True)[1], []
    while before[stop] >= 0:
        endpoints.append(stop)
        stop = int(before[stop])
    taken = np.flatnonzero(before[head] == tail)
    entering = dict(zip(head[taken].tolist(), taken.tolist(), strict=True))
    return endpoints, [entering[endpoint] for endpoint in endpoints if endpoint in entering]
