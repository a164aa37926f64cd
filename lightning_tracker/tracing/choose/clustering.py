"""Correlation clustering by greedy additive contraction (Keuper et al. 2015)."""

from collections import defaultdict
from heapq import heapify, heappop, heappush

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask, topmost


def clusters_of(pairs: Indices, weights: Array, exclusive: Mask) -> Indices:
    """A cluster's number for each node, given `weights` (m,) that speak for or against joining `pairs` (m, 2).

    The two clusters with the greatest sum of weights between them are joined, for as long as that is positive.
    No two of the nodes that are `exclusive` (n,) come into one cluster.
    """
    between: list[dict[int, float]] = [defaultdict(float) for _ in exclusive]
    for (one, other), weight in zip(pairs.tolist(), weights.tolist(), strict=True):
        if one != other:
            between[one][other] = between[other][one] = between[one][other] + weight
    heap = [(-w, one, other) for one, row in enumerate(between) for other, w in row.items() if one < other and w > 0]
    heapify(heap)
    leader, taken = np.arange(len(exclusive)), exclusive.tolist()
    while heap:
        cost, one, other = heappop(heap)
        if between[one].get(other) != -cost or (taken[one] and taken[other]):
            continue
        gone, stays = sorted((one, other), key=lambda node: len(between[node]))
        leader[gone], taken[stays] = stays, taken[one] or taken[other]
        for third, weight in between[gone].items():
            del between[third][gone]
            if third != stays:
                between[stays][third] = between[third][stays] = total = between[stays][third] + weight
                if total > 0:
                    heappush(heap, (-total, stays, third))
        between[gone].clear()
    return topmost(leader)
