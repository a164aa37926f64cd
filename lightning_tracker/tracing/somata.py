"""Cell bodies: round, bright and much wider than their fibres."""

from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.tracing.eye import Eye, Probes, directions

STEPS = np.geomspace(1.5, 90, 36)  # where each ray is sampled, in pixels
LEAST_RADIUS = 4.5
OVER_FIBRE = 2.8  # a soma's radius over that of its fibres; a bouton stays below this


class Soma(NamedTuple):
    """A `centre` (dims,), a `radius` in pixels, and probes on the fibres that leave it."""

    centre: Array
    radius: float
    stems: Probes


def blobs_at(eye: Eye, points: Array) -> tuple[Array, Array, Mask]:
    """The centres and radii of the bright regions that `points` (n, dims) lie in, and which are large and round."""
    rays, count = directions(eye.dims), len(points)
    around = np.vstack([np.zeros(eye.dims), (rays[:, None] * STEPS[:, None]).reshape(-1, eye.dims)])
    centres = points
    for _ in range(3):
        values = eye.brightness(centres, around, np.ones(count), np.full(count, 2.0))
        along = values[:, 1:].reshape(count, len(rays), len(STEPS))
        ground = np.quantile(along[:, :, -12:], 0.25, axis=(1, 2))
        dim = along < ((values[:, 0] + ground) / 2)[:, None, None]
        lengths = np.where(dim.any(2), STEPS[dim.argmax(2)], STEPS[-1])
        radius = np.median(lengths, axis=1)
        # Rays that run out along a fibre say nothing about the centre.
        centres = centres + eye.dims * (np.minimum(lengths, 2 * radius[:, None])[..., None] * rays).mean(1)
    low, high = np.quantile(lengths, [0.1, 0.7], axis=1)
    stays = np.linalg.norm(centres - points, axis=1) < 1.2 * radius
    return centres, radius, stays & (radius >= LEAST_RADIUS) & (radius < STEPS[-5]) & (low > 0.5 * high)


def find_somata(eye: Eye, seeds: Array) -> dict[int, Soma]:
    """The soma around each of `seeds` (n, dims) that lies in one with at least one fibre."""
    centres, radii, is_blob = blobs_at(eye, seeds)
    rays, somata = np.tile(directions(eye.dims), (2, 1)), {}
    for seed in np.flatnonzero(is_blob).tolist():
        centre, radius = centres[seed], float(radii[seed])
        ring = centre + rays * (radius * np.repeat([1.3, 1.7], len(rays) // 2) + 3)[:, None]
        probes = eye.settle(Probes(ring, rays, np.full(len(ring), max(1.5, radius / 5)), np.zeros(len(ring))), 4)
        outward = probes.points - centre
        distance = np.linalg.norm(outward, axis=1)
        leaves = (np.abs((outward * probes.headings).sum(1)) > 0.6 * distance) & (distance > 1.1 * radius)
        stems = probes[leaves & (probes.confidence > 0.8)]
        if len(stems) and radius > OVER_FIBRE * np.median(stems.radius):
            somata[seed] = Soma(centre, radius, stems)
    return somata
