"""The bright, round region around a click, whatever a network makes of it."""

import numpy as np

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.tracing.graph import Body
from lightning_tracker.tracing.predictor import Eye, directions

STEPS = np.geomspace(1.5, 90, 36)  # where each ray is sampled, in pixels
LEAST_RADIUS = 4.5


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


def bodies_at(eye: Eye, seeds: Array, known: list[Body]) -> list[Body]:
    """A candidate for each blob that holds one of `seeds` (n, dims) and is none of the `known` bodies."""
    if not len(seeds):
        return []
    centres, radii, is_round = blobs_at(eye, seeds)
    bodies: list[Body] = []
    for centre, radius in zip(centres[is_round], radii[is_round].tolist(), strict=True):
        if not any(body.holds(centre, radius / 2) for body in known + bodies):
            bodies.append(Body(centre, radius, centre + radius * directions(eye.dims), support=0.5))
    return bodies
