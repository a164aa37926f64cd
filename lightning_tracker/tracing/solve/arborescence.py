"""The heaviest spanning arborescence of a directed graph: Chu, Liu and Edmonds' method.

SciPy has only undirected spanning trees, and NetworkX's version takes minutes on a dense arbor.
"""

from heapq import heapify, heappop, heappush

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lightning_tracker.geometry import Array, Indices

SHRINKS = 0.95  # cycles are contracted all at once for as long as that leaves less than this share of the arcs


def best_arborescence(count: int, arcs: Indices, weights: Array) -> Indices:
    """For each of `count` nodes, the one of `arcs` (m, 2) that enters it in the tree of the greatest total weight.

    An arc is a tail and a head. The tail −1 is the root, from which every node must be reachable.
    """
    tail, head = arcs.T
    best = _heaviest_into(count, head, weights)
    above = coo_array((np.ones(count), (np.arange(count), tail[best] % (count + 1))), (count + 1,) * 2).tocsr()
    # What reaches the root by its heaviest arcs is settled, and becomes part of it. Each cycle becomes one node.
    part, cycle = (connected_components(above, connection=kind)[1] for kind in ("weak", "strong"))
    open_, node = np.flatnonzero(part != part[-1]), np.full(count + 1, -1)
    if not len(open_):
        return best
    node[open_] = np.unique(cycle[open_], return_inverse=True)[1]
    left, gain = np.flatnonzero((node[head] >= 0) & (node[head] != node[tail])), weights - weights[best][head]
    # An arc that is lighter than one from the root is never needed.
    from_root, least = left[node[tail[left]] < 0], np.full(count, -np.inf)
    np.maximum.at(least, node[head[from_root]], gain[from_root])
    left = left[gain[left] >= least[node[head[left]]]]
    solve = best_arborescence if len(left) < SHRINKS * len(arcs) else _cycle_by_cycle
    entering = left[solve(int(node.max()) + 1, node[arcs[left]], gain[left])]
    best[head[entering]] = entering
    return best


def _heaviest_into(count: int, head: Indices, weights: Array) -> Indices:
    """(count,), the first of the heaviest arcs into each node."""
    most, best = np.full(count, -np.inf), np.full(count, len(head))
    np.maximum.at(most, head, weights)
    heaviest = np.flatnonzero(weights == most[head])
    np.minimum.at(best, head[heaviest], heaviest)
    return best


def _cycle_by_cycle(count: int, arcs: Indices, weights: Array) -> Indices:
    """The same answer in Tarjan's way, which stays quick where each contraction only makes the next cycle."""
    tails, heads = arcs.T.tolist()
    heaps: list[list[tuple[float, int]]] = [[] for _ in range(count)]
    for arc, (head, weight) in enumerate(zip(heads, weights.tolist(), strict=True)):
        heaps[head].append((-weight, arc))
    for heap in heaps:
        heapify(heap)
    # Nodes from `count` on are contracted cycles. An arc costs its key in a heap plus that heap's offset.
    offset, entry, within, leader = [0.0] * count, [-1] * count, [-1] * count, list(range(count))

    def outermost(node: int) -> int:
        while node >= 0 and leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    def contract(cycle: list[int]) -> int:
        largest, node = max(cycle, key=lambda member: len(heaps[member])), len(heaps)
        for member in cycle:
            within[member] = leader[member] = node
            for cost, arc in heaps[member] if member != largest else ():
                heappush(heaps[largest], (cost + offset[member] - offset[largest], arc))
        heaps.append(heaps[largest])
        offset.append(offset[largest])
        entry.append(-1)
        within.append(-1)
        leader.append(node)
        return node

    for start in range(count):
        node = outermost(start)
        path: dict[int, int] = {}  # its nodes, in order, with their places
        while node >= 0 and (entry[node] < 0 or node in path):
            if node in path:
                node = contract([path.popitem()[0] for _ in range(len(path) - path[node])])
            cost, arc = heappop(heaps[node])
            while outermost(tails[arc]) == node:
                cost, arc = heappop(heaps[node])
            offset[node], entry[node], path[node] = -cost, arc, len(path)
            node = outermost(tails[arc])

    # The arc that enters a cycle displaces the cycle's own arcs into the node at which it lands.
    chosen, displaced = np.empty(count, int), [False] * len(heaps)
    for node in reversed(range(len(heaps))):
        if not displaced[node]:
            inner = heads[entry[node]]
            chosen[inner] = entry[node]
            while inner != node:
                displaced[inner], inner = True, within[inner]
    return chosen
