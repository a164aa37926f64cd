"""The bright, round region around a click, whatever a network makes of it."""

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.runtime.progress import in_pieces
from lightning_tracker.tracing.graph import Segments, SomaCandidate
from lightning_tracker.tracing.predictor import Predictor, directions

# Set by hand, on simulated scenes and the sets of docs/results.md.
STEPS = np.geomspace(1.5, 90, 36)  # where each ray is sampled, in pixels
LEAST_RADIUS = 4.5  # of a blob, in pixels
ROUND = 0.5  # a round blob's short rays are at least this share of its long ones
DRIFT = 1.2  # in its radii: how far from its centre a click may be


def blobs_at(predictor: Predictor, points: Array) -> tuple[Array, Array, Mask]:
    """The centres and radii of the bright regions that `points` (n, dims) lie in, and which are large and round."""
    rays, count = directions(predictor.dims), len(points)
    around = np.vstack([np.zeros(predictor.dims), (rays[:, None] * STEPS[:, None]).reshape(-1, predictor.dims)])
    centres = points
    for _ in range(3):
        values = predictor.brightness(centres, around, np.ones(count), np.full(count, 2.0))
        along = values[:, 1:].reshape(count, len(rays), len(STEPS))
        ground = np.quantile(along[:, :, -12:], 0.25, axis=(1, 2))
        dim = along < ((values[:, 0] + ground) / 2)[:, None, None]
        lengths = np.where(dim.any(2), STEPS[dim.argmax(2)], STEPS[-1])
        radius = np.median(lengths, axis=1)
        # Rays that run out along a fibre say nothing about the centre.
        centres = centres + predictor.dims * (np.minimum(lengths, 2 * radius[:, None])[..., None] * rays).mean(1)
    low, high = np.quantile(lengths, [0.1, 0.7], axis=1)
    stays = np.linalg.norm(centres - points, axis=1) < DRIFT * radius
    return centres, radius, stays & (radius >= LEAST_RADIUS) & (radius < STEPS[-5]) & (low > ROUND * high)


def somata_at(
    predictor: Predictor, seeds: Array, segments: Segments, known: list[SomaCandidate]
) -> list[SomaCandidate]:
    """A candidate for each blob that holds one of `seeds` (n, dims) and is none of the `known` soma candidates.

    A click far from any of the `segments` is evidence of a soma candidate that the survey has missed.
    """
    gap, node = KDTree(segments.curves.points).query(seeds)
    if not len(seeds := seeds[gap > 2 + segments.values.radius[node]]):
        return []
    soma_candidates = known.copy()
    balls = np.reshape(
        [(*candidate.centre, candidate.reach) for candidate in soma_candidates], (-1, predictor.dims + 1)
    )
    for piece in in_pieces(seeds, "looking around", "seed"):
        centres, radii, is_round = blobs_at(predictor, piece)
        for centre, radius in zip(centres[is_round], radii[is_round].tolist(), strict=True):
            close = np.flatnonzero(np.linalg.norm(balls[:, :-1] - centre, axis=1) <= balls[:, -1] + radius)
            if not any(soma_candidates[number].holds(centre, radius / 2) for number in close.tolist()):
                soma_candidates.append(
                    SomaCandidate(centre, radius, centre + radius * directions(predictor.dims), support=0.5)
                )
                balls = np.vstack([balls, (*centre, radius)])
    return soma_candidates[len(known) :]
