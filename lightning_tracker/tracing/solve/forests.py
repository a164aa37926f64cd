"""For `tree` and `auto`: attach all that can be reached, let the selector judge it, and keep the best subtrees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.trees import max_over_subtrees, sum_from_roots
from lightning_tracker.networks.selector import HAZARD_NORM, Selector
from lightning_tracker.tracing.graph import Estimates, Graph, Probabilities, Solution
from lightning_tracker.tracing.link.probabilities import MIN_PROBABILITY
from lightning_tracker.tracing.solve.clicks import Click
from lightning_tracker.tracing.solve.constraints import Constraints
from lightning_tracker.tracing.solve.pruning import choose_subtrees, drawn_lengths
from lightning_tracker.tracing.solve.rooting import ForestRooter, JudgedForest
from lightning_tracker.tracing.solve.spanning import Forest


class Settings(NamedTuple):
    """What a model brings to solving: its `selector`, on the processor, and two settings of its `Agent`."""

    selector: Selector
    evidence_factor: float = 1.0
    loops: bool = False


class _Selection(NamedTuple):
    """What is decided about the n pieces of a forest. Every field is (n,).

    Attributes:
        kept: whether the solution has the piece.
        is_top: whether a tree begins at it, in the solution or outside.
        wanted: the probability that it ought to be kept.
        belonging: that it is part of the cell at the top of its tree.
    """

    kept: Mask
    is_top: Mask
    wanted: Array
    belonging: Array


def solve_forest(
    graph: Graph,
    probabilities: Probabilities,
    clicks: Sequence[Click],
    sensitivity: float,
    settings: Settings,
    constraints: Constraints,
) -> Solution:
    """The trees that hold `clicks` and, if the `constraints` ask for `everything`, all that are believable.

    For networks, whose trees are yet to be joined, it is both of those, and no soma candidate is a soma.
    """
    min_odds = 9 ** (1 - 2 * sensitivity)  # with which a link must hold, and a piece be wanted
    selector, evidence_factor, loops = settings
    rooter = ForestRooter(graph, probabilities, selector, clicks, constraints, loops, min_odds / (1 + min_odds))
    judged = rooter.settle()
    forest, judgement, _, is_cut = judged

    is_clicked = forest.holding(rooter.clicked)
    tops = forest.tops(is_cut)
    in_clicked_tree = np.isin(tops, tops[is_clicked])
    is_needed = is_clicked | (forest.holding(constraints.wanted) & (in_clicked_tree | (not rooter.is_prompted)))
    judgement.real[is_needed] = 1
    judgement.real[(probabilities.real[forest.entry] <= MIN_PROBABILITY) & (forest.parent < 0) & ~is_needed] = 0
    if rooter.is_prompted:
        selection = _select_clicked(graph, judged, is_needed, forest.holding(constraints.may_begin), min_odds)
    else:
        # A click vouches for its tree, however faint that is beside the others.
        np.maximum(judgement.real, probabilities.real[forest.entry], out=judgement.real, where=in_clicked_tree)
        evidence = ((1 + evidence_factor) / (1 + float(selector.evidence_factor))) ** 2
        selection = _select_all(graph, judged, is_needed, min_odds * evidence)
    return _describe(graph, probabilities, judged, selection)


def _select_clicked(
    graph: Graph, judged: JudgedForest, is_needed: Mask, is_behind_cut: Mask, min_odds: float
) -> _Selection:
    """The cells that were clicked. The roots that are `is_behind_cut` (n,) were cut off them by a correction."""
    forest, judgement, is_anchor, is_cut = judged
    judgement.holds[is_behind_cut & (forest.parent < 0)] = MIN_PROBABILITY
    # What the user has pointed at does belong, and so every link above it holds.
    is_above_needed = max_over_subtrees(forest.parent, is_needed.astype(float)) > 0
    judgement.holds[is_above_needed | is_anchor] = 1
    belonging = judgement.real * _all_hold(forest.parent, judgement.holds)
    no_cuts = np.zeros(len(forest), bool)
    kept = choose_subtrees(graph, forest, belonging, min_odds, is_above_needed, no_cuts, is_above_needed)
    is_top = (forest.parent < 0) | (~kept & (is_cut | kept[forest.parent]))
    return _Selection(kept, is_top, belonging, belonging)


def _select_all(graph: Graph, judged: JudgedForest, is_needed: Mask, min_odds: float) -> _Selection:
    """All believable fibres. Behind a link that fails, another tree begins."""
    forest, judgement, is_anchor, is_cut = judged
    anywhere = np.ones(len(forest), bool)
    kept = choose_subtrees(graph, forest, judgement.real, min_odds, is_needed, is_cut, anywhere)
    is_top = (forest.parent < 0) | is_cut | (kept != kept[forest.parent])
    all_hold = _all_hold(np.where(is_top, -1, forest.parent), np.where(is_top, 1, judgement.holds))
    # A network, or a tree without a soma, is not a cell. There a piece belongs if it is real.
    belonging = judgement.real * np.where(is_anchor[forest.tops(is_top)], all_hold, 1)
    return _Selection(kept, is_top, judgement.real, belonging)


def _all_hold(parent: Indices, holds: Array) -> Array:
    """(n,), the probability that every link from its root to each piece holds, as in `log_belonging`."""
    powers = sum_from_roots(parent, (-np.log(holds)) ** HAZARD_NORM).clip(min=0)
    return np.asarray(np.exp(-(powers ** (1 / HAZARD_NORM))))


def _describe(graph: Graph, probabilities: Probabilities, judged: JudgedForest, selection: _Selection) -> Solution:
    """`selection` in the terms of the graph."""
    forest, judgement, _, _ = judged
    kept, is_top, wanted, belonging = selection
    tops = forest.tops(is_top)
    lengths = drawn_lengths(graph, forest)
    somata = forest.entry[_choose_somata(graph, judged, selection, tops)]
    fibrous = float(np.average(judgement.fibrous, weights=lengths * probabilities.real[forest.entry] + 1e-9))
    missed = np.zeros(graph.endpoint_count)
    missed[forest.entry] = _estimate_missed(graph, judged, selection, lengths)
    estimates = Estimates(
        belonging=belonging[forest.piece_of],
        wanted=wanted[forest.piece_of],
        missed=missed,
        real=np.where(forest.entry < graph.end_count, probabilities.real[forest.entry], judgement.soma)[
            forest.piece_of
        ],
        fibrous=fibrous,
    )

    # A link to what was left out holds as surely as that tree, on the whole, is wanted.
    wanted_share = np.bincount(tops, lengths * wanted, len(forest)) / (np.bincount(tops, lengths, len(forest)) + 1e-9)
    cap = np.where(kept, 1, wanted_share[tops])
    holds = np.minimum(probabilities.holds[: len(graph.links)], cap[forest.piece_of[graph.links]].min(1))
    has_link = forest.parent >= 0
    holds[graph.links_of(forest.arc[has_link])] = np.minimum(judgement.holds, cap)[has_link]
    return Solution(
        members=forest.entry[kept],
        arcs=forest.arc[kept & ~is_top],
        holds=holds,
        roots=_choose_roots(probabilities, forest, somata, tops, np.flatnonzero(kept & is_top), lengths),
        is_soma=np.isin(np.arange(graph.endpoint_count), somata),
        trees=forest.entry[tops][forest.piece_of],
        estimates=estimates,
    )


def _choose_somata(graph: Graph, judged: JudgedForest, selection: _Selection, tops: Indices) -> Indices:
    """The pieces that are somata: those that are anchors, and the likeliest in a tree whose click is on a fibre."""
    forest, judgement, is_anchor, _ = judged
    chance = np.where(is_anchor, forest.entry >= graph.end_count, judgement.soma * is_anchor[tops] * selection.kept)
    by_chance = np.argsort(-chance, kind="stable")[: (chance > 0.5).sum()]
    return by_chance[np.unique(tops[by_chance], return_index=True)[1]]


def _estimate_missed(graph: Graph, judged: JudgedForest, selection: _Selection, lengths: Array) -> Array:
    """(n,), for each piece that is kept, the expected length that is wanted near it and is not in the solution."""
    forest = judged.forest
    kept = selection.kept
    missed = lengths * selection.wanted * (~kept + judged.judgement.unseen)
    if not kept.any():
        return 0 * missed
    nearest = forest.tops(kept)
    is_loose = ~kept[nearest]
    places = graph.points[graph.node_of[forest.entry]]
    nearest[is_loose] = np.flatnonzero(kept)[KDTree(places[kept], balanced_tree=False).query(places[is_loose])[1]]
    return np.asarray(np.bincount(nearest, missed, len(forest)), float)


def _choose_roots(
    probabilities: Probabilities, forest: Forest, somata: Indices, tops: Indices, kept_tops: Indices, lengths: Array
) -> Indices:
    """An endpoint of each tree, the longest first: its soma, its root in `forest`, or else its likeliest origin."""
    origin = probabilities.origin.copy()
    origin[forest.entry[forest.parent < 0]] = 2
    origin[somata] = 3
    by_origin = np.argsort(origin, kind="stable")
    root_of_top = np.zeros(len(forest), int)
    root_of_top[tops[forest.piece_of[by_origin]]] = by_origin  # the last that is assigned stays
    tree_lengths = np.bincount(tops, lengths, len(forest))
    return root_of_top[kept_tops[np.argsort(-tree_lengths[kept_tops], kind="stable")]]
