"""From an undirected graph to rooted trees."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra

from lightning_tracker.geometry.arrays import Array, Indices


def rooted(points: Array, pairs: Indices, roots: Indices, spare: Indices) -> tuple[Indices, Indices]:
    """An order of the `points` (n, dims), tree by tree with parents first, and each one's parent in that order.

    A point joins the one of `roots` that is nearest along the `pairs` (m, 2). A part without any is rooted at its
    first of the `spare` points, or else left out.
    """
    count, (one, other) = len(points), pairs.T
    lengths = np.linalg.norm(points[one] - points[other], axis=1)
    # No edge may be free, or a child could be as near as its parent.
    graph = coo_array((lengths + 1e-6 * (lengths.mean() if lengths.any() else 1), (one, other)), (count, count)).tocsr()
    part = connected_components(graph, directed=False)[1]
    spare = spare[~np.isin(part[spare], part[roots])]
    roots = np.r_[roots, spare[np.sort(np.unique(part[spare], return_index=True)[1])]]
    distance, above, source = dijkstra(graph, False, roots, return_predecessors=True, min_only=True)
    rank, place, reached = np.zeros(count, int), np.full(count + 1, -1), np.flatnonzero(source >= 0)
    rank[roots] = np.arange(len(roots))
    order = reached[np.lexsort((distance[reached], rank[source[reached]]))]
    place[order] = np.arange(len(order))
    return order, place[above[order].clip(min=-1)]
