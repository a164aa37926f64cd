"""From an undirected graph to rooted trees."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra

from lightning_tracker.geometry.arrays import Array, Indices


def root_forest(points: Array, pairs: Indices, roots: Indices, spare: Indices) -> tuple[Indices, Indices]:
    """An order of the `points` (n, dims), tree by tree with parents first, and each one's parent in that order.

    A point joins the one of `roots` that is nearest along the `pairs` (m, 2). A connected component without any is
    rooted at its first of the `spare` points, or else left out.
    """
    count = len(points)
    one, other = pairs.T
    lengths = np.linalg.norm(points[one] - points[other], axis=1)
    # No edge may have length 0, or a child could be as near to the root as its parent.
    epsilon = 1e-6 * (lengths.mean() if lengths.any() else 1)
    graph = coo_array((lengths + epsilon, (one, other)), (count, count)).tocsr()

    _, component = connected_components(graph, directed=False)
    spare = spare[~np.isin(component[spare], component[roots])]
    _, first_in_component = np.unique(component[spare], return_index=True)
    roots = np.r_[roots, spare[np.sort(first_in_component)]]

    distance, parents, root_of = dijkstra(graph, directed=False, indices=roots, return_predecessors=True, min_only=True)
    tree_number = np.zeros(count, int)
    tree_number[roots] = np.arange(len(roots))
    reached = np.flatnonzero(root_of >= 0)
    order = reached[np.lexsort((distance[reached], tree_number[root_of[reached]]))]
    new_index = np.full(count + 1, -1)  # the extra entry maps a root's parent, −1, to −1
    new_index[order] = np.arange(len(order))
    return order, new_index[parents[order].clip(min=-1)]
