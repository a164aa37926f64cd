"""Every link that is plausible enough for the linker to score, and the path that it would take."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask, normalise
from lightning_tracker.geometry.curves import Curves, project
from lightning_tracker.tracing.follow.rollouts import Rollouts
from lightning_tracker.tracing.graph import Graph, NodeValues, Segments, SomaCandidate
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.survey.segments import MAX_SOMA_GAP

# Set by hand, on simulated scenes and the sets of docs/results.md. Lengths are in units of the agent's scale.
MAX_FREE_GAP = 16.0  # the longest link from a free end to anything
MAX_FACING_GAP = 45.0  # the longest link between two ends that face each other
MAX_NEIGHBOURS = 40  # each end is compared with so many of the nearest others
MAX_FREE_LINKS = 4  # a free end is linked to so many of the ends ahead of it
MAX_FACING_LINKS = 2  # any end is linked to so many of the ends that it faces
MIN_FACING_COSINE = 0.7  # an end faces another, or an agent walks into one, within the angle of this cosine
MIN_SOMA_COSINE = 0.3  # an end faces a soma candidate within the angle of this cosine
MAX_ARRIVAL_DISTANCE = 1.8  # an agent has walked into an end if it comes this near
PATH_SHARES = np.linspace(0, 1, 9)  # a link's path is sampled at these shares of its length


class _Ends(NamedTuple):
    """The ends of all segments.

    Attributes:
        points: (ends, dims).
        heading: (ends, dims), the unit vector that points out of the segment.
        scale: (ends,), the agent's there.
        is_free: (ends,), whether it meets no other end.
    """

    points: Array
    heading: Array
    scale: Array
    is_free: Mask


def propose_links(
    segments: Segments,
    soma_candidates: list[SomaCandidate],
    rollouts: Rollouts,
    extent: Array,
    z_scale: Array | float = 1.0,
) -> Graph:
    """The graph of `segments` and `soma_candidates`. Gaps between ends are measured after `z_scale` is applied."""
    curves = segments.curves
    scale = scale_of(segments.values.radius[curves.ends])
    is_free = np.bincount(segments.junction)[segments.junction] == 1
    ends = _Ends(curves.points[curves.ends], curves.outward(5 * scale), scale, is_free)

    shrunk = ends._replace(points=ends.points * z_scale, heading=normalise(ends.heading * z_scale))
    pairs = np.vstack([_pair_by_geometry(shrunk, segments.junction), _pair_by_rollouts(segments, ends, rollouts)])
    pairs = pairs[pairs[:, 0] // 2 != pairs[:, 1] // 2]
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    links = [pairs]
    paths = [_link_paths(pairs, ends, rollouts)]

    finder = KDTree(ends.points)
    for endpoint, candidate in enumerate(soma_candidates, len(ends.points)):
        stems, stem_paths = _find_stems(candidate, ends, finder)
        links.append(np.column_stack([stems, np.full(len(stems), endpoint)]))
        paths.append(stem_paths)
    return Graph(segments, soma_candidates, np.vstack(links), np.vstack(paths), extent)


def empty_graph(soma_candidates: list[SomaCandidate], extent: Array) -> Graph:
    """The graph of an image in which no fibre was found."""
    dims = len(extent)
    curves = Curves(np.empty((0, dims)), np.zeros(1, int))
    segments = Segments(curves, NodeValues.of_radius(np.empty(0)), np.empty(0, int))
    return Graph(segments, soma_candidates, np.empty((0, 2), int), np.empty((0, len(PATH_SHARES), dims)), extent)


def _find_stems(soma: SomaCandidate, ends: _Ends, finder: KDTree) -> tuple[Indices, Array]:
    """The ends (n,) that might leave `soma`, and a straight path (n, k, dims) from each to its rim."""
    reach = soma.reach + MAX_FREE_GAP * ends.scale.max() + soma.radius / 2
    near = np.array(finder.query_ball_point(soma.centre, reach, return_sorted=True), int)
    points = ends.points[near]
    scale = ends.scale[near]
    gap, nearest = KDTree(soma.rim).query(points)
    on_rim = soma.rim[nearest]
    is_facing = (normalise(on_rim - points) * ends.heading[near]).sum(1) > MIN_SOMA_COSINE
    max_free_gap = MAX_FREE_GAP * scale + soma.radius / 2
    max_facing_gap = np.where(ends.is_free[near], max_free_gap, max_free_gap / 2)
    is_stem = gap < np.where(is_facing, max_facing_gap, MAX_SOMA_GAP * scale)
    return near[is_stem], np.linspace(points, on_rim, len(PATH_SHARES), axis=1)[is_stem]


def _pair_by_geometry(ends: _Ends, junction: Indices) -> Indices:
    """Pairs (n, 2) of ends that meet, of a free end and the nearest ahead of it, and of ends that face each other."""
    points, heading, scale, is_free = ends
    # The arrays below are (ends, neighbours).
    distance, other = KDTree(points).query(points, np.arange(1, min(MAX_NEIGHBOURS, len(points)) + 1))
    gap = distance / np.maximum(scale[:, None], scale[other])
    towards = normalise(points[other] - points[:, None])
    cosine_ahead = (towards * heading[:, None]).sum(-1)
    cosine_back = -(towards * heading[other]).sum(-1)
    meet = junction[other] == junction[:, None]
    apart = ~meet & (other // 2 != np.arange(len(points))[:, None] // 2)

    in_reach = apart & is_free[:, None] & (gap * (1.3 - 0.3 * cosine_ahead) < MAX_FREE_GAP)
    near = _keep_cheapest(in_reach, gap * (2.5 - 1.5 * cosine_ahead), MAX_FREE_LINKS)
    in_line = apart & (np.minimum(cosine_ahead, cosine_back) > MIN_FACING_COSINE) & (gap < MAX_FACING_GAP)
    facing = _keep_cheapest(in_line, (gap + 10) * (2.15 - cosine_ahead - cosine_back), MAX_FACING_LINKS)
    end, neighbour = np.nonzero(meet | near | facing)
    return np.column_stack([end, other[end, neighbour]])


def _keep_cheapest(allowed: Mask, cost: Array, count: int) -> Mask:
    """In each row of `allowed`, only the `count` entries of least `cost`."""
    rank = np.where(allowed, cost, np.inf).argsort(1).argsort(1)
    return allowed & (rank < count)


def _pair_by_rollouts(segments: Segments, ends: _Ends, rollouts: Rollouts) -> Indices:
    """Pairs (n, 2) of an end and another end into which its agent walked."""
    curves = segments.curves
    count, steps, dims = rollouts.paths.shape
    # On its first two steps an agent is still on its own segment.
    places = rollouts.paths[:, 2:].reshape(-1, dims)
    heading = normalise(np.diff(rollouts.paths[:, 1:], axis=1)).reshape(-1, dims)
    start = np.arange(count).repeat(steps - 2)
    gap, other = KDTree(curves.at(curves.inward(2 * ends.scale))).query(places)
    is_entering = (heading * ends.heading[other]).sum(1) < -MIN_FACING_COSINE
    has_arrived = gap < MAX_ARRIVAL_DISTANCE * ends.scale[other]
    return np.column_stack([start, other])[is_entering & has_arrived]


def _link_paths(pairs: Indices, ends: _Ends, rollouts: Rollouts) -> Array:
    """The path (pairs, k, dims) of each link: that of the agent that crossed it best, or else a cubic."""
    share = PATH_SHARES[:, None]
    start = ends.points[pairs[:, 0], None]
    stop = ends.points[pairs[:, 1], None]
    paths = _cubic_paths(start, stop, ends.heading[pairs[:, 0], None], ends.heading[pairs[:, 1], None])

    # A rollout is used if it misses the other end by less than `max_miss`, which is 0 for a short link.
    scale = ends.scale[pairs].max(1)
    is_long = np.linalg.norm(stop - start, axis=-1)[:, 0] > 4 * scale
    max_miss = 1.2 * scale * is_long
    for side in (0, 1):
        walked = rollouts.paths[pairs[:, side]]
        _, first = project(ends.points[pairs[:, side]], walked)
        miss, last = project(ends.points[pairs[:, 1 - side]], walked)
        rows = np.flatnonzero((miss < max_miss) & (last > first))
        steps = np.linspace(first[rows], last[rows], len(PATH_SHARES), axis=1)
        if side == 1:
            steps = steps[:, ::-1]
        whole_steps = steps.astype(int).clip(max=walked.shape[1] - 2)
        before = walked[rows[:, None], whole_steps]
        after = walked[rows[:, None], whole_steps + 1]
        path = before + (steps - whole_steps)[..., None] * (after - before)
        # The rollout is sheared, so that it begins and ends exactly at the two ends.
        paths[rows] = path + (1 - share) * (start[rows] - path[:, :1]) + share * (stop[rows] - path[:, -1:])
        max_miss[rows] = miss[rows]
    return paths


def _cubic_paths(start: Array, stop: Array, start_heading: Array, stop_heading: Array) -> Array:
    """Cubics (n, k, dims) that leave `start` and `stop` along their headings. All arguments are (n, 1, dims)."""
    share = PATH_SHARES[:, None]
    chord = stop - start
    gap = np.linalg.norm(chord, axis=-1, keepdims=True)

    def bend(heading: Array, to_other_end: Array) -> Array:
        # An end that points elsewhere is the side of a fibre, and does not bend the link.
        cosine = (normalise(to_other_end) * heading).sum(-1, keepdims=True)
        return np.asarray((gap * heading - to_other_end) * cosine.clip(0) ** 2)

    offset = (1 - share) * bend(start_heading, chord) + share * bend(stop_heading, -chord)
    return start + share * chord + share * (1 - share) * offset
