"""Cutting the survey's ridges into unbranched pieces, wherever one meets or points at another."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lightning_tracker.agent.pose import SCALE_PER_RADIUS
from lightning_tracker.geometry import Array, Indices, Mask, unit
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.skeletons import chains_of
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.survey.ridges import WIDE

# Set by hand, on simulated scenes and the sets of docs/results.md.
# Lengths are in units of the agent's scale, which is a pixel on a thin fibre.
STUB = 3.2  # a shorter piece is an artefact of skeletonising: a spur, or a crossing drawn as two forks
SIDE_GAP = 14.0  # the longest gap between a free end and the side of a piece
SOMA_GAP = 7.0  # and between a soma candidate and the side of a piece


class SkeletonSegments(NamedTuple):
    """Unbranched pieces of a skeleton.

    Attributes:
        curves: their points, in pixel widths.
        junction: (ends,), a number that each shares with the ends that it meets.
        meeting: (ends,), how many ends share that, be their pieces among these or not.
        log_radius: (points,), the survey's.
    """

    curves: Curves
    junction: Indices
    meeting: Indices
    log_radius: Array

    def chosen(self, pieces: Indices) -> "SkeletonSegments":
        """Only these."""
        (curves, points), ends = self.curves.chosen(pieces), Curves.ends_of(pieces)
        return SkeletonSegments(curves, self.junction[ends], self.meeting[ends], self.log_radius[points])


def cut_into_segments(
    places: Array, pairs: Indices, log_radius: Array, z_scale: Array, soma_candidates: list[SomaCandidate]
) -> SkeletonSegments:
    """Of the skeleton in which these `pairs` (m, 2) of `places` (n, dims) touch. See `Surveyed` for the rest."""
    points, scale = places * z_scale, scale_of(np.exp(log_radius))

    def chained(pairs: Indices) -> tuple[list[list[int]], Indices, Indices, Mask]:
        """The chains, their end pixels (c, 2), how many chains meet at those, and whether each is a stub."""
        chains = chains_of(len(points), pairs)
        curves, index = Curves.through(points, chains)
        tips, degree = index[curves.ends].reshape(-1, 2), np.bincount(pairs.ravel(), minlength=len(points))
        return chains, tips, degree[tips], curves.lengths < STUB * curves.mean(scale[index])

    chains, _, degree, is_stub = chained(pairs)
    kept = [pair for c in np.flatnonzero(~is_stub | (degree > 1).all(1)) for pair in pairwise(chains[c])]
    chains, tips, degree, is_stub = chained(np.array(kept, int).reshape(-1, 2))
    knots = coo_array((np.ones(is_stub.sum()), tuple(tips[is_stub].T)), (len(points),) * 2)
    junction = connected_components(knots, directed=False)[1]
    chains = [chain for chain, stub in zip(chains, is_stub, strict=True) if not stub]
    if chains:
        curves, index = Curves.through(points, chains)
        cuts = _opposite_ends(curves, scale[index], np.flatnonzero(degree[~is_stub].ravel() == 1))
        cuts += _beside_somata(Curves.through(places, chains)[0], scale[index], soma_candidates)
        # A ring is two pieces, since none is linked to itself.
        first, last = curves.ends.reshape(-1, 2).T
        cuts += ((first + last) // 2)[junction[index[first]] == junction[index[last]]].tolist()
        chains = _cut(chains, curves, scale[index], cuts)
    curves, index = Curves.through(places, chains)
    junction = junction[index[curves.ends]]
    return SkeletonSegments(curves, junction, np.bincount(junction)[junction], log_radius[index])


def _opposite_ends(curves: Curves, scale: Array, free: Indices) -> list[int]:
    """The nodes into which the `free` ends would run: the base of a branch is often unstained."""
    node, heading = curves.ends[free], curves.outward(5 * scale[curves.ends])[free]
    # Inside a much wider fibre a branch cannot be seen, so that stretch is no part of the gap.
    hidden = (scale / SCALE_PER_RADIUS - WIDE / 2).clip(min=0)
    around, nodes = (
        KDTree(curves.points).query_ball_point(curves.points[node], SIDE_GAP * scale[node] + hidden.max()),
        [],
    )
    for end, ahead, near in zip(node, heading, around, strict=True):
        others = np.array(near)[curves.owner[near] != curves.owner[end]]
        towards = curves.points[others] - curves.points[end]
        gap = np.linalg.norm(towards, axis=1) - hidden[others]
        cost = np.linalg.norm(towards, axis=1) * (2.5 - 1.5 * unit(towards) @ ahead) - 1.2 * hidden[others]
        cost[gap > SIDE_GAP * scale[end]] = np.inf
        if cost.min(initial=np.inf) < 1.2 * SIDE_GAP * scale[end]:
            nodes.append(int(others[cost.argmin()]))
    return nodes


def _beside_somata(curves: Curves, scale: Array, soma_candidates: list[SomaCandidate]) -> list[int]:
    """The node of each curve that comes closest to a soma candidate: a stem may fork as soon as it has left."""
    nodes: list[int] = []
    finder, furthest = KDTree(curves.points if soma_candidates else curves.points[:1]), SOMA_GAP * scale.max()
    for candidate in soma_candidates:
        around = np.array(
            finder.query_ball_point(candidate.centre, candidate.reach + furthest, return_sorted=True), int
        )
        gap = KDTree(candidate.rim).query(curves.points[around], distance_upper_bound=furthest)[0] / scale[around]
        near = around[np.argsort(gap, kind="stable")[: (gap < SOMA_GAP).sum()]]
        nodes += near[np.unique(curves.owner[near], return_index=True)[1]].tolist()
    return nodes


def _cut(chains: list[list[int]], curves: Curves, scale: Array, nodes: list[int]) -> list[list[int]]:
    """`chains`, cut at those `nodes` of their `curves` that leave no stub."""
    places = [[0] for _ in chains]
    for node in sorted(nodes):
        number = curves.owner[node]
        place = node - curves.bounds[number]
        if min(place - places[number][-1], len(chains[number]) - 1 - place) > STUB * scale[node]:
            places[number].append(place)
    return [
        chain[start : stop + 1]
        for chain, cuts in zip(chains, places, strict=True)
        for start, stop in pairwise([*cuts, len(chain) - 1])
    ]
