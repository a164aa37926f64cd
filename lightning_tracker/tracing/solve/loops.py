"""For vessels: the forest's trees joined into networks, and their loops closed."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csr_array
from scipy.special import expit

from lightning_tracker.geometry.spurs import nodes_within
from lightning_tracker.tracing.graph import Graph, Probabilities, Solution
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.solve.clicks import Click

# Set by hand, on simulated scenes. A link closes a loop only if the existing path between its ends is longer than
# `MIN_DETOUR_RATIO` times the link plus `MIN_LOOP_LENGTH`. A shorter path has no hole to go round.
MIN_DETOUR_RATIO = 2.0
MIN_LOOP_LENGTH = 14.0  # in units of the agent's scale
MIN_LINK_SHARE = 0.2  # of the probability that a gap needs: a weaker link is not tried, though it counts for another


def close_loops(
    graph: Graph, probabilities: Probabilities, forest: Solution, clicks: Sequence[Click], sensitivity: float
) -> Solution:
    """`forest` with every further gap closed that is likelier closed than not; with `clicks`, only their networks.

    All ends that meet at a junction are joined to each other, so a link that only cuts a corner is left out.
    In a tangle the linker shares its belief among the links across one gap, so their probabilities are added up.
    """
    links = graph.links
    curves = graph.segments.curves
    in_forest = np.zeros(graph.endpoint_count, bool)
    opposite = graph.opposite
    in_forest[forest.members] = in_forest[opposite[forest.members]] = True
    neighbours: list[dict[int, float]] = [{} for _ in range(graph.endpoint_count)]
    networks = DisjointSet(range(graph.endpoint_count))

    def connect(one: int, other: int, length: float) -> None:
        neighbours[one][other] = neighbours[other][one] = length
        networks.merge(one, other)

    for endpoint, length in zip(forest.members, graph.for_endpoints(curves.lengths)[forest.members], strict=True):
        connect(int(endpoint), int(opposite[endpoint]), length)
    for link in graph.links_of(forest.arcs):
        connect(int(links[link, 0]), int(links[link, 1]), graph.gaps[link])

    scale = np.r_[scale_of(graph.segments.values.radius[curves.ends]), np.ones(len(graph.soma_candidates))]
    joined = probabilities.joined[: len(links)] * in_forest[links].all(1)
    threshold = expit(2 - 4 * sensitivity)
    chances = csr_array((np.tile(joined, 2), tuple(graph.arcs.T)), (graph.endpoint_count,) * 2)

    def add_up_links(one: int, other: int, reach: float) -> float:
        near_one, near_other = (list(nodes_within(neighbours, end, reach)) for end in (one, other))
        return float(chances[near_one][:, near_other].sum())

    tried_count = (joined > MIN_LINK_SHARE * threshold).sum()
    added = []
    for link in np.argsort(-joined, kind="stable")[:tried_count]:
        one, other = links[link].tolist()
        min_detour = MIN_DETOUR_RATIO * graph.gaps[link] + MIN_LOOP_LENGTH * scale[[one, other]].max()
        if other in nodes_within(neighbours, one, min_detour):
            continue
        if joined[link] > threshold or add_up_links(one, other, min_detour / 2) > threshold:
            connect(one, other, graph.gaps[link])
            added.append(link)

    network = np.array([networks[endpoint] for endpoint in range(graph.endpoint_count)], int)
    wanted = np.isin(network, network[[click.endpoint for click in clicks]]) if clicks else in_forest
    arcs = np.r_[forest.arcs, added].astype(int)
    kept = wanted[graph.arcs[arcs, 0]]
    return forest._replace(
        members=forest.members[wanted[forest.members]],
        arcs=arcs[kept],
        roots=forest.roots[wanted[forest.roots]],
        trees=np.where(in_forest[forest.trees], network[forest.trees], forest.trees),
    )
