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
    """An array that is read only where it is sliced.

    `read` gets one slice for each axis, each with a start and a stop inside the array.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, read: Callable[[Box], NDArray]) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.ndim = len(shape)
        self.size = math.prod(shape)
        self._read = read

    def __getitem__(self, box: Box | slice) -> NDArray:
        given = box if isinstance(box, tuple) else (box,)
        slices = given + (slice(None),) * (self.ndim - len(given))
        bounds = (part.indices(size) for part, size in zip(slices, self.shape, strict=True))
        return self._read(tuple(slice(start, stop) for start, stop, _ in bounds))

    def __array__(self, dtype: DTypeLike | None = None, copy: Any = None) -> NDArray:
        return np.asarray(self[:], dtype)


def is_large(data: Any) -> bool:
    """Whether `data` is too large to work on whole."""
    return math.prod(data.shape) > IN_MEMORY


def box_around(point: Any, shape: tuple[int, ...], radius: int) -> Box:
    """The part of an array of `shape` within `radius` pixels of `point`."""
    return tuple(
        slice(max(0, int(centre) - radius), min(size, int(centre) + radius))
        for centre, size in zip(point, shape, strict=True)
    )
