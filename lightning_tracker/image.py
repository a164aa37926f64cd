"""One channel of a micrograph."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lightning_tracker.errors import InputError


@dataclass
class Image:
    """Grey values with their calibration.

    Attributes:
        data: `(z,) y, x`, of any real type.
        spacing: the size of a pixel along each axis, in `unit`; by default 1.
        unit: `"um"`, or `"px"` where the image is not calibrated.
        name: what messages call it.
    """

    data: Any
    spacing: tuple[float, ...] = ()
    unit: str = "px"
    name: str = "image"

    def __post_init__(self) -> None:
        if self.data.ndim not in (2, 3) or min(self.data.shape) < 1 or min(self.data.shape[-2:]) < 4:
            raise InputError(
                f"{self.name}: an image has the axes (z,) y, x and at least 4 × 4 pixels, not the shape {self.data.shape}."
            )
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
        return replace(self, data=(np.fmin if dark else np.fmax).reduce(self.data, axis=0), spacing=self.spacing[1:])
