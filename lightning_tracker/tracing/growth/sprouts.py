"""Places beside a strand where the agent saw another fibre."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, unit
from lightning_tracker.tracing.growth.forest import Forest
from lightning_tracker.tracing.growth.strands import Strand
from lightning_tracker.tracing.predictor import Predictor, Starts, directions, scale_of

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


def find_sprouts(predictor: Predictor, pieces: Sequence[Piece], forest: Forest, threshold: float) -> Starts:
    """Starts on the fibres beside `pieces` that `forest` lacks, where their chance is above `threshold`."""
    found = []
    for strand, nodes in pieces:
        row, spoke = np.nonzero(strand.neighbour[nodes] > threshold)
        node = nodes[row]
        ends, chance = strand.spokes[node, spoke], strand.neighbour[node, spoke]
        found.append(Starts(ends, unit(ends - strand.points[node]), np.maximum(0.6 * strand.radius[node], 1), chance))
    starts = Starts.joined([_distinct(Starts.joined(found), forest), _bright_places(predictor, pieces, forest)])
    starts = predictor.settle(starts, 3)
    return _distinct(starts[starts.confidence > 0.5], forest)


def _bright_places(predictor: Predictor, pieces: Sequence[Piece], forest: Forest) -> Starts:
    """Bright places further out than the spokes reach. In a stack, those often end within the axial blur."""
    points, radius, contrast = (
        np.concatenate([getattr(strand, name)[nodes[::-2]] for strand, nodes in pieces])
        for name in ("points", "radius", "contrast")
    )
    around, size = np.vstack([far * directions(3) / np.sqrt(predictor.squash) for far in FURTHER]), scale_of(radius)
    values = predictor.brightness(points, around, size, np.full(len(points), 1.5))
    share = (values - np.median(values, axis=1, keepdims=True)) / max(np.median(contrast), 1e-6)
    node, ray = np.nonzero(share > LIT)
    places = points[node] + size[node, None] * around[ray]
    starts = Starts(places, unit(around[ray]), np.full(len(node), 1.3), values[node, ray])
    starts = starts[forest.closeness(places, starts.radius)[0] > 2]
    return starts[spread_out(starts.points * predictor.squash, starts.confidence, np.full(len(starts), 5.0))]


def _distinct(starts: Starts, forest: Forest) -> Starts:
    """Of neighbouring starts the one that is sure and well clear of `forest`: one beside it would slide onto it."""
    closeness = forest.closeness(starts.points, starts.radius)[0]
    starts, merit = starts[closeness > 1], (starts.confidence * closeness.clip(max=3))[closeness > 1]
    return starts[spread_out(starts.points, merit, 1.5 * scale_of(starts.radius))]
