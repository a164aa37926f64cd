"""Whether a trace is connected as its reference is, which no overlap of curves can show."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.geometry.trees import subdivide
from lightning_tracker.traces import SOMA, Trace

PAIRS = 400  # routes that are tried each way
STRAY = 4 / 3  # two routes may part by this many times the distance within which points match


class WiringScore(NamedTuple):
    """All in %.

    Attributes:
        routes: of random pairs of points on one tree, the share that the other side joins by the same route. It is
            the harmonic mean of both ways, since a break lowers the one and a false link the other.
        forks: the F1 of the branch points, matched one to one.
        tips: the F1 of the free ends.
    """

    routes: float
    forks: float
    tips: float


def score_wiring(trace: Trace, reference: Trace, near: float = 6.0) -> WiringScore:
    """Compare two traces in one unit. Points match within `near`; shorter twigs, and all in somata, are left out."""
    somata = reference.kinds == SOMA
    centres, radii = reference.positions[somata], reference.radius[somata] * reference.spacing[-1] + near
    ours, theirs = (_Side(tree, near, centres, radii) for tree in (trace, reference))
    found, true = theirs.routes_in(ours), ours.routes_in(theirs)
    return WiringScore(
        200 * found * true / (found + true) if found + true else 0.0,
        _f1(ours.places(ours.degree > 2), theirs.places(theirs.degree > 2), near),
        _f1(ours.places(ours.degree == 1), theirs.places(theirs.degree == 1), near),
    )


class _Side:
    """A trace without its twigs, with nodes a fraction of `near` apart."""

    def __init__(self, trace: Trace, near: float, centres: Array, radii: Array) -> None:
        self.trace, self.near = _subdivided(trace.pruned(near), near / 4), near
        self.points, parents = self.trace.points, self.trace.parents
        self.degree = np.bincount(parents[parents >= 0], minlength=len(parents)) + (parents >= 0)
        self.finder, self.counted = KDTree(self.points), self.trace.kinds != SOMA
        for inside in self.finder.query_ball_point(centres, radii):
            self.counted[inside] = False

    def places(self, which: Mask) -> Array:
        return self.points[which & self.counted]

    def passing(self, point: Array) -> list[int]:
        """The nearest node of each of the few stretches that pass `point`: at a crossing there are two."""
        gaps = {n: (np.linalg.norm(self.points[n] - point), n) for n in self.finder.query_ball_point(point, self.near)}
        pairs = ((node, int(self.trace.parents[node])) for node in gaps)
        beaten = {max(pair, key=gaps.__getitem__) for pair in pairs if pair[1] in gaps}
        return sorted(gaps.keys() - beaten, key=gaps.__getitem__)[:3]

    def keeps_to(self, route: list[int], way: Array) -> bool:
        """Whether all nodes of `route` that count are near the points of `way`."""
        places, reach = self.points[route][self.counted[route]], STRAY * self.near
        return bool((KDTree(way).query(places, distance_upper_bound=2 * reach)[0] <= reach).all())

    def routes_in(self, other: "_Side") -> float:
        """The share of this side's routes that `other` has too."""
        nodes, rng, trees = np.flatnonzero(self.counted), np.random.default_rng(0), self.trace.trees
        if not len(nodes):
            return 0.0

        def agree(ours: list[int], theirs: list[int]) -> bool:
            return (
                bool(theirs) and self.keeps_to(ours, other.points[theirs]) and other.keeps_to(theirs, self.points[ours])
            )

        shared = 0
        for start in rng.choice(nodes, PAIRS):
            stop = rng.choice(nodes[trees[nodes] == trees[start]])
            route, (starts, stops) = self.trace.route(start, stop), map(other.passing, self.points[[start, stop]])
            shared += any(agree(route, other.trace.route(one, two)) for one in starts for two in stops)
        return shared / PAIRS


def _subdivided(trace: Trace, step: float) -> Trace:
    """`trace` in its own unit, with nodes put in wherever two are more than `step` apart."""
    positions, above = trace.positions, np.where(trace.parents < 0, np.arange(len(trace)), trace.parents)
    counts = np.ceil(np.linalg.norm(positions - positions[above], axis=1) / step).astype(int).clip(min=1)
    points, parents, owner = subdivide(positions, trace.parents, counts)
    return Trace(points, parents, np.ones(1), kinds=trace.kinds[owner])


def _f1(ours: Array, theirs: Array, near: float) -> float:
    if not len(ours) or not len(theirs):
        return 100.0 * (len(ours) == len(theirs))
    pairs = KDTree(ours).sparse_distance_matrix(KDTree(theirs), near, output_type="ndarray")
    matches = maximum_bipartite_matching(
        csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), (len(ours), len(theirs)))
    )
    return 200 * float((matches >= 0).sum()) / (len(ours) + len(theirs))
