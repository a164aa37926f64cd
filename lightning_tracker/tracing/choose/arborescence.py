"""The heaviest spanning arborescence of a directed graph: Chu, Liu and Edmonds' method, in Tarjan's form.

SciPy has only undirected spanning trees, and NetworkX's version takes minutes on a dense arbor.
"""

from heapq import heapify, heappop, heappush

import numpy as np

from lightning_tracker.geometry import Array, Indices


def best_arborescence(count: int, arcs: Indices, weights: Array) -> Indices:
    """For each of `count` nodes, the one of `arcs` (m, 2) that enters it in the tree of the greatest total weight.

    An arc is a tail and a head. The tail −1 is the root, from which every node must be reachable.
    """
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
