"""The truth about the pieces of a forest, and about the arcs of a graph, from the label of their image."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask, is_in_box
from lightning_tracker.geometry.trees import depth_first_places, sum_from_roots, sum_over_subtrees
from lightning_tracker.traces import SOMA
from lightning_tracker.tracing.solve.pruning import drawn_lengths
from lightning_tracker.tracing.solve.spanning import Forest
from lightning_tracker.training.selector.examples import Example

TOLERANCE = 3.0  # pixels, or a fibre's radius if that is more, within which a point lies on the label
DEPTH_FACTOR = 0.6  # a distance along z counts this much, since a microscope blurs most there
NEIGHBOURS = 16  # so many of the label's nearest points are searched for one of a given cell
MAX_BRIDGE = 12.0  # pixels; a shorter stretch off the label may lie between two pieces of one cell
ANY_CELL = -2  # stands for a cell's number, where any will do


class Truth:
    """The label of an `example`, sampled at every pixel and laid beside its graph.

    Attributes:
        label: with a node for each pixel.
        cells: (n,), the tree of each of its nodes; all 0 if the label is not wired.
        soma_cell: (endpoints,), the cell whose soma each candidate is, or −1.
        is_soma_known: (endpoints,), whether the label tells if a candidate is a soma, even if it is incomplete.
    """

    def __init__(self, example: Example) -> None:
        self.graph = graph = example.scored.graph
        self.label = label = example.label.subdivided(1.0)
        self.cells = label.trees * example.is_wired
        self._shrink = np.array([DEPTH_FACTOR, 1, 1])[-label.dims :]
        self._finder = KDTree(label.points * self._shrink)
        self._steps = label.steps * is_in_box(label.points, graph.extent, 0.5)

        self.soma_cell = np.full(graph.endpoint_count, -1)
        self.is_soma_known = np.zeros(graph.endpoint_count, bool)
        # A reconstruction need not mark its soma, so any root will do unless some are marked.
        roots = label.roots[label.kinds[label.roots] == SOMA] if (label.kinds == SOMA).any() else label.roots
        for endpoint, candidate in enumerate(graph.soma_candidates, graph.end_count):
            inside = self._finder.query_ball_point(candidate.centre * self._shrink, candidate.radius)
            self.is_soma_known[endpoint] = bool(inside)
            distance = np.linalg.norm((label.points[roots] - candidate.centre) * self._shrink, axis=1)
            if distance.min(initial=np.inf) < candidate.radius + TOLERANCE:
                self.soma_cell[endpoint] = self.cells[roots[distance.argmin()]]
                self._steps[inside] = 0

    def cells_near(self, points: Array, radius: Array, count: int = NEIGHBOURS) -> Indices:
        """(n, count), the cells of the label's points within the tolerance of `points`, the nearest first; or −1."""
        tolerance = radius.clip(min=TOLERANCE)
        distance, node = self._finder.query(
            points * self._shrink, np.arange(1, count + 1), distance_upper_bound=tolerance.max(initial=0)
        )
        return np.where(distance < tolerance[:, None], np.append(self.cells, -1)[node], -1)

    def nearest_samples(self, points: Array) -> tuple[Array, Indices, Array]:
        """For each node (n,) of the label: the distance to the nearest of `points`, which that is, and its length."""
        distance, nearest = KDTree(points * self._shrink, compact_nodes=False).query(
            self.label.points * self._shrink, eps=0.3
        )
        return distance, nearest, self._steps

    def judge_arcs(self) -> tuple[Mask, Mask]:
        """(arcs,), which lead from a parent to its child; and for which that is known, since they enter the label."""
        graph = self.graph
        label = self.label
        curves = graph.segments.curves
        inside_ends = curves.at(curves.inward((curves.lengths / 3).clip(max=4).repeat(2)))
        places = np.vstack([inside_ends, graph.points[len(curves.points) :]])
        distance, node = self._finder.query(places * self._shrink)
        is_on = distance < np.r_[graph.segments.values.radius, np.zeros(len(places))][graph.node_of].clip(min=TOLERANCE)
        is_on[graph.end_count :] = self.is_soma_known[graph.end_count :]
        node = np.where(self.soma_cell >= 0, label.roots[self.soma_cell], node)
        depth = sum_from_roots(label.parents, np.linalg.norm(label.points - label.points[label.parents], axis=1))
        first = depth_first_places(label.parents)
        stop = first + sum_over_subtrees(label.parents, np.ones(len(label)))

        tail, head = graph.arcs.T
        above, below = node[tail], node[head]
        is_ancestor = (first[above] <= first[below]) & (first[below] < stop[above])
        is_outward = depth[node[graph.opposite]] >= depth[node]
        route = depth[below] - depth[above]
        is_direct = route < 1.5 * np.linalg.norm(places[head] - places[tail], axis=1) + MAX_BRIDGE
        route = np.where(is_on[tail] & is_ancestor & is_direct & is_outward[head], route, np.inf)
        # Of several ancestors, the nearest is the parent.
        shortest = np.full(graph.endpoint_count, np.inf)
        np.minimum.at(shortest, head, route)
        return np.isfinite(route) & (route == shortest[head]), is_on[head]


class _Samples(NamedTuple):
    """Points along all that a forest would draw, with their `piece`, `radius` and `length`, and which are on links."""

    points: Array
    piece: Indices
    radius: Array
    length: Array
    on_link: Mask


class PieceTruth:
    """How the n pieces of `forest` lie on the label of `truth`.

    Attributes:
        lengths: (n,), as `drawn_lengths` gives them.
        cell: (n,), the cell on which most of each lies, or −1.
    """

    def __init__(self, truth: Truth, forest: Forest) -> None:
        self.truth = truth
        self.forest = forest
        self.lengths = drawn_lengths(truth.graph, forest)
        self._samples = samples = self._sample()
        self._near = truth.cells_near(samples.points, samples.radius)
        self._distance, self._nearest, self._steps = truth.nearest_samples(samples.points)
        self._is_seen = self._distance < samples.radius[self._nearest].clip(min=TOLERANCE)

        cell_count = truth.cells.max(initial=0) + 2
        pairs, index = np.unique(samples.piece * cell_count + self._near[:, 0] + 1, return_inverse=True)
        by_length = pairs[np.argsort(np.bincount(index, samples.length))]
        self.cell = np.full(len(forest), -1)
        self.cell[by_length // cell_count] = by_length % cell_count - 1  # the last that is assigned stays
        self.cell = np.where(truth.soma_cell[forest.entry] >= 0, truth.soma_cell[forest.entry], self.cell)

    def _sample(self) -> _Samples:
        graph = self.truth.graph
        forest = self.forest
        curves = graph.segments.curves
        radius = graph.segments.values.radius
        linked = np.flatnonzero(forest.arc >= 0)
        links = graph.links_of(forest.arc[linked])
        steps = graph.paths.shape[1]
        candidates = forest.piece_of[graph.end_count :]
        soma_radii = np.array([soma.radius for soma in graph.soma_candidates])
        return _Samples(
            points=np.vstack([graph.points, graph.paths[links].reshape(-1, len(graph.extent))]),
            piece=np.r_[forest.piece_of[2 * curves.owner], candidates, linked.repeat(steps)],
            radius=np.r_[radius, soma_radii / 2, radius[graph.node_of[graph.links[links, 0]]].repeat(steps)],
            length=np.r_[
                (curves.lengths / np.diff(curves.bounds))[curves.owner] + 1e-6,
                soma_radii,
                (graph.gaps[links] / steps).repeat(steps),
            ],
            on_link=np.arange(len(graph.points) + len(links) * steps) >= len(graph.points),
        )

    def share_on(self, cells: Indices, clicked: Indices | None = None) -> Array:
        """(n,), the share of each piece that lies on its one of `cells` (n,), or for `ANY_CELL` on one of `clicked`.

        A spur lies within the tolerance of its fibre, so a tip counts only as far as it is the nearest to any label.
        """
        samples = self._samples
        wanted = cells[samples.piece, None]
        is_any = self._near >= 0 if clicked is None else np.isin(self._near, clicked)
        is_on = np.where(wanted == ANY_CELL, is_any, (self._near == wanted) & (wanted >= 0)).any(1)
        share = self._sum(samples.length * is_on) / self._sum(samples.length)
        explained = np.bincount(samples.piece[self._nearest], self._steps * self._is_seen, len(self.forest))
        is_tip = ~np.isin(np.arange(len(self.forest)), self.forest.parent) & (self.forest.parent >= 0)
        return np.asarray(np.where(is_tip, np.minimum(share, 2 * explained / (self.lengths + 1e-6)), share))

    def unseen(self, share: Array, cells: Indices | None) -> Array:
        """(n,), the length of these `cells`, or of all, that is in no piece; each bit at the nearest true piece."""
        samples = self._samples
        is_true = share[samples.piece] > 0.5
        if not is_true.any():
            return np.zeros(len(self.forest))
        _, nearest, steps = self.truth.nearest_samples(samples.points[is_true])
        is_wanted = True if cells is None else np.isin(self.truth.cells, cells)
        lacking = steps * ~self._is_seen * is_wanted
        return np.asarray(np.bincount(samples.piece[is_true][nearest], lacking, len(self.forest)), float)

    def judge_links(self, loops: bool) -> tuple[Mask, Mask]:
        """(n,), which links lead on within one cell; and for which that is known, since they enter the label."""
        forest = self.forest
        samples = self._samples
        is_bridge = (self.cell < 0) & (self.lengths < MAX_BRIDGE)
        cell_above = self.cell[forest.tops(~is_bridge)][forest.parent]
        holds = cell_above == self.cell
        if loops:  # in a network all is connected somehow, so the link itself must be true
            holds &= self._sum(samples.length * samples.on_link * (self._near[:, 0] < 0)) < TOLERANCE
        return holds, (self.cell >= 0) & (forest.parent >= 0)

    def _sum(self, values: Array) -> Array:
        return np.asarray(np.bincount(self._samples.piece, values, len(self.forest)), float)
