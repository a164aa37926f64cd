"""Images at halving resolutions, packed so that one call samples any of them at any scale."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.tiles import Box
from lightning_tracker.networks.filters import SLAB

LEVELS = 7  # enough for the widest view at the greatest scale


def halve(image: Tensor, axis: int) -> Tensor:
    """Blur by (1, 3, 3, 1) / 8 along `axis` and keep every second pixel: pixel i then lies at 2i + ½."""
    image = image.movedim(axis, 0)
    even, odd = image[0::2], image[1::2]
    if len(odd) < len(even):
        odd = torch.cat([odd, even[-1:]])
    if even.stride(0) == 2:  # every second number of a row is slow to add, and is needed twice
        even, odd = even.clone(), odd.clone()
    result = (even + odd).mul_(3)
    result[1:].add_(odd[:-1])
    result[:-1].add_(even[1:])
    result[0].add_(even[0])
    result[-1].add_(odd[-1])
    return result.div_(8).movedim(0, axis)


def count_halvings(spacing: Sequence[float], level: int) -> list[int]:
    """How often each axis is halved at `level`. A coarse axis (z) waits until the others have caught up with it."""
    return [max(0, round(level - math.log2(size))) for size in spacing]


def downsample(image: Tensor, times: Iterable[int]) -> Tensor:
    """`image` halved `times` along each axis."""
    for axis, count in enumerate(times):
        for _ in range(count):
            image = halve(image, axis)
    return image


def shrink_by_slabs(stack: Tensor, times: Indices, dtype: torch.dtype) -> Tensor:
    """A `stack` of any type, halved `times` along each axis, as `dtype`."""
    depth = max(1, SLAB // stack[0].numel())
    sides = -(-np.array(stack.shape[1:]) // 2 ** times[1:])
    result = torch.empty(len(stack), *sides.tolist(), dtype=dtype)
    for slab, target in zip(stack.split(depth), result.split(depth), strict=True):
        target.copy_(downsample(slab.float(), (0, *times[1:])))
    if not times[0]:
        return result
    bands = result.split(max(1, SLAB // result[:, 0].numel()), 1)
    return torch.cat([downsample(band.float(), times[:1]).to(dtype) for band in bands], 1)


def interpolate(
    atlas: Tensor,
    corner: Tensor,
    last: Tensor,
    shrink: Tensor,
    spacing: Tensor,
    centre: Tensor,
    axes: Tensor,
    grid: Tensor,
) -> tuple[Tensor, Tensor]:
    """`Pyramid.sample`, given each agent's plane in `atlas`: its `corner`, `last` index, `shrink` and `spacing`."""
    count, dims = centre.shape
    pitch = shrink * spacing
    middle = centre / pitch + 0.5 / shrink - 0.5
    # grid_sample wants x first, and one large product is much faster than n small ones.
    linear = (axes / pitch[:, None]).transpose(1, 2).flip(1).reshape(-1, dims)
    points = torch.addmm(middle.flip(1).reshape(-1, 1), linear, grid.T).view(count, dims, len(grid))
    clamped = torch.minimum(points.clamp(min=0), last.flip(1)[..., None])
    inside = points.sub_(clamped).abs_().amax(1).le_(0.5)
    to_grid = centre.new_tensor([[2 / max(size - 1, 1)] for size in atlas.shape[:1:-1]])
    clamped = clamped.add_(corner.flip(1)[..., None]).mul_(to_grid).sub_(1)
    lookup = clamped.transpose(1, 2).contiguous().view((1,) * (dims - 1) + (count, len(grid), dims))
    return grid_sample(atlas, lookup, align_corners=True).view(count, len(grid)), inside


class Pyramid:
    """Bright-on-dark images, each at `LEVELS` resolutions, packed into one tensor.

    Positions are `(z,) y, x` in pixel widths: an index times its axis's spacing.

    Args:
        images: arrays of one number of dimensions and any shapes.
        spacings: for each image, the size of a pixel along each axis, in units of its width.
        device: where to keep them.
    """

    def __init__(
        self, images: Sequence[Array], spacings: Sequence[Sequence[float]], device: torch.device | str = "cpu"
    ) -> None:
        self.dims = images[0].ndim
        times = np.array([[count_halvings(spacing, level) for level in range(LEVELS)] for spacing in spacings])
        sizes = -(-np.array([image.shape for image in images])[:, None] // 2**times)
        # Each image is followed along the first axis by all its coarser levels, which stand side by side.
        corners = np.zeros_like(sizes)
        heights = sizes[:, :2, 0]
        corners[..., 0] = (heights.cumsum().reshape(-1, 2) - heights)[:, np.arange(LEVELS).clip(max=1)]
        corners[:, 2:, -1] = sizes[:, 1:-1, -1].cumsum(1)
        atlas = torch.from_numpy(np.zeros((corners + sizes).max(axis=(0, 1)), np.float32))
        for image, steps, starts in zip(images, np.diff(times, axis=1, prepend=0), corners, strict=True):
            planes = [torch.from_numpy(np.require(image, np.float32, ["C", "W"]))]
            for step in steps:
                planes.append(downsample(planes[-1], step))
            low, high = planes[2].aminmax()
            for plane, start in zip(planes[1:], starts, strict=True):
                target = atlas[tuple(map(slice, start, start + plane.shape))]
                torch.sub(plane, planes[-1].mean(), out=target).div_(float(high - low) or 1.0)

        def table(values: object) -> Tensor:
            return torch.tensor(np.array(values), dtype=torch.float32, device=device)

        self._atlas = atlas.to(device)[None, None]
        self.spacing = table(spacings)
        self._planes = table(np.stack([corners, sizes - 1, 2**times], axis=2))
        self.extent = table([image.shape for image in images]).sub(1) * self.spacing

    @property
    def device(self) -> torch.device:
        """Where the images are."""
        return self.spacing.device

    def regions(self) -> list[Box]:
        """Boxes that tile the first image, each small enough for `plane`."""
        return [tuple(slice(0, round(last) + 1) for last in (self.extent[0] / self.spacing[0]).tolist())]

    def plane(self, level: int, region: Box) -> tuple[Tensor, Tensor, Tensor]:
        """At least `region` of the first image at one resolution, its first pixel's index, and how it is shrunk."""
        corner, last, shrink = self._planes[0, level]
        box = tuple(map(slice, corner.long().tolist(), (corner + last + 1).long().tolist()))
        return self._atlas[0, 0][box], torch.zeros_like(shrink), shrink

    def forget(self) -> None:
        """Free whatever can be read again."""

    def contains(self, image: Tensor, position: Tensor) -> Tensor:
        """Whether each `position` (n, dims) lies on a pixel of its `image` (n,)."""
        margin = self.spacing[image] / 2
        return ((position >= -margin) & (position <= self.extent[image] + margin)).all(-1)

    def sample(self, image: Tensor, level: Tensor, centre: Tensor, axes: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
        """Interpolate linearly at `centre + grid @ axes`.

        Args:
            image: (n,), which image.
            level: (n,), which resolution: level k has pixels 2^k wide.
            centre: (n, dims).
            axes: (n, dims, dims), one row for each axis of the grid.
            grid: (k, dims).

        Returns:
            The values (n, k), with each image scaled to a range of about 1, and a weight (n, k) that is 1
            on the image and 0 off it.
        """
        corner, last, shrink = self._planes[image, level].unbind(1)
        return interpolate(self._atlas, corner, last, shrink, self.spacing[image], centre, axes, grid)
