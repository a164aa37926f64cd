"""The heaviest spanning arborescence of a directed graph: Chu, Liu and Edmonds' method.

SciPy has only undirected spanning trees, and NetworkX's version takes minutes on a dense arbor.
"""

from heapq import heapify, heappop, heappush

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lightning_tracker.geometry import Array, Indices

MAX_ARC_SHARE = 0.95  # cycles are contracted all at once for as long as that leaves less than this share of the arcs


def best_arborescence(count: int, arcs: Indices, weights: Array) -> Indices:
    """For each of `count` nodes, the one of `arcs` (m, 2) that enters it in the tree of the greatest total weight.

    An arc is a tail and a head. The tail −1 is the root, from which every node must be reachable.
    """
    tail, head = arcs.T
    best = _heaviest_into(count, head, weights)
    # In the graph of the heaviest arcs, the root is the last node.
    heaviest = coo_array((np.ones(count), (np.arange(count), tail[best] % (count + 1))), (count + 1,) * 2).tocsr()
    _, component = connected_components(heaviest, connection="weak")
    _, cycle = connected_components(heaviest, connection="strong")
    unsettled = np.flatnonzero(component != component[-1])
    if not len(unsettled):
        return best

    # What reaches the root by its heaviest arcs is settled, and becomes part of the root. Each cycle becomes one node.
    node = np.full(count + 1, -1)
    node[unsettled] = np.unique(cycle[unsettled], return_inverse=True)[1]
    left = np.flatnonzero((node[head] >= 0) & (node[head] != node[tail]))
    gain = weights - weights[best][head]
    # An arc that is lighter than one from the root is never needed.
    from_root = left[node[tail[left]] < 0]
    least = np.full(count, -np.inf)
    np.maximum.at(least, node[head[from_root]], gain[from_root])
    left = left[gain[left] >= least[node[head[left]]]]
    solve = best_arborescence if len(left) < MAX_ARC_SHARE * len(arcs) else _cycle_by_cycle
    entering = left[solve(int(node.max()) + 1, node[arcs[left]], gain[left])]
    best[head[entering]] = entering
    return best


def _heaviest_into(count: int, head: Indices, weights: Array) -> Indices:
    """(count,), the first of the heaviest arcs into each node."""
    most = np.full(count, -np.inf)
    np.maximum.at(most, head, weights)
    heaviest = np.flatnonzero(weights == most[head])
    best = np.full(count, len(head))
    np.minimum.at(best, head[heaviest], heaviest)
    return best


def _cycle_by_cycle(count: int, arcs: Indices, weights: Array) -> Indices:
    """The same answer by Tarjan's method, which stays quick where each contraction only makes the next cycle."""
    tails, heads = arcs.T.tolist()
    heaps: list[list[tuple[float, int]]] = [[] for _ in range(count)]
    for arc, (head, weight) in enumerate(zip(heads, weights.tolist(), strict=True)):
        heaps[head].append((-weight, arc))
    for heap in heaps:
        heapify(heap)
    # Nodes from `count` on are contracted cycles. An arc costs its key in a heap plus that heap's offset.
    offset = [0.0] * count
    entry = [-1] * count  # the arc that was taken into each node
    within = [-1] * count  # the cycle that each node was contracted into
    leader = list(range(count))  # the same, with paths compressed as in a union-find

    def outermost(node: int) -> int:
        while node >= 0 and leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    def contract(cycle: list[int]) -> int:
        node = len(heaps)
        largest = max(cycle, key=lambda member: len(heaps[member]))
        for member in cycle:
            within[member] = leader[member] = node
            if member == largest:
                continue
            for cost, arc in heaps[member]:
                heappush(heaps[largest], (cost + offset[member] - offset[largest], arc))
        heaps.append(heaps[largest])
        offset.append(offset[largest])
        entry.append(-1)
        within.append(-1)
        leader.append(node)
        return node

    for start in range(count):
        node = outermost(start)
        path: dict[int, int] = {}  # the nodes that this walk has passed, in order, each with its place
        while node >= 0 and (entry[node] < 0 or node in path):
            if node in path:
                node = contract([path.popitem()[0] for _ in range(len(path) - path[node])])
            cost, arc = heappop(heaps[node])
            while outermost(tails[arc]) == node:
                cost, arc = heappop(heaps[node])
            offset[node] = -cost
            entry[node] = arc
            path[node] = len(path)
            node = outermost(tails[arc])

    # The arc that enters a cycle displaces the cycle's own arcs into the node at which it lands.
    chosen = np.empty(count, int)
    displaced = [False] * len(heaps)
    for node in reversed(range(len(heaps))):
        if not displaced[node]:
            inner = heads[entry[node]]
            chosen[inner] = entry[node]
            while inner != node:
                displaced[inner] = True
                inner = within[inner]
    return chosen
