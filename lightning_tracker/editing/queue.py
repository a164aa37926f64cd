"""The open decisions of a solution, by the length of fibre that each is expected to get wrong."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit

from lightning_tracker.editing.gestures import BESIDE
from lightning_tracker.editing.review import Decision
from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.trees import from_roots, over_subtrees
from lightning_tracker.tracing.solve.doubts import contacts

POSSIBLE = 0.01  # the probability below which a link within one tree is no rival


def decisions(corrected: CorrectedTrace, is_network: bool) -> list[Decision]:
    """Every link that no correction has settled, each contact with another tree, and the rivals of the links."""
    if not len(corrected.solution.pieces):
        return []
    graph, probabilities, _ = corrected.amendment.edited
    solution = corrected.solution
    trace = corrected.trace
    places, links = graph.node_of[graph.links], solution.arcs % max(len(graph.links), 1)
    nodes, steps = corrected.node_of(places), np.linalg.norm(trace.points - trace.points[trace.parents], axis=1)
    below, is_open = over_subtrees(trace.parents, steps), corrected.amendment.constraints.must_link == 0

    def decision(link: int, kept: bool, probability: float, length: float) -> Decision:
        ends = places[link, np.argsort(nodes[link] % (len(trace) + 1))]
        point = graph.paths[link, graph.paths.shape[1] // 2]
        return Decision(point, kept, float(probability), float(length), graph.points[ends])

    found = [
        decision(link, False, probabilities.holds[link], length)
        for link, length in contacts(graph, probabilities, solution)
    ]
    sure = np.ones(len(trace))
    for link, belonging in zip(links.tolist(), solution.belonging.tolist(), strict=True):
        if is_open[link] and nodes[link].min() >= 0:
            sure[nodes[link].max()] = probabilities.joined[link]
            found.append(decision(link, True, 1 - belonging, below[nodes[link].max()]))
    for link, chance, weakest, around in _rivals(corrected, sure, from_roots(trace.parents, steps)):
        at_stake = (probabilities.joined[link], around) if is_network else (chance, below[weakest])
        found.append(decision(link, False, *at_stake))
    return sorted(found, key=lambda decision: -decision.probability * decision.length)


def _rivals(solution: CorrectedTrace, sure: Array, depth: Array) -> Iterator[tuple[int, float, int, float]]:
    """The links that would close a ring, and so replace its least `sure` (n,) one. Belonging cannot see those.

    Each comes with the chance that it is the right one of the two, the node below the other, and the way round.
    """
    (graph, probabilities, _), trace = solution.amendment.edited, solution.trace
    nodes, count = solution.node_of(graph.node_of[graph.links]), len(graph.links)
    is_rival = (
        (nodes >= 0).all(1) & (probabilities.joined[:count] > POSSIBLE) & (np.diff(trace.trees[nodes])[:, 0] == 0)
    )
    is_rival[solution.solution.arcs % max(count, 1)] = False
    links = np.flatnonzero(is_rival)
    top, weakest = _climbed(trace.parents, nodes[links], sure)
    around, chance = (
        depth[nodes[links]].sum(1) - 2 * depth[top],
        expit(logit(probabilities.joined[links]) - logit(sure[weakest])),
    )
    # A shorter ring lies within one junction, and either link gives the same tree.
    is_ring = around > BESIDE + 2 * graph.gaps[links]
    rings = zip(*(column[is_ring].tolist() for column in (links, chance, weakest, around)), strict=True)
    seen: dict[int, list[Array]] = {}
    for ring in sorted(rings, key=lambda ring: -ring[1]):
        middle, others = graph.paths[ring[0]].mean(0), seen.setdefault(ring[2], [])
        if ring[1] > 0 and all(np.linalg.norm(middle - other) > BESIDE / 2 for other in others):
            others.append(middle)
            yield ring


def _climbed(parents: Indices, pairs: Indices, sure: Array) -> tuple[Indices, Indices]:
    """For each of `pairs` (k, 2) in one tree, the top of the route between them, and its least `sure` other node."""
    pairs, weakest = np.sort(pairs), pairs.max(1)
    while len(rows := np.flatnonzero(pairs[:, 0] != pairs[:, 1])):
        upper, lower = pairs[rows].T  # a parent comes before its children
        weakest[rows] = np.where(sure[lower] <= sure[weakest[rows]], lower, weakest[rows])
        pairs[rows] = np.sort(np.column_stack([upper, parents[lower]]))
    return pairs[:, 0], weakest
