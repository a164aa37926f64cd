"""Preprocessing an image that is too large to take at once."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from lightning_tracker.formats.lazy import LazyArray, box_around, is_large
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.tiles import Box, Tile, Tiling, box_between, corners_of
from lightning_tracker.io.cleaning import clean_pixels
from lightning_tracker.tracing.preprocess.polarity import halve

# Set by hand, for speed and memory. Sides are in pixels.
MAX_UNTILED_SIZE = 5_000_000  # a flat image with up to so many pixels is preprocessed at once
TILE_SIDE = 512  # a larger image is preprocessed in tiles of this side
TILE_MARGIN = 64  # the artefact network sees so many pixels around each tile
CACHED_TILES = 100
WINDOW_SIDE = 1024  # the polarity of a larger image is judged in windows of this side
MAX_WINDOWS = 5
PROBE_RADIUS = 48  # a large stack is probed in boxes of this radius, to find a place with fibres
MAX_PROBES_PER_AXIS = 4


def choose_windows(shape: tuple[int, ...], seeds: Array) -> list[Box]:
    """Where to examine a flat image of `shape`: all over, around some of its `seeds` (n, 2), or along its diagonal."""
    if np.prod(shape) <= MAX_UNTILED_SIZE:
        return [tuple(slice(0, size) for size in shape)]
    places = seeds if len(seeds) else np.linspace(0, shape, MAX_WINDOWS + 2)[1:-1]
    _, apart = np.unique(places // (WINDOW_SIDE // 2), axis=0, return_index=True)
    return [box_around(place, shape, WINDOW_SIDE // 2) for place in places[apart[:MAX_WINDOWS]]]


def choose_sample_place(data: Any) -> Array | None:
    """Of some evenly spread places in a large stack, the one (3,) with the widest range; None for other images."""
    if data.ndim == 2 or not is_large(data):
        return None
    counts = (np.array(data.shape) // (4 * PROBE_RADIUS)).clip(1, MAX_PROBES_PER_AXIS)
    places = (np.argwhere(np.ones(counts)) + 0.5) * data.shape / counts

    def range_at(place: Array) -> float:
        probe = np.asarray(data[box_around(place, data.shape, PROBE_RADIUS)])
        return float(np.ptp(clean_pixels(probe)))

    return max(places, key=range_at)


def map_tiles(data: Any, change: Callable[[Array], Array]) -> Any:
    """Flat `data` after a `change` that keeps its shape. If it is large, each tile is changed when it is first read."""
    if data.size <= MAX_UNTILED_SIZE:
        return change(np.asarray(data))

    tiling = Tiling(tuple(data.shape), TILE_SIDE)

    @lru_cache(CACHED_TILES)
    def change_tile(tile: Tile) -> Array:
        changed = change(data[tiling.box(tile, TILE_MARGIN)])
        return changed[tiling.inner_box(tile, TILE_MARGIN)].copy()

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
        # Two more pixels are read on each side, which take up the edge effects of halving.
        outer = tuple(slice(max(0, part.start - 2) << level, part.stop + 2 << level) for part in box)
        inner = tuple(slice(min(2, part.start), min(2, part.start) + part.stop - part.start) for part in box)
        return halve(data[outer], level)[inner]

    shape = tuple(math.ceil(size / 2**level) for size in data.shape)
    return LazyArray(shape, np.float32, read)
