"""A section of any size, read in tiles at the model's pixel size."""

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
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.geometry.tiles import Box, Tiling, box_between, corners_of
from lightning_tracker.io.images import read_colours

OVERVIEW_FACTOR = 10  # the overview's pixels are this many of the model's wide
READ_TILE_SIDE = 2000  # pixels of the file that are read at once
# The colour of the local white matter is a percentile over a square window. Bundles fill less of the window than lies
# above that percentile, and near a bundle white matter fills more.
WHITE_PERCENTILE = 80
WHITE_WINDOW_SIDE = 5000.0  # µm
# In cortex, the window holds too little white matter to tell, so its level is at least this share of the section's.
MIN_WHITE_SHARE = 0.92
# The slide is darker than tissue by at least this difference of logarithms. Grey and white matter differ by about 0.9.
MIN_SLIDE_CONTRAST = 1.4


class Section:
    """The `colours` of a section, three arrays (y, x) with pixels `pixel_size` µm wide, read at `target_size` µm.

    Attributes:
        shape: at the target size.
        zoom: how many of the file's pixels one of the target size is wide.
    """

    def __init__(self, colours: Sequence[Any], pixel_size: float, target_size: float, name: str = "section") -> None:
        self.colours = colours
        self.pixel_size = pixel_size
        self.target_size = target_size
        self.name = name
        self.zoom = target_size / pixel_size
        self.shape = tuple(max(1, round(size / self.zoom)) for size in colours[0].shape)
        if not 1 / 3 <= self.zoom <= 100 or min(self.shape) < 4 * OVERVIEW_FACTOR:
            raise InputError(
                f"{name}: with pixels of {pixel_size:g} µm it is too coarse or too small for a model that works at"
                f" {target_size:g} µm. Check the pixel size, or train a model on your own sections."
            )

    @classmethod
    def open(cls, source: str | Path | NDArray, pixel_size: float | None, target_size: float | None) -> Self:
        """Open a file or an array (y, x, 3). By default `pixel_size` is the file's, and `target_size` the same."""
        if isinstance(source, np.ndarray):
            if source.ndim != 3 or source.shape[-1] < 3:
                raise InputError(f"A section is an RGB array (y, x, 3), not one of shape {source.shape}.")
            colours = [source[..., channel] for channel in range(3)]
            name = "section"
        else:
            images = read_colours(Path(source))
            name = str(source)
            colours = [image.data for image in images]
            pixel_size = pixel_size or (images[0].spacing[-1] if images[0].unit == "um" else None)
        if not pixel_size or not pixel_size > 0:
            raise InputError(
                f"{name} does not state its pixel size, and the filters are in mm. Give it in µm: --spacing X."
            )
        return cls(colours, pixel_size, target_size or pixel_size, name)

    def pixels(self, box: Box, shrink: int = 1) -> Array:
        """(3, h, w): a `box` of the grid whose pixels are `shrink` of the target's wide, averaged from the file's."""
        zoom = self.zoom * shrink
        origin, end = corners_of(box)
        result = np.empty((3, *(end - origin)), np.float32)
        last_pixel = np.array(self.colours[0].shape) - 1
        tiling = Tiling(result.shape[1:], max(1, int(READ_TILE_SIDE / zoom)))
        for tile in tiling.tiles():
            low, high = tiling.corners(tile)
            file_low = np.minimum(np.rint((origin + low) * zoom), last_pixel).astype(int)
            file_high = np.maximum(np.rint((origin + high) * zoom).astype(int), file_low + 1)
            file_box = box_between(file_low, file_high)
            block = np.stack([np.asarray(colour[file_box], np.float32) for colour in self.colours])
            batch = torch.from_numpy(np.nan_to_num(block))[None]
            result[:, *tiling.box(tile)] = functional.interpolate(batch, (high - low).tolist(), mode="area")[0]
        return result

    def all_pixels(self, shrink: int = 1) -> Array:
        """(3, h, w): `pixels` of the whole section."""
        return self.pixels(tuple(slice(0, size // shrink) for size in self.shape), shrink)

    @cached_property
    def overview(self) -> Array:
        """(3, h, w): the section at a tenth of the target's resolution."""
        return self.all_pixels(OVERVIEW_FACTOR)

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
        if not bright.any() or grey[bright].mean() - grey[~bright].mean() < MIN_SLIDE_CONTRAST:
            return np.ones_like(bright)
        without_specks = ndimage.binary_opening(bright)
        return without_specks | (bright & ndimage.binary_dilation(without_specks))

    @property
    def _tissue_colours(self) -> Array:
        """(3, n): the overview's colours on the tissue; everywhere, if there is none."""
        return self.overview[:, self.tissue if self.tissue.any() else ~self.tissue]

    @cached_property
    def median_colour(self) -> Array:
        """(3, 1, 1): the median of each colour over the tissue."""
        return np.median(self._tissue_colours, axis=1)[:, None, None].clip(min=1e-9)

    @property
    def _white_spacing(self) -> int:
        """The spacing of the grid of `white`, in the target's pixels: about a twentieth of the window's side."""
        return OVERVIEW_FACTOR * max(1, round(WHITE_WINDOW_SIDE / 20 / (OVERVIEW_FACTOR * self.target_size)))

    @cached_property
    def white(self) -> Array:
        """(3, h, w), on a coarse grid: the colour of the white matter around each place."""
        overview = torch.from_numpy(self.overview)
        grid = functional.avg_pool2d(overview, self._white_spacing // OVERVIEW_FACTOR, ceil_mode=True).numpy()
        side = round(WHITE_WINDOW_SIDE / (self._white_spacing * self.target_size)) // 2 * 2 + 1
        overall = np.percentile(self._tissue_colours, WHITE_PERCENTILE, axis=1).astype(np.float32)[:, None, None]
        local = ndimage.percentile_filter(grid, WHITE_PERCENTILE, side, axes=(1, 2))
        level = np.maximum(local, MIN_WHITE_SHARE * overall + 1e-9)
        # A colour that the camera did not record is noise, and is not raised to the level of the others.
        return ndimage.gaussian_filter(np.maximum(level, 0.1 * level.max(0)), side / 8, axes=(1, 2))

    def read(self, box: Box, local: bool = False) -> Array:
        """(3, h, w) for the network: the logarithm over a colour, so that stain, exposure and white balance drop out.

        That colour is the `local` white matter's, or else the median one of the whole section.
        """
        pixels = self.pixels(box).clip(min=0)
        if not local:
            return 2 * np.log(pixels / self.median_colour + 0.3) - 0.7
        return 3 * np.log((pixels / self._interpolate_white(box) + 0.2) / 1.2)

    def _interpolate_white(self, box: Box) -> Array:
        """(3, h, w): `white` at each pixel of `box`, interpolated linearly along one axis after the other."""
        white = self.white
        for axis, span in enumerate(box, 1):
            position = (np.arange(span.start, span.stop) + 0.5) / self._white_spacing - 0.5
            position = position.clip(0, white.shape[axis] - 1)
            before = white.take(np.floor(position).astype(int), axis)
            after = white.take(np.ceil(position).astype(int), axis)
            fraction = np.expand_dims(position % 1, 2 - axis).astype(np.float32)
            white = before + (after - before) * fraction
        return white

    def in_memory(self) -> Self:
        """The same section with its pixels at the target size, so that patches of it are quick to read."""
        return type(self)(list(self.all_pixels()), self.target_size, self.target_size, self.name)
