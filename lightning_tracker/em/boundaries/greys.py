"""Bringing a section's grey values to the range and the scale that the networks know."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from lightning_tracker.formats.lazy import Box, box_around
from lightning_tracker.geometry import Array
from lightning_tracker.io.cleaning import clean_pixels


def standardise(section: NDArray) -> Array:
    """`section` with mean 0 and deviation 1."""
    values = clean_pixels(section)
    values -= values.mean()
    return values / np.float32(values.std() or 1)


def resize(section: Array, shape: tuple[int, ...]) -> Array:
    """`section` (y, x) on a grid of `shape` over the same field, without aliasing."""
    if section.shape == shape:
        return section
    pixels = torch.from_numpy(np.ascontiguousarray(section, np.float32))[None, None]
    return functional.interpolate(pixels, shape, mode="bicubic", antialias=True)[0, 0].numpy()


def central_box(sections: NDArray, radius: int) -> Box:
    """The slices along y and x that hold all within `radius` pixels of the middle of `sections` (n, y, x)."""
    shape = sections.shape[1:]
    return box_around(np.array(shape) // 2, shape, radius)
