"""A pyramid over an image that is too large to hold: it reads only the blocks that are looked at."""

from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_tracker.agent.pyramid import LEVELS, Pyramid, halvings, interpolate, shrunk
from lightning_tracker.agent.stack_pyramid import trilinear
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.tiles import Box, Tiling
from lightning_tracker.networks.filters import SLAB

# Set by hand, for speed and memory.
CELL = {2: 512, 3: 64}  # agents in one cell of this many pixels a side share a tile
REGION = {2: 2048, 3: 256}  # the side of the boxes that `regions` gives
BUDGET = 40_000_000  # pixels of all tiles together
AT_ONCE = 8_000_000  # pixels that are read
REACH = {2: 16, 3: 8}  # how far around its cell a tile reaches at least, in its own pixels
TOGETHER = 3  # the finest levels, whose tiles are made from one reading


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
        self.dims, self._shape, self._read = len(shape), np.array(shape), read
        self.spacing = torch.tensor([spacing], dtype=torch.float32, device=device)
        self.extent = (torch.tensor([shape], device=device) - 1) * self.spacing
        self._halvings = [np.array(halvings(spacing, level)) for level in range(LEVELS)]
        self._tiles: OrderedDict[tuple[int, ...], tuple[Tensor, Tensor]] = OrderedDict()

    def regions(self) -> list[Box]:
        """Boxes that tile the image."""
        tiling = Tiling(tuple(self._shape), REGION[self.dims])
        return [tiling.box(tile) for tile in tiling.tiles()]

    def plane(self, level: int, region: Box) -> tuple[Tensor, Tensor, Tensor]:
        """`region` at one resolution, its first pixel's index there, and how it is shrunk."""
        shrink = 2 ** self._halvings[level]
        low, high = np.array([[part.start, part.stop] for part in region]).T
        block, first = self._block(level, low // shrink, -(-high // shrink), self._read)
        return block, first, torch.tensor(shrink, dtype=torch.float32, device=self.device)

    def sample(self, image: Tensor, level: Tensor, centre: Tensor, axes: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
        """As `Pyramid.sample`."""
        values, inside = centre.new_zeros(2, len(centre), len(grid))
        side = CELL[self.dims]
        # The default views of one level all reach about as far, and so share its tiles.
        usual = 2.0**level * REACH[self.dims]
        margin = usual * (float(grid.norm(dim=1).max()) * axes.norm(dim=2).amax(1) / usual).ceil().clamp(min=1)
        cell = (centre.clamp(min=0).minimum(self.extent) / side).floor()
        keys, which = np.unique(
            torch.column_stack([level, margin, cell]).long().cpu().numpy(), axis=0, return_inverse=True
        )
        for number, key in enumerate(keys.tolist()):
            rows = torch.as_tensor(np.flatnonzero(which == number))
            (tile, first), shrink = self._tile(*key), centre.new_tensor(2 ** self._halvings[key[0]])
            local = centre[rows] - first * shrink * self.spacing
            if self.dims == 3:
                found = trilinear(tile, shrink, self.spacing[0], local, axes[rows], grid)
            else:
                last = centre.new_tensor([tile.shape]) - 1
                found = interpolate(
                    tile[None, None], 0 * last, last, shrink[None], self.spacing, local, axes[rows], grid
                )
            values[rows], inside[rows] = found
        return values, inside

    def forget(self) -> None:
        """Free the tiles."""
        self._tiles.clear()

    def _tile(self, level: int, margin: int, *cell: int) -> tuple[Tensor, Tensor]:
        """A `cell` with its `margin` at one resolution, and the first pixel's index there."""
        if (key := (level, margin, *cell)) not in self._tiles:
            # An agent looks at three levels in turn, and what is read for the coarsest holds the other two.
            is_usual = level < TOGETHER and margin == REACH[self.dims] << level
            wanted = [(n, REACH[self.dims] << n) for n in reversed(range(TOGETHER))] if is_usual else [(level, margin)]
            read = _remembering(self._read) if is_usual else self._read
            for number, around in wanted:
                pitch = self.spacing[0].cpu().numpy() * 2 ** self._halvings[number]
                low, high = ((np.array(cell) + end) * CELL[self.dims] + (2 * end - 1) * around for end in (0, 1))
                bounds = (low // pitch).astype(int) - 1, (high // pitch).astype(int) + 2
                self._tiles[number, around, *cell] = self._block(number, *bounds, read)
            self._tiles.move_to_end(key)
            while len(self._tiles) > 1 and sum(tile.numel() for tile, _ in self._tiles.values()) > BUDGET:
                self._tiles.popitem(last=False)
        self._tiles.move_to_end(key)
        return self._tiles[key]

    def _block(self, level: int, low: Indices, high: Indices, read: Callable[[Box], Array]) -> tuple[Tensor, Tensor]:
        """The pixels from `low` to `high` of one resolution, as far as there are any, and the first one's index."""
        times = self._halvings[level]
        shrink = 2**times
        low, high = low.clip(min=0), np.minimum(high, -(-self._shape // shrink))
        # Two more on each side take up the edge effects of halving, and of the search for hot pixels.
        start, stop = (low - 2).clip(min=0) * shrink, np.minimum((high + 2) * shrink, self._shape)
        box = tuple(map(slice, start.tolist(), stop.tolist()))
        depth = max(1, AT_ONCE // int(np.prod((stop - start)[1:]))) if self.dims == 3 else int(stop[0])
        slabs = (read((slice(z, min(z + depth, stop[0])), *box[1:])) for z in range(start[0], stop[0], depth))
        within = times * (np.arange(self.dims) > 0)
        thin = max(1, SLAB // int(np.prod((stop - start)[1:]))) if self.dims == 3 else depth
        parts = [shrunk(part, within) for slab in slabs for part in torch.from_numpy(slab).split(thin)]
        block = shrunk(torch.cat(parts), times - within)
        inner = tuple(map(slice, (low - start // shrink).tolist(), (high - start // shrink).tolist()))
        return block[inner].contiguous().to(self.device), torch.tensor(low, dtype=torch.float32, device=self.device)


def _remembering(read: Callable[[Box], Array]) -> Callable[[Box], Array]:
    """`read`, but a box that lies within the last one that was read is taken from there."""
    last: list[tuple[Box, Array]] = []

    def remembered(box: Box) -> Array:
        for outer, values in last:
            if all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, box, strict=True)):
                return values[
                    tuple(slice(b.start - a.start, b.stop - a.start) for a, b in zip(outer, box, strict=True))
                ]
        last[:] = [(box, read(box))]
        return last[0][1]

    return remembered
