"""Vaa3D's stacks, which state no voxel size.

Both kinds begin with a name of 24 bytes, `L` or `B` for the byte order, the bytes per voxel as 16 bits, and the sizes
along x, y, z and the channels. `.v3dpbd` then has runs. A run's first byte says how many values it gives, and how:
written out, as one value repeated, or as differences of a few bits, each from the value before.
"""

import math
from array import array
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.formats.images.source import Source

RAW_MAGIC = b"raw_image_stack_by_hpeng"
TIME_LAPSE_MAGIC = b"raw5image_stack_by_hpeng"
PACKED_MAGIC = b"v3d_volume_pkbitdf_encod"
SIZES_OFFSET = 27  # in bytes, from the start of the file
MAX_HEADER_BYTES = 47
# For 1 and 2 bytes per voxel, the kinds of run in the order of their first bytes: how many first bytes stand for the
# kind, and its bits per value. 0 bits mean one value repeated.
RUN_KINDS = {1: [(33, 8), (95, 2), (128, 0)], 2: [(32, 16), (48, 3), (103, 4), (40, 5), (33, 0)]}
RUNS_PER_CHUNK = 30_000  # decoded at once


def open_vaa3d(path: Path, series: int | None, raw: bool) -> Source:
    """A `.v3draw` file, which stays on disk, or a `.v3dpbd` file."""
    with path.open("rb") as file:
        header = file.read(MAX_HEADER_BYTES)
    magic = header[:24]
    byte_order = {b"L": "<", b"B": ">"}.get(header[24:25])
    if magic not in (RAW_MAGIC, TIME_LAPSE_MAGIC, PACKED_MAGIC) or not byte_order:
        raise ValueError("it does not begin as Vaa3D's stacks do")
    itemsize = int(np.frombuffer(header, f"{byte_order}i2", count=1, offset=25)[0])
    if itemsize not in ((1, 2) if magic == PACKED_MAGIC else (1, 2, 4)):
        raise NotImplementedError(f"its voxels are of type {itemsize}, which is not read. Save it as .v3draw in Vaa3D")
    dtype = np.dtype(f"{byte_order}{'f' if itemsize == 4 else 'u'}{itemsize}")
    axes = "TCZYX" if magic == TIME_LAPSE_MAGIC else "CZYX"
    header = header.ljust(MAX_HEADER_BYTES)
    for size_bytes in (4, 2):  # the oldest files have sizes of 16 bits
        sizes = np.frombuffer(header, f"{byte_order}u{size_bytes}", count=len(axes), offset=SIZES_OFFSET)
        shape = tuple(sizes.tolist()[::-1])
        start = SIZES_OFFSET + sizes.nbytes
        if magic == PACKED_MAGIC:
            voxels = decode_runs(path.read_bytes()[start:], dtype, math.prod(shape))
            return Source(voxels.reshape(shape), axes)
        if start + itemsize * math.prod(shape) == path.stat().st_size:
            return Source(np.memmap(path, dtype, "r", start, shape), axes)
    raise ValueError("its length is not what its header says")


def decode_runs(runs: bytes, dtype: np.dtype, size: int) -> NDArray:
    """The values (size,) that `runs` stand for."""
    # Three tables, indexed by a run's first byte: its number of values, its bits per value, and its length in bytes.
    kinds = RUN_KINDS[dtype.itemsize]
    counts = np.concatenate([np.arange(1, codes + 1) for codes, _ in kinds])
    bits = np.concatenate([np.full(codes, bits_per_value) for codes, bits_per_value in kinds])
    lengths = (1 + np.where(bits > 0, (counts * bits + 7) // 8, dtype.itemsize)).tolist()

    offsets = array("q")
    offset = 0
    end = len(runs)
    while offset < end:
        offsets.append(offset)
        offset += lengths[runs[offset]]
    starts = np.asarray(offsets)
    data = np.frombuffer(runs + b"\0", np.uint8)  # padded, because bytes are read in pairs
    if offset > end or counts[data[starts]].sum() != size:
        raise ValueError("it is truncated or damaged")

    values = np.zeros(size, dtype.newbyteorder("="))
    done = 0
    for first in range(0, len(starts), RUNS_PER_CHUNK):
        chunk = starts[first : first + RUNS_PER_CHUNK]
        codes = data[chunk]
        decoded = _decode_chunk(data, chunk + 1, counts[codes], bits[codes], dtype, previous=int(values[done - 1]))
        values[done : done + len(decoded)] = decoded
        done += len(decoded)
    return values


def _decode_chunk(
    data: NDArray, starts: NDArray, counts: NDArray, bits: NDArray, dtype: np.dtype, previous: int
) -> NDArray:
    """The values of the runs whose contents begin at `starts` in `data`, and which follow the value `previous`.

    Each run gives `counts` values of `bits` each. A field is one stored number: a literal value or a difference.
    """
    field_counts = np.where(bits > 0, counts, 1)
    repeats = np.where(bits > 0, 1, counts).repeat(field_counts)
    field_bits = bits.repeat(field_counts)
    first_fields = field_counts.cumsum() - field_counts
    index_in_run = np.arange(len(field_bits)) - first_fields.repeat(field_counts)
    byte, bit = np.divmod(index_in_run * field_bits, 8)
    byte += starts.repeat(field_counts)
    first_byte = data[byte].astype(int)
    # Differences fill bytes from the lowest bit in a file of 8 bits, and from the highest in one of 16.
    if dtype.itemsize == 1:
        literal = first_byte
        field = first_byte >> bit
    else:
        second_byte = data[byte + 1].astype(int)
        big_endian = first_byte << 8 | second_byte
        literal = big_endian if dtype.str[0] == ">" else second_byte << 8 | first_byte
        field = big_endian >> (16 - bit - field_bits)
    field &= (1 << field_bits) - 1
    # The fields above half of their range stand for −1, −2 and so on.
    half = (1 << field_bits) >> 1
    difference = np.where(field > half, half - field, field)
    is_literal = field_bits % 8 == 0
    difference[is_literal] = 0
    # A value is the last literal one plus the differences since.
    total = difference.cumsum()
    base = np.r_[previous, (literal - total)[is_literal]]
    values = base[is_literal.cumsum()] + total
    return np.asarray(values.astype(dtype).repeat(repeats))
