"""Places beside a strand where the agent saw another fibre."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, unit
from lightning_tracker.tracing.eye import Eye, Probes, scale_of
from lightning_tracker.tracing.forest import Forest
from lightning_tracker.tracing.strands import Strand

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
    probes = eye.settle(_distinct(probes, forest), 3)
    return _distinct(probes[probes.confidence > 0.5], forest)


def _distinct(probes: Probes, forest: Forest) -> Probes:
    """Of neighbouring probes the one that is sure and well clear of `forest`: one beside it would slide onto it."""
    closeness = forest.closeness(probes.points, probes.radius)[0]
    probes, merit = probes[closeness > 1], (probes.confidence * closeness.clip(max=3))[closeness > 1]
    return probes[spread_out(probes.points, merit, 1.5 * scale_of(probes.radius))]
