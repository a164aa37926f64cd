"""Joining strands into trees, with every stretch in them once."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, arc_length, runs, unit
from lightning_tracker.tracing.growth.strands import Strand

LEAST_MERGE_DISTANCE = 1.8  # pixels: two centrelines closer than this, or than their radii allow, are one
CROSSING = 5.0  # in merge distances: a shorter overlap in the middle of a strand is a crossing, not a shared stretch
GAP = 3.0  # in merge distances: the longest gap between a free end and the fibre that it is taken to join


def merge_distance(radius: Array) -> Array:
    """The distance within which a point lies on a fibre of `radius`."""
    return np.maximum(LEAST_MERGE_DISTANCE, 1.25 * radius)


class Forest:
    """Nodes and links that never form a cycle.

    Attributes:
        links: for each node, its neighbours.
        stops: for the nodes at which strands ended, why.
        squash: (dims,), what a pixel along each axis counts for in distances.
    """

    def __init__(self, squash: Array) -> None:
        fields = [("points", float, len(squash)), ("radius", float), ("confidence", float), ("entropy", float)]
        self.squash, self._nodes = squash, np.empty(1024, fields)
        self._chain_of: list[int] = []
        self._trees = DisjointSet()  # of chains, each named by its first node
        self._indexes: list[tuple[int, KDTree]] = []
        self.links: list[list[int]] = []
        self.stops: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.links)

    @property
    def points(self) -> Array:
        """(n, dims), in pixels."""
        return self._nodes["points"][: len(self)]

    @property
    def radius(self) -> Array:
        """(n,)."""
        return self._nodes["radius"][: len(self)]

    @property
    def confidence(self) -> Array:
        """(n,)."""
        return self._nodes["confidence"][: len(self)]

    @property
    def entropy(self) -> Array:
        """(n,)."""
        return self._nodes["entropy"][: len(self)]

    def tree_of(self, node: int) -> int:
        """A number that `node` shares with exactly the nodes of its tree."""
        return self._trees[self._chain_of[node]]

    def link(self, first: int, second: int) -> bool:
        """Join two nodes, unless that would close a cycle."""
        if not self._trees.merge(self._chain_of[first], self._chain_of[second]):
            return False
        self.links[first].append(second)
        self.links[second].append(first)
        return True

    def nearest(self, points: Array) -> tuple[Array, Indices]:
        """The distance (n,) from each of `points` to the nearest node, and that node; infinity if there is none."""
        distance, node = np.full(len(points), np.inf), np.zeros(len(points), int)
        for first, index in self._indexes:
            found, which = index.query(points * self.squash)
            node, distance = np.where(found < distance, which + first, node), np.minimum(found, distance)
        return distance, node

    def closeness(self, points: Array, radius: Array) -> tuple[Array, Indices]:
        """Like `nearest`, in merge distances: below 1, a point on a fibre of `radius` lies on the forest."""
        distance, node = self.nearest(points)
        return distance / merge_distance(np.maximum(self.radius[node], radius) if len(self) else radius), node

    def new_stretches(self, strand: Strand) -> tuple[list[tuple[int, int]], Array, Indices]:
        """The (start, stop) of the parts of `strand` that the forest lacks, and the strand's `closeness`."""
        closeness, node = self.closeness(strand.points, strand.radius)
        known, along = closeness < 1, arc_length(strand.points * self.squash)
        for start, stop in runs(known):
            same = merge_distance(np.maximum(self.radius[node[start:stop]], strand.radius[start:stop])).max()
            if start > 0 and stop < len(known) and along[stop - 1] - along[start] < CROSSING * same:
                known[start:stop] = False
        return runs(~known), closeness, node

    def add(self, strand: Strand, shortest: float = 0.0, graft: float = 0.0) -> list[tuple[Indices, Indices]]:
        """Add what is new in `strand`, linked to the forest where it runs into it.

        A new part that gets less than `shortest` clear of the forest is dropped, unless it is long or joins two
        trees. One that runs into nothing is linked where it comes closest, if that is within `graft`. Both are in
        merge distances. Returns, for each part added, its indices in the strand and its nodes.
        """
        stretches, closeness, nearest = self.new_stretches(strand)
        count = len(closeness)
        added: list[tuple[Indices, Indices]] = []
        for start, stop in stretches:
            held = [start > 0, stop < count]
            bridges = all(held) and self.tree_of(nearest[start - 1]) != self.tree_of(nearest[stop])
            if any(held) and not bridges and closeness[start:stop].max() < max(shortest, 1.3) and stop - start < 12:
                continue
            # Keep the last nodes of a shallow approach, so that the link does not cut the corner.
            while start > 1 and 0.6 < closeness[start - 1] < closeness[start] and closeness[start - 1] < 1:
                start -= 1
            while stop < count - 1 and 0.6 < closeness[stop] < closeness[stop - 1] and closeness[stop] < 1:
                stop += 1
            part = strand[start:stop]
            nodes = self.chain(part.points, part.radius, part.confidence, part.entropy)
            for side, (end, beyond) in enumerate(((nodes[0], start - 1), (nodes[-1], stop))):
                self.stops[int(end)] = "joined" if held[side] else strand.stops[side]
                if held[side]:
                    self.link(int(end), int(nearest[beyond]))
            closest = start + int(closeness[start:stop].argmin())
            if not any(held) and closeness[closest] < graft:
                self.link(int(nodes[closest - start]), int(nearest[closest]))
            added.append((np.arange(start, stop), nodes))
        # A strand that only runs over known ground can still show that two trees are one.
        touching = closeness < 1
        for index in np.flatnonzero(touching[:-1] & touching[1:] & (nearest[:-1] != nearest[1:])):
            pair = int(nearest[index]), int(nearest[index + 1])
            if any(len(self.links[node]) == 1 for node in pair):
                self.link(*pair)
        return added

    def free_ends(self) -> list[int]:
        """The nodes with one link, widest first."""
        return sorted((node for node, links in enumerate(self.links) if len(links) == 1), key=lambda n: -self.radius[n])

    def close_gaps(self) -> None:
        """Link each free end to another tree that it touches, or points at from close by."""
        ends = self.free_ends()
        if not ends:
            return
        links = []
        points = self.points * self.squash
        near = KDTree(points).query_ball_point(points[ends], GAP * merge_distance(self.radius[ends]) + 8)
        for end, around in zip(ends, near, strict=True):
            others = np.array([node for node in around if self.tree_of(node) != self.tree_of(end)], int)
            towards = points[others] - points[end]
            ahead = unit(towards) @ unit(points[end] - points[self.links[end][0]])
            gap = np.linalg.norm(towards, axis=1) / merge_distance(np.maximum(self.radius[others], self.radius[end]))
            fits = (gap < 1.2) | ((gap < GAP) & (ahead > 0.7))
            links += [
                (cost, end, int(node)) for cost, node in zip((gap * (2 - ahead))[fits], others[fits], strict=True)
            ]
        for _, end, node in sorted(links):
            if len(self.links[end]) == 1:
                self.link(end, node)

    def chain(self, points: Array, radius: Array | float, confidence: Array | float, entropy: Array | float) -> Indices:
        """Append an unbranched row of nodes."""
        first, stop = len(self), len(self) + len(points)
        if stop > len(self._nodes):
            self._nodes = np.resize(self._nodes, 2 * stop)
        for name, values in dict(points=points, radius=radius, confidence=confidence, entropy=entropy).items():
            self._nodes[name][first:stop] = values
        self._chain_of += [first] * len(points)
        self._trees.add(first)
        self.links += [
            [other for other in (node - 1, node + 1) if first <= other < stop] for node in range(first, stop)
        ]
        # A few k-d trees of doubling sizes, merged like the digits of a binary counter, keep this near linear.
        since = first
        while self._indexes and self._indexes[-1][1].n <= max(2 * (stop - since), 400):
            since = self._indexes.pop()[0]
        self._indexes.append((since, KDTree(self.points[since:] * self.squash, balanced_tree=False)))
        return np.arange(first, stop)
