"""A section of any size, read in pieces at the model's pixel size."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from skimage.filters import threshold_otsu
from torch.nn import functional

from lightning_tracker.errors import InputError
from lightning_tracker.formats.lazy import Box
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.io.images import read_colours

TENTH = 10  # the overview's pixels are this many of the model's wide
BLOCK = 2000  # pixels a side of the file that are read at once
# The local white matter is this percentile over a square this many µm wide. Bundles fill less of it than the rest, and
# near a bundle white matter fills more.
WHITE, AROUND = 80, 5000.0
DIMMEST = 0.92  # of the whole section's: in cortex, the square holds too little white matter to tell
SLIDE = 1.4  # the slide is darker than tissue by at least this logarithm; grey against white matter is about 0.9


class Section:
    """The `colours` of a section, three arrays (y, x) with pixels `pixel_size` µm wide, seen at `target` µm.

    Attributes:
        shape: at the target's pixel size.
        zoom: the file's pixels in one of the target's.
    """

    def __init__(self, colours: Sequence[Any], pixel_size: float, target: float, name: str = "section") -> None:
        self.colours, self.pixel_size, self.target, self.name = colours, pixel_size, target, name
        self.zoom = target / pixel_size
        self.shape = tuple(max(1, round(size / self.zoom)) for size in colours[0].shape)
        if not 1 / 3 <= self.zoom <= 100 or min(self.shape) < 4 * TENTH:
            raise InputError(
                f"{name}: with pixels of {pixel_size:g} µm it is too coarse or too small for a model that works at"
                f" {target:g} µm. Check the pixel size, or train a model on your own sections."
            )

    @classmethod
    def open(cls, source: str | Path | NDArray, pixel_size: float | None, target: float | None) -> Self:
        """A file or an array (y, x, 3). The `pixel_size` is by default the file's, and the `target` that."""
        if isinstance(source, np.ndarray):
            if source.ndim != 3 or source.shape[-1] < 3:
                raise InputError(f"A section is an RGB array (y, x, 3), not one of shape {source.shape}.")
            colours, name = [source[..., channel] for channel in range(3)], "section"
        else:
            images, name = read_colours(Path(source)), str(source)
            colours = [image.data for image in images]
            pixel_size = pixel_size or (images[0].spacing[-1] if images[0].unit == "um" else None)
        if not pixel_size or not pixel_size > 0:
            raise InputError(
                f"{name} does not state its pixel size, and the filters are in mm. Give it in µm: --spacing X."
            )
        return cls(colours, pixel_size, target or pixel_size, name)

    def pixels(self, box: Box, shrink: int = 1) -> Array:
        """(3, h, w): a `box` of the grid whose pixels are `shrink` of the target's wide, averaged from the file's."""
        zoom, result = self.zoom * shrink, np.empty((3, *(part.stop - part.start for part in box)), np.float32)
        side = max(1, int(BLOCK / zoom))
        for top in range(0, result.shape[1], side):
            for left in range(0, result.shape[2], side):
                piece = result[:, top : top + side, left : left + side]
                starts = np.array([box[0].start + top, box[1].start + left])
                low = np.minimum(np.rint(starts * zoom), np.array(self.colours[0].shape) - 1).astype(int)
                high = np.maximum(np.rint((starts + piece.shape[1:]) * zoom).astype(int), low + 1)
                block = np.stack(
                    [np.asarray(colour[tuple(map(slice, low, high))], np.float32) for colour in self.colours]
                )
                piece[:] = functional.interpolate(
                    torch.from_numpy(np.nan_to_num(block))[None], piece.shape[1:], mode="area"
                )[0]
        return result

    @cached_property
    def overview(self) -> Array:
        """(3, h, w) at a tenth of the target's resolution."""
        return self.pixels(tuple(slice(0, size // TENTH) for size in self.shape), TENTH)

    @cached_property
    def anatomy(self) -> Array:
        """On the overview: the logarithm of the brightness, in which slide, grey and white matter are steps."""
        grey = self.overview.mean(0).clip(min=0)
        return np.log(grey + 0.02 * np.quantile(grey, 0.99) + 1e-9)

    @cached_property
    def tissue(self) -> Mask:
        """On the overview: what is not the dark slide or a ventricle. Everything, if the section shows neither."""
        grey = self.anatomy
        bright = grey > threshold_otsu(grey)
        if not bright.any() or grey[bright].mean() - grey[~bright].mean() < SLIDE:
            return np.ones_like(bright)
        return ndimage.binary_opening(bright) | (bright & ndimage.binary_dilation(ndimage.binary_opening(bright)))

    @property
    def _on_tissue(self) -> Array:
        """(3, n): the overview's colours there."""
        return self.overview[:, self.tissue if self.tissue.any() else ~self.tissue]

    @cached_property
    def typical(self) -> Array:
        """(3, 1, 1): the median of each colour over the tissue."""
        return np.median(self._on_tissue, axis=1)[:, None, None].clip(min=1e-9)

    @property
    def _pitch(self) -> int:
        """Of `white`, in the target's pixels: about a twentieth of `AROUND`."""
        return TENTH * max(1, round(AROUND / 20 / (TENTH * self.target)))

    @cached_property
    def white(self) -> Array:
        """(3, h, w), on a coarse grid: the colour of the white matter around each place."""
        cells = functional.avg_pool2d(torch.from_numpy(self.overview), self._pitch // TENTH, ceil_mode=True).numpy()
        side = round(AROUND / (self._pitch * self.target)) // 2 * 2 + 1
        least = DIMMEST * np.percentile(self._on_tissue, WHITE, axis=1).astype(np.float32)[:, None, None] + 1e-9
        level = np.maximum(ndimage.percentile_filter(cells, WHITE, side, axes=(1, 2)), least)
        # A colour that the camera did not record is noise, and is not raised to the level of the others.
        return ndimage.gaussian_filter(np.maximum(level, 0.1 * level.max(0)), side / 8, axes=(1, 2))

    def read(self, box: Box, local: bool = False) -> Array:
        """(3, h, w) for the network: the logarithm over a colour, so that stain, exposure and white balance drop out.

        That colour is the `local` white matter's, or else the typical one of the whole section.
        """
        pixels = self.pixels(box).clip(min=0)
        if not local:
            return 2 * np.log(pixels / self.typical + 0.3) - 0.7
        white = self.white
        for axis, part in enumerate(box, 1):
            place = ((np.arange(part.start, part.stop) + 0.5) / self._pitch - 0.5).clip(0, white.shape[axis] - 1)
            low, high = (white.take(whole(place).astype(int), axis) for whole in (np.floor, np.ceil))
            white = low + (high - low) * np.expand_dims(place % 1, 2 - axis).astype(np.float32)
        return 3 * np.log((pixels / white + 0.2) / 1.2)

    def in_memory(self) -> Self:
        """The same section with its pixels at the target's size, so that patches of it are quick to read."""
        return type(self)(list(self.pixels(tuple(map(slice, (0, 0), self.shape)))), self.target, self.target, self.name)
