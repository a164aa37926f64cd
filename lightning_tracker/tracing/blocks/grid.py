"""How an image is divided into blocks."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.tracing.survey.maps import Tile

# Set by hand, for speed and memory. A stack's blocks begin `MARGIN` before each multiple of their side, so that with
# their margins they begin and end where the chunks of most files do, and where the survey's coarse pixels do.
SIDE = {2: 3072, 3: 384}
MARGIN = 32


@dataclass(frozen=True)
class Grid:
    """Blocks of `side` pixels over an image of `shape`, the first of which lacks `shift` along each axis.

    `spacing` is the size of a pixel along each axis, in units of its width.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    side: int
    shift: int

    @classmethod
    def over(cls, shape: tuple[int, ...], spacing: tuple[float, ...]) -> "Grid":
        """The usual one."""
        return cls(tuple(shape), spacing, SIDE[len(shape)], MARGIN * (len(shape) == 3))

    @property
    def _counts(self) -> Indices:
        return -(-np.array(self.shape) // self.side)

    def blocks(self) -> list[Tile]:
        """All of them."""
        return list(np.ndindex(*self._counts))

    def box(self, block: Tile) -> tuple[Indices, Indices]:
        """Its first pixel, and the one after its last."""
        low, is_last = np.array(block) * self.side - self.shift, np.array(block) == self._counts - 1
        return low.clip(min=0), np.where(is_last, self.shape, low + self.side)

    def around(self, block: Tile) -> list[Tile]:
        """It, and those that touch it."""
        ranges = (range(max(0, at - 1), min(count, at + 2)) for at, count in zip(block, self._counts, strict=True))
        return list(product(*ranges))

    def sharing(self, points: Array) -> list[tuple[Tile, Indices]]:
        """Each block that holds any of `points` (n, dims), which are in pixel widths, with their rows."""
        places = ((np.rint(points / self.spacing).astype(int) + self.shift) // self.side).clip(0, self._counts - 1)
        codes = np.ravel_multi_index(tuple(places.T), self._counts)
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []
        return [(tuple(places[rows[0]].tolist()), rows) for rows in groups]
