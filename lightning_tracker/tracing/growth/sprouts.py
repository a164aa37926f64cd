"""Places beside a strand where the agent saw another fibre."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, unit
from lightning_tracker.tracing.growth.forest import Forest
from lightning_tracker.tracing.growth.strands import Strand
from lightning_tracker.tracing.predictor import Eye, Probes, directions, scale_of

FURTHER = (8.0, 12.0)  # in units of the agent's scale
LIT = 0.12  # the share of the fibre's contrast from which a place out there is worth a look
Piece = tuple[Strand, Indices]  # some nodes of a strand


def spread_out(points: Array, merit: Array, distance: Array) -> Indices:
    """Indices of `points`, best `merit` first, leaving out those within the `distance` (n,) of a better one."""
    near, free, kept = KDTree(points).query_ball_point(points, distance), np.ones(len(points), bool), []
    for index in np.argsort(-merit, kind="stable").tolist():
        if free[index]:
            kept.append(index)
            free[near[index]] = False
    return np.array(kept, int)


def find_sprouts(eye: Eye, pieces: Sequence[Piece], forest: Forest, threshold: float) -> Probes:
    """Probes on the fibres beside `pieces` that `forest` lacks, where their chance is above `threshold`."""
    rows = []
    for strand, nodes in pieces:
        row, spoke = np.nonzero(strand.neighbour[nodes] > threshold)
        node = nodes[row]
        ends, chance = strand.spokes[node, spoke], strand.neighbour[node, spoke]
        rows.append(np.column_stack([ends, unit(ends - strand.points[node]), strand.radius[node], chance]))
    table = np.vstack(rows)
    probes = Probes(table[:, : eye.dims], table[:, eye.dims : -2], np.maximum(0.6 * table[:, -2], 1), table[:, -1])
    probes = _distinct(probes, forest)
    more = _bright_places(eye, pieces, forest)
    probes = Probes(*(np.concatenate(pair) for pair in zip(vars(probes).values(), vars(more).values(), strict=True)))
    probes = eye.settle(probes, 3)
    return _distinct(probes[probes.confidence > 0.5], forest)


def _bright_places(eye: Eye, pieces: Sequence[Piece], forest: Forest) -> Probes:
    """Bright places further out than the spokes reach. In a stack, those often end within the axial blur."""
    points, radius, contrast = (
        np.concatenate([getattr(strand, name)[nodes[::-2]] for strand, nodes in pieces])
        for name in ("points", "radius", "contrast")
    )
    around, size = np.vstack([far * directions(3) / np.sqrt(eye.squash) for far in FURTHER]), scale_of(radius)
    values = eye.brightness(points, around, size, np.full(len(points), 1.5))
    share = (values - np.median(values, axis=1, keepdims=True)) / max(np.median(contrast), 1e-6)
    node, ray = np.nonzero(share > LIT)
    places = points[node] + size[node, None] * around[ray]
    probes = Probes(places, unit(around[ray]), np.full(len(node), 1.3), values[node, ray])
    probes = probes[forest.closeness(places, probes.radius)[0] > 2]
    return probes[spread_out(probes.points * eye.squash, probes.confidence, np.full(len(probes), 5.0))]


def _distinct(probes: Probes, forest: Forest) -> Probes:
    """Of neighbouring probes the one that is sure and well clear of `forest`: one beside it would slide onto it."""
    closeness = forest.closeness(probes.points, probes.radius)[0]
    probes, merit = probes[closeness > 1], (probes.confidence * closeness.clip(max=3))[closeness > 1]
    return probes[spread_out(probes.points, merit, 1.5 * scale_of(probes.radius))]
