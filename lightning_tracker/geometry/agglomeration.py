"""Joining regions across their weakest borders."""

import heapq

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lightning_tracker.geometry import Array, Indices


def agglomerate(pairs: Indices, size: Array, total: Array, threshold: float = np.inf) -> Indices:
    """Join the two groups with the lowest mean along all their border, for as long as that is below `threshold`.

    `pairs` (m, 2) of regions touch along borders of this `size` (m,), over which a value from 0 to 1 sums to `total`.
    Returns a row of `pairs` for each join, in their order: of the rows between the two groups, the most open one,
    whose `size - total` is largest.
    """
    openness = (size - total).tolist()
    # For each group, its border with each neighbour: the total, the size, and the most open row.
    borders: dict[int, dict[int, tuple[float, float, int]]] = {region: {} for region in np.unique(pairs).tolist()}
    queue = []
    rows = zip(pairs.tolist(), total.tolist(), size.tolist(), strict=True)
    for row, ((one, other), border_total, border_size) in enumerate(rows):
        border = (border_total, border_size, row)
        borders[one][other] = borders[other][one] = border
        queue.append((border_total / border_size, one, other, border))
    heapq.heapify(queue)

    joins = []
    while queue and queue[0][0] < threshold:
        _, one, other, border = heapq.heappop(queue)
        if one not in borders or borders[one].get(other) is not border:
            continue  # an earlier join has replaced this border
        *_, row = border
        joins.append(row)
        absorbed, kept = (one, other) if len(borders[one]) < len(borders[other]) else (other, one)
        for neighbour, (border_total, border_size, row) in borders.pop(absorbed).items():
            del borders[neighbour][absorbed]
            if neighbour == kept:
                continue
            if neighbour in borders[kept]:
                kept_total, kept_size, kept_row = borders[kept][neighbour]
                border_total += kept_total
                border_size += kept_size
                row = max(row, kept_row, key=openness.__getitem__)
            border = (border_total, border_size, row)
            borders[kept][neighbour] = borders[neighbour][kept] = border
            heapq.heappush(queue, (border_total / border_size, kept, neighbour, border))
    return np.array(joins, int)


def label_groups(pairs: Indices, count: int) -> Indices:
    """The group of each of `count` regions once these `pairs` (m, 2) are joined, numbered by their first regions."""
    adjacency = coo_array((np.ones(len(pairs), bool), pairs.T), (count, count))
    _, labels = connected_components(adjacency, directed=False)
    return labels
