"""Dividing an image into tiles, for all work that takes it a part at a time."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lightning_tracker.geometry.arrays import Array, Indices

Tile = tuple[int, ...]  # a tile's number along each axis
Box = tuple[slice, ...]


def box_between(low: Indices, high: Indices) -> Box:
    """The slices from the pixel `low` (dims,) up to, but without, the pixel `high` (dims,)."""
    return tuple(map(slice, low.tolist(), high.tolist()))


def corners_of(box: Box) -> tuple[Indices, Indices]:
    """The first pixel (dims,) of `box`, and the one after its last."""
    return np.array([part.start for part in box]), np.array([part.stop for part in box])


@dataclass(frozen=True)
class Tiling:
    """Tiles that cover an image without overlap. The last along each axis may be smaller than the others.

    Attributes:
        shape: the image's.
        side: of a tile, in pixels: one for all axes, or one for each.
        spacing: the size of a pixel along each axis, in the unit of the points that are asked about.
    """

    shape: tuple[int, ...]
    side: int | tuple[int, ...]
    spacing: float | tuple[float, ...] = 1.0

    @property
    def counts(self) -> Indices:
        """(dims,), how many tiles lie along each axis."""
        return -(-np.array(self.shape) // self.side)

    def tiles(self) -> list[Tile]:
        """All tiles, with the last axis changing fastest."""
        return list(np.ndindex(*self.counts))

    def corners(self, tile: Tile, margin: int = 0) -> tuple[Indices, Indices]:
        """The first pixel (dims,) of `tile` and the one after its last, with as much of a `margin` as the image has."""
        corner = np.array(tile) * self.side
        low = (corner - margin).clip(min=0)
        high = np.minimum(corner + self.side + margin, self.shape)
        return low, high

    def box(self, tile: Tile, margin: int = 0) -> Box:
        """The slices of the image that hold `tile`, with as much of a `margin` as the image has."""
        return box_between(*self.corners(tile, margin))

    def inner_box(self, tile: Tile, margin: int) -> Box:
        """The slices that cut the `margin` off again from what `box` gave."""
        start, _ = self.corners(tile, margin)
        low, high = self.corners(tile)
        return box_between(low - start, high - start)

    def overlapping(self, box: Box) -> list[Tile]:
        """The tiles that have a pixel in `box`."""
        low, high = corners_of(box)
        return list(product(*map(range, low // self.side, -(-high // self.side))))

    def around(self, tile: Tile) -> list[Tile]:
        """`tile` and those that touch it, be it at a corner."""
        return self.overlapping(self.box(tile, margin=1))

    def near(self, points: Array, distance: float | Array = 0.0) -> set[Tile]:
        """The tiles within `distance` of `points` (n, dims) along every axis. `distance` is at most half a tile."""
        dims = len(self.shape)
        signs = np.array(list(product((-1, 1), repeat=dims)))
        corners = (points[:, None] + distance * signs).reshape(-1, dims) / self.spacing
        tiles = corners.clip(0, np.array(self.shape) - 1) // self.side
        return set(map(tuple, tiles.astype(int).tolist()))

    def group(self, points: Array) -> list[tuple[Tile, Indices]]:
        """Each tile that holds the nearest pixel of any of `points` (n, dims), with the rows of those points."""
        if not len(points):
            return []
        pixels = np.rint(points / self.spacing).astype(int)
        tiles = (pixels // self.side).clip(0, self.counts - 1)
        codes = np.ravel_multi_index(tuple(tiles.T), self.counts)
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        return [(tuple(tiles[rows[0]].tolist()), rows) for rows in groups]
