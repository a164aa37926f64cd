"""The review queue: a trace's open decisions, ranked by the length of fibre that each is expected to get wrong."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from lightning_tracker.editing.gestures import CUT_REACH
from lightning_tracker.editing.review import Decision
from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.trees import sum_from_roots, sum_over_subtrees
from lightning_tracker.tracing.solve.doubts import find_touching_links

MIN_RIVAL_PROBABILITY = 0.01  # of an unused link within one tree, for it to be reviewed


class _Rival(NamedTuple):
    """An unused link that would close a cycle, and so replace that cycle's weakest link. Belonging cannot see these.

    Attributes:
        link: its index in the graph.
        probability: that it is the right one of the two.
        weakest: the node of the trace below the link that it would replace.
        route_length: of the trace between its two ends, in pixel widths.
    """

    link: int
    probability: float
    weakest: int
    route_length: float


def rank_decisions(corrected: CorrectedTrace, is_network: bool) -> list[Decision]:
    """The open decisions, the costliest first, in the preprocessed image's pixel widths.

    They are each contact with another tree, each link that no correction has settled, and the rivals of the links.
    """
    solution = corrected.solution
    if not len(solution.members):
        return []
    graph, probabilities = corrected.amendment.edited
    trace = corrected.trace
    graph_nodes = graph.node_of[graph.links]
    trace_nodes = corrected.to_trace_nodes(graph_nodes)
    edge_lengths = np.linalg.norm(trace.points - trace.points[trace.parents], axis=1)
    subtree_lengths = sum_over_subtrees(trace.parents, edge_lengths)

    def make_decision(link: int, kept: bool, probability: float, length: float) -> Decision:
        # A node comes after its parent, so this puts the end nearer the root first, and an untraced end last.
        order = np.argsort(np.where(trace_nodes[link] < 0, len(trace), trace_nodes[link]))
        middle = graph.paths[link, graph.paths.shape[1] // 2]
        return Decision(middle, kept, float(probability), float(length), graph.points[graph_nodes[link, order]])

    decisions = [
        make_decision(link, False, solution.holds[link], length)
        for link, length in find_touching_links(graph, probabilities, solution)
    ]
    is_open = corrected.amendment.constraints.must_link == 0
    edge_probability = np.ones(len(trace))
    for link in _find_used_links(corrected).tolist():
        if is_open[link] and trace_nodes[link].min() >= 0:
            lower_node = trace_nodes[link].max()
            edge_probability[lower_node] = probabilities.joined[link]
            decisions.append(make_decision(link, True, 1 - solution.holds[link], subtree_lengths[lower_node]))
    for rival in _find_rivals(corrected, edge_probability, sum_from_roots(trace.parents, edge_lengths)):
        if is_network:  # there it would close a loop, and replace nothing
            decisions.append(make_decision(rival.link, False, probabilities.joined[rival.link], rival.route_length))
        else:
            decisions.append(make_decision(rival.link, False, rival.probability, subtree_lengths[rival.weakest]))
    return sorted(decisions, key=lambda decision: -decision.probability * decision.length)


def _find_used_links(corrected: CorrectedTrace) -> Indices:
    """The link of each of the solution's arcs."""
    return corrected.solution.arcs % max(len(corrected.amendment.edited.graph.links), 1)


def _find_rivals(corrected: CorrectedTrace, edge_probability: Array, depth: Array) -> list[_Rival]:
    """The rivals, the likeliest first. Of those that lie close together and would replace one link, only the first.

    Args:
        edge_probability: (n,), of the link above each node of the trace; 1 where no open link is.
        depth: (n,), the distance of each node from its root, along the trace.
    """
    graph, probabilities = corrected.amendment.edited
    trace = corrected.trace
    trace_nodes = corrected.to_trace_nodes(graph.node_of[graph.links])
    trees = trace.trees[trace_nodes]
    is_within_tree = (trace_nodes >= 0).all(1) & (trees[:, 0] == trees[:, 1])
    is_rival = is_within_tree & (probabilities.joined[: len(graph.links)] > MIN_RIVAL_PROBABILITY)
    is_rival[_find_used_links(corrected)] = False
    links = np.flatnonzero(is_rival)

    ancestors, weakest = _climb_to_common_ancestors(trace.parents, trace_nodes[links], edge_probability)
    route_lengths = depth[trace_nodes[links]].sum(1) - 2 * depth[ancestors]
    probability = expit(logit(probabilities.joined[links]) - logit(edge_probability[weakest]))
    # A short cycle lies within one junction, where either link gives the same tree.
    is_long = route_lengths > CUT_REACH + 2 * graph.gaps[links]
    candidates = [
        _Rival(int(links[row]), float(probability[row]), int(weakest[row]), float(route_lengths[row]))
        for row in np.flatnonzero(is_long)
    ]

    rivals = []
    middles_by_weakest: dict[int, list[Array]] = {}
    for rival in sorted(candidates, key=lambda rival: -rival.probability):
        middle = graph.paths[rival.link].mean(0)
        taken = middles_by_weakest.setdefault(rival.weakest, [])
        if rival.probability > 0 and all(np.linalg.norm(middle - other) > CUT_REACH / 2 for other in taken):
            taken.append(middle)
            rivals.append(rival)
    return rivals


def _climb_to_common_ancestors(parents: Indices, pairs: Indices, edge_probability: Array) -> tuple[Indices, Indices]:
    """The lowest common ancestor (k,) of `pairs` (k, 2) of nodes, and the node (k,) below each route's weakest edge."""
    pairs = np.sort(pairs)
    weakest = pairs.max(1)
    while len(rows := np.flatnonzero(pairs[:, 0] != pairs[:, 1])):
        earlier, later = pairs[rows].T  # a parent comes before its children, so the later node is the one to climb
        is_weaker = edge_probability[later] <= edge_probability[weakest[rows]]
        weakest[rows] = np.where(is_weaker, later, weakest[rows])
        pairs[rows] = np.sort(np.column_stack([earlier, parents[later]]))
    return pairs[:, 0], weakest
