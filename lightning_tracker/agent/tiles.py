"""A pyramid over an image that is too large to hold: it reads only the blocks that are looked at."""

from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_tracker.agent.pyramid import LEVELS, Pyramid, halvings, interpolate, shrunk
from lightning_tracker.formats.lazy import Box
from lightning_tracker.geometry import Array

# Set by hand, for speed and memory.
CELL = {2: 512, 3: 64}  # agents in one cell of this many pixels a side share a tile
REGION = {2: 2048, 3: 256}  # the side of the boxes that `regions` gives
BUDGET = 40_000_000  # pixels of all tiles together
SLAB = 2_000_000  # pixels that are read at once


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
        side = REGION[self.dims]
        corners = (np.array(index) * side for index in np.ndindex(*-(-self._shape // side)))
        return [
            tuple(map(slice, corner.tolist(), np.minimum(corner + side, self._shape).tolist())) for corner in corners
        ]

    def plane(self, level: int, region: Box) -> tuple[Tensor, Tensor, Tensor]:
        """`region` at one resolution, its first pixel's index there, and how it is shrunk."""
        shrink = 2 ** self._halvings[level]
        low, high = np.array([[part.start, part.stop] for part in region]).T
        block, first = self._block(level, low // shrink, -(-high // shrink))
        return block, first, torch.tensor(shrink, dtype=torch.float32, device=self.device)

    def sample(self, image: Tensor, level: Tensor, centre: Tensor, axes: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
        """As `Pyramid.sample`."""
        values, inside = centre.new_zeros(2, len(centre), len(grid))
        spacing, side = self.spacing[0].cpu().numpy(), CELL[self.dims]
        margin = 16 * (float(grid.norm(dim=1).max()) * axes.norm(dim=2).amax(1) / 16).ceil()
        cell = (centre.clamp(min=0).minimum(self.extent) / side).floor()
        keys, which = np.unique(
            torch.column_stack([level, margin, cell]).long().cpu().numpy(), axis=0, return_inverse=True
        )
        for number, key in enumerate(keys):
            rows, shrink = torch.as_tensor(np.flatnonzero(which == number)), 2 ** self._halvings[key[0]]
            name = tuple(key.tolist())
            if name not in self._tiles:
                low, high = ((key[2:] + end) * side + (2 * end - 1) * key[1] for end in (0, 1))
                pitch = spacing * shrink
                self._tiles[name] = self._block(key[0], (low // pitch).astype(int) - 1, (high // pitch).astype(int) + 2)
                while len(self._tiles) > 1 and sum(tile.numel() for tile, _ in self._tiles.values()) > BUDGET:
                    self._tiles.popitem(last=False)
            self._tiles.move_to_end(name)
            tile, first = self._tiles[name]
            factor, last = (centre.new_tensor(np.array(v))[None] for v in (shrink, np.array(tile.shape) - 1))
            local = centre[rows] - first * factor * self.spacing
            found = interpolate(tile[None, None], 0 * last, last, factor, self.spacing, local, axes[rows], grid)
            values[rows], inside[rows] = found
        return values, inside

    def _block(self, level: int, low: np.ndarray, high: np.ndarray) -> tuple[Tensor, Tensor]:
        """The pixels from `low` to `high` of one resolution, as far as there are any, and the first one's index."""
        times = self._halvings[level]
        shrink = 2**times
        low, high = low.clip(min=0), np.minimum(high, -(-self._shape // shrink))
        # Two more on each side take up the edge effects of halving, and of the search for hot pixels.
        start, stop = (low - 2).clip(min=0) * shrink, np.minimum((high + 2) * shrink, self._shape)
        box = tuple(map(slice, start.tolist(), stop.tolist()))
        if self.dims == 2:
            block = shrunk(torch.from_numpy(self._read(box)), times)
        else:
            depth = max(1, SLAB // int(np.prod((stop - start)[1:])))
            slabs = (self._read((slice(z, min(z + depth, stop[0])), *box[1:])) for z in range(start[0], stop[0], depth))
            block = shrunk(
                torch.cat([shrunk(torch.from_numpy(slab), times * (0, 1, 1)) for slab in slabs]), times * (1, 0, 0)
            )
        inner = tuple(map(slice, (low - start // shrink).tolist(), (high - start // shrink).tolist()))
        return block[inner].contiguous().to(self.device), torch.tensor(low, dtype=torch.float32, device=self.device)
