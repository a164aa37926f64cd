"""An image file as it is, before a channel and a time point are chosen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lightning_tracker.errors import InputError

Key = tuple[int | slice, ...]  # an index into an array, with an entry for each axis
LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)
# Screens and printers set resolution tags too. So a plain tag counts as a calibration only below this pixel size.
MAX_PLAIN_PIXEL_SIZE = 20.0  # µm, which is 1,270 dpi
MICRONS_PER_INCH = 25400.0
UNNAMED_SPATIAL = "?"  # stands for an axis of space until a reader has worked out which it is


@dataclass
class Source:
    """Pixels and what the file says about them.

    Attributes:
        array: anything with a shape and a type that can be indexed by a `Key`.
        axes: a letter for each axis: X, Y, Z, C (channel), S (colour sample), T (time), P (stage position, tile or
            view), or Q where the file is silent. Several axes of C, T or P count as one, the last the fastest.
        sizes: the known pixel sizes along X, Y and Z, in µm, and the time between frames, T, in seconds.
        unitless: whether the sizes along X, Y and Z are in an unknown unit instead.
        origin: the pixel along X, Y and Z at which the file's own coordinates are 0. None if those are mirrored or
            turned against the pixels, or if programs disagree on them.
        to_grey: turns stored values into grey values, such as through a palette.
        channels: their names, if it has any.
        may_have_alpha: False if it has extra samples, and says of none that it is opacity.
        series: a name for each separate image in the file.
        series_index: which of the series this is.
        position: where this series lies along P.
        file_count: over how many files it is spread.
        axes_ambiguity: why the axes cannot be trusted, if so.
        notes: what else the user should be told.
    """

    array: Any
    axes: str
    sizes: dict[str, float] = field(default_factory=dict)
    unitless: bool = False
    origin: dict[str, float] | None = field(default_factory=dict)
    to_grey: Callable[[NDArray], NDArray] | None = None
    channels: Sequence[str] = ()
    may_have_alpha: bool = True
    series: Sequence[str] = ("",)
    series_index: int = 0
    position: int = 0
    file_count: int = 1
    axes_ambiguity: str = ""
    notes: list[str] = field(default_factory=list)


class AssembledArray:
    """An array that is read part by part, by `read(part, key)`.

    Its first axes are those of `parts`, and the others are those of one part, which has this `shape`.
    """

    def __init__(
        self, parts: NDArray, shape: Sequence[int], dtype: DTypeLike, read: Callable[[Any, Key], NDArray]
    ) -> None:
        self.parts = parts
        self.shape = (*parts.shape, *shape)
        self.dtype = np.dtype(dtype)
        self._read = read

    def __getitem__(self, key: Key) -> NDArray:
        parts = np.asarray(self.parts[key[: self.parts.ndim]])
        key_within_part = key[self.parts.ndim :]
        blocks = [np.asarray(self._read(part, key_within_part)) for part in parts.ravel().tolist()]
        return np.stack(blocks).reshape(parts.shape + blocks[0].shape) if parts.ndim else blocks[0]


def unfold_axis(array: Any, axis: int, planes: NDArray) -> AssembledArray:
    """`array` with `axis` replaced by the axes of `planes`, which come first. `planes` holds indices along `axis`."""
    shape = (*array.shape[:axis], *array.shape[axis + 1 :])
    return AssembledArray(planes, shape, array.dtype, lambda plane, key: array[*key[:axis], plane, *key[axis:]])


def guess_axes(shape: tuple[int, ...]) -> str:
    """The axes of an array that has no metadata: a last one of 3 or 4 is colour, and of 1 or 2 channels."""
    if len(shape) <= 2:
        return "YX"[2 - len(shape) :]
    last = {1: "C", 2: "C", 3: "S", 4: "S"}.get(shape[-1], "")
    return f"YX{last}".rjust(len(shape), "Q")


def import_extra(module: str, who_needs: str) -> Any:
    """Import a `module` of the extra `formats`. If it is missing, the message begins with `who_needs`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f'{who_needs} an extra. In the checkout, run pip install ".[formats]".') from error


def widen_float32(number: Any) -> float:
    """A 32-bit number as the decimal that was typed: 0.3, not 0.30000001."""
    return float(str(number))


def clamp_series(series: int | None, count: int) -> int:
    """The index of the one of `count` series to open. One that does not exist is refused later, with all names."""
    return min(max(series or 0, 0), count - 1)


class Series(NamedTuple):
    """One stage position of one of a file's images."""

    image: int
    position: int
    name: str


def list_series(names: Sequence[str], position_counts: Sequence[int]) -> list[Series]:
    """The series of a file whose images have these `names` and `position_counts`.

    The first position of every image comes before all others, so that an image's series has the image's number.
    """
    series = []
    for image, count in enumerate(position_counts):
        for position in range(count):
            name = names[image]
            if count > 1:
                name = f"{name}, position {position}" if name else f"position {position}"
            series.append(Series(image, position, name or ""))
    return sorted(series, key=lambda one: one.position > 0)
