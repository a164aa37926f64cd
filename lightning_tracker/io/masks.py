"""Masks as centrelines."""

from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt
from skimage.morphology import skeletonize

from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.io.images import read_image


def read_mask(path: Path) -> Mask:
    """The fibres in a mask: what differs from its commonest extreme, be that black or white."""
    data = np.asarray(read_image(path).data)
    low, high = float(data.min()), float(data.max())
    slack = (high - low) / 2 if path.suffix.lower() in (".jpg", ".jpeg") else 0
    mask = min(data > low + slack, data < high - slack, key=np.count_nonzero)
    if mask.mean() > 0.5:
        raise InputError(f"{path} is not a mask: its background must have one value, and fill most of it.")
    return mask


def skeleton_graph(mask: Mask) -> tuple[Array, Array, Indices]:
    """The points (n, dims) and radii (n,) of a mask's skeleton, and the pairs (m, 2) of them that are neighbours."""
    pixels = np.argwhere(skeletonize(mask))
    shape = np.array(mask.shape) + 2
    codes = np.asarray(np.ravel_multi_index(tuple((pixels + 1).T), shape))

    def find(step: Indices) -> Indices:
        wanted = np.ravel_multi_index(tuple((pixels + 1 + step).T), shape)
        index = np.searchsorted(codes, wanted).clip(max=len(codes) - 1)
        return np.where(codes[index] == wanted, index, -1)

    steps = np.argwhere(np.ones((3,) * mask.ndim)) - 1
    pairs = [np.empty((0, 2), int)]
    for step in steps[len(steps) // 2 + 1 :] if len(pixels) else ():
        other = find(step)
        # A diagonal beside two shorter links would count the corner twice.
        for part in steps[((steps == 0) | (steps == step)).all(1) & steps.any(1) & (steps != step).any(1)]:
            other[find(part) >= 0] = -1
        pairs.append(np.column_stack([np.arange(len(pixels)), other])[other >= 0])
    # The distance transform reaches to the first background pixel's centre, half a pixel past the edge.
    return pixels.astype(float), np.maximum(distance_transform_edt(mask)[tuple(pixels.T)] - 0.4, 0.6), np.vstack(pairs)
