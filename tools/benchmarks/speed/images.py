"""The drawn images on which tracing is timed, in memory and in files."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any

import imagecodecs
import numpy as np
import tifffile
import zarr

from lightning_tracker.geometry import Array, resample
from lightning_tracker.geometry.tiles import Tiling, box_between
from lightning_tracker.simulation import Canvas, Fibre, add_noise, random_curve

BACKGROUND = 50  # the grey value of the large files with one fibre
NOISY_CHUNK_SIDE = 128  # voxels


def draw_fibres(shape: tuple[int, ...], curves: Sequence[Array], radius: float = 1.3) -> Array:
    """A noisy image of `curves`."""
    tubes = Canvas(shape, (1.0,) * len(shape)).tubes(Fibre(curve, np.array(radius), np.array(1.0)) for curve in curves)
    return add_noise(np.random.default_rng(0), tubes + 0.5, 0.1)


def make_wave(length: int, middle: float = 256) -> Array:
    """A curve (n, 2) along x, which swings around the row `middle`."""
    x = np.arange(6.0, length - 6)
    return resample(np.column_stack([middle + 25 * np.sin(x / 60), x]))


def draw_field(side: int) -> Array:
    """A square image with as many fibres for its area as a 512² image with twelve."""
    rng = np.random.default_rng(0)
    count = round(12 * (side / 512) ** 2)
    curves = [random_curve(rng, rng.uniform(0, side, 2), rng.normal(size=2), 300) for _ in range(count)]
    return draw_fibres((side, side), curves)


def write_tiled_fibre(path: str, size: int, length: int, side: int = 512) -> Array:
    """Write a square tiled TIFF with one fibre of about this `length`. Returns its curve (n, 2)."""
    curve = make_wave(length, size / 2)
    empty = imagecodecs.zlib_encode(np.full((side, side), BACKGROUND, np.uint8).tobytes())
    blocks = (_draw_block(curve, np.array(tile) * side, side) for tile in Tiling((size, size), side).tiles())
    tiles: Any = (empty if block is None else imagecodecs.zlib_encode(block.tobytes()) for block in blocks)
    tifffile.imwrite(path, tiles, shape=(size, size), dtype="uint8", tile=(side, side), compression="zlib")
    return curve


def write_chunked_fibre(path: str, size: int, length: int, side: int = 64) -> Array:
    """Write a cubic OME-Zarr with one fibre of about this `length`. Returns its curve (n, 3)."""
    flat = make_wave(length, size / 2)
    curve = np.column_stack([size / 2 - 10 + flat[:, 1] / 40, flat])
    array = _create_zarr(path, (size,) * 3, side, BACKGROUND)
    surroundings = curve[:, None] + [[-6, -6, -6], [6, 6, 6], [-6, 6, 0], [6, -6, 0]]
    for corner in side * np.unique(surroundings.reshape(-1, 3) // side, axis=0).astype(int):
        block = _draw_block(curve, corner, side) if corner.min() >= 0 else None
        if block is not None:
            array[box_between(corner, corner + side)] = block[..., : size - corner[2]]
    return curve


def write_noisy_volume(path: str, shape: tuple[int, ...], count: int, length: int) -> list[Array]:
    """Write an 8-bit OME-Zarr with noise in every chunk and `count` fibres of up to this `length`. Returns those."""
    rng = np.random.default_rng(0)
    side = NOISY_CHUNK_SIDE
    curves: list[Array] = []
    while len(curves) < count:
        curve = resample(random_curve(rng, rng.uniform(0.1, 0.9, 3) * shape, rng.normal(size=3), length, bend=0.03))
        is_inside = np.logical_and.accumulate(((curve > 6) & (curve < np.subtract(shape, 7))).all(1))
        if is_inside.sum() > length / 2:
            curves.append(curve[is_inside])
    fibres_by_chunk = defaultdict(set)
    for number, shift in product(range(count), product((-8, 8), repeat=3)):
        for chunk in np.unique((curves[number] + shift) // side, axis=0).astype(int).tolist():
            fibres_by_chunk[tuple(chunk)].add(number)

    array = _create_zarr(path, shape, side)
    noise = rng.normal(40, 6, 8 * side**3).clip(0).astype(np.uint8)
    tiling = Tiling(shape, side)
    for chunk in tiling.tiles():
        low, high = tiling.corners(chunk)
        start = rng.integers(7 * side**3)
        block = noise[start : start + side**3].reshape((side,) * 3)
        if chunk in fibres_by_chunk:
            fibres = (Fibre(curves[number] - low, np.array(1.5), np.array(1.0)) for number in fibres_by_chunk[chunk])
            block = (block + 90 * Canvas(block.shape, (1.0,) * 3).tubes(fibres)).clip(0, 255).astype(np.uint8)
        array[box_between(low, high)] = block[tuple(map(slice, high - low))]
    return curves


def _draw_block(curve: Array, corner: Array, side: int) -> Array | None:
    """The part of an 8-bit image of `curve` in one block, or None if that is all background."""
    near = curve[((curve > corner - 8) & (curve < corner + side + 8)).all(1)]
    if len(near) < 2:
        return None
    return (100 * draw_fibres((side,) * len(corner), [near - corner])).clip(0, 255).astype(np.uint8)


def _create_zarr(path: str, shape: tuple[int, ...], side: int, fill_value: int = 0) -> Any:
    """The array of a new 8-bit OME-Zarr, with chunks of this `side` and voxels of 1 µm."""
    axes = [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
    metadata = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    group = zarr.create_group(path, overwrite=True, attributes={"ome": metadata})
    return group.create_array("0", shape=shape, chunks=(side,) * 3, dtype="uint8", fill_value=fill_value)
