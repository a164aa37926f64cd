"""Correlation clustering by greedy additive contraction (Keuper et al. 2015)."""

from heapq import heapify, heappop, heappush
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array

from lightning_tracker.geometry import Array, Indices, Mask, find_roots


def clusters_of(pairs: Indices, weights: Array, exclusive: Mask) -> Indices:
    """A cluster's number for each node, given `weights` (m,) that speak for or against joining `pairs` (m, 2).

    The two clusters with the greatest sum of weights between them are joined, for as long as that is positive.
    No two of the nodes that are `exclusive` (n,) come into one cluster.
    """
    apart, count = pairs[:, 0] != pairs[:, 1], len(exclusive)
    summed = coo_array((weights[apart], tuple(np.sort(pairs[apart], axis=1).T)), (count, count)).tocsr()
    both, upper = (summed + summed.T).tocsr(), summed.tocoo()
    others, sums = both.indices.tolist(), both.data.tolist()
    between = [dict(zip(others[a:b], sums[a:b], strict=True)) for a, b in pairwise(both.indptr.tolist())]
    heap = list(zip(*(column[upper.data > 0].tolist() for column in (-upper.data, *upper.coords)), strict=True))
    heapify(heap)
    leader, taken = np.arange(count), exclusive.tolist()
    while heap:
        cost, one, other = heappop(heap)
        if between[one].get(other) != -cost or (taken[one] and taken[other]):
            continue
        gone, stays = (one, other) if len(between[one]) <= len(between[other]) else (other, one)
        leader[gone], taken[stays] = stays, taken[one] or taken[other]
        for third, weight in between[gone].items():
            del between[third][gone]
            if third != stays:
                between[stays][third] = between[third][stays] = total = between[stays].get(third, 0) + weight
                if total > 0:
                    heappush(heap, (-total, stays, third))
        between[gone].clear()
    return find_roots(leader)
