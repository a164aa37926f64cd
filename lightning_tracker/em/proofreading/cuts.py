"""The ways to cut segments in two. A tree joins each one's fragments, and each of its edges is a cut."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.agglomeration import label_groups


def find_subtrees(edges: Indices, area: Array) -> sparse.csr_array:
    """What each of the `edges` (k, 2) of a forest cuts off among fragments of this `area` (n,).

    Each tree is rooted at its largest fragment. The result (k, n) is 1 for the fragments below each edge.
    """
    count = len(area)
    parent = _find_parents(edges, area)
    children = np.where(parent[edges[:, 0]] == edges[:, 1], edges[:, 0], edges[:, 1])
    edge_above = np.full(count, -1)
    edge_above[children] = np.arange(len(edges))

    # All fragments climb towards their roots at once, and each is entered under every edge that it passes.
    fragments = children
    ancestors = children
    entries = [np.zeros((2, 0), int)]
    while len(ancestors):
        entries.append(np.array([edge_above[ancestors], fragments]))
        climbing = edge_above[parent[ancestors]] >= 0
        ancestors = parent[ancestors][climbing]
        fragments = fragments[climbing]
    indices = np.hstack(entries)
    return sparse.csr_array((np.ones(indices.shape[1]), indices), (len(edges), count))


def _find_parents(edges: Indices, area: Array) -> Indices:
    """The parent (n + 1,) of each fragment. That of a root is the added node n, through which one search finds all."""
    count = len(area)
    largest_first = np.argsort(-area, kind="stable")
    _, first_in_tree = np.unique(label_groups(edges, count)[largest_first], return_index=True)
    roots = largest_first[first_in_tree]
    joined = np.vstack([edges, np.column_stack([roots, np.full(len(roots), count)])])
    graph = sparse.csr_array((np.ones(len(joined)), joined.T), (count + 1,) * 2)
    return breadth_first_order(graph, count, directed=False)[1]
