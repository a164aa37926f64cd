"""The ways to cut segments in two. A tree joins each one's fragments, and each of its edges is a cut."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.agglomeration import groups


def cuts_of(edges: Indices, area: Array) -> sparse.csr_array:
    """What each of the `edges` (k, 2) of a forest cuts off among fragments of this `area` (n,).

    The result (k, n) is 1 for those on the side away from the largest fragment of the tree.
    """
    count = len(area)
    order = np.argsort(-area, kind="stable")
    roots = order[np.unique(groups(edges, count)[order], return_index=True)[1]]
    joined = np.vstack([edges, np.column_stack([roots, np.full(len(roots), count)])])
    graph = sparse.csr_array((np.ones(len(joined)), joined.T), (count + 1,) * 2)
    parent = breadth_first_order(graph, count, directed=False)[1]
    first, edge = np.where(parent[edges[:, 0]] == edges[:, 1], *edges.T), np.full(count, -1)
    edge[first] = np.arange(len(edges))
    above, below, entries = first, first, [np.zeros((2, 0), int)]
    while len(above):
        entries.append(np.array([edge[above], below]))
        going = edge[parent[above]] >= 0
        above, below = parent[above][going], below[going]
    places = np.hstack(entries)
    return sparse.csr_array((np.ones(places.shape[1]), places), (len(edges), count))
