"""For vessels: the forest's trees joined into networks, and their loops closed."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.special import expit

from lightning_tracker.geometry.spurs import is_within
from lightning_tracker.tracing.graph import Graph, Probabilities, Solution
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.solve.clicks import Click

# Set by hand, on simulated scenes. A link closes a loop only if the way round is longer than:
DETOUR = 2.0  # this many times the link,
GIRTH = 14.0  # and this many units of the agent's scale. A shorter way has no hole to go round.


def close_loops(
    graph: Graph, probabilities: Probabilities, forest: Solution, clicks: Sequence[Click], sensitivity: float
) -> Solution:
    """`forest` with every further link that is likelier than not; with `clicks`, only the networks that hold one.

    All ends that meet at a junction are joined to each other, so a link that only cuts a corner is left out.
    """
    links, gaps, opposite, curves = graph.links, graph.gaps, graph.opposite, graph.segments.curves
    beside: list[dict[int, float]] = [{} for _ in opposite]
    networks, chosen = DisjointSet(range(len(opposite))), np.zeros(len(opposite), bool)
    chosen[forest.pieces] = chosen[opposite[forest.pieces]] = True

    def connect(one: int, other: int, length: float) -> None:
        beside[one][other] = beside[other][one] = length
        networks.merge(one, other)

    for endpoint, length in zip(forest.pieces, graph.for_endpoints(curves.lengths)[forest.pieces], strict=True):
        connect(int(endpoint), int(opposite[endpoint]), length)
    for link in forest.arcs % max(len(links), 1):
        connect(int(links[link, 0]), int(links[link, 1]), gaps[link])
    scale, added = np.r_[scale_of(graph.segments.values.radius[curves.ends]), np.ones(len(graph.soma_candidates))], []
    chance = probabilities.joined[: len(links)] * chosen[links].all(1)
    for link in np.argsort(-chance, kind="stable")[: (chance > expit(2 - 4 * sensitivity)).sum()]:
        one, other = links[link].tolist()
        if not is_within(beside, one, other, DETOUR * gaps[link] + GIRTH * scale[[one, other]].max()):
            connect(one, other, gaps[link])
            added.append(link)

    network = np.array([networks[endpoint] for endpoint in range(len(opposite))], int)
    wanted = np.isin(network, network[[click.endpoint for click in clicks]]) if clicks else chosen
    arcs, belonging = np.r_[forest.arcs, added].astype(int), np.r_[forest.belonging, probabilities.holds[added]]
    kept = wanted[graph.arcs[arcs, 0]]
    trees = np.where(chosen[forest.trees], network[forest.trees], forest.trees)
    pieces, roots = (endpoints[wanted[endpoints]] for endpoints in (forest.pieces, forest.roots))
    return Solution(pieces, arcs[kept], belonging[kept], roots, forest.is_soma, trees)
