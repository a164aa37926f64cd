"""Finding the roots of a forest: the selector says which candidates are somata, and which clicks share a cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Indices, Mask
from lightning_tracker.networks.selector import Selector
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.solve.clicks import Click
from lightning_tracker.tracing.solve.constraints import Constraints, path_to_same_cell
from lightning_tracker.tracing.solve.judgement import Judgement, judge_forest
from lightning_tracker.tracing.solve.spanning import (
    CERTAIN,
    MUST_LINK_WEIGHT,
    ROOT_WEIGHT,
    Forest,
    span_forest,
    weigh_arcs,
    weigh_last_resorts,
)

MAX_REVISIONS = 2  # of which somata, or which clicks on fibres, are roots; each costs a forest


class JudgedForest(NamedTuple):
    """A forest of n pieces that obeys all corrections.

    Attributes:
        forest: all that can be reached is attached.
        judgement: the selector's. A link that a correction asks for holds.
        is_anchor: (n,), the roots that are somata or that stand for a click.
        is_cut: (n,), whether the link into each piece fails.
    """

    forest: Forest
    judgement: Judgement
    is_anchor: Mask
    is_cut: Mask


class ForestRooter:
    """Spans and judges forests on one graph until their roots are settled.

    Args:
        loops: whether the fibres form networks, which have no somata.
        min_probability: with which a link must hold.
    """

    def __init__(
        self,
        graph: Graph,
        probabilities: Probabilities,
        selector: Selector,
        clicks: Sequence[Click],
        constraints: Constraints,
        loops: bool,
        min_probability: float,
    ) -> None:
        self.graph = graph
        self.probabilities = probabilities
        self.selector = selector
        self.constraints = constraints
        self.loops = loops
        self.min_probability = min_probability
        self.is_prompted = not (constraints.everything or loops)
        self.clicked = np.array([click.endpoint for click in clicks], int)
        self.must_link = constraints.must_link.copy()
        self.arc_weights = weigh_arcs(graph, probabilities, selector)
        self.root_weights = weigh_last_resorts(graph, probabilities)
        self.root_weights[constraints.may_begin] = 0
        self.root_weights[constraints.somata] = ROOT_WEIGHT
        self.root_weights[self.clicked[self.clicked >= graph.end_count]] = CERTAIN

    def settle(self) -> JudgedForest:
        """The forest on the final roots."""
        roots = self.first_roots()
        judged = self._judge(roots)
        for revision in range(0 if self.loops else MAX_REVISIONS):
            if self.is_prompted:
                revised = self._revise_clicked_roots(judged)
            else:
                revised = self._revise_somata(judged, may_add=not revision)
            if np.array_equal(revised, roots):
                break
            roots = revised
            judged = self._judge(roots)

        unmet = list(self.constraints.same_cell)
        while unmet:
            forest = judged.forest
            top = forest.entry[forest.tops(judged.is_cut)][forest.piece_of]
            strays = [same_cell for same_cell in unmet if top[same_cell.endpoint] != top[same_cell.cell]]
            if not strays:
                break
            is_soma = np.zeros(self.graph.endpoint_count, bool)
            is_soma[self.graph.end_count :] = judged.is_anchor[forest.piece_of[self.graph.end_count :]]
            known_arcs = forest.arc[(forest.arc >= 0) & ~judged.is_cut]
            for same_cell in strays:
                unmet.remove(same_cell)
                root = int(top[same_cell.cell])
                path = path_to_same_cell(self.graph, self.probabilities, known_arcs, is_soma, root, same_cell.endpoint)
                self.must_link[path] = self.must_link[path].clip(min=same_cell.rank)
                self.root_weights[root] = CERTAIN
            judged = self._judge(roots)
        return judged

    def first_roots(self) -> Indices:
        """The endpoints to begin with, beside clicked somata: the first click, or else the linker's somata."""
        graph = self.graph
        if self.is_prompted:
            return self.clicked[: int((self.clicked < graph.end_count).all())]
        may_be_soma = np.array([soma.nucleated is not False for soma in graph.soma_candidates], bool)
        is_soma = may_be_soma & (self.probabilities.real[graph.end_count :] > 0.5) & (not self.loops)
        return self._unforced(graph.end_count + np.flatnonzero(is_soma))

    def span(self, roots: Indices) -> tuple[Forest, Mask]:
        """The forest with these endpoints among its `roots`, and which (n,) of its pieces are anchors."""
        root_weights = self.root_weights.copy()
        root_weights[roots] = root_weights[roots].clip(min=ROOT_WEIGHT)
        asked_for = MUST_LINK_WEIGHT * (1 + self.must_link) * (self.must_link > 0)
        forest = span_forest(self.graph, self.arc_weights + np.tile(asked_for, 2), root_weights)
        is_anchor = (forest.parent < 0) & (root_weights[forest.entry] >= ROOT_WEIGHT) & (not self.loops)
        return forest, is_anchor & (self.is_prompted | (forest.entry >= self.graph.end_count))

    def _judge(self, roots: Indices) -> JudgedForest:
        forest, is_anchor = self.span(roots)
        judgement = judge_forest(self.selector, self.graph, self.probabilities, forest, is_anchor, self.is_prompted)
        judgement.holds[forest.on_arcs(np.tile(self.must_link, 2)) > 0] = 1
        is_cut = (judgement.holds < self.min_probability) & (forest.parent >= 0)
        return JudgedForest(forest, judgement, is_anchor, is_cut)

    def _revise_somata(self, judged: JudgedForest, may_add: bool) -> Indices:
        """The candidates that are likely somata. Unless it `may_add`, only those that have stood the test as roots."""
        return self._unforced(judged.forest.entry[(judged.judgement.soma > 0.5) & (judged.is_anchor | may_add)])

    def _revise_clicked_roots(self, judged: JudgedForest) -> Indices:
        """The clicks that are roots, and the first click of each tree that is cut off those, or never was on them."""
        forest, _, is_anchor, is_cut = judged
        endpoints = np.r_[forest.entry[is_anchor], self.clicked]
        _, first_of_tree = np.unique(forest.tops(is_cut)[forest.piece_of[endpoints]], return_index=True)
        return self._unforced(endpoints[first_of_tree])

    def _unforced(self, endpoints: Indices) -> Indices:
        """Those of `endpoints` that are not roots in any case, sorted."""
        return np.sort(endpoints[self.root_weights[endpoints] < ROOT_WEIGHT])
