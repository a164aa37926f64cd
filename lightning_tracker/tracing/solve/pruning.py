"""Of a forest whose pieces have probabilities, the subtrees with the most true length less false length."""

import numpy as np

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.tracing.graph import Graph
from lightning_tracker.tracing.solve.spanning import Forest

MIN_TREE_LENGTH = 10.0  # pixels; what is shorter is a speck and no fibre, unless it was clicked


def drawn_lengths(graph: Graph, forest: Forest) -> Array:
    """(n,), the length that each piece adds to its parent: its link, and its segment or a swelling's radius."""
    own = np.r_[graph.segments.curves.lengths.repeat(2), [soma.radius for soma in graph.soma_candidates]]
    is_soma = (forest.entry >= graph.end_count) & (forest.parent < 0)
    return np.asarray(own[forest.entry] * ~is_soma + forest.on_arcs(np.tile(graph.gaps, 2)))


def choose_subtrees(
    graph: Graph, forest: Forest, probability: Array, min_odds: float, is_needed: Mask, is_cut: Mask, may_begin: Mask
) -> Mask:
    """(n,), the pieces to keep. All arguments that are arrays are (n,).

    Args:
        probability: that each piece is wanted.
        min_odds: what a false pixel costs, if a true one brings 1.
        is_needed: the pieces that are kept in any case.
        is_cut: those that bring nothing to their parents.
        may_begin: those that may be kept without their parents.
    """
    own = drawn_lengths(graph, forest) * (probability - min_odds * (1 - probability))
    parents = np.where(is_cut, -1, forest.parent).tolist()
    totals = np.where(is_needed, np.inf, own).tolist()
    worthy_children = [0] * len(forest)
    for piece in reversed(range(len(forest))):
        if totals[piece] > 0 and parents[piece] >= 0:
            totals[parents[piece]] += totals[piece]
            worthy_children[parents[piece]] += 1

    is_long = np.array(totals) > MIN_TREE_LENGTH * min_odds
    # A tree begins at an unwanted piece only where that joins two wanted ones.
    begins = (may_begin & is_long & (is_needed | (own >= 0) | (np.array(worthy_children) > 1))).tolist()
    kept = [False] * (len(forest) + 1)  # the last is the parent of all roots
    for piece, parent in enumerate(parents):
        kept[piece] = totals[piece] > 0 if kept[parent] else begins[piece]
    return _without_doubles(graph, forest, np.array(kept[:-1]), is_needed, is_cut)


def _without_doubles(graph: Graph, forest: Forest, kept: Mask, is_needed: Mask, is_cut: Mask) -> Mask:
    """`kept`, without the childless segments along which a chosen link runs anyway."""
    is_linked = kept & kept[forest.parent] & (forest.parent >= 0) & ~is_cut
    is_double = graph.for_endpoints(graph.covered_by(graph.links_of(forest.arc[is_linked])))[forest.entry] > 0
    is_double[forest.parent[is_linked]] = False
    return np.asarray(kept & (is_needed | ~is_double))
