"""Thinning a sparse set of voxels to curves that keep to the crest of a map.

scikit-image's 3D skeleton ignores the map's values, and its time grows with the volume, which is nearly empty.
"""

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask

NEIGHBOUR_OFFSETS = np.argwhere(np.ones((3, 3, 3))) - 1  # to the voxels of a neighbourhood; row 13 leads to its centre


def _pack_bits(chosen: Mask) -> int:
    """A set of voxels in a neighbourhood as a number, with one bit for each of `NEIGHBOUR_OFFSETS`."""
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


NEIGHBOUR_BITS = _pack_bits(np.abs(NEIGHBOUR_OFFSETS).sum(1) > 0)
EDGE_BITS = np.uint32(
    _pack_bits(np.abs(NEIGHBOUR_OFFSETS).sum(1) == 2)
)  # the neighbours that share only an edge with the centre
# For each axis: the shift that moves a set one voxel along it, and the planes across it, as sets.
AXIS_SHIFTS = (9, 3, 1)
MIDDLE_PLANES = [_pack_bits(NEIGHBOUR_OFFSETS[:, axis] == 0) for axis in range(3)]
UPPER_TWO_PLANES = [_pack_bits(NEIGHBOUR_OFFSETS[:, axis] > -1) for axis in range(3)]
LOWER_TWO_PLANES = [_pack_bits(NEIGHBOUR_OFFSETS[:, axis] < 1) for axis in range(3)]


def neighbours_of(voxels: Indices) -> Indices:
    """(n, 27), the index of the voxel at each of `NEIGHBOUR_OFFSETS` from `voxels` (n, 3), or −1.

    The `voxels` must be in reading order.
    """
    shape = voxels.max(0, initial=0) + 3
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    codes = voxels @ strides
    table = np.empty((len(voxels), len(NEIGHBOUR_OFFSETS)), np.int32)
    padded = np.append(codes, np.iinfo(codes.dtype).max)
    for column, step in enumerate(NEIGHBOUR_OFFSETS @ strides):
        if column % 3 == 0:  # three neighbours along x are consecutive in reading order, so one search finds all
            index = np.searchsorted(codes, codes + step)
        is_there = padded[index] == codes + step
        table[:, column] = np.where(is_there, index, -1)
        index += is_there
    return table


def thin(voxels: Indices, neighbours: Indices, height: Array, among: Mask, ends: Mask, stages: Array) -> Mask:
    """(n,), which of the `voxels` (n, 3) are left when those marked by `among` (n,) are thinned, the lowest first.

    `neighbours` (n, 27) is from `neighbours_of`. No component or loop is lost, and a curve stops shortening at one
    of the possible `ends` (n,). All that lies below each of the rising heights `stages` is thinned before the rest.
    """
    remains = np.append(among, False)  # the extra entry stands for a missing neighbour, −1
    parity = voxels % 2 @ [4, 2, 1]
    for limit in (*stages, np.inf):
        waiting = remains[:-1] & (height <= limit)
        while waiting.any():
            lost_neighbour = np.zeros_like(remains)
            rows = np.flatnonzero(waiting)
            # Voxels of one parity are never neighbours, and so can be removed together.
            for subfield in np.unique(parity[rows]):
                candidates = rows[parity[rows] == subfield]
                packed = np.packbits(remains[neighbours[candidates]], axis=1, bitorder="little")
                around = packed.view("<u4")[:, 0] & NEIGHBOUR_BITS
                has_several_neighbours = around & (around - 1) > 0
                removed = candidates[_is_simple(around) & (has_several_neighbours | ~ends[candidates])]
                remains[removed] = False
                lost_neighbour[neighbours[removed]] = True
            waiting = (remains & lost_neighbour)[:-1] & (height <= limit)
    return remains[:-1]


def _is_simple(around: Indices) -> Mask:
    """Whether voxels with these neighbours can go without a change of topology (Lee, Kashyap and Chu 1994).

    That is so if the neighbours are connected, and the part of the voxel's surface that they touch has no hole.
    """
    touched = around  # each bit now stands for a face, an edge or a corner of the voxel
    for shift, middle in zip(AXIS_SHIFTS, MIDDLE_PLANES, strict=True):
        touched = touched | (touched & middle) << shift | (touched & middle) >> shift
    faces_and_corners = np.bitwise_count(touched & ~EDGE_BITS)
    edges = np.bitwise_count(touched & EDGE_BITS)
    is_simple = faces_and_corners == edges + 1  # Euler's number is 1

    # The neighbours are connected if a flood from the first of them reaches all.
    occupied = around[is_simple]
    filled = occupied & (~occupied + 1)
    while True:
        grown = _dilate(filled) & occupied
        if (grown == filled).all() or (grown == occupied).all():
            break
        filled = grown
    is_simple[is_simple] = grown == occupied
    return np.asarray(is_simple)


def _dilate(sets: Indices) -> Indices:
    """The `sets` of voxels with all that touch them, within the neighbourhood."""
    for shift, upper, lower in zip(AXIS_SHIFTS, UPPER_TWO_PLANES, LOWER_TWO_PLANES, strict=True):
        sets = sets | (sets << shift) & upper | (sets >> shift) & lower
    return sets
