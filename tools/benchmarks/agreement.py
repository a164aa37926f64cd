"""Where a trace and its reference agree, and where they part: what a user who knows the reference sees."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_matrix
from scipy.sparse.csgraph import depth_first_order
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.trees import sum_from_roots, sum_over_subtrees
from lightning_tracker.metrics.centreline import ROOT_RADIUS
from lightning_tracker.traces import SOMA, Trace

Bits = NDArray[np.uint64]

MATCH_DISTANCE = 6.0  # pixels within which points match, as for `score_wiring`
ROUTE_DISTANCE = 8.0  # pixels within which two routes agree, as for `score_wiring`
OVERLAP_DISTANCE = 3.2  # pixels within which nodes overlap, as curves do within 3
MAX_NODE_STEP = 2.5  # pixels between nodes
MIN_ROUTE_COUNT = 6000  # routes that are tried each way
CLICK_DISTANCE = 10.0  # a user sees a fault, and clicks, this many pixels to either side of it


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
    """A `trace` in pixel widths, without its spurs and with its nodes in depth-first order.

    Attributes:
        is_counted: (n,), False for the nodes in a soma of the `reference`.
        subtree_stop: (n,), the index after the last node of each node's subtree.
    """

    def __init__(self, trace: Trace, reference: Trace) -> None:
        trace = trace.pruned(MATCH_DISTANCE)
        trace = Trace(trace.points, trace.parents, np.ones(1)).subdivided(MAX_NODE_STEP)
        count = len(trace)
        parents = trace.parents % (count + 1)  # one further node is the parent of all roots
        tree = coo_array((np.ones(count), (parents, np.arange(count))), (count + 1, count + 1)).tocsr()
        order = depth_first_order(tree, count, return_predecessors=False)[1:]
        new_index = np.append(np.argsort(order), -1)
        self.trace = trace.only(order, new_index[trace.parents[order]])
        self.points = self.trace.points
        self.trees = self.trace.trees
        self.finder = KDTree(self.points)
        is_soma = reference.kinds == SOMA
        soma_distance = cdist(self.points, reference.points[is_soma])
        self.is_counted = (soma_distance > reference.radius[is_soma] + MATCH_DISTANCE).all(1)
        self.subtree_stop = np.arange(count) + sum_over_subtrees(self.trace.parents, np.ones(count)).round().astype(int)

    def mark_routes(self, pairs: Indices) -> Bits:
        """(n, words), with bit k set at the nodes between the two of `pairs[k]`."""
        ends = np.zeros((len(self.points) + 1, math.ceil(len(pairs) / 64)), np.uint64)
        word, bit = np.divmod(np.arange(len(pairs))[:, None], 64)
        np.bitwise_xor.at(ends, (pairs + 1, word), np.uint64(1) << bit.astype(np.uint64))
        # A node lies on a route if its subtree holds just one of the route's ends.
        parity = np.bitwise_xor.accumulate(ends)
        return parity[self.subtree_stop] ^ parity[:-1] | ends[1:]

    def draw_pairs(self, rounds: int) -> Indices:
        """Each node with others of its tree, drawn by their places, so that a local change leaves most pairs alone."""
        nodes = np.flatnonzero(self.is_counted)
        pairs = [np.empty((0, 2), int)]
        for key in np.random.default_rng(0).uniform(50, 100, (rounds, self.points.shape[1])):
            order = nodes[np.lexsort((self.points[nodes] @ key % 1, self.trees[nodes]))]
            pairs.append(np.column_stack([order[:-1], order[1:]])[np.diff(self.trees[order]) == 0])
        return np.vstack(pairs)


class Agreement:
    """Of two traces in pixel widths. With `rooted`, what runs on behind the reference's root does not count."""

    def __init__(self, trace: Trace, reference: Trace, rooted: bool) -> None:
        self.traced = Side(trace, reference)
        self.true = Side(reference, reference)
        self._both_ways = (self.traced, self.true), (self.true, self.traced)
        if rooted:
            distance, nearest = self.true.finder.query(self.traced.points)
            is_at_root = KDTree(reference.points[reference.roots]).query(self.true.points[nearest])[0] < ROOT_RADIUS
            self.traced.is_counted &= ~(is_at_root & (distance > 3))

    @cached_property
    def routes(self) -> float:
        """In %: much as `score_wiring` has it, but of so many pairs that a small gain is not lost in noise."""
        if not self.traced.is_counted.any():
            return 0.0
        rounds = math.ceil(MIN_ROUTE_COUNT / len(self.true.points))
        return _harmonic_mean(*(_are_shared(side, other, side.draw_pairs(rounds)) for side, other in self._both_ways))

    @cached_property
    def f1(self) -> float:
        """In %, of the nodes."""
        if not self.traced.is_counted.any():
            return 0.0
        distances = (other.finder.query(side.points[side.is_counted])[0] for side, other in self._both_ways)
        return _harmonic_mean(*(distance < OVERLAP_DISTANCE for distance in distances))

    def find_faults(self, of_reference: bool) -> list[Fault]:
        """What the reference has and the trace lacks, or else the reverse."""
        side, other = (self.true, self.traced) if of_reference else (self.traced, self.true)
        parents = side.trace.parents
        nodes = np.arange(len(parents))
        steps = np.where(side.is_counted, side.trace.steps, 0)
        depth = sum_from_roots(parents, side.trace.steps)
        is_matched = (other.finder.query(side.points)[0] <= MATCH_DISTANCE) | ~side.is_counted

        ancestor = nodes.copy()
        while (is_too_near := (depth - depth[ancestor] < 2 * CLICK_DISTANCE) & (parents[ancestor] >= 0)).any():
            ancestor[is_too_near] = parents[ancestor[is_too_near]]
        fails = ~_are_shared(side, other, np.column_stack([ancestor, nodes])) & side.is_counted
        parent_fails = fails[parents] & (parents >= 0)

        length_below = sum_over_subtrees(parents, steps)
        unmatched_below = sum_over_subtrees(parents, np.where(is_matched, 0, steps))
        tree_length = length_below[side.trace.roots][side.trees]
        main_child = np.arange(len(parents) + 1)  # the child with the most below it; of a tip, the tip itself
        order = np.argsort(length_below)
        main_child[parents[order]] = order

        faults = []
        for node in np.flatnonzero(fails & ~parent_fails):
            first = node
            while parents[first] >= 0 and (depth[node] - depth[first] < CLICK_DISTANCE or not is_matched[first]):
                first = parents[first]
            last = node
            gap_end = depth[node]
            while main_child[last] != last and depth[last] - gap_end < CLICK_DISTANCE:
                last = main_child[last]
                if not is_matched[last]:
                    gap_end = depth[last]
            below = length_below[node]
            is_alone = bool(unmatched_below[node] > below / 2)
            # Routes with one end below the fault are lost. Those with both are lost only if that part is missing.
            inner_weight = 1 if is_alone else 2
            size = below * (2 - inner_weight * below / (tree_length[node] + 1e-9)) / steps.sum()
            faults.append(Fault(float(size), side.points[[first, node, last]], is_alone))
        return faults


def _harmonic_mean(first: Mask, second: Mask) -> float:
    """In %, of the shares of the two masks that are True."""
    one, other = float(first.mean()), float(second.mean())
    return 200 * one * other / (one + other + 1e-9)


def _are_shared(side: Side, other: Side, pairs: Indices) -> Mask:
    """Which of the routes between `pairs` (k, 2) of `side`'s nodes the `other` has too."""
    if not len(other.points) or not len(pairs):
        return np.zeros(max(len(pairs), 1), bool)
    distance, match = other.finder.query(side.points)
    neighbours = side.finder.sparse_distance_matrix(other.finder, ROUTE_DISTANCE, output_type="coo_matrix")
    routes = side.mark_routes(pairs)
    other_routes = other.mark_routes(match[pairs])
    strays = _find_strays(side, routes, other_routes, neighbours.tocsr())
    strays |= _find_strays(other, other_routes, routes, neighbours.T.tocsr())
    is_astray = np.unpackbits(strays.view(np.uint8), bitorder="little")[: len(pairs)] > 0
    has_both_ends = ((distance <= MATCH_DISTANCE) | ~side.is_counted)[pairs].all(1)
    is_one_tree = np.diff(other.trees[match[pairs]])[:, 0] == 0
    return np.asarray(has_both_ends & is_one_tree & ~is_astray)


def _find_strays(side: Side, routes: Bits, other_routes: Bits, neighbours: csr_matrix) -> Bits:
    """(words,), with bit k set if `side`'s route k has a node without any of its `neighbours` on the other's."""
    is_accompanied = np.zeros_like(routes)
    counts = np.diff(neighbours.indptr)
    for rank in range(counts.max()):
        nodes = counts > rank
        is_accompanied[nodes] |= other_routes[neighbours.indices[neighbours.indptr[:-1][nodes] + rank]]
    return np.asarray(np.bitwise_or.reduce((routes & ~is_accompanied)[side.is_counted]))
