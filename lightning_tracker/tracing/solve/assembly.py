"""From a `Solution` on the graph to a `Trace`: nodes in rooted trees, each with its confidence of belonging."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, depth_first_order

from lightning_tracker.geometry import Array, Indices, Mask, is_in_box
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.skeletons import find_chains
from lightning_tracker.geometry.trees import min_from_roots, sum_over_subtrees
from lightning_tracker.traces import AXON, NODE_FIELDS, SOMA, Doubt, Trace
from lightning_tracker.tracing.follow.centring import NODE_SPACING
from lightning_tracker.tracing.graph import Graph, NodeValues, Probabilities, Solution
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.solve.clicks import MAX_TIP_DISTANCE, Click
from lightning_tracker.tracing.solve.doubts import MIN_DOUBT_PROBABILITY, doubt_dropped_links, rank_doubts
from lightning_tracker.tracing.solve.estimates import add_estimates


class Assembly:
    """The nodes and edges of a `solution`, before they are rooted.

    The nodes are those of all segments, then one for each soma candidate, then those along the solution's links.
    Only in `networks` may the solution have loops.

    Attributes:
        points: (n, dims).
        values: at each of them.
        edges: (m, 2), pairs of nodes.
        holds: (m,), the probability that the two nodes of each edge belong to one cell.
        endpoints: (n, 2), of the segment or soma candidate of each node, or of the link that it lies on.
        roots: a node of each tree, to root it at unless a soma or a click says otherwise.
        loop_ends: for the last node of each loop, the junction of which it is a copy.
    """

    def __init__(self, graph: Graph, probabilities: Probabilities, solution: Solution, networks: bool = False) -> None:
        self.graph = graph
        self.probabilities = probabilities
        self.solution = solution
        segments = graph.segments
        curves = segments.curves

        confidence = np.minimum(segments.values.confidence, probabilities.real[2 * curves.owner])
        of_somata = NodeValues.of_radius(np.array([candidate.radius for candidate in graph.soma_candidates], float))
        self.points = graph.points
        self.values = NodeValues.concatenate([replace(segments.values, confidence=confidence), of_somata])
        self.somata = graph.node_of[graph.end_count :][solution.is_soma[graph.end_count :]]

        in_solution = np.isin(curves.owner, solution.members[solution.members < graph.end_count] // 2)
        has_next = np.flatnonzero(in_solution[1:] & (np.diff(curves.owner) == 0))
        self.edges = np.column_stack([has_next, has_next + 1])
        self.holds = np.ones(len(has_next))
        self.endpoints = np.r_[2 * curves.owner, graph.end_count : graph.endpoint_count][:, None].repeat(2, axis=1)
        self._draw_links(graph.links_of(solution.arcs))

        self.loop_ends: dict[int, int] = {}
        self.roots: list[int] = graph.node_of[solution.roots].tolist()
        if networks:
            self._remove_spurs()
            self._open_loops()

    def _draw_links(self, links: Indices) -> None:
        """Add the edges of `links`, with new nodes along those that are longer than a step."""
        graph = self.graph
        first, last = graph.node_of[graph.links[links]].T
        to_candidate = graph.links[links, 1] >= graph.end_count
        # A soma candidate that is no soma is a swelling: a node of its fibre, with that fibre's values.
        to_swelling = to_candidate & ~np.isin(last, self.somata)
        for name, column in self.values.columns.items():
            if name != "radius":
                column[last[to_swelling]] = column[first[to_swelling]]
        start = self.values[first]
        end = self.values[np.where(to_candidate, first, last)]

        # A link to a soma candidate ends at its rim, where it needs one more node.
        step = NODE_SPACING * scale_of(start.radius)
        steps = np.rint(graph.gaps[links] / step).astype(int)
        counts = np.where(graph.gaps[links] > 1.5 * step, steps - 1 + to_candidate, 0)
        owner = np.repeat(np.arange(len(links)), counts)
        place = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        old_count = len(self.points)
        if len(owner):
            paths = Curves(np.vstack(list(graph.paths[links])), np.arange(len(links) + 1) * graph.paths.shape[1])
            along = paths.along[paths.ends[::2]][owner] + paths.lengths[owner] * (place + 1) / steps[owner]
            self.points = np.vstack([self.points, paths.at(along)])
        on_links = _values_between(start, end, self.probabilities.joined[links])
        self.values = NodeValues.concatenate([self.values, on_links[owner]])
        self.endpoints = np.vstack([self.endpoints, graph.links[links][owner]])

        new_nodes = old_count + np.arange(len(owner))
        into_new_nodes = np.column_stack([np.where(place == 0, first[owner], new_nodes - 1), new_nodes])
        into_last = np.column_stack([np.where(counts > 0, old_count + counts.cumsum() - 1, first), last])
        link_of_edge = np.r_[owner, np.arange(len(links))]
        order = np.argsort(link_of_edge, kind="stable")
        self.edges = np.vstack([self.edges, np.vstack([into_new_nodes, into_last])[order]])
        self.holds = np.r_[self.holds, self.solution.holds[links][link_of_edge[order]]]

    def _degree(self) -> Indices:
        return np.bincount(self.edges.ravel(), minlength=len(self.points))

    def _chains(self) -> list[list[int]]:
        """The nodes along each unbranched run of edges."""
        pairs = np.sort(self.edges, axis=1)
        return find_chains(len(self.points), pairs[np.argsort(pairs[:, 0], kind="stable")])

    def _is_inside(self, points: Array) -> Mask:
        """Which of `points` (n, dims) are clear of the image's edge."""
        extent = self.graph.extent
        return is_in_box(points[:, -2:], extent[-2:], -3) & is_in_box(points[:, :-2], extent[:-2], -1)

    def _remove_spurs(self) -> None:
        """Leave out the blind ends whose tips still touch their junctions. A skeleton has one at a sharp bend."""
        degree = self._degree()
        is_inside = self._is_inside(self.points)
        is_removed = np.zeros(len(self.points), bool)
        for chain in self._chains():
            junction, *spur = chain if degree[chain[-1]] == 1 else chain[::-1]
            tip = spur[-1]
            leaves_image = is_inside[junction] and not is_inside[tip]
            if degree[junction] < 3 or degree[tip] != 1 or leaves_image:
                continue
            distance = np.linalg.norm(self.points[tip] - self.points[junction])
            if distance < self.values.radius[[junction, tip]].sum():
                degree[junction] -= 1
                is_removed[spur] = True
                self.roots = [junction if root in spur else root for root in self.roots]
        kept = ~is_removed[self.edges].any(1)
        self.edges = self.edges[kept]
        self.holds = self.holds[kept]

    def _open_loops(self) -> None:
        """Part the least sure vessel of each loop from one of its junctions, and root networks where vessels end."""
        chains = self._chains()
        start_of_chain = {node: chain[0] for chain in chains for node in chain[1:-1]}
        self.roots = [start_of_chain.get(root, root) for root in self.roots]

        edge_of = {pair: row for row, (a, b) in enumerate(self.edges.tolist()) for pair in ((a, b), (b, a))}
        holds = self.holds.tolist()
        chains.sort(key=lambda chain: -min(holds[edge_of[pair]] for pair in pairwise(chain)))
        networks = DisjointSet(end for chain in chains for end in (chain[0], chain[-1]))
        for chain in chains:
            last, junction = chain[-2:]
            closes_loop = not networks.merge(chain[0], junction)
            if closes_loop:
                copy = len(self.points) + len(self.loop_ends)
                self.loop_ends[copy] = junction
                self.edges[edge_of[last, junction]] = (last, copy)
        with_copies = np.r_[np.arange(len(self.points)), list(self.loop_ends.values())].astype(int)
        self.points = self.points[with_copies]
        self.values = self.values[with_copies]
        self.endpoints = self.endpoints[with_copies]

    @cached_property
    def _adjacency(self) -> csr_array:
        """(n, n), in which each node's row lists its neighbours, those of the latest edges first."""
        both_ways = np.stack([self.edges, self.edges[:, ::-1]], 1).reshape(-1, 2)
        tail, head = both_ways[::-1].T
        order = np.argsort(tail, kind="stable")
        bounds = np.r_[0, self._degree().cumsum()]
        return csr_array((np.ones(len(order)), head[order], bounds), (len(self.points),) * 2)

    @cached_property
    def _is_free_end(self) -> Mask:
        is_free_end = self._degree() == 1
        is_free_end[[*self.loop_ends, *self.loop_ends.values()]] = False
        return np.asarray(is_free_end)

    def _neighbours(self, node: int) -> list[int]:
        start, stop = self._adjacency.indptr[node : node + 2]
        return list(self._adjacency.indices[start:stop].tolist())

    def node_at(self, click: Click) -> int:
        """The node that was clicked."""
        return click.node if click.node >= 0 else int(self.graph.node_of[click.endpoint])

    def tip_near(self, node: int, within: float = MAX_TIP_DISTANCE) -> int:
        """`node`, or the nearer tip of its unbranched stretch if that is at most `within` pixels away."""
        neighbours = self._neighbours(node)
        if len(neighbours) != 2:
            return node
        tips = [(within, node)]
        for neighbour in neighbours:
            path = [node, neighbour]
            while len(around := self._neighbours(path[-1])) == 2:
                path.append(around[1] if around[0] == path[-2] else around[0])
            if self._is_free_end[path[-1]]:
                length = np.linalg.norm(np.diff(self.points[path], axis=0), axis=1).sum()
                tips.append((float(length), path[-1]))
        _, nearest = min(tips)
        return nearest

    def trace(self, preferred: Sequence[int] = (), fixed: Sequence[int] = ()) -> tuple[Trace, Indices]:
        """The trees, and which (nodes,) of this assembly's nodes each of theirs is.

        A tree is rooted at the first `fixed` node that it holds, or else at its soma or its first `preferred` node.
        """
        order, parents, to_parent = self._walk_from(self._choose_roots(preferred, fixed))
        is_soma = np.isin(order, self.somata) & (parents < 0)
        columns = self.values[order].columns
        values: dict[str, Any] = {name: column for name, column in columns.items() if name in NODE_FIELDS}
        trace = Trace(self.points[order], parents, kinds=np.where(is_soma, SOMA, AXON), **values)
        if self.solution.estimates:
            add_estimates(trace, self.graph, self.solution, self.endpoints[order])
        else:
            trace.belonging = min_from_roots(parents, to_parent)
        node_in_trace = np.zeros(len(self.points), int)
        node_in_trace[order] = np.arange(len(order))
        trace.loops = node_in_trace[np.array(list(self.loop_ends.items()), int).reshape(-1, 2)]
        trace.stops = self._explain_stops(trace, order)
        kept = _doubt_kept_links(trace, to_parent)
        dropped = doubt_dropped_links(self.graph, self.probabilities, self.solution)
        trace.doubts = rank_doubts([*kept, *dropped])
        return trace, order

    def _choose_roots(self, preferred: Sequence[int], fixed: Sequence[int]) -> Indices:
        """One node of each tree. Only a soma or one of the solution's own roots may be a tree without any edge."""
        somata = np.array(self.roots)[np.isin(self.roots, self.somata)]
        fixed = [node for node in fixed if self._neighbours(node)]
        preferred = [node for node in preferred if self._neighbours(node)]
        ranked = np.array([*fixed, *somata, *preferred, *self.roots], int)
        _, tree = connected_components(self._adjacency)
        _, first_of_tree = np.unique(tree[ranked], return_index=True)
        return ranked[np.sort(first_of_tree)]

    def _walk_from(self, roots: Indices) -> tuple[Indices, Indices, Array]:
        """The nodes of the trees, depth first; each one's parent among them; and how surely that edge `holds`."""
        # One more node stands above all roots, so that a single search covers every tree.
        top = len(self.points)
        heads = np.r_[self._adjacency.indices, roots]
        bounds = np.r_[self._adjacency.indptr, len(heads)]
        order, above = depth_first_order(csr_array((np.ones(len(heads)), heads, bounds), (top + 1, top + 1)), top)
        nodes = order[1:].astype(int)
        node_in_trace = np.full(top + 1, -1)
        node_in_trace[nodes] = np.arange(len(nodes))
        one, other = self.edges.T
        to_parent = np.ones(top)
        to_parent[np.where(above[one] == other, one, other)] = self.holds
        return nodes, node_in_trace[above[nodes]], to_parent[nodes]

    def _explain_stops(self, trace: Trace, order: Indices) -> dict[int, str]:
        """Why `trace` stops at each free end: at the image's `edge`, `joined` to another fibre, or at its `end`."""
        graph = self.graph
        free_ends = np.flatnonzero(self._is_free_end[order] & (trace.kinds != SOMA))
        with_likely_link = graph.node_of[graph.arcs[self.probabilities.joined > 0.5, 0]]
        is_joined = np.isin(order[free_ends], with_likely_link)
        is_inside = self._is_inside(trace.points[free_ends])
        reasons = np.where(is_inside, np.where(is_joined, "joined", "end"), "edge")
        return dict(zip(free_ends.tolist(), reasons.tolist(), strict=True))


def _values_between(start: NodeValues, end: NodeValues, joined: Array) -> NodeValues:
    """The values on links, from those at their two ends and from the probability (links,) that those are `joined`."""
    values = NodeValues.from_columns({name: (start.columns[name] + end.columns[name]) / 2 for name in start.columns})
    # The radius is the harmonic mean, since a twig stays thin on its path into a trunk.
    values.radius = 2 / (1 / start.radius + 1 / end.radius)
    values.confidence = np.minimum(values.confidence, joined)
    return values


def _doubt_kept_links(trace: Trace, to_parent: Array) -> list[Doubt]:
    """One doubt for each unsure link of `trace`, given how surely (nodes,) each node's edge to its parent holds."""
    edge_lengths = np.linalg.norm(trace.points - trace.points[trace.parents], axis=1)
    length_below = sum_over_subtrees(trace.parents, edge_lengths)
    begins_link = (trace.parents >= 0) & (to_parent[trace.parents] != to_parent)
    nodes = np.flatnonzero(begins_link & (1 - to_parent >= MIN_DOUBT_PROBABILITY))
    return [Doubt(trace.points[node], True, float(1 - to_parent[node]), float(length_below[node])) for node in nodes]
