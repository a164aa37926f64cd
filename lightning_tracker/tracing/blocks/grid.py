"""How an image is divided into blocks."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.tracing.survey.maps import Tile

SIDE = {2: 3072, 3: 384}  # set by hand, for speed and memory; multiples of the chunks of most files


@dataclass(frozen=True)
class Grid:
    """Blocks of `side` pixels over an image of `shape`, whose pixels have this `spacing` in units of their width."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    side: int

    @classmethod
    def over(cls, shape: tuple[int, ...], spacing: tuple[float, ...]) -> "Grid":
        """The usual one."""
        return cls(tuple(shape), spacing, SIDE[len(shape)])

    @property
    def _counts(self) -> Indices:
        return -(-np.array(self.shape) // self.side)

    def blocks(self) -> list[Tile]:
        """All of them."""
        return list(np.ndindex(*self._counts))

    def box(self, block: Tile) -> tuple[Indices, Indices]:
        """Its first pixel, and the one after its last."""
        low = np.array(block) * self.side
        return low, np.minimum(low + self.side, self.shape)

    def around(self, block: Tile) -> list[Tile]:
        """It, and those that touch it."""
        ranges = (range(max(0, at - 1), min(count, at + 2)) for at, count in zip(block, self._counts, strict=True))
        return list(product(*ranges))

    def sharing(self, points: Array) -> list[tuple[Tile, Indices]]:
        """Each block that holds any of `points` (n, dims), which are in pixel widths, with their rows."""
        places = (np.rint(points / self.spacing).astype(int) // self.side).clip(0, self._counts - 1)
        codes = np.ravel_multi_index(tuple(places.T), self._counts)
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []
        return [(tuple(places[rows[0]].tolist()), rows) for rows in groups]
