"""An image file as it is, before a channel and a time point are chosen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lightning_tracker.errors import InputError

Key = tuple[int | slice, ...]  # with an entry for each axis
LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)
# Screens and printers set a resolution too. No micrograph has pixels this large by chance of the same numbers.
LARGEST_PLAIN_PIXEL = 20.0  # µm, which is 1,270 dpi


@dataclass
class Source:
    """Pixels and what the file says about them.

    Attributes:
        array: anything with a shape and a type that can be indexed by a `Key`.
        axes: a letter for each axis: X, Y, Z, C (channel), S (colour sample), T (time), P (stage position, tile or
            view), or Q where the file is silent. Several axes of C, T or P count as one, the last the fastest.
        sizes: the known pixel sizes along X, Y and Z, in µm, and the time between frames, T, in seconds.
        unitless: whether those of X, Y and Z are in an unknown unit instead.
        origin: the pixel along X, Y and Z at which the file's own coordinates are 0. None if those are mirrored or
            turned against the pixels, or if programs disagree on them.
        values: turns stored values into grey values, such as through a palette.
        channels: their names, if it has any.
        alpha: False if it has extra samples, and says of none that it is opacity.
        series: a name for each separate image in the file.
        chosen: which of those this is.
        position: where that lies along P.
        files: over how many files it is spread.
        doubt: why the axes cannot be trusted, if so.
        notes: what else the user should be told.
    """

    array: Any
    axes: str
    sizes: dict[str, float] = field(default_factory=dict)
    unitless: bool = False
    origin: dict[str, float] | None = field(default_factory=dict)
    values: Callable[[NDArray], NDArray] | None = None
    channels: Sequence[str] = ()
    alpha: bool = True
    series: Sequence[str] = ("",)
    chosen: int = 0
    position: int = 0
    files: int = 1
    doubt: str = ""
    notes: list[str] = field(default_factory=list)


class Assembled:
    """An array that is read part by part. Its first axes are those of `parts`, and each part has this `shape`."""

    def __init__(
        self, parts: NDArray, shape: Sequence[int], dtype: DTypeLike, read: Callable[[Any, Key], NDArray]
    ) -> None:
        self.parts, self.shape, self.dtype, self._read = parts, (*parts.shape, *shape), np.dtype(dtype), read

    def __getitem__(self, key: Key) -> NDArray:
        parts = np.asarray(self.parts[key[: self.parts.ndim]])
        blocks = [np.asarray(self._read(part, key[self.parts.ndim :])) for part in parts.ravel().tolist()]
        return np.stack(blocks).reshape(parts.shape + blocks[0].shape) if parts.ndim else blocks[0]


def unfolded(array: Any, axis: int, planes: NDArray) -> Assembled:
    """`array` with first axes that are those of `planes`, which holds indices along `axis`, in place of that."""
    shape = (*array.shape[:axis], *array.shape[axis + 1 :])
    return Assembled(planes, shape, array.dtype, lambda plane, key: array[*key[:axis], plane, *key[axis:]])


def unnamed_axes(shape: tuple[int, ...]) -> str:
    """The axes of an array that has no metadata: a last one of 3 or 4 is colour, and of 1 or 2 channels."""
    last = "YX" + {1: "C", 2: "C", 3: "S", 4: "S"}.get(shape[-1], "") * (len(shape) > 2) if shape else ""
    return last.rjust(len(shape), "Q")[-len(shape) :]


def from_extra(module: str, who_needs: str) -> Any:
    """A `module` of the extra `formats`. If it is missing, the message begins with `who_needs`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f'{who_needs} an extra. In the checkout, run pip install ".[formats]".') from error


def as_typed(number: Any) -> float:
    """A 32-bit number as it was typed: 0.3, not 0.30000001."""
    return float(str(number))


def nearest(series: int | None, count: int) -> int:
    """The one of `count` series to open. One that does not exist is refused later, once all are known."""
    return min(max(series or 0, 0), count - 1)


def with_positions(names: Sequence[str], counts: Sequence[int]) -> list[tuple[int, int, str]]:
    """The image, the position and the name of each series, if the images of these `names` have `counts` positions.

    The first position of every image comes before all others, so that an image's series has the image's number.
    """
    pairs = [(image, position) for image, count in enumerate(counts) for position in range(count)]
    return [
        (image, position, ", ".join(filter(None, [names[image], f"position {position}" * (counts[image] > 1)])))
        for image, position in sorted(pairs, key=lambda pair: pair[1] > 0)
    ]
