"""Making whole lines of the ways of agents that met head-on."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, unit

OVERLAP = 30  # nodes: the most by which two agents pass each other before they stop
LOOP = 12  # nodes: the shortest loop


class Line(NamedTuple):
    """`points` (n, dims) with their `radius` (n,), and why following `stops` at the first and at the last."""

    points: Array
    radius: Array
    stops: tuple[str, str]

    def flipped(self) -> "Line":
        """The same line from its other end."""
        return Line(self.points[::-1], self.radius[::-1], self.stops[::-1])

    def passes(self, point: Array, nodes: slice = slice(OVERLAP)) -> int | None:
        """The index of the one of `nodes` at which the line passes `point`, if it does."""
        gaps = np.linalg.norm(self.points[nodes] - point, axis=1) / np.maximum(1.3, self.radius[nodes])
        return int(gaps.argmin()) if len(gaps) and gaps.min() < 1 else None


def stitched(lines: list[Line]) -> list[Line]:
    """`lines`, with those whose ends overlap made into one, and no stretch left double where a loop has closed."""
    sides = {(i, side): line.flipped() if side else line for i, line in enumerate(lines) for side in (0, 1)}
    ends = [end for end, line in sides.items() if line.stops[0] == "joined"]
    partner, groups = {}, DisjointSet(range(len(lines)))
    if ends:
        tips = np.array([sides[end].points[0] for end in ends])
        inward = unit(np.array([sides[end].points[:6][-1] for end in ends]) - tips)
        span = np.linalg.norm(np.array([sides[end].points[:OVERLAP][-1] for end in ends]) - tips, axis=1) + 2
        near = KDTree(tips).query_ball_point(tips, span)
        pairs = np.column_stack([np.repeat(np.arange(len(ends)), [len(n) for n in near]), np.concatenate(near)])
        facing = (inward[pairs[:, 0]] * inward[pairs[:, 1]]).sum(1)
        for a, b in pairs[np.argsort(facing, kind="stable")][: (facing < -0.2).sum()].tolist():
            one, other = ends[a], ends[b]
            free = one not in partner and other not in partner and not groups.connected(one[0], other[0])
            if free and sides[one].passes(tips[b]) is not None and sides[other].passes(tips[a]) is not None:
                partner[one], partner[other] = other, one
                groups.merge(one[0], other[0])

    whole, done = [], set()
    for end in (end for end in sides if end not in partner and end[0] not in done):
        parts = [sides[end]]
        while (end[0], 1 - end[1]) in partner:
            end = partner[end[0], 1 - end[1]]
            line = sides[end]
            start = min((line.passes(parts[-1].points[-1]) or 0) + 1, len(line.points) - 1)
            parts.append(Line(line.points[start:], line.radius[start:], line.stops))
        done.add(end[0])
        points, radius, stops = zip(*parts, strict=True)
        line = Line(np.vstack(points), np.concatenate(radius), (stops[0][0], stops[-1][1]))
        whole.append(_unlooped(_unlooped(line).flipped()).flipped())
    return whole


def _unlooped(line: Line) -> Line:
    """`line` without those of its first nodes that lie on a later part of it."""
    start = 0
    while line.stops[0] == "joined" and line.passes(line.points[start], slice(start + LOOP, None)) is not None:
        start += 1
    return Line(line.points[start:], line.radius[start:], line.stops)
