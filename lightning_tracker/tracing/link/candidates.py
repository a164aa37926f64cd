"""Every link that is plausible enough to be worth the linker's verdict, and the course that it would take."""

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask, unit
from lightning_tracker.geometry.curves import Curves, project
from lightning_tracker.tracing.follow.rollouts import Rollouts
from lightning_tracker.tracing.graph import Graph, NodeValues, Segments, SomaCandidate
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.survey.segments import SOMA_GAP

# Set by hand, on simulated scenes and the sets of docs/results.md. Lengths are in units of the agent's scale.
NEAR = 16.0  # the longest link from a free end to anything
FAR = 45.0  # the longest link between two ends that face each other
NEIGHBOURS = 40  # ends that are considered for each
MOST_NEAR, MOST_FACING = 4, 2  # of those, how many become links of each kind
FACING = 0.7  # the cosine within which an end faces another, or an agent walks into one
FACING_SOMA = 0.3  # and within which an end faces a soma candidate
ARRIVED = 1.8  # how near an agent comes to an end that it walks into
SHARES = np.linspace(0, 1, 9)  # where a link's course is sampled


def graph_of(
    segments: Segments,
    soma_candidates: list[SomaCandidate],
    rollouts: Rollouts,
    extent: Array,
    z_scale: Array | float = 1.0,
) -> Graph:
    """`segments` and `soma_candidates` with their candidate links. Ends are sought in a space that `z_scale` (dims,) shrinks."""
    curves = segments.curves
    points, scale = curves.points[curves.ends], scale_of(segments.values.radius[curves.ends])
    heading, free = curves.outward(5 * scale), np.bincount(segments.junction)[segments.junction] == 1
    near = _by_geometry(points * z_scale, unit(heading * z_scale), scale, free, segments.junction)
    pairs = np.vstack([near, _by_agents(segments, rollouts)])
    pairs = np.unique(np.sort(pairs[pairs[:, 0] // 2 != pairs[:, 1] // 2], axis=1), axis=0)
    links, paths, finder = [pairs], [_courses(pairs, points, heading, scale, rollouts)], KDTree(points)
    for number, candidate in enumerate(soma_candidates):
        limit = (
            np.linalg.norm(candidate.rim - candidate.centre, axis=1).max() + NEAR * scale.max() + candidate.radius / 2
        )
        near = np.array(finder.query_ball_point(candidate.centre, limit, return_sorted=True), int)
        gap, nearest = KDTree(candidate.rim).query(points[near])
        facing = (unit(candidate.rim[nearest] - points[near]) * heading[near]).sum(1) > FACING_SOMA
        limit = np.where(
            free[near], NEAR * scale[near] + candidate.radius / 2, NEAR / 2 * scale[near] + candidate.radius / 4
        )
        chosen = gap < np.where(facing, limit, SOMA_GAP * scale[near])
        links.append(np.column_stack([near, np.full(len(near), len(points) + number)])[chosen])
        paths.append(np.linspace(points[near], candidate.rim[nearest], len(SHARES), axis=1)[chosen])
    return Graph(segments, soma_candidates, np.vstack(links), np.vstack(paths), extent)


def empty_graph(soma_candidates: list[SomaCandidate], extent: Array) -> Graph:
    """The graph of an image in which no fibre was found."""
    dims = len(extent)
    curves = Curves(np.empty((0, dims)), np.zeros(1, int))
    segments = Segments(curves, NodeValues.of_radius(np.empty(0)), np.empty(0, int))
    return Graph(segments, soma_candidates, np.empty((0, 2), int), np.empty((0, len(SHARES), dims)), extent)


def _by_geometry(points: Array, heading: Array, scale: Array, free: Mask, junction: Indices) -> Indices:
    """Pairs of ends that meet, of a free end and the few nearest ahead of it, and of ends that face each other."""
    gap, other = KDTree(points).query(points, np.arange(1, min(NEIGHBOURS, len(points)) + 1))
    towards, gap = unit(points[other] - points[:, None]), gap / np.maximum(scale[:, None], scale[other])
    ahead, back = (towards * heading[:, None]).sum(-1), -(towards * heading[other]).sum(-1)
    meet = junction[other] == junction[:, None]
    apart = ~meet & (other // 2 != np.arange(len(points))[:, None] // 2)

    def cheapest(cost: Array, allowed: Mask, count: int) -> Mask:
        return allowed & (np.where(allowed, cost, np.inf).argsort(1).argsort(1) < count)

    near = cheapest(gap * (2.5 - 1.5 * ahead), apart & free[:, None] & (gap * (1.3 - 0.3 * ahead) < NEAR), MOST_NEAR)
    facing = cheapest(
        (gap + 10) * (2.15 - ahead - back), apart & (np.minimum(ahead, back) > FACING) & (gap < FAR), MOST_FACING
    )
    end, column = np.nonzero(meet | near | facing)
    return np.column_stack([end, other[end, column]])


def _by_agents(segments: Segments, rollouts: Rollouts) -> Indices:
    """Pairs of an end and another into which its agent walked."""
    curves, (count, steps, dims) = segments.curves, rollouts.paths.shape
    scale = scale_of(segments.values.radius[curves.ends])
    places, heading = rollouts.paths[:, 2:].reshape(-1, dims), unit(np.diff(rollouts.paths[:, 1:], axis=1))
    gap, other = KDTree(curves.at(curves.inward(2 * scale))).query(places)
    entering = (heading.reshape(-1, dims) * curves.outward(5 * scale)[other]).sum(1) < -FACING
    return np.column_stack([np.arange(count).repeat(steps - 2), other])[entering & (gap < ARRIVED * scale[other])]


def _courses(pairs: Indices, points: Array, heading: Array, scale: Array, rollouts: Rollouts) -> Array:
    """(pairs, k, dims): the way of an agent that crossed, or else a cubic that leaves each end along its heading."""
    start, stop, share = points[pairs[:, 0], None], points[pairs[:, 1], None], SHARES[:, None]
    chord, (out, back) = stop - start, heading[pairs.T][:, :, None]
    gap = np.linalg.norm(chord, axis=-1, keepdims=True)
    # An end that points elsewhere is the side of a fibre, and does not bend the link.
    pull = [
        (gap * path - sign * chord) * (sign * unit(chord) * path).sum(-1, keepdims=True).clip(0) ** 2
        for path, sign in ((out, 1), (back, -1))
    ]
    paths = start + share * chord + share * (1 - share) * ((1 - share) * pull[0] + share * pull[1])
    best = 1.2 * scale[pairs].max(1) * (gap[:, 0, 0] > 4 * scale[pairs].max(1))
    for walker, order in ((0, slice(None)), (1, slice(None, None, -1))):
        walked = rollouts.paths[pairs[:, walker]]
        (_, first), (miss, last) = (project(points[pairs[:, side]], walked) for side in (walker, 1 - walker))
        rows = np.flatnonzero((miss < best) & (last > first))
        place = np.linspace(first[rows], last[rows], len(SHARES), axis=1)[:, order]
        low = place.astype(int).clip(max=walked.shape[1] - 2)
        before, after = walked[rows[:, None], low], walked[rows[:, None], low + 1]
        path = before + (place - low)[..., None] * (after - before)
        paths[rows] = path + (1 - share) * (start[rows] - path[:, :1]) + share * (stop[rows] - path[:, -1:])
        best[rows] = miss[rows]
    return paths
