"""Whether a trace is connected as its reference is, which no overlap of curves can show."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array
from lightning_tracker.geometry.trees import subdivide
from lightning_tracker.traces import SOMA, Trace

ROUTE_COUNT = 400  # routes that are tried each way
ROUTE_TOLERANCE_FACTOR = 4 / 3  # two routes may part by this many times the distance within which points match
MAX_PASSING_PATHS = 3  # that are tried at each end of a route


class WiringScore(NamedTuple):
    """All in %.

    Attributes:
        routes: of random pairs of points on one tree, the share that the other side joins by the same route. It is
            the harmonic mean of both directions, since a break lowers the one and a false link the other.
        forks: the F1 of the branch points, matched one to one.
        tips: the F1 of the free ends.
    """

    routes: float
    forks: float
    tips: float


def score_wiring(trace: Trace, reference: Trace, near: float = 6.0) -> WiringScore:
    """Compare two traces in one unit. Points match within `near`; shorter spurs, and all in somata, are left out."""
    is_soma = reference.kinds == SOMA
    soma_centres = reference.positions[is_soma]
    soma_radii = reference.radius[is_soma] * reference.spacing[-1] + near
    traced, true = (_Side(tree, near, soma_centres, soma_radii) for tree in (trace, reference))
    recall = true.share_of_routes_in(traced)
    precision = traced.share_of_routes_in(true)
    return WiringScore(
        200 * recall * precision / (recall + precision) if recall + precision else 0.0,
        _score_points(traced.forks, true.forks, near),
        _score_points(traced.tips, true.tips, near),
    )


class _Side:
    """A trace without its spurs, with nodes a fraction of `near` apart. Those within a soma do not count.

    Attributes:
        forks: (k, dims), the branch points that count.
        tips: (m, dims), the free ends that count.
    """

    def __init__(self, trace: Trace, near: float, soma_centres: Array, soma_radii: Array) -> None:
        self.trace = _subdivide(trace.pruned(near), near / 4)
        self.near = near
        self.points = self.trace.points
        self.finder = KDTree(self.points)
        self.is_counted = self.trace.kinds != SOMA
        for inside in self.finder.query_ball_point(soma_centres, soma_radii):
            self.is_counted[inside] = False
        parents = self.trace.parents
        degree = np.bincount(parents[parents >= 0], minlength=len(parents)) + (parents >= 0)
        self.forks = self.points[(degree > 2) & self.is_counted]
        self.tips = self.points[(degree == 1) & self.is_counted]

    def find_passing(self, point: Array) -> list[int]:
        """The nearest node of each of the few paths that pass `point`: at a crossing there are two."""
        nodes = self.finder.query_ball_point(point, self.near)
        rank = {node: (np.linalg.norm(self.points[node] - point), node) for node in nodes}
        links = ((node, int(self.trace.parents[node])) for node in nodes)
        with_nearer_neighbour = {max(link, key=rank.__getitem__) for link in links if link[1] in rank}
        return sorted(rank.keys() - with_nearer_neighbour, key=rank.__getitem__)[:MAX_PASSING_PATHS]

    def keeps_to(self, route: list[int], path: Array) -> bool:
        """Whether all nodes of `route` that count are near the points (n, dims) of `path`."""
        points = self.points[route][self.is_counted[route]]
        tolerance = ROUTE_TOLERANCE_FACTOR * self.near
        distance, _ = KDTree(path).query(points, distance_upper_bound=2 * tolerance)
        return bool((distance <= tolerance).all())

    def share_of_routes_in(self, other: "_Side") -> float:
        """The share, from 0 to 1, of this side's routes that `other` has too."""
        nodes = np.flatnonzero(self.is_counted)
        if not len(nodes):
            return 0.0

        def agree(route: list[int], other_route: list[int]) -> bool:
            if not other_route:
                return False
            return self.keeps_to(route, other.points[other_route]) and other.keeps_to(other_route, self.points[route])

        rng = np.random.default_rng(0)
        trees = self.trace.trees
        shared = 0
        for start in rng.choice(nodes, ROUTE_COUNT):
            stop = rng.choice(nodes[trees[nodes] == trees[start]])
            route = self.trace.route(start, stop)
            other_ends = product(other.find_passing(self.points[start]), other.find_passing(self.points[stop]))
            if any(agree(route, other.trace.route(*ends)) for ends in other_ends):
                shared += 1
        return shared / ROUTE_COUNT


def _subdivide(trace: Trace, step: float) -> Trace:
    """`trace` in its own unit, with nodes put in wherever two are more than `step` apart."""
    positions = trace.positions
    parent_or_self = np.where(trace.parents < 0, np.arange(len(trace)), trace.parents)
    lengths = np.linalg.norm(positions - positions[parent_or_self], axis=1)
    counts = np.ceil(lengths / step).astype(int).clip(min=1)
    points, parents, owner = subdivide(positions, trace.parents, counts)
    return Trace(points, parents, np.ones(1), kinds=trace.kinds[owner])


def _score_points(traced: Array, true: Array, near: float) -> float:
    """The F1 in % of two sets of points, matched one to one within `near`; 100 if both are empty."""
    if not len(traced) or not len(true):
        return 100.0 if len(traced) == len(true) else 0.0
    pairs = KDTree(traced).sparse_distance_matrix(KDTree(true), near, output_type="ndarray")
    may_match = csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), (len(traced), len(true)))
    matches = maximum_bipartite_matching(may_match)
    return 200 * float((matches >= 0).sum()) / (len(traced) + len(true))
