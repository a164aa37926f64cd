"""Screening an image that is too large to take at once."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from lightning_tracker.formats.lazy import LazyArray, box_around, is_large
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.tiles import Box, Tile, Tiling, box_between, corners_of
from lightning_tracker.io.cleaning import cleaned
from lightning_tracker.tracing.preprocess.polarity import halved

# Set by hand, for speed and memory.
WHOLE = 5_000_000  # pixels that are screened at once
TILE, MARGIN = 512, 64  # the side of a larger image's tiles, and what the screen sees around each
KEPT = 100  # tiles
WINDOW, WINDOWS = 1024, 4  # the side of the places at which a larger image is judged, and how many there are
PROBE, PROBES = 48, 4  # the radius of the places among which that of a stack is chosen, and how many along an axis


def windows(shape: tuple[int, ...], seeds: Array) -> list[Box]:
    """Where to judge a flat image of `shape`: all over, around some of its `seeds` (n, 2), or along its diagonal."""
    if np.prod(shape) <= WHOLE:
        return [tuple(slice(0, size) for size in shape)]
    places = seeds if len(seeds) else np.linspace(0, shape, WINDOWS + 3)[1:-1]
    apart = places[np.unique(places // (WINDOW // 2), axis=0, return_index=True)[1]]
    return [box_around(place, shape, WINDOW // 2) for place in apart[: WINDOWS + 1]]


def liveliest(data: Any) -> Array | None:
    """Where to judge a large stack without seeds: of some evenly spread places, that with the widest range."""
    if data.ndim == 2 or not is_large(data):
        return None
    counts = (np.array(data.shape) // (4 * PROBE)).clip(1, PROBES)
    places = (np.argwhere(np.ones(counts)) + 0.5) * data.shape / counts
    return max(places, key=lambda place: float(np.ptp(cleaned(np.asarray(data[box_around(place, data.shape, PROBE)])))))


def tile_by_tile(data: Any, change: Callable[[Array], Array]) -> Any:
    """Flat `data` after a `change` that keeps its shape. If it is large, each tile is changed when it is first read."""
    if data.size <= WHOLE:
        return change(np.asarray(data))

    tiling = Tiling(tuple(data.shape), TILE)

    @lru_cache(KEPT)
    def change_tile(tile: Tile) -> Array:
        return change(data[tiling.box(tile, MARGIN)])[tiling.inner_box(tile, MARGIN)].copy()

    def read(box: Box) -> Array:
        start, stop = corners_of(box)
        block = np.empty(stop - start, np.float32)
        for tile in tiling.overlapping(box):
            corner, end = tiling.corners(tile)
            low = np.maximum(start, corner)
            high = np.minimum(stop, end)
            block[box_between(low - start, high - start)] = change_tile(tile)[box_between(low - corner, high - corner)]
        return block

    return LazyArray(data.shape, np.float32, read)


def at_level(data: Any, level: int) -> LazyArray:
    """Flat `data`, halved `level` times as it is read."""

    def read(box: Box) -> Array:
        # Two more on each side take up the edge effects of halving.
        outer = tuple(slice(max(0, part.start - 2) << level, part.stop + 2 << level) for part in box)
        inner = tuple(slice(min(2, part.start), min(2, part.start) + part.stop - part.start) for part in box)
        return halved(data[outer], level)[inner]

    return LazyArray(tuple(-(-size // 2**level) for size in data.shape), np.float32, read)
