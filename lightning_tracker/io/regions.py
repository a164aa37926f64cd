"""The part of an image that is to be traced, from a mask or from ImageJ's ROIs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lightning_tracker.errors import InputError, extent
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image


@dataclass(frozen=True)
class Region:
    """A `mask` whose first pixel is an image's `corner`. A flat one goes through all slices of a stack."""

    mask: Mask
    corner: Indices

    def holds(self, points: Array) -> Mask:
        """Which of `points` (n, dims), in pixels and slices, lie inside."""
        pixels = np.floor(points[:, -self.mask.ndim :] + 0.5).astype(int) - self.corner
        near = pixels.clip(0, np.array(self.mask.shape) - 1)
        return np.asarray((near == pixels).all(1) & self.mask[tuple(near.T)])

    def flat(self) -> "Region":
        """As it is seen from above."""
        return Region(np.logical_or.reduce(self.mask), self.corner[1:]) if self.mask.ndim == 3 else self

    def size(self, shape: tuple[int, ...]) -> int:
        """How many pixels or voxels of an image of this `shape` lie inside."""
        return int(self.mask.sum()) * (shape[0] if len(shape) > self.mask.ndim else 1)


def read_region(region: str | Path | Region | ArrayLike, image: Image, dims: int) -> Region:
    """The areas in a `.roi` or `.zip` file, or what is not 0 in a mask, for the last `dims` axes of `image`."""
    if isinstance(region, Region):
        return region
    name, shape = region if isinstance(region, str | Path) else "The region", image.data.shape
    if isinstance(region, str | Path) and Path(region).suffix.lower() in (".roi", ".zip"):
        from lightning_tracker.io.rois import read_roi_areas

        mask, corner = read_roi_areas(Path(region), shape[-2:])
    else:
        mask = _mask(region)
        if mask.shape not in (shape, shape[-2:]):
            sizes = [extent(sides) for sides in (mask.shape, shape)]
            raise InputError(f"{name} measures {sizes[0]}, but {image.name} measures {sizes[1]}. They must match.")
        mask = np.logical_or.reduce(mask) if mask.ndim > dims else mask
        corner = np.zeros(mask.ndim, int)
    if not mask.any():
        raise InputError(f"{name} covers no pixel of {image.name}. A mask is 0 outside the region.")
    axes = range(mask.ndim)
    used = [np.flatnonzero(mask.any(tuple(other for other in axes if other != axis))) for axis in axes]
    return Region(mask[tuple(slice(at[0], at[-1] + 1) for at in used)], corner + [at[0] for at in used])


def _mask(region: str | Path | ArrayLike) -> Mask:
    if not isinstance(region, str | Path):
        return np.asarray(region) != 0
    # ImageJ shows a mask's 255 as black, through an inverting table; the stored numbers are what it means.
    values = np.asarray(read_image(region, raw=True).data)
    mask = values > values.max() / 2 if Path(region).suffix.lower() in (".jpg", ".jpeg") else values != 0
    if mask.all() and np.ptp(values):
        raise InputError(f"{region} is not a mask: no pixel of it is 0, as those outside the region must be.")
    return mask
