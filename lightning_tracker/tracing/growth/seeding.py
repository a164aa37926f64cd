"""From a click, which has no heading and is a few pixels off, to a place on a fibre."""

import numpy as np
import torch

from lightning_tracker.agent.pose import frame_along
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.tracing.predictor import Predictor, Starts, directions

RADII = (1.3, 2.6, 5.2)  # the fibre radii that are tried, in pixels
SLACK = 5.0  # how far from a fibre's edge a click may be, in pixels
SIDESTEP = 3.0  # how far beside the click further looks start, in pixels
FINALISTS = 8  # the tries that are pursued after a first look


def headings_around(dims: int) -> Array:
    """Unit vectors (k, dims) such that every line lies within about 30° of one of them."""
    return directions(dims)[:28:3]


def find_fibres(predictor: Predictor, seeds: Array) -> tuple[Starts, Mask]:
    """The best place on a fibre for each of `seeds` (n, dims), and whether it is believable."""
    headings = headings_around(predictor.dims)
    sides = frame_along(torch.tensor(headings))[:, 1:].numpy() * SIDESTEP
    # A thin fibre can lie outside the finest look from the click, so those looks also start beside it.
    tries = [(np.zeros(predictor.dims), heading, radius) for heading in headings for radius in RADII]
    tries += [
        (sign * side, h, RADII[0]) for h, pair in zip(headings, sides, strict=True) for side in pair for sign in (-1, 1)
    ]
    shifts, headings, radii = (np.array(column) for column in zip(*tries, strict=True))
    count, origin = len(tries), np.repeat(seeds, len(tries), axis=0)
    starts = Starts(
        origin + np.tile(shifts, (len(seeds), 1)),
        np.tile(headings, (len(seeds), 1)),
        np.tile(radii, len(seeds)),
        np.zeros(len(origin)),
    )
    for rounds, keep in ((1, FINALISTS), (3, 1)):
        starts = predictor.settle(starts, rounds)
        distance = np.linalg.norm(starts.points - origin, axis=1)
        near = distance <= SLACK + 1.5 * starts.radius
        merit = np.where(near, starts.confidence - 0.03 * distance / np.sqrt(starts.radius), -1).reshape(-1, count)
        best = (np.argsort(-merit, axis=1, kind="stable")[:, :keep] + count * np.arange(len(seeds))[:, None]).ravel()
        starts, origin, near, count = starts[best], origin[best], near[best], keep
    return starts, near & (starts.confidence > 0.3)
