"""An array that stays on disk."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lightning_tracker.geometry.tiles import Box as Box

# Images of up to this many pixels are held in memory whole; of larger ones, only the blocks in use.
IN_MEMORY = 40_000_000


class LazyArray:
    """Slicing it calls `read` with one slice for each axis, each with a start and a stop inside the array."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, read: Callable[[Box], NDArray]) -> None:
        self.shape, self.dtype, self._read = tuple(shape), np.dtype(dtype), read
        self.ndim, self.size = len(shape), math.prod(shape)

    def __getitem__(self, box: Box | slice) -> NDArray:
        given = box if isinstance(box, tuple) else (box,)
        whole = (*given, *[slice(None)] * (self.ndim - len(given)))
        return self._read(tuple(slice(*part.indices(size)[:2]) for part, size in zip(whole, self.shape, strict=True)))

    def __array__(self, dtype: DTypeLike | None = None, copy: Any = None) -> NDArray:
        return np.asarray(self[:], dtype)


def is_large(data: Any) -> bool:
    """Whether `data` is too large to work on whole."""
    return math.prod(data.shape) > IN_MEMORY


def box_around(point: Any, shape: tuple[int, ...], radius: int) -> Box:
    """The part of an array of `shape` within `radius` pixels of `point`."""
    return tuple(
        slice(max(0, int(at) - radius), min(size, int(at) + radius)) for at, size in zip(point, shape, strict=True)
    )
