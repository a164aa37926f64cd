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

PROJECTION_SLAB_PIXELS = 8_000_000  # read at once while a stack is projected
SAMPLE_RADIUS = {2: 512, 3: 96}  # in pixels, by the number of axes: of the crop that stands for a large image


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
        """The maximum projection along z, or the minimum one for `dark` fibres. A flat image is returned as it is."""
        if self.dims == 2:
            return self
        extreme = np.fmin if dark else np.fmax

        def read(box: Box) -> NDArray:
            area = math.prod(part.stop - part.start for part in box)
            depth = max(1, PROJECTION_SLAB_PIXELS // area)
            slabs = (self.data[slice(z, z + depth), *box] for z in range(0, self.data.shape[0], depth))
            return reduce(extreme, (extreme.reduce(slab, axis=0) for slab in slabs))

        projection = LazyArray(self.data.shape[1:], self.data.dtype, read)
        return replace(self, data=projection if is_large(projection) else projection[:], spacing=self.spacing[1:])

    def sketch(self) -> NDArray:
        """A fingerprint (64,) to recognise the image by: the z-scored means of an 8 × 8 grid of blocks in y and x."""
        data = np.nan_to_num(np.asarray(self.around().data), nan=0, posinf=0, neginf=0)
        rows = np.array_split(data, 8, axis=-2)
        blocks = (block for row in rows for block in np.array_split(row, 8, axis=-1))
        means = np.array([block.mean(dtype=float) if block.size else 0 for block in blocks])
        return np.asarray((means - means.mean()) / (means.std() or 1))

    def around(self, point: Sequence[float] | NDArray | None = None) -> Self:
        """A sample to take statistics from: the whole image or, if it is large, a crop around `point`.

        `point` is `(z,) y, x` in pixels. Where it is None or NaN, the middle of the image is taken.
        """
        if not is_large(self.data):
            return self
        middle = np.array(self.data.shape) / 2
        centre = middle if point is None else np.where(np.isnan(point), middle, point)
        return replace(self, data=self.data[box_around(centre, self.data.shape, SAMPLE_RADIUS[self.dims])])
