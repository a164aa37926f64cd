"""Removes from a skeleton the small loops and spurs that the ripples of a ridge leave."""

from collections.abc import Iterator, Mapping, Sequence
from heapq import heapify, heappop, heappush

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from lightning_tracker.geometry import Array, Indices


def nodes_within(neighbours: Sequence[Mapping[int, float]], start: int, limit: float) -> Iterator[int]:
    """The nodes to which a path of at most `limit` leads from `start`, the nearest first.

    For each node, `neighbours` maps the adjacent nodes to the lengths of the edges.
    """
    heap = [(0.0, start)]
    seen = set()
    while heap and heap[0][0] <= limit:
        distance, node = heappop(heap)
        if node not in seen:
            yield node
            seen.add(node)
            for other, step in neighbours[node].items():
                heappush(heap, (distance + step, other))


def remove_spurs(points: Array, pairs: Indices, height: Array, loop: Array, spur: Array) -> Indices:
    """The `pairs` (m, 2) of `points` (n, dims) that are left without short loops and short spurs.

    A loop is opened where its `height` (n,) is least, if it is shorter than `loop` (n,) there. Then each side branch
    is removed that is shorter than `spur` (n,) at its base; at a junction the longest path stays.
    """
    neighbours: list[dict[int, float]] = [{} for _ in points]
    components = DisjointSet(range(len(points)))
    pairs = pairs[np.argsort(-height[pairs].sum(1), kind="stable")]
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    for (one, other), length in zip(pairs.tolist(), lengths.tolist(), strict=True):
        closes_loop = not components.merge(one, other)
        if not (closes_loop and other in nodes_within(neighbours, one, loop[one])):
            neighbours[one][other] = neighbours[other][one] = length
    kept = {(one, other) for one, others in enumerate(neighbours) for other in others if one < other}

    # All tips are peeled back at one pace, so the last path that is left at a junction is its longest.
    # Each tip waits with the length that will have been peeled once its edge is gone.
    tips = [(length, node) for node, others in enumerate(neighbours) if len(others) == 1 for length in others.values()]
    heapify(tips)
    peeled_edges: dict[int, list[tuple[int, int]]] = {}  # for each tip, the path that it has been peeled back along
    while tips:
        length, node = heappop(tips)
        if not neighbours[node]:
            continue
        base, _ = neighbours[node].popitem()
        del neighbours[base][node]
        path = peeled_edges.pop(node, [])
        path.append((min(node, base), max(node, base)))
        if len(neighbours[base]) == 1:
            [next_length] = neighbours[base].values()
            peeled_edges[base] = path
            heappush(tips, (length + next_length, base))
        elif neighbours[base] and length < spur[base]:
            kept.difference_update(path)
    return np.array(sorted(kept), int).reshape(-1, 2)
