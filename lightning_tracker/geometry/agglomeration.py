"""Joining regions across their weakest borders."""

import heapq

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lightning_tracker.geometry import Array, Indices


def agglomerate(pairs: Indices, size: Array, total: Array, threshold: float = np.inf) -> Indices:
    """Join the two groups with the lowest mean along all their border, for as long as that is below `threshold`.

    `pairs` (m, 2) of regions touch along borders of this `size` (m,), over which a value from 0 to 1 sums to `total`.
    Returns a row of `pairs` for each join, in their order: the most open of those that it crosses.
    """
    borders: dict[int, dict[int, tuple[float, float, int]]] = {region: {} for region in np.unique(pairs).tolist()}
    queue, openness, joins = [], (size - total).tolist(), []
    for row, ((one, other), length, value) in enumerate(
        zip(pairs.tolist(), size.tolist(), total.tolist(), strict=True)
    ):
        borders[one][other] = borders[other][one] = border = (value, length, row)
        queue.append((value / length, one, other, border))
    heapq.heapify(queue)
    while queue and queue[0][0] < threshold:
        _, one, other, border = heapq.heappop(queue)
        if one not in borders or borders[one].get(other) is not border:
            continue
        joins.append(border[2])
        gone, kept = (one, other) if len(borders[one]) < len(borders[other]) else (other, one)
        for neighbour, border in borders.pop(gone).items():
            del borders[neighbour][gone]
            if neighbour != kept:
                if known := borders[kept].get(neighbour):
                    row = max(border[2], known[2], key=openness.__getitem__)
                    border = (border[0] + known[0], border[1] + known[1], row)
                borders[kept][neighbour] = borders[neighbour][kept] = border
                heapq.heappush(queue, (border[0] / border[1], kept, neighbour, border))
    return np.array(joins, int)


def groups(pairs: Indices, count: int) -> Indices:
    """The group of each of `count` regions once these `pairs` (m, 2) are joined, numbered by their first regions."""
    return connected_components(coo_array((np.ones(len(pairs), bool), pairs.T), (count, count)), directed=False)[1]
