"""For `follow` and `path`: the most probable unbranched ways on the graph."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.io.batch import progress
from lightning_tracker.tracing.choose.clicks import Click
from lightning_tracker.tracing.graph import Choice, Graph, Odds
from lightning_tracker.tracing.predictor import scale_of

# Set by hand, on simulated scenes and the sets of docs/results.md.
HORIZON = 20.0  # in units of the agent's scale: how far beyond a link the fibre still bears on taking it
WORTH = 3.5  # in nats: how improbable a link may be that leads to a long, certain fibre
DETOUR = 100.0  # pixels of extra way that weigh as much as one nat
UNREAL = 5  # how much longer a strand counts for each nat against its being a fibre
LOOK_AHEAD = 8  # links


def choose_fibres(graph: Graph, odds: Odds, clicks: Sequence[Click], sensitivity: float) -> Choice:
    """The fibre through each of `clicks`, as far as it goes both ways."""
    (tail, head), twin = graph.arcs.T, graph.twin
    value = _arc_values(graph, odds, WORTH * (0.4 + 1.2 * sensitivity))
    order = np.lexsort((-value, tail))
    first = np.searchsorted(tail[order], np.arange(len(twin) + 1))
    pieces, arcs, starts = [], [], []
    for clicked, is_strand in dict.fromkeys((click.port, click.node >= 0) for click in clicks):
        port = clicked if is_strand else _main_stem(graph, odds, clicked)
        if port is None:
            continue
        visited = {port // 2}
        starts.append(port)
        for end in (twin[port], port) if is_strand else (twin[port],):
            while onward := [
                arc for arc in order[first[end] : first[end + 1]] if value[arc] > 0 and head[arc] // 2 not in visited
            ]:
                arcs.append(onward[0])
                visited.add(head[onward[0]] // 2)
                end = twin[head[onward[0]]]
        pieces += [2 * strand for strand in visited]
    return Choice.of_ways(graph, odds, pieces, arcs, starts)


def _arc_values(graph: Graph, odds: Odds, worth: float) -> Array:
    """(arcs,), what the best way that begins with each gains: fibre, discounted by distance, less improbability."""
    (tail, head), curves = graph.arcs.T, graph.strands.curves
    lengths = curves.lengths / scale_of(curves.mean(graph.strands.radius))
    left = graph.for_ports(np.exp(-lengths / HORIZON))[head]
    gain = np.log(odds.onward) + worth * (1 - left) * (2 * odds.real[head] - 1)
    gain[head >= graph.ends], value = -np.inf, np.zeros(len(tail))
    for _ in range(LOOK_AHEAD):
        beyond = np.zeros(len(graph.twin))
        np.maximum.at(beyond, tail, value)
        value = gain + left * beyond[graph.twin[head]]
    return value


def _main_stem(graph: Graph, odds: Odds, body: int) -> int | None:
    """A click in a swelling or a soma means the brightest fibre that leaves it."""
    links = np.flatnonzero(graph.links[:, 1] == body)
    ends = graph.links[links, 0]
    light = graph.strands.curves.mean(graph.strands.contrast) * graph.strands.curves.lengths.clip(max=HORIZON)
    merit = odds.joined[links] * odds.real[ends] * light[ends // 2]
    return int(ends[merit.argmax()]) if len(links) else None


def choose_paths(graph: Graph, odds: Odds, clicks: Sequence[Click]) -> Choice:
    """The most probable way from each of `clicks` to the next, where there is one."""
    ports, arcs = [click.port for click in clicks], list[int]()
    for start, stop in progress([leg for leg in dict.fromkeys(pairwise(ports)) if leg[0] != leg[1]], "path", "leg"):
        way = cheapest_way(graph, odds, start, stop)
        ports += way[0]
        arcs += way[1]
    return Choice.of_ways(graph, odds, ports, arcs, [click.port for click in clicks])


def cheapest_way(
    graph: Graph, odds: Odds, start: int, stop: int, costs: Array | None = None
) -> tuple[list[int], list[int]]:
    """The ports and the arcs of the way to `stop`, the last first and without `start`; empty if there is none.

    `costs` (arcs,), in nats, take the place of the links' improbability.
    """
    count, (tail, head) = len(graph.twin), graph.arcs.T
    through = graph.for_ports(graph.strands.curves.lengths) * (1 - UNREAL * np.log(odds.real)) / DETOUR + 1e-6
    across = np.tile(graph.gaps, 2) / DETOUR + (-np.log(odds.joined) if costs is None else costs)
    pairs: Indices = np.vstack([graph.arcs, np.column_stack([np.arange(count), graph.twin])]).astype(np.int32)
    matrix = coo_array((np.r_[across, through], tuple(pairs.T)), (count, count)).tocsr()
    before, ports = dijkstra(matrix, indices=start, return_predecessors=True)[1], []
    while before[stop] >= 0:
        ports.append(stop)
        stop = int(before[stop])
    taken = np.flatnonzero(before[head] == tail)
    entering = dict(zip(head[taken].tolist(), taken.tolist(), strict=True))
    return ports, [entering[port] for port in ports if port in entering]
