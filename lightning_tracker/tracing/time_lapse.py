"""Keeping a cell's number from one frame to the next."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array
from lightning_tracker.traces import SOMA, Trace

# Set by hand, on drawn time-lapses.
MAX_NODE_DISTANCE = 6.0  # nodes of two frames are on the same stretch of fibre within so many pixels
MAX_SOMA_STEP = 4.0  # a soma moves at most so many of its radii between two frames
SOMA_WEIGHT = 2.0  # the nearness of two somata counts so many times as much as the overlap of their arbors
MIN_SIMILARITY = 0.2  # two trees that are less similar are different cells
MAX_LOST_FRAMES = 5  # a lost cell is looked for in so many frames
SIMILARITY_DECAY = 0.8  # each frame without a cell leaves this share of its similarity
MAX_DRIFT_BINS = 512  # the drift is measured on histograms of the nodes with at most so many bins a side


class _Tree(NamedTuple):
    """A tree as it was last seen.

    Attributes:
        number: of its cell; 0 if it has none yet.
        points: (n, 2), the y and x of its nodes, the root first.
        soma_radius: 0 without a soma.
        age: how many frames ago it was seen.
    """

    number: int
    points: Array
    soma_radius: float
    age: int = 0


class _Matching(NamedTuple):
    """The `pairs` of an earlier and a later tree that are one cell, and the sum of their `similarity`."""

    pairs: list[tuple[int, int]]
    similarity: float


class CellNumbers:
    """Call it with the trace of each frame in turn. A number is never given to a second cell."""

    def __init__(self) -> None:
        self._known: list[_Tree] = []
        self._last_number = 0

    def __call__(self, trace: Trace) -> Trace:
        """`trace` with its trees numbered. Numbers that it has already, from an earlier run, stay."""
        trees = _trees_of(trace)
        if trees and self._known:
            matching = self._align_and_match(trees)
            if not trace.numbered:
                for old, new in matching.pairs:
                    trees[new] = trees[new]._replace(number=self._known[old].number)
        self._last_number = max([self._last_number, *(tree.number for tree in trees)])
        for index, tree in enumerate(trees):
            if not tree.number:
                self._last_number += 1
                trees[index] = tree._replace(number=self._last_number)
        numbers = [tree.number for tree in trees]
        lost = [old for old in self._known if old.number not in numbers and old.age < MAX_LOST_FRAMES]
        self._known = trees + [old._replace(age=old.age + 1) for old in lost]
        return replace(trace, numbered=dict(zip(trace.roots.tolist(), numbers, strict=True)))

    def _align_and_match(self, trees: list[_Tree]) -> _Matching:
        """Match the known trees with `trees`. They are moved by the field's drift first, if they then match better."""
        in_place = _match(self._known, trees)
        drift = _measure_drift(self._known, trees)
        moved = [old._replace(points=old.points + drift) for old in self._known]
        drifted = _match(moved, trees)
        if drifted.similarity > in_place.similarity:
            self._known = moved
            return drifted
        return in_place


def _trees_of(trace: Trace) -> list[_Tree]:
    tree_of_node = trace.trees
    soma_radius = np.where(trace.kinds == SOMA, trace.radius.clip(1), 0)
    return [
        _Tree(trace.numbered.get(root, 0), trace.points[tree_of_node == tree, -2:], float(soma_radius[root]))
        for tree, root in enumerate(trace.roots.tolist())
    ]


def _measure_drift(before: list[_Tree], after: list[_Tree]) -> Array:
    """The shift (2,) that lays most of the nodes `before` on those `after`, by cross-correlation."""
    youngest = min(tree.age for tree in before)
    clouds = [np.vstack([tree.points for tree in trees if tree.age <= youngest]) for trees in (before, after)]
    low = np.vstack(clouds).min(0)
    span = np.ptp(np.vstack(clouds), axis=0)
    bin_width = max(MAX_NODE_DISTANCE / 3, span.max() / MAX_DRIFT_BINS)
    size = 2 * (span / bin_width).astype(int) + 8
    edges = [start + bin_width * np.arange(count + 1) for start, count in zip(low, size, strict=True)]
    first, second = (np.fft.rfft2(np.histogramdd(cloud, edges)[0].clip(max=1)) for cloud in clouds)
    correlation = gaussian_filter(np.fft.irfft2(second * first.conj(), tuple(size)), 1, mode="wrap")
    peak = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
    return bin_width * ((peak + size // 2) % size - size // 2)


def _match(before: list[_Tree], after: list[_Tree]) -> _Matching:
    """The pairs of trees whose similarities have the greatest sum."""
    # Importing this at the top would slow the start of every command.
    from scipy.optimize import linear_sum_assignment

    old_radius = np.array([tree.soma_radius for tree in before])[:, None]
    new_radius = np.array([tree.soma_radius for tree in after])
    distance = cdist([tree.points[0] for tree in before], [tree.points[0] for tree in after])
    max_step = MAX_SOMA_STEP * np.maximum(old_radius, new_radius).clip(1)
    nearness = (1 - distance / max_step).clip(0) * (old_radius * new_radius > 0)
    overlap = (_overlap(before, after) + _overlap(after, before).T) / 2
    decay = SIMILARITY_DECAY ** np.array([tree.age for tree in before])[:, None]
    similarity = (SOMA_WEIGHT * nearness + overlap) * decay
    similarity[similarity < MIN_SIMILARITY] = 0
    assigned = zip(*linear_sum_assignment(-similarity), strict=True)
    pairs = [(int(old), int(new)) for old, new in assigned if similarity[old, new]]
    return _Matching(pairs, float(sum(similarity[pair] for pair in pairs)))


def _overlap(trees: list[_Tree], others: list[_Tree]) -> Array:
    """(trees, others), the share of each tree's nodes whose nearest node, if one is near, is each other tree's."""
    finder = KDTree(np.vstack([tree.points for tree in others]))
    owner = np.arange(len(others)).repeat([len(tree.points) for tree in others])
    # The finder answers with one index past the last where no node is near, which gets an owner of its own.
    owner = np.append(owner, len(others))
    shares = []
    for tree in trees:
        _, nearest = finder.query(tree.points, distance_upper_bound=MAX_NODE_DISTANCE)
        shares.append(np.bincount(owner[nearest], minlength=len(others) + 1)[:-1] / len(nearest))
    return np.array(shares)
