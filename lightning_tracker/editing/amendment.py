"""Applies corrections, which name positions in the image, to a graph: it is edited, and its solution is constrained.

The rank of a correction is its number in the history, from 1. Of two that conflict, the one of higher rank wins.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.editing.surgery import EditableGraph
from lightning_tracker.formats.corrections import BEFORE_CUT, BEHIND_CUT, Constraint, Correction, Kind
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.tracing.graph import Graph, SomaCandidate
from lightning_tracker.tracing.link.probabilities import MAX_PROBABILITY, MIN_PROBABILITY
from lightning_tracker.tracing.predictor import directions
from lightning_tracker.tracing.solve.clicks import MAX_CLICK_DISTANCE
from lightning_tracker.tracing.solve.constraints import Constraints, SameCell

# These constants are set by hand.
COVER_DISTANCE = 1.5  # pixels, beyond a share of a node's radius, within which a drawn or deleted point covers the node
MIN_COVERED_SHARE = 0.7  # a segment is replaced or deleted if more than this share of its nodes is covered
CUT_SPREAD = 2  # how many neighbours each way share a node's side of a cut, since another graph has other nodes
SPLIT_LINK_RANK = 0.5  # of the links that hold a split segment together; it is below that of any correction


class Amendment(NamedTuple):
    """What corrections make of a graph.

    Attributes:
        edited: the graph with the drawn fibres and links, and without the links that were cut.
        constraints: what its solution must obey.
        is_dropped: (endpoints,), whether the endpoint's segment or soma candidate is deleted.
        locate: gives the graph's node at each of some points (n, dims), or −1.
        unlocated: the ranks of the corrections that lie on nothing in the graph.
    """

    edited: EditableGraph
    constraints: Constraints
    is_dropped: Mask
    locate: Callable[[Array], Indices]
    unlocated: set[int]


class _RankedNodes(NamedTuple):
    """Rows of graph `nodes` (k, width), and the `ranks` (k,) of the corrections that name them."""

    ranks: Indices
    nodes: Indices


class _Cut(NamedTuple):
    """A constraint of the kind `part`, located on the graph.

    Attributes:
        rank: of its correction.
        side: (nodes,), `BEFORE_CUT`, `BEHIND_CUT`, or 0 for a node that is far from the cut.
        roots: the nodes at which a tree may begin.
        split_after: the nodes whose successor in their segment is on the other side.
    """

    rank: int
    side: Indices
    roots: Indices
    split_after: Indices


def find_constraints(corrections: Sequence[Correction], *kinds: Kind) -> Iterator[tuple[int, Constraint]]:
    """The constraints of these `kinds`, each after the rank of its correction."""
    for rank, correction in enumerate(corrections, 1):
        yield from ((rank, constraint) for constraint in correction.constraints if constraint.kind in kinds)


def amend_graph(base: EditableGraph, corrections: Sequence[Correction]) -> Amendment:
    """Apply `corrections`, whose points are in the graph's pixel widths, to a copy of `base`."""
    return _Amender(base, corrections).amend()


class _Amender:
    """Nodes are rows of the graph's `points`. Splitting a segment renumbers the endpoints, but not the nodes."""

    def __init__(self, base: EditableGraph, corrections: Sequence[Correction]) -> None:
        self.corrections = corrections
        self.unlocated: set[int] = set()

        fibres = [fibre for _, fibre in find_constraints(corrections, "fibre")]
        fibre_ranks = [rank for rank, _ in find_constraints(corrections, "fibre")]
        candidates = []
        candidate_ranks = []
        rays = directions(len(base.graph.extent))
        for rank, constraint in find_constraints(corrections, "body"):
            for centre, radius in zip(constraint.points, constraint.values, strict=True):
                candidates.append(SomaCandidate(centre, radius, centre + radius * rays, 1.0))
                candidate_ranks.append(rank)
        self.edited = base.with_segments(fibres, candidates)
        self.radius = self.edited.radii

        # For each node, the rank of the correction that drew it; 0 if the survey found it.
        self.drawn_rank = np.r_[
            np.zeros(len(base.graph.segments.values)),
            np.repeat(fibre_ranks, [len(fibre.points) for fibre in fibres]),
            np.zeros(len(base.graph.soma_candidates)),
            candidate_ranks,
        ]
        # An extra coordinate sets the survey's nodes slightly back, so that a drawn node on top of one is the nearer.
        setback = np.where(self.drawn_rank == 0, 0.01, 0.0)
        self.kd_tree = KDTree(np.column_stack([self.graph.points, setback]), balanced_tree=False)

    @property
    def graph(self) -> Graph:
        """As it has been edited so far."""
        return self.edited.graph

    def amend(self) -> Amendment:
        """Carry out the corrections. This may be called only once."""
        links = self._locate_kind("link", width=2)
        same_cell = self._locate_kind("kin", width=2)
        kept = self._locate_kind("keep")
        somata = self._locate_kind("soma")
        assigned = _RankedNodes(same_cell.ranks, same_cell.nodes[:, :1])
        cuts = self._locate_cuts()
        link_rank = self._split_and_link(links, kept, cuts)
        graph, probabilities = self.edited

        wanted_rank = self._rank_wanted(links, kept, assigned, somata)
        is_dropped = self._rank_dropped(assigned) > wanted_rank
        wanted = np.flatnonzero((wanted_rank > 0) & ~is_dropped)
        probabilities.real[wanted[wanted < graph.end_count]] = MAX_PROBABILITY
        soma_endpoints = np.r_[
            self._nearest_endpoints(somata.nodes).ravel(), np.flatnonzero(self.drawn_rank[graph.node_of])
        ]
        soma_endpoints = soma_endpoints[(soma_endpoints >= graph.end_count) & ~is_dropped[soma_endpoints]]
        probabilities.real[soma_endpoints] = MAX_PROBABILITY
        probabilities.real[is_dropped] = MIN_PROBABILITY

        cut_rank = np.zeros(len(graph.links))
        for cut in cuts:
            crosses_cut = cut.side[graph.node_of[graph.links]].prod(1) < 0
            cut_rank[crosses_cut] = cut.rank
        behind_cuts = self._nearest_endpoints(np.concatenate([np.empty(0, int), *(cut.roots for cut in cuts)]))
        probabilities.origin[behind_cuts] = MAX_PROBABILITY
        is_allowed = (cut_rank <= link_rank) & ~is_dropped[graph.links].any(1)
        edited = self.edited.only_links(is_allowed)

        top_rank = max(len(self.corrections), 1)
        constraints = Constraints(
            must_link=link_rank[is_allowed] / top_rank,
            wanted=wanted,
            same_cell=self._assign_to_cells(same_cell, is_dropped, top_rank),
            somata=soma_endpoints,
            may_begin=behind_cuts,
        )
        return Amendment(edited, constraints, is_dropped, self._locate, self.unlocated)

    def _locate(self, points: Array) -> Indices:
        """(n,), the node at each of `points` (n, dims), or −1."""
        distance, node = self.kd_tree.query(np.pad(points, ((0, 0), (0, 1))))
        radius = np.append(self.radius, 0)[node]  # in an empty graph, the query gives the index after the last
        return np.where(distance < MAX_CLICK_DISTANCE + 2 * radius, node, -1)

    def _locate_kind(self, kind: Kind, width: int = 1) -> _RankedNodes:
        """The nodes that constraints of this `kind` name, in rows of `width`. A row that misses is left out."""
        ranked = list(find_constraints(self.corrections, kind))
        if not ranked:
            return _RankedNodes(np.empty(0, int), np.empty((0, width), int))
        ranks = np.concatenate([np.full(len(constraint.points) // width, rank) for rank, constraint in ranked])
        nodes = self._locate(np.vstack([constraint.points for _, constraint in ranked])).reshape(-1, width)
        is_found = (nodes >= 0).all(1)
        self.unlocated.update(ranks[~is_found].tolist())
        return _RankedNodes(ranks[is_found], nodes[is_found])

    def _locate_cuts(self) -> list[_Cut]:
        """The cuts of which both sides lie on the graph."""
        owner = self.graph.segments.curves.owner
        has_successor = np.diff(owner) == 0
        cuts = []
        for rank, constraint in find_constraints(self.corrections, "part"):
            nodes = self._locate(constraint.points)
            is_behind = (constraint.values > 0) & (nodes >= 0)
            is_before = (constraint.values <= 0) & (nodes >= 0)
            side = np.zeros(len(self.radius), np.int8)
            side[nodes[is_before]] = BEFORE_CUT
            side[nodes[is_behind]] = BEHIND_CUT
            if BEFORE_CUT not in side or BEHIND_CUT not in side:
                self.unlocated.add(rank)
                continue
            # These are views into `side`, of each segment node but the last and of the node after it.
            earlier = side[: len(owner)][:-1]
            later = side[: len(owner)][1:]
            for _ in range(CUT_SPREAD):
                np.copyto(later, earlier.copy(), where=has_successor & (later == 0))
                np.copyto(earlier, later.copy(), where=has_successor & (earlier == 0))
            roots = nodes[is_behind & (constraint.values > BEHIND_CUT)]
            split_after = np.flatnonzero(has_successor & (earlier * later < 0))
            cuts.append(_Cut(rank, side, roots, split_after))
        return cuts

    def _nearest_endpoints(self, nodes: Indices) -> Indices:
        """For each of `nodes`, the nearer endpoint of its segment, or that of its soma candidate."""
        graph = self.graph
        curves = graph.segments.curves
        middle = (curves.bounds[:-1] + curves.bounds[1:]) / 2
        in_second_half = np.arange(len(curves.points)) >= middle[curves.owner]
        return np.r_[2 * curves.owner + in_second_half, graph.end_count : graph.endpoint_count][nodes]

    def _split_and_link(self, links: _RankedNodes, kept: _RankedNodes, cuts: Sequence[_Cut]) -> Array:
        """Split segments wherever a correction needs an endpoint, and add the `links`.

        Returns the rank (links,) with which each link of the graph is asked for, or 0.
        """
        named = np.r_[links.nodes.ravel(), kept.nodes.ravel()]
        inner_nodes = np.setdiff1d(named, self.graph.node_of)
        split_after = np.unique(np.concatenate([inner_nodes, *(cut.split_after for cut in cuts)]))
        self.edited = self.edited.split(split_after)
        split_links = 2 * self.graph.segments.curves.owner[split_after, None] + [1, 2]

        pairs = np.sort(self._nearest_endpoints(links.nodes), axis=1)
        # No link can join two soma candidates, or a segment to itself.
        is_valid = (pairs[:, 0] < self.graph.end_count) & (pairs[:, 0] // 2 != pairs[:, 1] // 2)
        self.edited, added = self.edited.with_links(np.vstack([split_links, pairs[is_valid]]))
        link_rank = np.zeros(len(self.graph.links))
        np.maximum.at(link_rank, added, np.r_[np.full(len(split_links), SPLIT_LINK_RANK), links.ranks[is_valid]])
        return link_rank

    def _rank_wanted(self, *named: _RankedNodes) -> Array:
        """(endpoints,), the rank of the last correction that drew or `named` the segment or soma candidate, or 0."""
        graph = self.graph
        rank = np.zeros(graph.endpoint_count)
        for ranks, nodes in named:
            np.maximum.at(rank, self._nearest_endpoints(nodes), ranks[:, None])
        rank = np.maximum(rank, rank[graph.opposite])
        return np.maximum(rank, self.drawn_rank[graph.node_of])

    def _rank_dropped(self, assigned: _RankedNodes) -> Array:
        """(endpoints,), the rank of the last correction that deleted each, or drew over what the survey had found."""
        graph = self.graph
        dropped_rank: Array = np.zeros(graph.endpoint_count)
        is_drawn = self.drawn_rank > 0
        if is_drawn.any():
            dropped_rank = self._rank_covered(graph.points[is_drawn], self.drawn_rank[is_drawn], radius_share=1.0)
            dropped_rank[is_drawn[graph.node_of]] = 0

        clicks = list(zip(assigned.ranks, assigned.nodes[:, 0], strict=True))
        for rank, seeds in find_constraints(self.corrections, "seed"):
            clicks += [(rank, node) for node in self._locate(seeds.points) if node >= 0]
        click_ranks, click_nodes = np.array(clicks, int).reshape(-1, 2).T
        for rank, drop in find_constraints(self.corrections, "drop"):
            covered_rank = self._rank_covered(drop.points, np.full(len(drop.points), rank), radius_share=0.3)
            # A later click on what was deleted brings all of it back.
            clicked_later = self._nearest_endpoints(click_nodes[click_ranks > rank])
            if not covered_rank[clicked_later].any():
                dropped_rank = np.maximum(dropped_rank, covered_rank)
        return dropped_rank

    def _rank_covered(self, points: Array, ranks: Array | Indices, radius_share: float) -> Array:
        """(endpoints,), the highest of the `ranks` (n,) of the `points` (n, dims) that cover each one, or 0.

        A node is covered by its nearest point, if that is within `COVER_DISTANCE` plus this share of its radius.
        """
        graph = self.graph
        reach = COVER_DISTANCE + radius_share * self.radius
        in_box = (graph.points > points.min(0) - reach[:, None]) & (graph.points < points.max(0) + reach[:, None])
        near = np.flatnonzero(in_box.all(1))
        distance, nearest = KDTree(points).query(graph.points[near])
        node_rank = np.zeros(len(reach))
        node_rank[near] = np.where(distance < reach[near], ranks[nearest], 0)

        curves = graph.segments.curves
        on_segments, on_candidates = np.split(node_rank, [len(curves.points)])
        segment_rank = np.zeros(len(curves))
        np.maximum.at(segment_rank, curves.owner, on_segments)
        is_covered = curves.mean(on_segments > 0) > MIN_COVERED_SHARE
        return np.r_[np.where(is_covered, segment_rank, 0).repeat(2), on_candidates]

    def _assign_to_cells(self, same_cell: _RankedNodes, is_dropped: Mask, top_rank: int) -> list[SameCell]:
        """A constraint for each segment or soma candidate that was assigned to a cell. Only its last one stands."""
        opposite = self.graph.opposite
        pairs = self._nearest_endpoints(same_cell.nodes).tolist()
        by_first_endpoint = {}
        for rank, (endpoint, cell) in zip(same_cell.ranks.tolist(), pairs, strict=True):
            if not is_dropped[[endpoint, cell]].any():
                first_endpoint = min(endpoint, int(opposite[endpoint]))
                by_first_endpoint[first_endpoint] = SameCell(endpoint, cell, rank / top_rank)
        return list(by_first_endpoint.values())
