"""Ridding a skeleton of the small loops and spurs that the ripples of a ridge leave."""

from collections.abc import Mapping, Sequence
from heapq import heapify, heappop, heappush

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from lightning_tracker.geometry import Array, Indices


def is_within(beside: Sequence[Mapping[int, float]], start: int, goal: int, limit: float) -> bool:
    """Whether a way of at most `limit` leads from `start` to `goal`; `beside` has the steps from each node."""
    heap, seen = [(0.0, start)], set()
    while heap and heap[0][0] <= limit:
        distance, node = heappop(heap)
        if node == goal:
            return True
        if node not in seen:
            seen.add(node)
            for other, step in beside[node].items():
                heappush(heap, (distance + step, other))
    return False


def remove_spurs(points: Array, pairs: Indices, height: Array, loop: Array, spur: Array) -> Indices:
    """The `pairs` (m, 2) of `points` (n, dims) that are left without short loops and short spurs.

    A loop is opened where its `height` (n,) is least, if it is shorter than `loop` (n,) there. Then each side branch
    goes that is shorter than `spur` (n,) at its base; at a fork the longest way stays.
    """
    beside: list[dict[int, float]] = [{} for _ in points]
    parts, pairs = DisjointSet(range(len(points))), pairs[np.argsort(-height[pairs].sum(1), kind="stable")]
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    for (one, other), length in zip(pairs.tolist(), lengths.tolist(), strict=True):
        if parts.merge(one, other) or not is_within(beside, one, other, loop[one]):
            beside[one][other] = beside[other][one] = length
    left = {(one, other) for one, others in enumerate(beside) for other in others if one < other}

    # Ends are eaten away at one pace, so the last way that is left at a fork is its longest.
    ends = [(next(iter(others.values())), node) for node, others in enumerate(beside) if len(others) == 1]
    eaten: dict[int, list[tuple[int, int]]] = {}
    heapify(ends)
    while ends:
        length, node = heappop(ends)
        if not beside[node]:
            continue
        base, way = beside[node].popitem()[0], eaten.pop(node, [])
        del beside[base][node]
        way.append((min(node, base), max(node, base)))
        if len(beside[base]) == 1:
            eaten[base] = way
            heappush(ends, (length + next(iter(beside[base].values())), base))
        elif beside[base] and length < spur[base]:
            left.difference_update(way)
    return np.array(sorted(left), int).reshape(-1, 2)
