"""The DIADEM metric (Gillette, Brown and Ascoli 2011), with the challenge's thresholds for its olfactory axons."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, normalise
from lightning_tracker.traces import Trace

MATCH_DISTANCE_XY = 3.94  # pixel widths that a node may be from its match, in the plane
MATCH_DISTANCE_Z = 15.0  # pixel widths that a node may be from its match, in depth
MAX_PATH_ERROR = (0.08, 0.2)  # by what share of the reference's path two paths may differ, in the plane and in depth
MIN_SPUR_LENGTH = 6.0  # pixel widths; shorter terminal branches do not count


class _Topology:
    """A trace's roots, forks and tips, each after its parent. They are its n nodes.

    Attributes:
        points: (n, 3), z, y, x.
        parents: the root or fork above each node; -1 for a root.
        path_length: (n, 2), from the root, in the plane and in depth.
        heading: (n, 3), the unit direction in which the fibre arrives at each node.
        is_tip: (n,).
    """

    def __init__(self, trace: Trace) -> None:
        trace = trace.pruned(MIN_SPUR_LENGTH)
        points = np.pad(trace.positions, ((0, 0), (3 - trace.dims, 0)))
        parents = trace.parents.tolist()
        child_counts = np.bincount(trace.parents[trace.parents >= 0], minlength=len(trace))
        nodes = np.flatnonzero((child_counts != 1) | (trace.parents < 0))
        index_of: dict[int, int] = {node: index for index, node in enumerate(nodes.tolist())}

        steps = points - points[trace.parents]
        path_length = np.column_stack([np.linalg.norm(steps[:, 1:], axis=1), np.abs(steps[:, 0])])
        above: list[int] = []
        for node, parent in enumerate(parents):
            if parent < 0:
                path_length[node] = 0
                above.append(-1)
            else:
                path_length[node] += path_length[parent]
                above.append(int(index_of.get(parent, above[parent])))

        approach_starts = []
        for node in nodes.tolist():
            start = node
            while parents[start] >= 0 and path_length[node, 0] - path_length[start, 0] < MATCH_DISTANCE_XY:
                start = parents[start]
            approach_starts.append(start)

        self.points = points[nodes]
        self.parents = [above[node] for node in nodes]
        self.path_length = path_length[nodes]
        self.heading = normalise(self.points - points[approach_starts])
        self.is_tip = child_counts[nodes] == 0
        self._finder = KDTree(self.points[:, 1:])

    def find_near(self, point: Array) -> list[int]:
        """The nodes within the thresholds of `point`, nearest first."""
        near_in_plane = self._finder.query_ball_point(point[1:], MATCH_DISTANCE_XY)
        near = [node for node in near_in_plane if abs(self.points[node, 0] - point[0]) <= MATCH_DISTANCE_Z]
        return sorted(near, key=lambda node: float(np.linalg.norm(self.points[node] - point)))

    def ancestors(self, node: int) -> Iterator[int]:
        """From the parent of `node` up to its root."""
        while (node := self.parents[node]) >= 0:
            yield node

    def path_below(self, ancestor: int, node: int) -> list[int]:
        """From `node` up to, but without, its `ancestor`."""
        return [node, *(above for above in self.ancestors(node) if above > ancestor)]

    def sum_subtrees(self, values: Array) -> Array:
        """The sum (n,) of `values` (n,) over each node's subtree."""
        sums = values.astype(float)
        for node in reversed(range(len(sums))):
            if self.parents[node] >= 0:
                sums[self.parents[node]] += sums[node]
        return sums


def score_diadem(trace: Trace, reference: Trace) -> float:
    """From 0 to 1, for two traces in pixel widths: the share of the reference's forks and tips that are found.

    A node is found if the trace has one nearby, reached from a common ancestor by a path of the same length, or if
    such a path passes through it. It weighs as much as it has tips below it. Excess branches add to the denominator.
    """
    if not len(trace) or not len(reference):
        return 0.0
    gold = _Topology(reference)
    test = _Topology(trace)
    nearby = [test.find_near(point) for point in gold.points]
    gold_has_parent = np.array(gold.parents) >= 0
    is_found = np.zeros(len(gold.points), bool)
    is_matched = np.zeros(len(test.points), bool)
    is_on_matched_path = np.zeros(len(test.points), bool)
    for node in np.flatnonzero(gold_has_parent).tolist():
        for match in nearby[node]:
            ancestors = None if is_matched[match] else _find_common_ancestors(gold, test, nearby, node, match)
            if ancestors:
                is_found[gold.path_below(ancestors[0], node)] = True
                is_on_matched_path[test.path_below(ancestors[1], match)] = True
                is_matched[match] = True
                break

    weight = gold.sum_subtrees(gold.is_tip) * gold_has_parent
    is_far_from_gold = np.array([not gold.find_near(point) for point in test.points])
    is_excess = is_far_from_gold & ~is_on_matched_path & (np.array(test.parents) >= 0)
    # A tip that only ends in the wrong place has cost the reference's tip already.
    is_excess_tip = is_excess & test.is_tip & ~is_matched[test.parents]
    excess_weight = test.sum_subtrees(is_excess_tip)[is_excess].sum()
    return float(weight[is_found].sum() / max(weight.sum() + excess_weight, 1))


def _find_common_ancestors(
    gold: _Topology, test: _Topology, nearby: list[list[int]], node: int, match: int
) -> tuple[int, int] | None:
    """The first ancestors of `node` and `match` that coincide and from which their paths are equally long."""
    test_ancestors = list(test.ancestors(match))
    for gold_ancestor in gold.ancestors(node):
        for test_ancestor in test_ancestors:
            are_roots = gold.parents[gold_ancestor] < 0 and test.parents[test_ancestor] < 0
            if not are_roots and test_ancestor not in nearby[gold_ancestor]:
                continue
            true = gold.path_length[node] - gold.path_length[gold_ancestor]
            traced = test.path_length[match] - test.path_length[test_ancestor]
            # A node that sits a little further along its fibre is no error of the path.
            start_heading = _first_heading(gold, gold_ancestor, node)
            traced = traced - _project(test.points[match] - gold.points[node], gold.heading[node])
            traced = traced + _project(test.points[test_ancestor] - gold.points[gold_ancestor], start_heading)
            allowed = np.maximum(np.array(MAX_PATH_ERROR) * true.sum(), (MATCH_DISTANCE_XY / 2, MATCH_DISTANCE_Z))
            if (np.abs(traced - true) <= allowed).all():
                return gold_ancestor, test_ancestor
    return None


def _project(offset: Array, heading: Array) -> Array:
    """How far `offset` (3,) leads along `heading` (3,), in the plane and in depth, (2,)."""
    along = offset * heading
    return np.array([along[1:].sum(), along[0]])


def _first_heading(tree: _Topology, ancestor: int, node: int) -> Array:
    """The direction (3,) in which the path from `ancestor` to `node` sets out."""
    first = tree.path_below(ancestor, node)[-1]
    return normalise(tree.points[first] - tree.points[ancestor])
