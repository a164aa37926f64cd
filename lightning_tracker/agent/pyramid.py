"""Images at halving resolutions, packed so that one call samples any of them at any scale."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lightning_tracker.geometry import Array

LEVELS = 7


def halve(image: Tensor, axis: int) -> Tensor:
    """Blur by (1, 3, 3, 1) / 8 along `axis` and keep every second pixel: pixel i then lies at 2i + ½."""
    image = image.movedim(axis, 0)
    even, odd = image[0::2], image[1::2]
    if len(odd) < len(even):
        odd = torch.cat([odd, even[-1:]])
    result = (even + odd).mul_(3)
    result[1:] += odd[:-1]
    result[:-1] += even[1:]
    result[0] += even[0]
    result[-1] += odd[-1]
    return result.div_(8).movedim(0, axis)


class Pyramid:
    """Bright-on-dark images, each at `LEVELS` resolutions, stacked along the first axis of one tensor.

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
        planes: list[Tensor] = []
        shrinks, contrasts = [], []
        for image, spacing in zip(images, spacings, strict=True):
            plane, shrink = torch.from_numpy(np.ascontiguousarray(image, dtype=np.float32)), [1] * self.dims
            for level in range(LEVELS):
                for axis in range(self.dims):
                    # A coarse axis (z) waits until the others have caught up with it.
                    if spacing[axis] * shrink[axis] * math.sqrt(2) < 2**level:
                        plane, shrink[axis] = halve(plane, axis), 2 * shrink[axis]
                planes.append(plane)
                shrinks.append(list(shrink))
            contrasts.append(float(planes[1 - LEVELS].max() - planes[1 - LEVELS].min()) or 1.0)
        sizes = torch.tensor([plane.shape for plane in planes])
        corners = torch.zeros_like(sizes)
        corners[1:, 0] = sizes[:-1, 0].cumsum(0)
        atlas = torch.zeros(int(sizes[:, 0].sum()), *sizes[:, 1:].amax(0).clamp(min=2).tolist())
        for index, (plane, corner) in enumerate(zip(planes, corners.tolist(), strict=True)):
            box = tuple(slice(start, start + size) for start, size in zip(corner, plane.shape, strict=True))
            atlas[box] = (plane - planes[index // LEVELS * LEVELS + LEVELS - 1].mean()) / contrasts[index // LEVELS]

        def table(values: object) -> Tensor:
            return torch.as_tensor(values, dtype=torch.float32, device=device).reshape(len(images), -1, self.dims)

        self.atlas = atlas.to(device)[None, None]
        self.spacing = table(np.array(spacings))[:, 0]
        self._shrink, self._last, self._corner = table(shrinks), table(sizes - 1), table(corners)
        self.extent = self._last[:, 0] * self.spacing
        self._to_grid = (2 / (torch.tensor(atlas.shape, device=device) - 1))[:, None]

    @property
    def device(self) -> torch.device:
        """Where the images are."""
        return self.atlas.device

    def plane(self, image: int, level: int) -> tuple[Tensor, Tensor]:
        """One resolution of one image, and by how much (dims,) it is shrunk along each axis."""
        corner, last = self._corner[image, level].long().tolist(), self._last[image, level].long().tolist()
        box = tuple(slice(start, start + end + 1) for start, end in zip(corner, last, strict=True))
        return self.atlas[0, 0][box], self._shrink[image, level]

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
        count, shrink = len(image), self._shrink[image, level]
        pitch = shrink * self.spacing[image]
        middle = centre / pitch + 0.5 / shrink - 0.5
        # grid_sample wants x first, and one large product is much faster than n small ones.
        linear = (axes / pitch[:, None]).transpose(1, 2).flip(1).reshape(-1, self.dims)
        points = torch.addmm(middle.flip(1).reshape(-1, 1), linear, grid.T).view(count, self.dims, len(grid))
        held = torch.minimum(points.clamp(min=0), self._last[image, level].flip(1)[..., None])
        inside = points.sub_(held).abs_().amax(1).le_(0.5)
        held = held.add_(self._corner[image, level].flip(1)[..., None]).mul_(self._to_grid.flip(0)).sub_(1)
        lookup = held.transpose(1, 2).contiguous().view((1,) * (self.dims - 1) + (count, len(grid), self.dims))
        return grid_sample(self.atlas, lookup, align_corners=True).view(count, len(grid)), inside
