"""The continuity prior: a real bundle goes on in the neighbouring sections."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from scipy.signal import fftconvolve

from lightning_tracker.bundles.networks import Detector
from lightning_tracker.geometry import Array, Indices


def align(anatomies: Sequence[NDArray]) -> Indices:
    """Where (n, 2) to put each section's corner so that its outline, ventricles and white matter lie on the last one's.

    Sections that show none of those are centred on each other.
    """
    corners = [np.zeros(2, int)]
    for before, after in pairwise(anatomy - anatomy.mean(dtype=float) for anatomy in anatomies):
        match = fftconvolve(before, after[::-1, ::-1])
        best = np.argwhere(match > match.max() - 1e-6).mean(0).round().astype(int)
        corners.append(corners[-1] + best - np.array(after.shape) + 1)
    return np.array(corners) - np.min(corners, axis=0)


@torch.no_grad()
def distances_to_neighbours(detector: Detector, rough: Sequence[Array], anatomies: Sequence[NDArray]) -> list[Array]:
    """For each section, how far each pixel is from the bundles of the two nearest others, in pixels.

    `rough` are the sections' probabilities and `anatomies` their brightness, both at a tenth of the resolution.
    """
    corners = align(anatomies)
    boxes = [tuple(map(slice, corner, corner + plane.shape)) for corner, plane in zip(corners, rough, strict=True)]
    volume = np.zeros((len(rough), *np.max([[part.stop for part in box] for box in boxes], axis=0)), np.float32)
    for target, box, plane in zip(volume, boxes, rough, strict=True):
        target[box] = plane
    prior = detector.prior(torch.from_numpy(volume).to(next(detector.parameters()).device)).cpu().numpy() > 0
    distances = []
    for z, box in enumerate(boxes):
        nearest = sorted(set(range(len(boxes))) - {z}, key=lambda other: abs(other - z))[:2]
        bundles = prior[nearest].mean(0) >= 0.5
        distances.append(
            ndimage.distance_transform_edt(~bundles)[box] if bundles.any() else np.full(rough[z].shape, np.inf)
        )
    return distances
