"""From constraints, which are places, to a changed graph and the demands on its forest. The later one wins."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from lightning_tracker.editing.surgery import EditableGraph
from lightning_tracker.formats.corrections import Constraint, Correction, Kind
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.link.probabilities import MAX_PROBABILITY, MIN_PROBABILITY
from lightning_tracker.tracing.predictor import directions
from lightning_tracker.tracing.solve.clicks import SLACK
from lightning_tracker.tracing.solve.constraints import Constraints, SameCell
from lightning_tracker.tracing.solve.spanning import LOOSE

# Set by hand.
ALONG, MOSTLY = 1.5, 0.7  # a segment is meant if this share of it is within this many pixels, or within its radius
SEVERED = -1.0  # the log-odds of a tree's beginning at a cut, so that only a plausible link takes it elsewhere
SPREAD = 2  # the nodes on either side that share a node's side of a cut; another graph has other nodes
SEAM = 0.5  # the rank of the links that hold a split segment together, below any correction's


class Amendment(NamedTuple):
    """What corrections make of a graph.

    Attributes:
        edited: the graph itself.
        constraints: on its forest.
        is_dropped: (endpoints,), which pieces are deleted.
        locate: gives the one of its `places` at each of some points, or −1.
        lost: the numbers, from 1, of the corrections that lie on nothing in it.
    """

    edited: EditableGraph
    constraints: Constraints
    is_dropped: Mask
    locate: Callable[[Array], Indices]
    lost: set[int]


class _Found(NamedTuple):
    """Rows of `nodes` (k, width), and the `ranks` (k,) of the corrections that name them."""

    ranks: Indices
    nodes: Indices


class _Cut(NamedTuple):
    """Each node's `side`: −1 before, 1 behind, else 0; any that may be a tree's `first`; those `after` which it is."""

    rank: int
    side: Indices
    first: Indices
    after: Indices


def ranked(corrections: Sequence[Correction], *kinds: Kind) -> Iterator[tuple[int, Constraint]]:
    """The constraints of these `kinds`, each with the number of its correction, from 1."""
    for rank, correction in enumerate(corrections, 1):
        yield from ((rank, constraint) for constraint in correction.constraints if constraint.kind in kinds)


def amended(base: EditableGraph, corrections: Sequence[Correction]) -> Amendment:
    """`base` under `corrections`, whose points are in its pixel widths."""
    return _Amending(base, corrections).result()


class _Amending:
    """Nodes are the graph's `points`, which stay as they are while segments are split."""

    def __init__(self, base: EditableGraph, corrections: Sequence[Correction]) -> None:
        self.corrections, self.lost = corrections, set[int]()
        fibres, soma_candidates = (list(ranked(corrections, kind)) for kind in ("fibre", "body"))
        somata = [
            (rank, *soma)
            for rank, candidate in soma_candidates
            for soma in zip(candidate.points, candidate.values, strict=True)
        ]
        rays = directions(len(base.graph.extent))
        self.edited = base.with_segments(
            [fibre for _, fibre in fibres],
            [SomaCandidate(centre, radius, centre + radius * rays, 1.0) for _, centre, radius in somata],
        )
        graph = self.edited.graph
        # For each node, the rank of the correction that drew it; 0 if the survey found it.
        self.drawn = np.r_[
            np.zeros(len(base.graph.segments.values)),
            np.repeat([rank for rank, _ in fibres], [len(fibre.points) for _, fibre in fibres]),
            np.zeros(len(base.graph.soma_candidates)),
            [rank for rank, *_ in somata],
        ]
        self.radius = np.r_[graph.segments.values.radius, [candidate.radius for candidate in graph.soma_candidates]]
        # Where a drawn node lies on a found one, it is the drawn one that is meant.
        self.finder = KDTree(np.column_stack([graph.points, 0.01 * (self.drawn == 0)]), balanced_tree=False)

    def _nodes(self, points: Array) -> Indices:
        """The node at each of `points`, or −1."""
        gap, node = self.finder.query(np.pad(points, ((0, 0), (0, 1))))
        return np.where(gap < SLACK + 2 * np.append(self.radius, 0)[node], node, -1)

    def _found(self, kind: Kind, width: int = 1) -> _Found:
        """The points of the constraints of this `kind`, in rows of `width`, as far as they have their places."""
        own = list(ranked(self.corrections, kind))
        ranks = np.repeat([rank for rank, _ in own], [len(c.points) // width for _, c in own]).astype(int)
        nodes = self._nodes(np.vstack([c.points for _, c in own])) if own else np.empty(0, int)
        is_found = (nodes.reshape(-1, width) >= 0).all(1)
        self.lost.update(ranks[~is_found].tolist())
        return _Found(ranks[is_found], nodes.reshape(-1, width)[is_found])

    def _endpoints(self, nodes: Indices) -> Indices:
        """The endpoint nearest to each of `nodes`, on its own piece."""
        graph, curves = self.edited.graph, self.edited.graph.segments.curves
        is_last = 2 * np.arange(len(curves.points)) >= (curves.bounds[:-1] + curves.bounds[1:])[curves.owner]
        return np.r_[2 * curves.owner + is_last, graph.end_count + np.arange(len(graph.soma_candidates))][nodes]

    def result(self) -> Amendment:
        links, same_cell = self._found("link", 2), self._found("kin", 2)
        kept, somata = self._found("keep"), self._found("soma")
        cuts = [cut for rank, part in ranked(self.corrections, "part") if (cut := self._cut(rank, part))]
        must_link = self._link(links, kept, cuts)
        graph, probabilities, _ = self.edited
        piece, parted = np.minimum(np.arange(graph.endpoint_count), graph.opposite), np.zeros(len(graph.links))
        # For each piece, the rank of the last correction that asked for it.
        asked, claimed = np.zeros(len(piece)), _Found(same_cell.ranks, same_cell.nodes[:, :1])
        for ranks, nodes in (links, kept, claimed, somata):
            np.maximum.at(asked, piece[self._endpoints(nodes)], ranks[:, None])
        asked = np.maximum(asked[piece], self.drawn[graph.node_of])
        is_dropped = self._dropped(claimed) > asked
        wanted = np.flatnonzero((asked > 0) & ~is_dropped)
        probabilities.real[wanted[wanted < graph.end_count]] = probabilities.real[self._endpoints(somata.nodes)] = (
            MAX_PROBABILITY
        )
        probabilities.real[is_dropped] = MIN_PROBABILITY
        for cut in cuts:
            parted[cut.side[graph.node_of[graph.links]].prod(1) < 0] = cut.rank
            probabilities.origin[self._endpoints(cut.first)] = expit(LOOSE + SEVERED)
        stays, count = (parted <= must_link) & ~is_dropped[graph.links].any(1), max(len(self.corrections), 1)
        # Of several claims on one piece, only the last stands.
        claims = {
            int(piece[endpoint]): SameCell(endpoint, cell, rank / count)
            for rank, (endpoint, cell) in zip(
                same_cell.ranks.tolist(), self._endpoints(same_cell.nodes).tolist(), strict=True
            )
            if not is_dropped[[endpoint, cell]].any()
        }
        edited = self.edited.only_links(stays)
        constraints = Constraints(
            must_link[stays] / count, wanted, list(claims.values()), in_other_cell=edited.in_other_cell
        )
        return Amendment(edited, constraints, is_dropped, self._nodes, self.lost)

    def _link(self, links: _Found, kept: _Found, cuts: Sequence[_Cut]) -> Array:
        """Split the segments at all that is named, add the `links`, and return each link's rank (links,)."""
        graph = self.edited.graph
        inner = np.setdiff1d(np.r_[links.nodes.ravel(), kept.nodes.ravel()], graph.node_of)
        after = np.unique(np.concatenate([inner, *(cut.after for cut in cuts)]))
        self.edited = self.edited.split(after)
        graph, endpoints = self.edited.graph, np.sort(self._endpoints(links.nodes), axis=1)
        seams = 2 * graph.segments.curves.owner[after, None] + [1, 2]
        is_link = (endpoints[:, 0] < graph.end_count) & (endpoints[:, 0] // 2 != endpoints[:, 1] // 2)
        self.edited, numbers = self.edited.with_links(np.vstack([seams, endpoints[is_link]]))
        must_link = np.zeros(len(self.edited.graph.links))
        np.maximum.at(must_link, numbers, np.r_[np.full(len(seams), SEAM), links.ranks[is_link]])
        return must_link

    def _cut(self, rank: int, part: Constraint) -> _Cut | None:
        nodes, side = self._nodes(part.points), np.zeros(len(self.radius) + 1, np.int8)
        is_behind = (part.values > 0) & (nodes >= 0)
        side[nodes[~is_behind]], side[nodes[is_behind]] = -1, 1
        side, owner = side[:-1], self.edited.graph.segments.curves.owner
        if not (side < 0).any() or not (side > 0).any():
            self.lost.add(rank)
            return None
        on_segments, goes_on = side[: len(owner)], np.diff(owner) == 0
        for _ in range(SPREAD):
            for here, there in ((on_segments[1:], on_segments[:-1]), (on_segments[:-1], on_segments[1:])):
                np.copyto(here, there.copy(), where=goes_on & (here == 0))
        return _Cut(
            rank,
            side,
            nodes[is_behind & (part.values > 1)],
            np.flatnonzero(goes_on & (on_segments[1:] * on_segments[:-1] < 0)),
        )

    def _dropped(self, claimed: _Found) -> Array:
        """(endpoints,), the rank of the last correction that deleted each, or drew over what the survey had found."""
        graph = self.edited.graph
        dropped: Array = np.zeros(graph.endpoint_count)
        if self.drawn.any():
            dropped = self._along(graph.points[self.drawn > 0], self.drawn[self.drawn > 0], 1.0)
            dropped[self.drawn[graph.node_of] > 0] = 0
        seeds = [(rank, node) for rank, c in ranked(self.corrections, "seed") for node in self._nodes(c.points)]
        clicks = np.array([*seeds, *zip(claimed.ranks, claimed.nodes[:, 0], strict=True)], int).reshape(-1, 2)
        for rank, drop in ranked(self.corrections, "drop"):
            gone = self._along(drop.points, np.full(len(drop.points), rank), 0.3)
            # A later click on what was deleted brings all of it back.
            if not gone[self._endpoints(clicks[(clicks[:, 0] > rank) & (clicks[:, 1] >= 0), 1])].any():
                dropped = np.maximum(dropped, gone)
        return dropped

    def _along(self, points: Array, ranks: Array | Indices, radii: float) -> Array:
        """(endpoints,), for the pieces that lie along `points`, to within these `radii` of theirs, those points' rank."""
        graph, reach = self.edited.graph, ALONG + radii * self.radius
        box = (graph.points > points.min(0) - reach[:, None]) & (graph.points < points.max(0) + reach[:, None])
        near, rank = np.flatnonzero(box.all(1)), np.zeros(len(reach))
        gap, nearest = KDTree(points).query(graph.points[near])
        rank[near] = ranks[nearest] * (gap < reach[near])
        curves, count = graph.segments.curves, len(graph.segments.values)
        of_segments = np.zeros(len(curves))
        np.maximum.at(of_segments, curves.owner, rank[:count])
        return np.r_[(of_segments * (curves.mean(rank[:count] > 0) > MOSTLY)).repeat(2), rank[count:]]
