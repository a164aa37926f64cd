"""Forests as arrays of parents, in which each node comes after its parent and a root has −1."""

import numpy as np

from lightning_tracker.geometry.arrays import Array, Indices, Mask, find_roots


def edges_of(parents: Indices) -> Indices:
    """(m, 2), the parent of each node that has one, and that node."""
    child = np.flatnonzero(parents >= 0)
    return np.column_stack([parents[child], child])


# The next four functions double the distance to `above` in each round, so the rounds grow with the log of the depth.
# An extra node stands above all roots, and changes no result.


def sum_from_roots(parents: Indices, values: Array) -> Array:
    """(n,), the sum of `values` over each node and its ancestors."""
    total = np.append(values, 0.0)
    above = np.append(parents, -1)
    while above.max() >= 0:
        total = total + total[above]
        above = above[above]
    return total[:-1]


def min_from_roots(parents: Indices, values: Array) -> Array:
    """(n,), the least of `values` over each node and its ancestors."""
    least = np.append(values, np.inf)
    above = np.append(parents, -1)
    while above.max() >= 0:
        least = np.minimum(least, least[above])
        above = above[above]
    return least[:-1]


def sum_over_subtrees(parents: Indices, values: Array) -> Array:
    """(n,), the sum of `values` over each node and its descendants."""
    total = np.append(0.0, values)
    above = np.append(0, parents + 1)
    while above.any():
        total = total + np.bincount(above[1:], total[1:], len(total))
        above = above[above]
    return total[1:]


def max_over_subtrees(parents: Indices, values: Array, limits: Array | None = None) -> Array:
    """(n,), the greatest of `values` over each node and its descendants.

    With `limits` (n,), a value is capped by that of each node from which it passes up to a parent.
    """
    most = np.append(values, -np.inf)
    limit = np.full(len(most), np.inf) if limits is None else np.append(limits, np.inf)
    above = np.append(parents, -1)
    while above.max() >= 0:
        np.maximum.at(most, above, np.minimum(most, limit))
        limit = np.minimum(limit, limit[above])
        above = above[above]
    return most[:-1]


def depth_first_places(parents: Indices) -> Indices:
    """(n,), each node's place in an order in which its descendants follow it directly."""
    sizes = sum_over_subtrees(parents, np.ones(len(parents)))
    by_parent = np.argsort(parents, kind="stable")
    before = sizes[by_parent].cumsum() - sizes[by_parent]
    eldest = np.searchsorted(parents[by_parent], parents[by_parent])
    offsets = np.empty(len(parents))
    offsets[by_parent] = before - before[eldest]  # the size of all elder siblings' subtrees
    return sum_from_roots(parents, offsets + 1).astype(int) - 1


def subdivide(points: Array, parents: Indices, counts: Indices) -> tuple[Array, Indices, Indices]:
    """Cut the edge above each node into `counts` (n,) equal parts.

    Returns the new points (m, dims), their parents (m,), and for each the old node (m,) on whose edge it lies.
    """
    above = np.where(parents < 0, np.arange(len(parents)), parents)
    owner = np.repeat(np.arange(len(parents)), counts)
    new_index = counts.cumsum() - 1  # each old node is the last of the new ones on its edge
    towards_parent = ((new_index[owner] - np.arange(len(owner))) / counts[owner])[:, None]
    new_points = (1 - towards_parent) * points[owner] + towards_parent * points[above[owner]]
    new_parents = np.arange(len(owner)) - 1
    new_parents[new_index - counts + 1] = np.where(parents < 0, -1, new_index[above])
    return new_points, new_parents, owner


class Chains:
    """The unbranched paths that the edges from the `linked` (n,) nodes to their `parents` form.

    A chain goes on through the nodes that are `passed` (n,). Each comes after the one that it leaves.

    Attributes:
        nodes: the linked nodes.
        owner: the chain of each of those.
        first: (chains,), the node that each leaves, which is not its own.
        last: (chains,), its last node.
        parent: (chains,), the chain that it leaves, or −1.
    """

    def __init__(self, parents: Indices, linked: Mask, passed: Mask) -> None:
        continues_chain = linked & (linked & passed)[parents]
        heads = np.flatnonzero(linked & ~continues_chain)
        chain = np.searchsorted(heads, find_roots(np.where(continues_chain, parents, np.arange(len(parents)))))
        self.nodes = np.flatnonzero(linked)
        self.owner = chain[self.nodes]
        self.first = parents[heads]
        self.last = heads.copy()
        np.maximum.at(self.last, self.owner, self.nodes)
        self.parent = np.where(linked, chain, -1)[self.first]

    def __len__(self) -> int:
        return len(self.first)

    @property
    def order(self) -> Indices:
        """(chains,), how many other chains lie between each and its root."""
        return sum_from_roots(self.parent, np.ones(len(self))).astype(int) - 1

    def sum(self, values: Array) -> Array:
        """(chains,), the sum of `values` (n,) over each one's own nodes."""
        return np.bincount(self.owner, values[self.nodes], len(self)).astype(float)

    def paths(self) -> list[Indices]:
        """The nodes of each chain, from `first` to `last`."""
        owner = np.r_[np.arange(len(self)), self.owner]
        nodes = np.r_[self.first, self.nodes][np.argsort(owner, kind="stable")]
        return np.split(nodes, np.cumsum(np.bincount(owner)))[:-1]
