"""Cell bodies: round, bright and much wider than their fibres."""

from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Array
from lightning_tracker.tracing.link.blobs import blobs_at
from lightning_tracker.tracing.predictor import Predictor, Starts, directions

OVER_FIBRE = 2.8  # a soma's radius over that of its fibres; a bouton stays below this


class Soma(NamedTuple):
    """A `centre` (dims,), a `radius` in pixels, and starts on the fibres that leave it."""

    centre: Array
    radius: float
    stems: Starts


def stems_of(predictor: Predictor, centre: Array, radius: float) -> Starts:
    """Starts on the fibres that leave the bright region of this `centre` and `radius`."""
    rays = np.tile(directions(predictor.dims), (3, 1))
    ring = centre + rays * (radius * np.repeat([1.3, 1.7, 2.5], len(rays) // 3) + 3)[:, None]
    starts = predictor.settle(Starts(ring, rays, np.full(len(ring), max(1.5, radius / 5)), np.zeros(len(ring))), 4)
    outward = starts.points - centre
    distance = np.linalg.norm(outward, axis=1)
    leaves = (np.abs((outward * starts.headings).sum(1)) > 0.6 * distance) & (distance > 1.1 * radius)
    starts, outward = starts[leaves & (starts.confidence > 0.8)], outward[leaves & (starts.confidence > 0.8)]
    # It must be bright all the way from the centre, or the fibre only happens to point there.
    way = (centre + np.linspace(0, 1, 8)[:, None, None] * outward).reshape(-1, predictor.dims)
    along = predictor.brightness(way, np.zeros((1, predictor.dims)), *np.full((2, len(way)), 2.0)).reshape(
        8, len(starts)
    )
    return starts[along.min(0) > along[-1] - 0.6 * predictor.contrast(starts.points, starts.radius)]


def find_somata(predictor: Predictor, seeds: Array) -> dict[int, Soma]:
    """The soma around each of `seeds` (n, dims) that lies in one with at least one fibre."""
    centres, radii, is_round = blobs_at(predictor, seeds)
    somata = {}
    for seed in np.flatnonzero(is_round).tolist():
        stems = stems_of(predictor, centres[seed], radii[seed])
        if len(stems) and radii[seed] > OVER_FIBRE * np.median(stems.radius):
            somata[seed] = Soma(centres[seed], float(radii[seed]), stems)
    return somata
