"""A pyramid over an image that is too large to hold: it reads only the blocks that are looked at."""

from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_tracker.agent.pyramid import LEVELS, Pyramid, count_halvings, downsample, interpolate
from lightning_tracker.agent.stack_pyramid import trilinear
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.tiles import Box, Tiling
from lightning_tracker.networks.filters import SLAB

# Set by hand, for speed and memory.
CELL_SIDE = {2: 512, 3: 64}  # by dimensions: agents in one cell of this many pixels a side share a tile
REGION_SIDE = {2: 2048, 3: 256}  # the side of the boxes that `regions` gives, in pixels
MAX_CACHED_PIXELS = 40_000_000  # pixels of all cached tiles together
MAX_READ_PIXELS = 8_000_000  # pixels that are read in one call
MIN_MARGIN = {2: 16, 3: 8}  # how far around its cell a tile reaches at least, in its own pixels
LEVELS_READ_TOGETHER = 3  # how many of the finest levels have their tiles made from one read


class TiledPyramid(Pyramid):
    """Gives the same samples as a `Pyramid` of the whole image would, so tiles leave no seams.

    Args:
        shape: the image's.
        spacing: the size of a pixel along each axis, in units of its width.
        read: gives a box of the image, bright on dark and with a range of about 1.
        device: where to keep the tiles.
    """

    def __init__(
        self, shape: Sequence[int], spacing: Sequence[float], read: Callable[[Box], Array], device: torch.device
    ) -> None:
        self.dims = len(shape)
        self._shape = np.array(shape)
        self._read = read
        self.spacing = torch.tensor([spacing], dtype=torch.float32, device=device)
        self.extent = (torch.tensor([shape], device=device) - 1) * self.spacing
        self._halvings = [np.array(count_halvings(spacing, level)) for level in range(LEVELS)]
        self._tiles: OrderedDict[tuple[int, ...], tuple[Tensor, Tensor]] = OrderedDict()

    def regions(self) -> list[Box]:
        """Boxes that tile the image."""
        tiling = Tiling(tuple(self._shape), REGION_SIDE[self.dims])
        return [tiling.box(tile) for tile in tiling.tiles()]

    def plane(self, level: int, region: Box) -> tuple[Tensor, Tensor, Tensor]:
        """`region` at one resolution, its first pixel's index there, and how it is shrunk."""
        shrink = 2 ** self._halvings[level]
        low, high = np.array([[part.start, part.stop] for part in region]).T
        block, first = self._read_block(level, low // shrink, -(-high // shrink), self._read)
        return block, first, torch.tensor(shrink, dtype=torch.float32, device=self.device)

    def sample(self, image: Tensor, level: Tensor, centre: Tensor, axes: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
        """As `Pyramid.sample`."""
        values, inside = centre.new_zeros(2, len(centre), len(grid))
        side = CELL_SIDE[self.dims]
        # The default views of one level all reach about as far, and so share its tiles.
        usual = 2.0**level * MIN_MARGIN[self.dims]
        reach = float(grid.norm(dim=1).max()) * axes.norm(dim=2).amax(1)
        margin = usual * (reach / usual).ceil().clamp(min=1)
        cell = (centre.clamp(min=0).minimum(self.extent) / side).floor()
        keys, which = np.unique(
            torch.column_stack([level, margin, cell]).long().cpu().numpy(), axis=0, return_inverse=True
        )
        for number, key in enumerate(keys.tolist()):
            rows = torch.as_tensor(np.flatnonzero(which == number))
            tile, first = self._get_tile(*key)
            shrink = centre.new_tensor(2 ** self._halvings[key[0]])
            local = centre[rows] - first * shrink * self.spacing
            if self.dims == 3:
                found = trilinear(tile, shrink, self.spacing[0], local, axes[rows], grid)
            else:
                last = centre.new_tensor([tile.shape]) - 1
                found = interpolate(
                    tile[None, None], torch.zeros_like(last), last, shrink[None], self.spacing, local, axes[rows], grid
                )
            values[rows], inside[rows] = found
        return values, inside

    def forget(self) -> None:
        """Free the tiles."""
        self._tiles.clear()

    def _get_tile(self, level: int, margin: int, *cell: int) -> tuple[Tensor, Tensor]:
        """A `cell` with its `margin` at one resolution, and the first pixel's index there."""
        key = (level, margin, *cell)
        if key in self._tiles:
            self._tiles.move_to_end(key)
            return self._tiles[key]
        levels_and_margins = [(level, margin)]
        read = self._read
        usual_margin = MIN_MARGIN[self.dims]
        # An agent looks at three levels in turn, and what is read for the coarsest holds the other two.
        if level < LEVELS_READ_TOGETHER and margin == usual_margin << level:
            levels_and_margins = [(number, usual_margin << number) for number in reversed(range(LEVELS_READ_TOGETHER))]
            read = _cache_last_read(read)
        side = CELL_SIDE[self.dims]
        corner = np.array(cell) * side
        for number, around in levels_and_margins:
            pitch = self.spacing[0].cpu().numpy() * 2 ** self._halvings[number]
            low = ((corner - around) // pitch).astype(int) - 1
            high = ((corner + side + around) // pitch).astype(int) + 2
            self._tiles[number, around, *cell] = self._read_block(number, low, high, read)
        self._tiles.move_to_end(key)
        while len(self._tiles) > 1 and sum(tile.numel() for tile, _ in self._tiles.values()) > MAX_CACHED_PIXELS:
            self._tiles.popitem(last=False)
        return self._tiles[key]

    def _read_block(
        self, level: int, low: Indices, high: Indices, read: Callable[[Box], Array]
    ) -> tuple[Tensor, Tensor]:
        """The pixels from `low` to `high` of one resolution, as far as there are any, and the first one's index."""
        times = self._halvings[level]
        shrink = 2**times
        low = low.clip(min=0)
        high = np.minimum(high, -(-self._shape // shrink))
        # Two more on each side take up the edge effects of halving, and of the search for hot pixels.
        start = (low - 2).clip(min=0) * shrink
        stop = np.minimum((high + 2) * shrink, self._shape)
        box = tuple(map(slice, start.tolist(), stop.tolist()))
        read_depth = halved_depth = int(stop[0])  # a flat image is read and halved in one go
        if self.dims == 3:
            slice_size = int(np.prod((stop - start)[1:]))
            read_depth = max(1, MAX_READ_PIXELS // slice_size)
            halved_depth = max(1, SLAB // slice_size)
        later_axes = np.r_[0, times[1:]]  # the first axis is halved once the slabs are joined
        parts = []
        for z in range(start[0], stop[0], read_depth):
            slab = torch.from_numpy(read((slice(z, min(z + read_depth, stop[0])), *box[1:])))
            parts += [downsample(part, later_axes) for part in slab.split(halved_depth)]
        block = downsample(torch.cat(parts), times - later_axes)
        inner = tuple(map(slice, (low - start // shrink).tolist(), (high - start // shrink).tolist()))
        return block[inner].contiguous().to(self.device), torch.tensor(low, dtype=torch.float32, device=self.device)


def _cache_last_read(read: Callable[[Box], Array]) -> Callable[[Box], Array]:
    """`read`, but a box that lies within the last one that was read is taken from there."""
    last_box: Box | None = None
    last_values: Array

    def read_cached(box: Box) -> Array:
        nonlocal last_box, last_values
        if last_box is not None:
            axes = list(zip(last_box, box, strict=True))
            if all(outer.start <= inner.start and inner.stop <= outer.stop for outer, inner in axes):
                within = (slice(inner.start - outer.start, inner.stop - outer.start) for outer, inner in axes)
                return last_values[tuple(within)]
        last_values = read(box)
        last_box = box
        return last_values

    return read_cached
