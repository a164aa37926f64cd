"""Reading masks of fibres, and their centrelines."""

import warnings
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt
from skimage.morphology import skeletonize

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.io.images import MERGE_WARNING, read_image


def read_mask(path: Path) -> Mask:
    """The fibres in a mask: what differs from its commonest extreme, be that black or white."""
    with warnings.catch_warnings():
        # Each cell may have a colour of its own, which is no merge of stains.
        warnings.filterwarnings("ignore", f".*{MERGE_WARNING}", TracingWarning)
        data = np.asarray(read_image(path).data)
    low, high = float(data.min()), float(data.max())
    # JPEG's compression blurs the background's one value.
    tolerance = (high - low) / 2 if path.suffix.lower() in (".jpg", ".jpeg") else 0
    mask = min(data > low + tolerance, data < high - tolerance, key=np.count_nonzero)
    if mask.mean() > 0.5:
        raise InputError(f"{path} is not a mask: its background must have one value, and fill most of it.")
    return mask


def skeleton_graph(mask: Mask) -> tuple[Array, Array, Indices]:
    """The points (n, dims) and radii (n,) of a mask's skeleton, and the pairs (m, 2) of them that are neighbours."""
    pixels = np.argwhere(skeletonize(mask))
    # The distance transform reaches to the first background pixel's centre, half a pixel past the edge.
    radius = np.maximum(distance_transform_edt(mask)[tuple(pixels.T)] - 0.4, 0.6)
    return pixels.astype(float), radius, touching_pairs(pixels)
