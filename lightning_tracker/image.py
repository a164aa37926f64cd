"""One channel of a micrograph."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError
from lightning_tracker.formats.lazy import Box, LazyArray, box_around, is_large
from lightning_tracker.formats.provenance import Provenance


@dataclass
class Image:
    """Grey values with their calibration.

    Attributes:
        data: `(z,) y, x`, of any real type; an array, or anything that can be sliced like one.
        spacing: the size of a pixel along each axis, in `unit`; by default 1.
        unit: `"um"`, or `"px"` where the image is not calibrated.
        name: what messages call it.
        provenance: the file, channel, frame and series that it was read from.
    """

    data: Any
    spacing: tuple[float, ...] = ()
    unit: str = "px"
    name: str = "image"
    provenance: Provenance = field(default_factory=Provenance)

    def __post_init__(self) -> None:
        if self.data.ndim not in (2, 3) or min(self.data.shape) < 1 or min(self.data.shape[-2:]) < 4:
            raise InputError(f"{self.name}: an image is (z,) y, x and at least 4 × 4, not of shape {self.data.shape}.")
        if self.data.dtype.kind not in "buif":
            raise InputError(f"{self.name}: pixels of type {self.data.dtype} are not grey values.")
        self.spacing = tuple(map(float, self.spacing)) or (1.0,) * self.dims
        if len(self.spacing) != self.dims or not all(0 < size < np.inf for size in self.spacing):
            raise InputError(f"{self.name}: the spacing needs {self.dims} positive numbers, not {self.spacing}.")

    @property
    def dims(self) -> int:
        """2 or 3."""
        return self.data.ndim

    @property
    def aspect(self) -> tuple[float, ...]:
        """The size of a pixel along each axis, in units of its width."""
        return tuple(size / self.spacing[-1] for size in self.spacing)

    def projected(self, dark: bool = False) -> Self:
        """The maximum along z, or the minimum for `dark` fibres; a flat image as it is."""
        if self.dims == 2:
            return self
        pick = np.fmin if dark else np.fmax

        def read(box: Box) -> NDArray:
            depth = max(1, 8_000_000 // math.prod(part.stop - part.start for part in box))
            slabs = (self.data[slice(z, z + depth), *box] for z in range(0, self.data.shape[0], depth))
            return reduce(pick, (pick.reduce(slab, axis=0) for slab in slabs))

        flat = LazyArray(self.data.shape[1:], self.data.dtype, read)
        return replace(self, data=flat if is_large(flat) else flat[:], spacing=self.spacing[1:])

    def sketch(self) -> NDArray:
        """(64,), the means of 8 × 8 blocks as seen along z, in their own deviations: enough to know the image by."""
        data = np.asarray(self.around().data)
        rows = np.array_split(np.nan_to_num(data, nan=0, posinf=0, neginf=0), 8, axis=-2)
        blocks = (block for row in rows for block in np.array_split(row, 8, axis=-1))
        means = np.array([block.mean(dtype=float) if block.size else 0 for block in blocks])
        return np.asarray((means - means.mean()) / (means.std() or 1))

    def around(self, point: Sequence[float] | NDArray | None = None) -> Self:
        """The image or, if it is large, a piece around `point` (by default its middle) to judge it by."""
        if not is_large(self.data):
            return self
        middle = np.array(self.data.shape) / 2
        at = middle if point is None else np.where(np.isnan(point), middle, point)
        return replace(self, data=self.data[box_around(at, self.data.shape, 512 if self.dims == 2 else 96)])
