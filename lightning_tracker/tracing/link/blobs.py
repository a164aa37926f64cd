"""The bright, round region around a click, whatever a network makes of it."""

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.runtime.progress import iterate_chunks
from lightning_tracker.tracing.graph import Segments, SomaCandidate
from lightning_tracker.tracing.predictor import Predictor, directions

# Set by hand, on simulated scenes and the sets of docs/results.md.
RAY_DISTANCES = np.geomspace(1.5, 90, 36)  # each ray from a click is sampled at these distances, in pixels
MIN_BLOB_RADIUS = 4.5  # in pixels
MIN_BLOB_CONTRAST = 4.5  # in deviations of the noise, which then hardly ever makes one
MIN_ROUNDNESS = 0.5  # a round blob's short rays are at least this share of its long ones
MAX_CLICK_OFFSET = 1.2  # a click may lie so many times as far from its blob's centre as the outline does


def measure_blobs(predictor: Predictor, points: Array) -> tuple[Array, Array, Array, Mask]:
    """The centres (n, dims), radii (n,) and rims (n, k, dims) of the bright regions at `points`; which may be somata.

    Rays are cast until the image has fallen halfway to the background, and the centre moves to their middle.
    """
    dims = predictor.dims
    count = len(points)
    rays = directions(dims)
    around = np.vstack([np.zeros(dims), (rays[:, None] * RAY_DISTANCES[:, None]).reshape(-1, dims)])
    centres = points
    for _ in range(3):
        values = predictor.brightness(centres, around, np.ones(count), np.full(count, 2.0))
        along_rays = values[:, 1:].reshape(count, len(rays), len(RAY_DISTANCES))
        darkest, background = np.quantile(along_rays[:, :, -12:], [0.1, 0.25], axis=(1, 2))
        is_dim = along_rays < ((values[:, 0] + background) / 2)[:, None, None]
        lengths = np.where(is_dim.any(2), RAY_DISTANCES[is_dim.argmax(2)], RAY_DISTANCES[-1])
        radius = np.median(lengths, axis=1)
        # Rays that run out along a fibre say nothing about the centre, so they are cut short.
        capped = np.minimum(lengths, 2 * radius[:, None])
        rims = centres[:, None] + capped[..., None] * rays
        centres = centres + dims * (capped[..., None] * rays).mean(1)
    short, long = np.quantile(lengths, [0.1, 0.7], axis=1)
    offsets = points - centres
    to_outline = capped[np.arange(count), (offsets @ rays.T).argmax(1)]
    is_near = np.linalg.norm(offsets, axis=1) < MAX_CLICK_OFFSET * to_outline
    has_soma_size = (radius >= MIN_BLOB_RADIUS) & (radius < RAY_DISTANCES[-5])
    noise = (background - darkest) / 0.61  # those quantiles of normal noise are so many deviations apart
    stands_out = values[:, 0] - background > MIN_BLOB_CONTRAST * noise
    return centres, radius, rims, is_near & stands_out & has_soma_size & (short > MIN_ROUNDNESS * long)


def find_clicked_somata(
    predictor: Predictor, seeds: Array, segments: Segments, known: list[SomaCandidate]
) -> list[SomaCandidate]:
    """A candidate for each blob that holds one of `seeds` (n, dims) and is none of the `known` soma candidates.

    A click far from any of the `segments` is evidence of a soma that the survey has missed.
    """
    gap, node = KDTree(segments.curves.points).query(seeds)
    fibre_radius = np.append(segments.values.radius, 0)[node]  # without segments, `node` is 0 and `gap` infinite
    seeds = seeds[gap > 2 + fibre_radius]
    if not len(seeds):
        return []
    candidates = known.copy()
    known_centres = np.reshape([candidate.centre for candidate in known], (-1, predictor.dims))
    known_reach = np.array([candidate.reach for candidate in known])
    for chunk in iterate_chunks(seeds, "looking around", "seed"):
        centres, radii, rims, is_soma = measure_blobs(predictor, chunk)
        for centre, radius, rim in zip(centres[is_soma], radii[is_soma].tolist(), rims[is_soma], strict=True):
            close = np.flatnonzero(np.linalg.norm(known_centres - centre, axis=1) <= known_reach + radius)
            if any(candidates[number].holds(centre, radius / 2) for number in close.tolist()):
                continue
            candidates.append(SomaCandidate(centre, radius, rim, support=0.5))
            known_centres = np.vstack([known_centres, centre])
            known_reach = np.append(known_reach, candidates[-1].reach)
    return candidates[len(known) :]
