"""From a labelled graph, which says nothing about what continues what, to fibres that an agent can follow."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.ndimage import gaussian_filter1d

from lightning_tracker.geometry import Array, Indices, arc_length, normalise, resample_with
from lightning_tracker.geometry.skeletons import find_chains
from lightning_tracker.simulation import Fibre

# Set by hand, on skeletons of labelled masks.
MIN_TURN_COSINE = 0.35  # the cosine of the sharpest turn that a fibre takes at a junction
MIN_CHAIN_LENGTH = 4.0  # pixels: shorter stubs are artefacts of skeletonising
SMOOTHING_SIGMA = 1.7  # the σ, in pixels, that takes a skeleton's steps away

End = tuple[int, int]  # a chain, and 0 or −1 for its first or last node


class Line(NamedTuple):
    """`points` (n, dims) with their `radius` (n,)."""

    points: Array
    radius: Array


class Stroke(NamedTuple):
    """Chains that continue each other, as one `line` from the end `first` to the end `last`."""

    line: Line
    first: End
    last: End


def build_fibres(points: Array, radius: Array, pairs: Indices) -> list[Fibre]:
    """Fibres, longest first, from nodes (n, dims) with `radius` (n,) and the `pairs` (m, 2) that are linked.

    At each junction the chains that continue each other most straightly become one fibre, and the rest its branches.
    """
    chains, junction = _find_chains(points, radius, pairs)
    lines = [Line(*resample_with(points[chain], radius[chain])) for chain in chains]
    meeting: dict[int, list[End]] = defaultdict(list)
    for index, chain in enumerate(chains):
        for side in (0, -1):
            meeting[junction[chain[side]]].append((index, side))

    partner = _pair_ends(lines, meeting.values())
    strokes, stroke_of = _join_lines(lines, partner)
    order = sorted(range(len(strokes)), key=lambda index: -len(strokes[index].line.points))
    rank = {old: new for new, old in enumerate(order)}

    def find_host(end: End) -> int | None:
        """The fibre that a stroke's `end` branches from: if there is a choice, one that runs through the junction."""
        index, side = end
        others = [other for other in meeting[junction[chains[index][side]]] if stroke_of[other[0]] != stroke_of[index]]
        if not others:
            return None
        host_chain, _ = max(others, key=lambda other: other in partner)
        return rank[stroke_of[host_chain]]

    fibres = []
    for line, first, last in (strokes[index] for index in order):
        even = Line(*resample_with(line.points, line.radius))
        even = Line(*resample_with(_smooth(even.points), _smooth(even.radius)))
        fibres.append(Fibre(even.points, even.radius.clip(min=0.6), np.array(1.0), find_host(first), find_host(last)))
    return fibres


def _find_chains(points: Array, radius: Array, pairs: Indices) -> tuple[list[list[int]], DisjointSet]:
    """The nodes of each unbranched chain that is long enough to keep, and the sets of nodes that are one junction."""
    degree = np.bincount(pairs.ravel(), minlength=len(points))
    junction = DisjointSet(range(len(points)))
    chains = []
    for chain in find_chains(len(points), pairs):
        length = arc_length(points[chain])[-1]
        joins_two_forks = degree[chain[0]] > 2 and degree[chain[-1]] > 2
        if joins_two_forks and length < 3 + 2.5 * radius[chain].mean():
            junction.merge(chain[0], chain[-1])  # a skeleton shows a crossing as two forks
        elif length >= MIN_CHAIN_LENGTH:
            chains.append(chain)
    return chains, junction


def _line_from(lines: list[Line], end: End) -> Line:
    """The line that has this `end`, running away from it."""
    index, side = end
    line = lines[index]
    return line if side == 0 else Line(line.points[::-1], line.radius[::-1])


def _pair_ends(lines: list[Line], junctions: Iterable[list[End]]) -> dict[End, End]:
    """For each end that is continued at its junction, the end that continues it. The straightest pairs go first."""

    def direction_from(end: End) -> Array:
        line = _line_from(lines, end)
        ahead = min(len(line.points) - 1, int(6 + 2 * line.radius[0]))
        return normalise(line.points[ahead] - line.points[0])

    partner: dict[End, End] = {}
    for ends in junctions:
        turns = [(-direction_from(one) @ direction_from(other), one, other) for one, other in combinations(ends, 2)]
        for cosine, one, other in sorted(turns, reverse=True):
            continues = cosine > MIN_TURN_COSINE or len(ends) == 2
            if continues and one not in partner and other not in partner:
                partner[one] = other
                partner[other] = one
    return partner


def _join_lines(lines: list[Line], partner: dict[End, End]) -> tuple[list[Stroke], dict[int, int]]:
    """The strokes that `lines` form where their ends are partners, and the index of each line's stroke."""
    strokes: list[Stroke] = []
    stroke_of: dict[int, int] = {}
    ends = [(index, side) for index in range(len(lines)) for side in (0, -1)]
    for start in sorted(ends, key=lambda end: end in partner):  # free ends come first; what is left is rings
        parts = []
        entry: End | None = start
        while entry is not None and entry[0] not in stroke_of:
            index, side = entry
            stroke_of[index] = len(strokes)
            parts.append(_line_from(lines, entry))
            leaving = (index, -1 - side)
            entry = partner.get(leaving)
        if parts:
            line = Line(*map(np.concatenate, zip(*parts, strict=True)))
            strokes.append(Stroke(line, start, leaving))
    return strokes, stroke_of


def _smooth(values: Array) -> Array:
    """`values` (n, ...) smoothed along a line. They are mirrored about its ends, so that it does not get shorter."""
    padded = np.pad(values, [(8, 8)] + [(0, 0)] * (values.ndim - 1), mode="reflect", reflect_type="odd")
    return gaussian_filter1d(padded, SMOOTHING_SIGMA, axis=0)[8:-8]
