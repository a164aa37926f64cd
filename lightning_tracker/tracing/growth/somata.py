"""Cell bodies: round, bright and much wider than their fibres."""

from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Array
from lightning_tracker.tracing.link.blobs import blobs_at
from lightning_tracker.tracing.predictor import Eye, Probes, directions

OVER_FIBRE = 2.8  # a soma's radius over that of its fibres; a bouton stays below this


class Soma(NamedTuple):
    """A `centre` (dims,), a `radius` in pixels, and probes on the fibres that leave it."""

    centre: Array
    radius: float
    stems: Probes


def stems_of(eye: Eye, centre: Array, radius: float) -> Probes:
    """Probes on the fibres that leave the bright region of this `centre` and `radius`."""
    rays = np.tile(directions(eye.dims), (3, 1))
    ring = centre + rays * (radius * np.repeat([1.3, 1.7, 2.5], len(rays) // 3) + 3)[:, None]
    probes = eye.settle(Probes(ring, rays, np.full(len(ring), max(1.5, radius / 5)), np.zeros(len(ring))), 4)
    outward = probes.points - centre
    distance = np.linalg.norm(outward, axis=1)
    leaves = (np.abs((outward * probes.headings).sum(1)) > 0.6 * distance) & (distance > 1.1 * radius)
    probes, outward = probes[leaves & (probes.confidence > 0.8)], outward[leaves & (probes.confidence > 0.8)]
    # It must be bright all the way from the centre, or the fibre only happens to point there.
    way = (centre + np.linspace(0, 1, 8)[:, None, None] * outward).reshape(-1, eye.dims)
    along = eye.brightness(way, np.zeros((1, eye.dims)), *np.full((2, len(way)), 2.0)).reshape(8, len(probes))
    return probes[along.min(0) > along[-1] - 0.6 * eye.contrast(probes.points, probes.radius)]


def find_somata(eye: Eye, seeds: Array) -> dict[int, Soma]:
    """The soma around each of `seeds` (n, dims) that lies in one with at least one fibre."""
    centres, radii, is_round = blobs_at(eye, seeds)
    somata = {}
    for seed in np.flatnonzero(is_round).tolist():
        stems = stems_of(eye, centres[seed], radii[seed])
        if len(stems) and radii[seed] > OVER_FIBRE * np.median(stems.radius):
            somata[seed] = Soma(centres[seed], float(radii[seed]), stems)
    return somata
