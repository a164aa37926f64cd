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
from lightning_tracker.geometry.tiles import box_between


def align(anatomies: Sequence[NDArray]) -> Indices:
    """Where (n, 2) to put each section's corner so that its outline, ventricles and white matter lie on the last one's.

    Sections that show none of those are centred on each other.
    """
    corners = [np.zeros(2, int)]
    for before, after in pairwise(anatomy - anatomy.mean(dtype=float) for anatomy in anatomies):
        correlation = fftconvolve(before, after[::-1, ::-1])
        best = np.argwhere(correlation > correlation.max() - 1e-6).mean(0).round().astype(int)
        corners.append(corners[-1] + best - np.array(after.shape) + 1)
    return np.array(corners) - np.min(corners, axis=0)


@torch.no_grad()
def distances_to_neighbours(
    detector: Detector, probabilities: Sequence[Array], anatomies: Sequence[NDArray]
) -> list[Array]:
    """For each section, how far each pixel of its overview is from the bundles of the two nearest others, in pixels.

    The sections' `probabilities` and `anatomies`, their brightness, are on their overviews too.
    """
    corners = align(anatomies)
    ends = corners + [plane.shape for plane in probabilities]
    boxes = list(map(box_between, corners, ends))
    volume = np.zeros((len(boxes), *ends.max(0)), np.float32)
    for z, box in enumerate(boxes):
        volume[z][box] = probabilities[z]
    device = next(detector.parameters()).device
    lasting = detector.prior(torch.from_numpy(volume).to(device)).cpu().numpy() > 0

    distances = []
    for z, box in enumerate(boxes):
        nearest = sorted(set(range(len(boxes))) - {z}, key=lambda other: abs(other - z))[:2]
        bundles = lasting[nearest].any(0)
        if bundles.any():
            distances.append(ndimage.distance_transform_edt(~bundles)[box])
        else:
            distances.append(np.full(probabilities[z].shape, np.inf))
    return distances
