"""From a choice on the graph to a `Trace`: nodes in rooted trees, each with its confidence of belonging."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, depth_first_order

from lightning_tracker.geometry import Array, Indices, Mask, within
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.skeletons import chains_of
from lightning_tracker.geometry.trees import least_from_roots, over_subtrees
from lightning_tracker.traces import AXON, NODE_FIELDS, SOMA, Doubt, Trace
from lightning_tracker.tracing.follow.centring import NODE_SPACING
from lightning_tracker.tracing.graph import Graph, NodeValues, Probabilities, Solution
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.solve.clicks import NEAR_TIP, Click
from lightning_tracker.tracing.solve.doubts import NEGLIGIBLE, dropped_links, ranked


class Assembly:
    """The nodes of a `solution`, not yet rooted: those of all segments, one for each soma candidate, then those along links.

    Only in `networks` may the choice have loops.

    Attributes:
        points: (n, dims).
        values: at each of them.
        edges: (m, 2), pairs of nodes.
        sure: (m,), the confidence of each edge.
    """

    def __init__(self, graph: Graph, probabilities: Probabilities, solution: Solution, networks: bool = False) -> None:
        self.graph, self.probabilities, self.solution = graph, probabilities, solution
        segments, curves, self.node_of = graph.segments, graph.segments.curves, graph.node_of
        confidence = np.minimum(segments.values.confidence, probabilities.real[2 * curves.owner])
        of_candidates = NodeValues.of_radius(np.array([candidate.radius for candidate in graph.soma_candidates], float))
        self.points = graph.points
        self.values = NodeValues.concatenate([replace(segments.values, confidence=confidence), of_candidates])
        self.somata = self.node_of[graph.end_count :][solution.is_soma[graph.end_count :]]
        chosen = np.isin(curves.owner, solution.pieces[solution.pieces < graph.end_count] // 2)
        inner = np.flatnonzero(chosen[1:] & (np.diff(curves.owner) == 0))
        self.edges, self.sure = np.column_stack([inner, inner + 1]), np.ones(len(inner))
        self._bridge(solution.arcs % max(len(graph.links), 1), solution.belonging)
        self.copies: dict[int, int] = {}  # for the last node of each loop, the junction at which it stands
        self.roots: list[int] = self.node_of[solution.roots].tolist()
        if networks:
            self._drop_corners()
            self._open_loops()

    def _bridge(self, links: Indices, sure: Array) -> None:
        """Draw `links`, with nodes along those that are longer than a step."""
        graph, values = self.graph, self.values
        (first, last), to_candidate = self.node_of[graph.links[links]].T, graph.links[links, 1] >= graph.end_count
        swelling = to_candidate & ~np.isin(last, self.somata)  # that is a node of its fibres, as sure as they are
        for name, column in values.columns.items():
            if name != "radius":
                column[last[swelling]] = column[first[swelling]]
        start = values[first]
        end = values[np.where(to_candidate, first, last)]
        gaps = graph.gaps[links]
        step = NODE_SPACING * scale_of(start.radius)
        steps = np.rint(gaps / step).astype(int)
        counts = np.where(gaps > 1.5 * step, steps - 1 + to_candidate, 0)
        owner = np.repeat(np.arange(len(links)), counts)
        place = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        if len(owner):
            paths = Curves(np.vstack(list(graph.paths[links])), np.arange(len(links) + 1) * graph.paths.shape[1])
            along = paths.along[paths.ends[::2]][owner] + paths.lengths[owner] * (place + 1) / steps[owner]
            self.points = np.vstack([self.points, paths.at(along)])
        between = NodeValues.from_columns(
            {name: (start.columns[name] + end.columns[name]) / 2 for name in start.columns}
        )
        # The radius is the harmonic mean, since a twig stays thin on its path into a trunk.
        between.radius = 2 / (1 / start.radius + 1 / end.radius)
        between.confidence = np.minimum(between.confidence, self.probabilities.joined[links])
        self.values = NodeValues.concatenate([values, between[owner]])
        nodes = len(values) + np.arange(len(owner))
        along_links = np.column_stack([np.where(place == 0, first[owner], nodes - 1), nodes])
        closing = np.column_stack([np.where(counts > 0, len(values) + counts.cumsum() - 1, first), last])
        link = np.r_[owner, np.arange(len(links))]
        order = np.argsort(link, kind="stable")
        self.edges = np.vstack([self.edges, np.vstack([along_links, closing])[order]])
        self.sure = np.r_[self.sure, sure[link[order]]]

    def _degree(self) -> Indices:
        return np.bincount(self.edges.ravel(), minlength=len(self.points))

    def _chains(self) -> list[list[int]]:
        pairs = np.sort(self.edges, axis=1)
        return chains_of(len(self.points), pairs[np.argsort(pairs[:, 0], kind="stable")])

    def _drop_corners(self) -> None:
        """Leave out the blind ends whose tips still touch their junctions. A skeleton has one at a sharp bend."""
        degree, gone = self._degree(), np.zeros(len(self.points), bool)
        for chain in self._chains():
            junction, *stub = chain if degree[chain[-1]] == 1 else chain[::-1]
            if degree[junction] < 3 or degree[stub[-1]] != 1:
                continue
            if (
                np.linalg.norm(self.points[stub[-1]] - self.points[junction])
                < self.values.radius[[junction, stub[-1]]].sum()
            ):
                degree[junction], gone[stub] = degree[junction] - 1, True
                self.roots = [junction if root in stub else root for root in self.roots]
        kept = ~gone[self.edges].any(1)
        self.edges, self.sure = self.edges[kept], self.sure[kept]

    def _open_loops(self) -> None:
        """Part the least sure vessel of each loop from one of its junctions, and root networks where vessels end."""
        chains, sure = self._chains(), self.sure.tolist()
        joined = DisjointSet(end for chain in chains for end in (chain[0], chain[-1]))
        edge = {pair: row for row, (a, b) in enumerate(self.edges.tolist()) for pair in ((a, b), (b, a))}
        starts = {node: chain[0] for chain in chains for node in chain[1:-1]}
        self.roots = [starts.get(root, root) for root in self.roots]
        for chain in sorted(chains, key=lambda chain: -min(sure[edge[pair]] for pair in pairwise(chain))):
            last, junction = chain[-2:]
            if not joined.merge(chain[0], junction):
                copy = len(self.points) + len(self.copies)
                self.copies[copy], self.edges[edge[last, junction]] = junction, (last, copy)
        every = np.r_[np.arange(len(self.points)), list(self.copies.values())].astype(int)
        self.points, self.values = self.points[every], self.values[every]

    @cached_property
    def _beside(self) -> csr_array:
        """The neighbours of each node, with each edge's number from 1."""
        (tail, head), count = np.stack([self.edges, self.edges[:, ::-1]], 1).reshape(-1, 2)[::-1].T, len(self.points)
        order, bounds = np.argsort(tail, kind="stable"), np.r_[0, self._degree().cumsum()]
        return csr_array((len(self.edges) - order // 2, head[order], bounds), (count, count))

    @cached_property
    def _is_free(self) -> Mask:
        is_free = self._degree() == 1
        is_free[[*self.copies, *self.copies.values()]] = False
        return np.asarray(is_free)

    def _neighbours(self, node: int) -> list[int]:
        return list(self._beside.indices[slice(*self._beside.indptr[node : node + 2])].tolist())

    def node_at(self, click: Click) -> int:
        """The node that was clicked."""
        return click.node if click.node >= 0 else int(self.node_of[click.endpoint])

    def tip_near(self, node: int, within: float = NEAR_TIP) -> int:
        """`node`, or the nearer tip of its unbranched stretch if that is at most `within` pixels away."""
        tips = [(within, node)]
        for onward in self._neighbours(node) if len(self._neighbours(node)) == 2 else ():
            path = [node, onward]
            while len(around := self._neighbours(path[-1])) == 2:
                path.append(around[around[0] == path[-2]])
            if self._is_free[path[-1]]:
                tips.append((float(np.linalg.norm(np.diff(self.points[path], axis=0), axis=1).sum()), path[-1]))
        return min(tips)[1]

    def trace(self, preferred: Sequence[int] = (), fixed: Sequence[int] = ()) -> tuple[Trace, Indices]:
        """The trees, and which of this assembly's nodes each of theirs is.

        A tree is rooted at the first `fixed` node that it holds, or else at its soma or its first `preferred` node.
        """
        order, parents, links = self._rooted(preferred, fixed)
        is_soma = np.isin(order, self.somata) & (parents < 0)
        columns = self.values[order].columns
        values: dict[str, Any] = {name: column for name, column in columns.items() if name in NODE_FIELDS}
        trace = Trace(self.points[order], parents, kinds=np.where(is_soma, SOMA, AXON), **values)
        trace.belonging = least_from_roots(parents, links)
        place = np.zeros(len(self.points), int)
        place[order] = np.arange(len(order))
        trace.loops = place[np.array(list(self.copies.items()), int).reshape(-1, 2)]
        trace.stops = self._stops(trace, order)
        trace.doubts = ranked(
            [*_kept_links(trace, links), *dropped_links(self.graph, self.probabilities, self.solution)]
        )
        return trace, order

    def _rooted(self, preferred: Sequence[int], fixed: Sequence[int]) -> tuple[Indices, Indices, Array]:
        """The nodes of the trees, depth first; each one's parent among them; and the confidence of that edge."""
        beside, top = self._beside, len(self.points)  # `top` stands above all roots
        first, later = ([node for node in nodes if self._neighbours(node)] for nodes in (fixed, preferred))
        roots = np.array([*first, *np.array(self.roots)[np.isin(self.roots, self.somata)], *later, *self.roots], int)
        roots = roots[np.sort(np.unique(connected_components(beside)[1][roots], return_index=True)[1])]
        heads = np.r_[beside.indices, roots]
        tree = csr_array((np.ones(len(heads)), heads, np.r_[beside.indptr, len(heads)]), (top + 1, top + 1))
        order, above = depth_first_order(tree, top)
        place, links = np.full(top + 1, -1), np.ones(top)
        place[order[1:]] = np.arange(len(order) - 1)
        one, other = self.edges.T
        links[np.where(above[one] == other, one, other)] = self.sure
        return order[1:].astype(int), place[above[order[1:]]], links[order[1:]]

    def _stops(self, trace: Trace, order: Indices) -> dict[int, str]:
        free = np.flatnonzero(self._is_free[order] & (trace.kinds != SOMA))
        joining = np.isin(order[free], self.node_of[self.graph.arcs[self.probabilities.joined > 0.5, 0]])
        inside = within(trace.points[free, -2:], self.graph.extent[-2:], -3)
        inside &= within(trace.points[free, :-2], self.graph.extent[:-2], -1)
        reasons = np.where(inside, np.where(joining, "joined", "end"), "edge")
        return dict(zip(free.tolist(), reasons.tolist(), strict=True))


def _kept_links(trace: Trace, links: Array) -> list[Doubt]:
    """One doubt for each link of `trace`, given the confidence of the edge from each node to its parent."""
    below = over_subtrees(trace.parents, np.linalg.norm(trace.points - trace.points[trace.parents], axis=1))
    starts = np.flatnonzero((trace.parents >= 0) & (links[trace.parents] != links) & (1 - links >= NEGLIGIBLE))
    return [Doubt(trace.points[node], True, float(1 - links[node]), float(below[node])) for node in starts]
