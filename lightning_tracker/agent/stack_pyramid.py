"""A pyramid over one stack in memory. It makes no copy of the stack, which may be in half precision or in bytes."""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
import torch
from torch import Tensor

from lightning_tracker.agent.pyramid import LEVELS, Pyramid, count_halvings, shrink_by_slabs
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.tiles import Box


def trilinear(
    stack: Tensor, shrink: Tensor, spacing: Tensor, centre: Tensor, axes: Tensor, grid: Tensor
) -> tuple[Tensor, Tensor]:
    """`Pyramid.sample` in one contiguous `stack`, whose voxels are `shrink` (3,) times the `spacing` (3,).

    Unlike `grid_sample` it takes any type, and on a processor it is quicker.
    """
    count = len(centre)
    pitch = shrink * spacing
    middle = (centre / pitch + 0.5 / shrink - 0.5).T
    linear = (axes / pitch).permute(2, 0, 1)
    points = torch.addmm(middle.reshape(-1, 1), linear.reshape(-1, 3), grid.T).view(3, -1)
    last = centre.new_tensor(stack.shape)[:, None] - 1
    clamped = torch.minimum(points.clamp(min=0), last)
    inside = points.sub_(clamped).abs_().amax(0).le_(0.5)
    first = torch.minimum(clamped.floor(), (last - 1).clamp(min=0))
    shares = clamped.sub_(first)
    z, y, x = first.int()
    steps = [stride if size > 1 else 0 for stride, size in zip(stack.stride(), stack.shape, strict=True)]
    index = x.add_(y, alpha=steps[1]).add_(z, alpha=steps[0])
    flat = stack.view(-1)
    corners = product(*((0, step) for step in steps))
    values = [flat[sum(corner) :].index_select(0, index).float() for corner in corners]
    for share in reversed(shares.unbind()):
        values = [low.lerp_(high, share) for low, high in zip(values[::2], values[1::2], strict=True)]
    return values[0].view(count, len(grid)), inside.view(count, len(grid))


class StackPyramid(Pyramid):
    """Gives the same samples as a `Pyramid` of the one `stack`, with this `spacing`, would.

    If it `is_scaled`, it is part of an image whose range is about 1, and keeps its values.
    """

    def __init__(self, stack: Array, spacing: Sequence[float], device: torch.device, is_scaled: bool = False) -> None:
        self.dims = 3
        self.spacing = torch.tensor([spacing], dtype=torch.float32, device=device)
        self.extent = (torch.tensor([stack.shape], device=device) - 1) * self.spacing
        times = np.array([count_halvings(spacing, level) for level in range(LEVELS)])
        levels = [torch.from_numpy(np.require(stack, None, ["C", "W"]))]
        for before, after in pairwise([np.zeros_like(times[0]), *times]):
            finer = levels[-1]
            more = after - before
            dtype = torch.float16 if finer is levels[0] and finer.itemsize < 4 else torch.float32
            levels.append(shrink_by_slabs(finer, more, dtype) if more.any() else finer)
        self._background, self._span = 0.0, 1.0
        if not is_scaled:
            low, high = levels[2].aminmax()
            self._background = float(levels[-1].float().mean())
            self._span = float(high) - float(low) or 1.0
        self._levels = [level.to(device) for level in levels[1:]]
        self._shrinks = torch.tensor(2**times, dtype=torch.float32, device=device)

    def plane(self, level: int, region: Box) -> tuple[Tensor, Tensor, Tensor]:
        """`region` at one resolution, its first pixel's index there, and how it is shrunk."""
        shrink = self._shrinks[level]
        box = [
            slice(part.start // n, -(-part.stop // n)) for part, n in zip(region, shrink.int().tolist(), strict=True)
        ]
        values = self._levels[level][tuple(box)].to(torch.float32, copy=True)
        first = shrink.new_tensor([part.start for part in box])
        return values.sub_(self._background).div_(self._span), first, shrink

    def sample(self, image: Tensor, level: Tensor, centre: Tensor, axes: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
        """As `Pyramid.sample`."""
        values, inside = centre.new_empty(2, len(centre), len(grid))
        for number in level.unique().tolist():
            rows = torch.nonzero(level == number)[:, 0]
            found = trilinear(
                self._levels[number], self._shrinks[number], self.spacing[0], centre[rows], axes[rows], grid
            )
            values.index_copy_(0, rows, found[0])
            inside.index_copy_(0, rows, found[1])
        return values.sub_(self._background).div_(self._span), inside
