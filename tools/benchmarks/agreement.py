"""Where a trace and its reference agree, and where they part: what a user who knows the reference sees."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.trees import from_roots, over_subtrees
from lightning_tracker.traces import SOMA, Trace

NEAR, APART = 6.0, 8.0  # pixels within which points match and routes agree, as for `score_wiring`
TOLERANCE = 3.2  # and within which nodes overlap, as curves do within 3
STEP = 2.5  # between nodes, at most
PAIRS = 6000  # routes that are tried each way, at least
SPAN = 10.0  # a user sees a fault, and clicks, this many pixels to either side of it


class Fault(NamedTuple):
    """A place at which one side has a connection that the other lacks.

    Attributes:
        size: about the share of that side's routes which lead through it.
        points: (3, dims): the last place before it that both sides have, itself, and the first such place after it
            or else a tip.
        is_alone: whether the other side also lacks most of what hangs on it.
    """

    size: float
    points: Array
    is_alone: bool


class Side:
    """A `trace` in pixel widths, without its twigs and depth first. A `reference`'s somata do not count."""

    def __init__(self, trace: Trace, reference: Trace) -> None:
        trace = trace.pruned(NEAR)
        trace = Trace(trace.points, trace.parents, np.ones(1)).subdivided(STEP)
        top = len(trace)
        tree = coo_array((np.ones(top), (trace.parents % (top + 1), np.arange(top))), (top + 1,) * 2).tocsr()
        order = depth_first_order(tree, top, return_predecessors=False)[1:]
        self.trace = trace.only(order, np.append(np.argsort(order), -1)[trace.parents[order]])
        self.points, self.trees, somata = self.trace.points, self.trace.trees, reference.kinds == SOMA
        self.counts = (cdist(self.points, reference.points[somata]) > reference.radius[somata] + NEAR).all(1)
        self.finder = KDTree(self.points)
        self.stop = np.arange(top) + over_subtrees(self.trace.parents, np.ones(top)).round().astype(int)

    def routes(self, pairs: Indices) -> NDArray[np.uint64]:
        """(n, words), with bit k set at the nodes between the two of `pairs[k]`."""
        ends, rows = np.zeros((len(self.points) + 1, -(-len(pairs) // 64)), np.uint64), np.arange(len(pairs))
        np.bitwise_xor.at(
            ends, (pairs + 1, rows[:, None] // 64), np.uint64(1) << (rows[:, None] % 64).astype(np.uint64)
        )
        sums = np.bitwise_xor.accumulate(ends)
        return sums[self.stop] ^ sums[:-1] | ends[1:]

    def pairs(self, rounds: int) -> Indices:
        """Each node with others of its tree, drawn by their places, so that a local change leaves most pairs alone."""
        nodes, pairs = np.flatnonzero(self.counts), [np.empty((0, 2), int)]
        for key in np.random.default_rng(0).uniform(50, 100, (rounds, self.points.shape[1])):
            order = nodes[np.lexsort((self.points[nodes] @ key % 1, self.trees[nodes]))]
            pairs.append(np.column_stack([order[:-1], order[1:]])[np.diff(self.trees[order]) == 0])
        return np.vstack(pairs)


class Agreement:
    """Of two traces in pixel widths. With `rooted`, what runs on behind the reference's root does not count."""

    def __init__(self, trace: Trace, reference: Trace, rooted: bool) -> None:
        self.ours, self.true = Side(trace, reference), Side(reference, reference)
        if rooted:
            gap, nearest = self.true.finder.query(self.ours.points)
            is_root = KDTree(reference.points[reference.roots]).query(self.true.points[nearest])[0] < 2
            self.ours.counts &= ~(is_root & (gap > 3))

    @cached_property
    def routes(self) -> float:
        """In %: much as `score_wiring` has it, but of so many pairs that a small gain is not lost in noise."""
        rounds, both = -(-PAIRS // len(self.true.points)), ((self.ours, self.true), (self.true, self.ours))
        if not self.ours.counts.any():
            return 0.0
        one, other = (float(_shared(side, against, side.pairs(rounds)).mean()) for side, against in both)
        return 200 * one * other / (one + other + 1e-9)

    @cached_property
    def f1(self) -> float:
        """In %, of the nodes."""
        if not self.ours.counts.any():
            return 0.0
        both = (self.ours, self.true), (self.true, self.ours)
        one, other = (float((to.finder.query(side.points[side.counts])[0] < TOLERANCE).mean()) for side, to in both)
        return 200 * one * other / (one + other + 1e-9)

    def faults(self, of_reference: bool) -> list[Fault]:
        """What the reference has and the trace lacks, or else the reverse."""
        side, other = (self.true, self.ours) if of_reference else (self.ours, self.true)
        parents, steps, points = side.trace.parents, side.trace.steps * side.counts, side.points
        depth, below = from_roots(parents, side.trace.steps), over_subtrees(parents, steps)
        is_matched = (other.finder.query(points)[0] <= NEAR) | ~side.counts
        above = np.arange(len(points))
        while (short := (depth - depth[above] < 2 * SPAN) & (parents[above] >= 0)).any():
            above[short] = parents[above[short]]
        fails = ~_shared(side, other, np.column_stack([above, np.arange(len(points))])) & side.counts
        whole, missing = below[side.trace.roots][side.trees], over_subtrees(parents, steps * ~is_matched)
        heir, order = np.arange(len(points) + 1), np.argsort(below)
        heir[parents[order]] = order  # the child with the most below it
        faults = []
        for node in np.flatnonzero(fails & ~(fails[parents] & (parents >= 0))):
            first = last = node
            while parents[first] >= 0 and (depth[node] - depth[first] < SPAN or not is_matched[first]):
                first = parents[first]
            gap_ends = depth[node]
            while heir[last] != last and depth[last] - gap_ends < SPAN:
                last = heir[last]
                gap_ends = gap_ends if is_matched[last] else depth[last]
            is_alone = bool(missing[node] > below[node] / 2)
            size = below[node] * (2 - (2 - is_alone) * below[node] / (whole[node] + 1e-9)) / steps.sum()
            faults.append(Fault(float(size), points[[first, node, last]], is_alone))
        return faults


def _shared(side: Side, other: Side, pairs: Indices) -> Mask:
    """Which of the routes between `pairs` (k, 2) of `side`'s nodes the `other` has too."""
    if not len(other.points) or not len(pairs):
        return np.zeros(max(len(pairs), 1), bool)
    gap, match = other.finder.query(side.points)
    close = side.finder.sparse_distance_matrix(other.finder, APART, output_type="coo_matrix")
    routes, strays = (side.routes(pairs), other.routes(match[pairs])), np.uint64(0)
    for one, own, theirs, near in zip(
        (side, other), routes, routes[::-1], (close.tocsr(), close.T.tocsr()), strict=True
    ):
        beside, count = np.zeros_like(own), np.diff(near.indptr)
        for column in range(count.max()):
            beside[count > column] |= theirs[near.indices[near.indptr[:-1][count > column] + column]]
        strays = strays | np.bitwise_or.reduce((own & ~beside)[one.counts])
    is_astray = np.unpackbits(np.asarray(strays).view(np.uint8), bitorder="little")[: len(pairs)] > 0
    is_found = ((gap <= NEAR) | ~side.counts)[pairs].all(1)
    return np.asarray(is_found & (np.diff(other.trees[match[pairs]])[:, 0] == 0) & ~is_astray)
