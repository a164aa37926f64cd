"""Vaa3D's stacks, which state no voxel size.

Both kinds begin with a name of 24 bytes, `L` or `B` for the byte order, the bytes a voxel as 16 bits, and the sizes
along x, y, z and the channels. `.v3dpbd` then has runs. A run's first byte says how many values it gives, and how:
written out, as one value repeated, or as differences of a few bits, each from the value before.
"""

import math
from array import array
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.formats.images.source import Source

RAW, RAW_IN_TIME, PACKED = b"raw_image_stack_by_hpeng", b"raw5image_stack_by_hpeng", b"v3d_volume_pkbitdf_encod"
# By the bytes a voxel, each kind of run: how many first bytes stand for it, and its bits a value; 0 repeats.
RUNS = {1: [(33, 8), (95, 2), (128, 0)], 2: [(32, 16), (48, 3), (103, 4), (40, 5), (33, 0)]}
PIECE = 30_000  # runs that are unpacked at once


def open_vaa3d(path: Path, series: int | None, raw: bool) -> Source:
    """A `.v3draw` file, which stays on disk, or a `.v3dpbd` file."""
    with path.open("rb") as file:
        header = file.read(47)
    name, order = header[:24], {b"L": "<", b"B": ">"}.get(header[24:25])
    if name not in (RAW, RAW_IN_TIME, PACKED) or not order:
        raise ValueError("it does not begin as Vaa3D's stacks do")
    width, axes = int(np.frombuffer(header, f"{order}i2", 1, 25)[0]), "TCZYX" if name == RAW_IN_TIME else "CZYX"
    if width not in (1, 2) and (width != 4 or name == PACKED):
        raise NotImplementedError(f"its voxels are of type {width}, which is not read. Save it as .v3draw in Vaa3D")
    dtype = np.dtype(f"{order}{'f' if width == 4 else 'u'}{width}")
    for digits in (4, 2):  # the oldest files have sizes of 16 bits
        start = 27 + digits * len(axes)
        shape = tuple(np.frombuffer(header.ljust(47), f"{order}u{digits}", len(axes), 27).tolist()[::-1])
        if name == PACKED:
            return Source(unpacked(path.read_bytes()[start:], dtype, math.prod(shape)).reshape(shape), axes)
        if start + width * math.prod(shape) == path.stat().st_size:
            return Source(np.memmap(path, dtype, "r", start, shape), axes)
    raise ValueError("its length is not what its header says")


def unpacked(runs: bytes, dtype: np.dtype, size: int) -> NDArray:
    """The `size` values that `runs` stand for."""
    kinds, width = RUNS[dtype.itemsize], dtype.itemsize
    counts = np.concatenate([np.arange(1, many + 1) for many, _ in kinds])
    bits = np.concatenate([np.full(many, each) for many, each in kinds])
    lengths = (1 + np.where(bits > 0, -(-counts * bits // 8), width)).tolist()
    found, at, end = array("q"), 0, len(runs)
    while at < end:
        found.append(at)
        at += lengths[runs[at]]
    data, starts = np.frombuffer(runs + b"\0", np.uint8), np.asarray(found)
    if at > end or counts[data[starts]].sum() != size:
        raise ValueError("it is truncated or damaged")
    values, done = np.zeros(size, dtype.newbyteorder("=")), 0
    for first in range(0, len(starts), PIECE):
        piece = starts[first : first + PIECE]
        new = _values(data, piece + 1, counts[data[piece]], bits[data[piece]], dtype, int(values[done - 1]))
        values[done : done + len(new)], done = new, done + len(new)
    return values


def _values(data: NDArray, starts: NDArray, counts: NDArray, bits: NDArray, dtype: np.dtype, last: int) -> NDArray:
    """Those of the runs whose contents begin at `starts` in `data`. They come after the value `last`."""
    stored, repeats = np.where(bits > 0, counts, 1), np.where(bits > 0, 1, counts)
    size = bits.repeat(stored)
    byte, bit = np.divmod((np.arange(len(size)) - (stored.cumsum() - stored).repeat(stored)) * size, 8)
    byte += starts.repeat(stored)
    one, two = data[byte].astype(int), data[byte + 1].astype(int)
    # Differences fill bytes from the lowest bit in a file of 8 bits, and from the highest in one of 16.
    if dtype.itemsize == 1:
        whole, step = one, one >> bit
    else:
        whole, step = one << 8 | two if dtype.str[0] == ">" else two << 8 | one, (one << 8 | two) >> (16 - bit - size)
    step, half, is_whole = step & ((1 << size) - 1), (1 << size) >> 1, size % 8 == 0
    total = (np.where(step > half, half - step, step) * ~is_whole).cumsum()
    base = np.r_[last, (whole - total)[is_whole]]
    return np.asarray((base[is_whole.cumsum()] + total).astype(dtype).repeat(repeats.repeat(stored)))
