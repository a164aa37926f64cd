"""Forests as arrays of parents, in which each node comes after its parent and a root has −1."""

import numpy as np

from lightning_tracker.geometry.arrays import Array, Indices, Mask, topmost


def edges_of(parents: Indices) -> Indices:
    """(m, 2), the parent of each node that has one, and that node."""
    child = np.flatnonzero(parents >= 0)
    return np.column_stack([parents[child], child])


def from_roots(parents: Indices, values: Array) -> Array:
    """(n,), the sum of `values` over each node and its ancestors."""
    total, above = np.append(values, 0.0), np.append(parents, -1)
    while above.max() >= 0:
        total, above = total + total[above], above[above]
    return total[:-1]


def least_from_roots(parents: Indices, values: Array) -> Array:
    """(n,), the least of `values` over each node and its ancestors."""
    least, above = np.append(values, np.inf), np.append(parents, -1)
    while above.max() >= 0:
        least, above = np.minimum(least, least[above]), above[above]
    return least[:-1]


def over_subtrees(parents: Indices, values: Array) -> Array:
    """(n,), the sum of `values` over each node and its descendants."""
    total, above = np.append(0.0, values), np.append(0, parents + 1)
    while above.any():
        total, above = total + np.bincount(above[1:], total[1:], len(total)), above[above]
    return total[1:]


def subdivide(points: Array, parents: Indices, counts: Indices) -> tuple[Array, Indices, Indices]:
    """Cut the edge above each node into `counts` (n,) equal parts: the new points and parents, and whose each is."""
    above = np.where(parents < 0, np.arange(len(parents)), parents)
    last, owner = counts.cumsum() - 1, np.repeat(np.arange(len(parents)), counts)
    back, finer = ((last[owner] - np.arange(len(owner))) / counts[owner])[:, None], np.arange(len(owner)) - 1
    finer[last - counts + 1] = np.where(parents < 0, -1, last[above])
    return (1 - back) * points[owner] + back * points[above[owner]], finer, owner


class Chains:
    """The unbranched stretches that the edges from the `linked` (n,) nodes to their `parents` form.

    A stretch goes on through the nodes that are `passed` (n,). Each comes after the one that it leaves.

    Attributes:
        nodes: the linked nodes.
        owner: the stretch of each of those.
        first: (stretches,), the node that each leaves, which is not its own.
        last: (stretches,), its last node.
        parent: (stretches,), the stretch that it leaves, or −1.
    """

    def __init__(self, parents: Indices, linked: Mask, passed: Mask) -> None:
        goes_on = linked & (linked & passed)[parents]
        heads = np.flatnonzero(linked & ~goes_on)
        stretch = np.searchsorted(heads, topmost(np.where(goes_on, parents, np.arange(len(parents)))))
        self.nodes = np.flatnonzero(linked)
        self.owner, self.first, self.last = stretch[self.nodes], parents[heads], heads
        np.maximum.at(self.last, self.owner, self.nodes)
        self.parent = np.where(linked, stretch, -1)[self.first]

    def __len__(self) -> int:
        return len(self.first)

    @property
    def order(self) -> Indices:
        """(stretches,), how many lie between each and its root."""
        return from_roots(self.parent, np.ones(len(self))).astype(int) - 1

    def sum(self, values: Array) -> Array:
        """(stretches,), the sum of `values` (n,) over each one's own nodes."""
        return np.bincount(self.owner, values[self.nodes], len(self)).astype(float)

    def paths(self) -> list[Indices]:
        """The nodes of each stretch, from `first` to `last`."""
        owner = np.r_[np.arange(len(self)), self.owner]
        nodes = np.r_[self.first, self.nodes][np.argsort(owner, kind="stable")]
        return np.split(nodes, np.cumsum(np.bincount(owner)))[:-1]
