"""Cutting the survey's skeleton into unbranched segments, wherever one meets or points at another."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lightning_tracker.agent.pose import SCALE_PER_RADIUS
from lightning_tracker.geometry import Array, Indices, Mask, normalise
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.skeletons import find_chains
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.survey.ridges import MIN_WIDE_RADIUS

# Set by hand, on simulated scenes and the sets of docs/results.md.
# Lengths are in units of the agent's scale, which is a pixel on a thin fibre.
MIN_SEGMENT_LENGTH = 3.2  # a shorter one comes from skeletonising: it is a spur, or a crossing drawn as two forks
MAX_SPACING_SCALE = 5.0  # at a larger scale than this, in pixels, nodes and cuts lie no further apart
MAX_SIDE_GAP = 14.0  # a segment is cut where a free end points at its side from within this distance
MAX_SOMA_GAP = 7.0  # a segment is cut where it passes a soma candidate within this distance


class SkeletonSegments(NamedTuple):
    """The unbranched segments of a skeleton, before agents have centred them.

    Attributes:
        curves: their points, in pixel widths.
        junction: (ends,), a number that each end shares with the ends that it meets.
        degree: (ends,), how many ends of the whole skeleton meet there; 1 at a free end.
        log_radius: (points,), the survey's.
    """

    curves: Curves
    junction: Indices
    degree: Indices
    log_radius: Array

    def select(self, segments: Indices) -> "SkeletonSegments":
        """Only these `segments`, in this order."""
        curves, points = self.curves.select(segments)
        ends = Curves.ends_of(segments)
        return SkeletonSegments(curves, self.junction[ends], self.degree[ends], self.log_radius[points])


class _Chains(NamedTuple):
    """The unbranched runs of a skeleton's points.

    Attributes:
        points: the indices along each.
        ends: (chains, 2), the first and the last of those.
        degree: (chains, 2), how many chains meet at each end.
        is_short: (chains,), whether it is under `MIN_SEGMENT_LENGTH`.
    """

    points: list[list[int]]
    ends: Indices
    degree: Indices
    is_short: Mask


def cut_into_segments(
    points: Array, pairs: Indices, log_radius: Array, z_scale: Array, soma_candidates: list[SomaCandidate]
) -> SkeletonSegments:
    """The segments of the skeleton in which these `pairs` (m, 2) of `points` (n, dims) touch.

    `log_radius` (n,) is the survey's at each point. Lengths and gaps are measured after `z_scale` (dims,) is applied.
    """
    shrunk = points * z_scale
    scale = scale_of(np.exp(log_radius))
    found = _find_chains(shrunk, _remove_spurs(shrunk, pairs, scale, z_scale), scale, z_scale)

    # The short chains that are left join two forks, which become one junction.
    merged = coo_array((np.ones(found.is_short.sum()), tuple(found.ends[found.is_short].T)), (len(points),) * 2)
    _, junction = connected_components(merged, directed=False)
    chains = [chain for chain, is_short in zip(found.points, found.is_short, strict=True) if not is_short]

    if chains:
        curves, index = Curves.through(shrunk, chains)
        free_ends = np.flatnonzero(found.degree[~found.is_short].ravel() == 1)
        cuts = _nodes_ahead_of(free_ends, curves, scale[index])
        cuts += _nodes_beside_somata(Curves.through(points, chains)[0], scale[index], soma_candidates)
        # A ring is cut into two segments, since no segment is linked to itself.
        first, last = curves.ends.reshape(-1, 2).T
        is_ring = junction[index[first]] == junction[index[last]]
        cuts += ((first + last) // 2)[is_ring].tolist()
        chains = _cut(chains, curves, scale[index], cuts, free_ends)
    curves, index = Curves.through(points, chains)
    junction = junction[index[curves.ends]]
    return SkeletonSegments(curves, junction, np.bincount(junction)[junction], log_radius[index])


def _find_chains(points: Array, pairs: Indices, scale: Array, z_scale: Array) -> _Chains:
    """The chains of `points` (n, dims), which `z_scale` has shrunk."""
    chains = find_chains(len(points), pairs)
    curves, index = Curves.through(points, chains)
    ends = index[curves.ends].reshape(-1, 2)
    degree = np.bincount(pairs.ravel(), minlength=len(points))
    chain_scale = curves.mean(scale[index])
    # A wide fibre that dives through a few slices is no blur of something else. So its depth is shrunk the less.
    is_lone = (degree[ends] == 1).all(1)
    span = (points[ends[:, 1]] - points[ends[:, 0]]) * np.minimum(chain_scale[:, None], 1 / z_scale)
    lengths = np.maximum(curves.lengths, is_lone * np.linalg.norm(span, axis=1))
    is_short = lengths < MIN_SEGMENT_LENGTH * chain_scale
    return _Chains(chains, ends, degree[ends], is_short)


def _remove_spurs(points: Array, pairs: Indices, scale: Array, z_scale: Array) -> Indices:
    """The `pairs` (m, 2) without those of short chains that have a free end."""
    chains = _find_chains(points, pairs, scale, z_scale)
    is_spur = chains.is_short & (chains.degree <= 1).any(1)
    kept = [pair for chain in np.flatnonzero(~is_spur) for pair in pairwise(chains.points[chain])]
    return np.array(kept, int).reshape(-1, 2)


def _excess_radius(scale: Array) -> Array:
    """By how many pixels (n,) the radius of a fibre of this `scale` (n,) exceeds that of any thin one."""
    return (scale / SCALE_PER_RADIUS - MIN_WIDE_RADIUS / 2).clip(min=0)


def _nodes_ahead_of(free_ends: Indices, curves: Curves, scale: Array) -> list[int]:
    """The nodes of other curves into which the `free_ends` would run. The base of a branch is often unstained."""
    end_nodes = curves.ends[free_ends]
    headings = curves.outward(5 * scale[curves.ends])[free_ends]
    # Inside a much wider fibre a branch cannot be seen, so that stretch is no part of the gap.
    hidden = _excess_radius(scale)
    reach = MAX_SIDE_GAP * scale[end_nodes] + hidden.max()
    neighbourhoods = KDTree(curves.points).query_ball_point(curves.points[end_nodes], reach)
    nodes = []
    for end, heading, near in zip(end_nodes, headings, neighbourhoods, strict=True):
        others = np.array(near)[curves.owner[near] != curves.owner[end]]
        towards = curves.points[others] - curves.points[end]
        distance = np.linalg.norm(towards, axis=1)
        # A node straight ahead costs its distance, and one to the side two and a half times that.
        cost = distance * (2.5 - 1.5 * normalise(towards) @ heading) - 1.2 * hidden[others]
        cost[distance - hidden[others] > MAX_SIDE_GAP * scale[end]] = np.inf
        if cost.min(initial=np.inf) < 1.2 * MAX_SIDE_GAP * scale[end]:
            nodes.append(int(others[cost.argmin()]))
    return nodes


def _nodes_beside_somata(curves: Curves, scale: Array, soma_candidates: list[SomaCandidate]) -> list[int]:
    """The node of each curve that comes closest to a soma candidate. A stem may fork as soon as it has left."""
    if not soma_candidates:
        return []
    finder = KDTree(curves.points)
    max_gap = MAX_SOMA_GAP * scale.max()
    nodes: list[int] = []
    for candidate in soma_candidates:
        around = np.array(finder.query_ball_point(candidate.centre, candidate.reach + max_gap, return_sorted=True), int)
        distance, _ = KDTree(candidate.rim).query(curves.points[around], distance_upper_bound=max_gap)
        gap = distance / scale[around]
        nearest_first = around[np.argsort(gap, kind="stable")[: (gap < MAX_SOMA_GAP).sum()]]
        _, first_of_curve = np.unique(curves.owner[nearest_first], return_index=True)
        nodes += nearest_first[first_of_curve].tolist()
    return nodes


def _cut(
    chains: list[list[int]], curves: Curves, scale: Array, nodes: list[int], free_ends: Indices
) -> list[list[int]]:
    """`chains`, cut at those `nodes` of their `curves` that leave no part too short."""
    # A wide fibre's skeleton stops short of its free end, so a part there is longer than it looks.
    lacking = np.zeros(len(scale))
    lacking[curves.ends[free_ends]] = _excess_radius(scale[curves.ends[free_ends]])
    starts = [[0] for _ in chains]
    for node in sorted(nodes):
        number = curves.owner[node]
        first, stop = curves.bounds[number : number + 2]
        bounds = [first + starts[number][-1], stop - 1]
        lengths = np.abs(curves.along[bounds] - curves.along[node])
        spacing = min(scale[node], MAX_SPACING_SCALE)
        if lengths.min() > spacing and (lengths + lacking[bounds]).min() > MIN_SEGMENT_LENGTH * spacing:
            starts[number].append(node - first)
    return [
        chain[start : stop + 1]
        for chain, cuts in zip(chains, starts, strict=True)
        for start, stop in pairwise([*cuts, len(chain) - 1])
    ]
