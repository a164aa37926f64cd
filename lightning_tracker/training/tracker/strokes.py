"""From a labelled graph, which says nothing about what continues what, to fibres that an agent can follow."""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.ndimage import gaussian_filter1d

from lightning_tracker.geometry import Array, Indices, arc_length, resample_with, unit
from lightning_tracker.geometry.skeletons import chains_of
from lightning_tracker.simulation import Fibre

# Set by hand, on skeletons of labelled masks.
STRAIGHT = 0.35  # the cosine of the sharpest turn that a fibre takes at a junction
SHORTEST = 4.0  # pixels: shorter stubs are artefacts of skeletonising
SMOOTHING = 1.7  # the σ, in pixels, that takes a skeleton's steps away

End = tuple[int, int]  # a chain, and 0 or −1 for its first or last node


class Line(NamedTuple):
    """`points` (n, dims) with their `radius` (n,)."""

    points: Array
    radius: Array


def fibres_of(points: Array, radius: Array, pairs: Indices) -> list[Fibre]:
    """Fibres, longest first, from nodes (n, dims) with `radius` (n,) and the `pairs` (m, 2) that are linked.

    At each junction the chains that continue each other most straightly become one fibre, and the rest its branches.
    """
    degree, junction, chains = np.bincount(pairs.ravel(), minlength=len(points)), DisjointSet(range(len(points))), []
    for chain in chains_of(len(points), pairs):
        length, forks = arc_length(points[chain])[-1], degree[[chain[0], chain[-1]]] > 2
        if forks.all() and length < 3 + 2.5 * radius[chain].mean():
            junction.merge(chain[0], chain[-1])  # a skeleton shows a crossing as two forks
        elif length >= SHORTEST:
            chains.append(chain)
    lines = [resample_with(points[chain], radius[chain]) for chain in chains]
    meeting: dict[int, list[End]] = defaultdict(list)
    for index, chain in enumerate(chains):
        for side in (0, -1):
            meeting[junction[chain[side]]].append((index, side))

    def line_from(end: End) -> Line:
        index, side = end
        return Line(*(values[:: 1 if side == 0 else -1] for values in lines[index]))

    def outward(end: End) -> Array:
        line = line_from(end)
        return unit(line.points[min(len(line.points) - 1, int(6 + 2 * line.radius[0]))] - line.points[0])

    partner: dict[End, End] = {}
    for ends in meeting.values():
        for straightness, one, other in sorted(
            ((-outward(a) @ outward(b), a, b) for a, b in combinations(ends, 2)), reverse=True
        ):
            if (straightness > STRAIGHT or len(ends) == 2) and one not in partner and other not in partner:
                partner[one], partner[other] = other, one

    strokes: list[tuple[Line, End, End]] = []
    stroke_of: dict[int, int] = {}
    for start in sorted(((i, side) for i in range(len(chains)) for side in (0, -1)), key=lambda end: end in partner):
        parts, entry = [], start
        while entry and entry[0] not in stroke_of:
            stroke_of[entry[0]] = len(strokes)
            parts.append(line_from(entry))
            leaving = (entry[0], -1 - entry[1])
            entry = partner.get(leaving)  # type: ignore[assignment]
        if parts:
            strokes.append((Line(*map(np.concatenate, zip(*parts, strict=True))), start, leaving))
    order = sorted(range(len(strokes)), key=lambda index: -len(strokes[index][0].points))
    rank = {old: new for new, old in enumerate(order)}

    def host(end: End) -> int | None:
        others = [e for e in meeting[junction[chains[end[0]][end[1]]]] if stroke_of[e[0]] != stroke_of[end[0]]]
        return rank[stroke_of[max(others, key=lambda e: e in partner)[0]]] if others else None

    fibres = []
    for line, first, last in (strokes[index] for index in order):
        even = Line(*resample_with(line.points, line.radius))
        even = Line(*resample_with(_smoothed(even.points), _smoothed(even.radius)))
        fibres.append(Fibre(even.points, even.radius.clip(min=0.6), np.array(1.0), host(first), host(last)))
    return fibres


def _smoothed(values: Array) -> Array:
    """Mirrored about its ends, so that smoothing does not shorten a line."""
    padded = np.pad(values, [(8, 8)] + [(0, 0)] * (values.ndim - 1), mode="reflect", reflect_type="odd")
    return gaussian_filter1d(padded, SMOOTHING, axis=0)[8:-8]
