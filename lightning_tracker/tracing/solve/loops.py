"""For vessels: the forest's trees joined into networks, and their loops closed."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.special import expit

from lightning_tracker.geometry.spurs import has_path_within
from lightning_tracker.tracing.graph import Graph, Probabilities, Solution
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.solve.clicks import Click

# Set by hand, on simulated scenes. A link closes a loop only if the existing path between its ends is longer than
# `MIN_DETOUR_RATIO` times the link plus `MIN_LOOP_LENGTH`. A shorter path has no hole to go round.
MIN_DETOUR_RATIO = 2.0
MIN_LOOP_LENGTH = 14.0  # in units of the agent's scale


def close_loops(
    graph: Graph, probabilities: Probabilities, forest: Solution, clicks: Sequence[Click], sensitivity: float
) -> Solution:
    """`forest` with every further link that is likelier than not; with `clicks`, only the networks that hold one.

    All ends that meet at a junction are joined to each other, so a link that only cuts a corner is left out.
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
    likely_count = (joined > expit(2 - 4 * sensitivity)).sum()
    added = []
    for link in np.argsort(-joined, kind="stable")[:likely_count]:
        one, other = links[link].tolist()
        min_detour = MIN_DETOUR_RATIO * graph.gaps[link] + MIN_LOOP_LENGTH * scale[[one, other]].max()
        if not has_path_within(neighbours, one, other, min_detour):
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
