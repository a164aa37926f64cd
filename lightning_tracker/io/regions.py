"""The part of an image that is to be traced, from a mask or from ImageJ's ROIs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lightning_tracker.errors import InputError, format_shape
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image


@dataclass(frozen=True)
class Region:
    """A `mask` whose first pixel is the image's pixel `corner`. A flat one goes through all slices of a stack."""

    mask: Mask
    corner: Indices

    def holds(self, points: Array) -> Mask:
        """Which of `points` (n, dims), in pixels and slices, lie inside."""
        pixels = np.floor(points[:, -self.mask.ndim :] + 0.5).astype(int) - self.corner
        clipped = pixels.clip(0, np.array(self.mask.shape) - 1)
        return np.asarray((clipped == pixels).all(1) & self.mask[tuple(clipped.T)])

    def flat(self) -> "Region":
        """The region projected along z."""
        return Region(np.logical_or.reduce(self.mask), self.corner[1:]) if self.mask.ndim == 3 else self

    def size(self, shape: tuple[int, ...]) -> int:
        """How many pixels or voxels of an image of this `shape` lie inside."""
        slices = shape[0] if len(shape) > self.mask.ndim else 1
        return int(self.mask.sum()) * slices


def read_region(region: str | Path | Region | ArrayLike, image: Image, dims: int) -> Region:
    """The areas in a `.roi` or `.zip` file, or what is not 0 in a mask, for the last `dims` axes of `image`."""
    if isinstance(region, Region):
        return region
    name = region if isinstance(region, str | Path) else "The region"
    shape = image.data.shape
    if isinstance(region, str | Path) and Path(region).suffix.lower() in (".roi", ".zip"):
        from lightning_tracker.io.rois import read_roi_areas

        mask, corner = read_roi_areas(Path(region), shape[-2:])
    else:
        mask = _read_mask(region)
        if mask.shape not in (shape, shape[-2:]):
            raise InputError(
                f"{name} measures {format_shape(mask.shape)}, but {image.name} measures {format_shape(shape)}."
                " They must match."
            )
        if mask.ndim > dims:
            mask = np.logical_or.reduce(mask)
        corner = np.zeros(mask.ndim, int)
    if not mask.any():
        raise InputError(f"{name} covers no pixel of {image.name}. A mask is 0 outside the region.")
    box = _find_bounding_box(mask)
    return Region(mask[box], corner + [part.start for part in box])


def _find_bounding_box(mask: Mask) -> tuple[slice, ...]:
    box = []
    for axis in range(mask.ndim):
        other_axes = tuple(other for other in range(mask.ndim) if other != axis)
        occupied = np.flatnonzero(mask.any(other_axes))
        box.append(slice(occupied[0], occupied[-1] + 1))
    return tuple(box)


def _read_mask(region: str | Path | ArrayLike) -> Mask:
    if not isinstance(region, str | Path):
        return np.asarray(region) != 0
    # ImageJ shows a mask's 255 as black, through an inverting table; the stored numbers are what it means.
    values = np.asarray(read_image(region, raw=True).data)
    mask = values > values.max() / 2 if Path(region).suffix.lower() in (".jpg", ".jpeg") else values != 0
    if mask.all() and np.ptp(values):
        raise InputError(f"{region} is not a mask: no pixel of it is 0, as those outside the region must be.")
    return mask
