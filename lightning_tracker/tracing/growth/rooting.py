"""From an undirected forest to rooted trees."""

from collections.abc import Iterable

import numpy as np

from lightning_tracker.traces import Trace
from lightning_tracker.tracing.choose.clicks import NEAR_TIP
from lightning_tracker.tracing.growth.forest import Forest


def free_ends(forest: Forest, node: int) -> list[tuple[float, int]]:
    """The tips that can be reached from `node` without passing a branch point, each after its distance."""
    if len(forest.links[node]) != 2:
        return [(0.0, node)] if len(forest.links[node]) < 2 else []
    ends = []
    for onward in forest.links[node]:
        way = [node, onward]
        while len(links := forest.links[way[-1]]) == 2:
            way.append(links[links[0] == way[-2]])
        if len(links) == 1:
            ends.append((float(np.linalg.norm(np.diff(forest.points[way], axis=0), axis=1).sum()), way[-1]))
    return sorted(ends)


def root_near(forest: Forest, node: int, within: float = NEAR_TIP) -> int:
    """`node`, or the nearer tip of its fibre if that is at most `within` pixels away."""
    return next((end for distance, end in free_ends(forest, node) if distance <= within), node)


def to_trace(forest: Forest, roots: Iterable[int]) -> Trace:
    """The trees that hold one of `roots`, each rooted at the first of them that it holds, depth first."""
    order: list[int] = []
    parents: list[int] = []
    done = set()
    for root in roots:
        if forest.tree_of(root) in done:
            continue
        done.add(forest.tree_of(root))
        stack = [(root, -1)]
        while stack:
            node, parent = stack.pop()
            stack += [(other, len(order)) for other in forest.links[node] if parent < 0 or other != order[parent]]
            order.append(node)
            parents.append(parent)
    stops = {new: forest.stops.get(old, "end") for new, old in enumerate(order) if len(forest.links[old]) == 1}
    values = (forest.radius[order], forest.confidence[order], forest.entropy[order])
    return Trace(forest.points[order], np.array(parents, int), *values, stops=stops)
