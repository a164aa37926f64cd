"""Thinning a sparse set of voxels to curves that keep to the crest of a map.

scikit-image's 3D skeleton ignores the map's values, and takes its time by the volume, nearly all of which is empty.
"""

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask

STEPS = np.argwhere(np.ones((3, 3, 3))) - 1  # to the voxels of a neighbourhood; the 13th is its middle


def _bits(chosen: Mask) -> int:
    """A set of voxels in a neighbourhood as a number, with one bit for each of `STEPS`."""
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


AROUND, EDGES = _bits(np.abs(STEPS).sum(1) > 0), np.uint32(_bits(np.abs(STEPS).sum(1) == 2))
MIDDLES = [(3 ** (2 - axis), _bits(STEPS[:, axis] == 0)) for axis in range(3)]
SHIFTS = [(3 ** (2 - axis), _bits(STEPS[:, axis] > -1), _bits(STEPS[:, axis] < 1)) for axis in range(3)]


def neighbours_of(voxels: Indices) -> Indices:
    """(n, 27), the index of the voxel at each of `STEPS` from `voxels` (n, 3), or −1. They must be in reading order."""
    shape = voxels.max(0, initial=0) + 3
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    codes, table = voxels @ strides, np.empty((len(voxels), len(STEPS)), np.int32)
    padded = np.append(codes, np.iinfo(codes.dtype).max)
    for column, step in enumerate(STEPS @ strides):
        if not column % 3:  # the next two lie right behind it
            index = np.searchsorted(codes, codes + step)
        is_there = padded[index] == codes + step
        table[:, column] = np.where(is_there, index, -1)
        index += is_there
    return table


def thinned(voxels: Indices, neighbours: Indices, height: Array, among: Mask, ends: Mask, stages: Array) -> Mask:
    """Which of the `voxels` (n, 3) `among` (n,) are left when the lowest go first.

    No part or loop is lost, and a curve stops shortening at one of the possible `ends` (n,). All that lies below
    each of the rising heights `stages` is thinned before the rest is touched.
    """
    alive, parity = np.append(among, False), voxels % 2 @ [4, 2, 1]
    for limit in (*stages, np.inf):
        waiting = alive[:-1] & (height <= limit)
        while waiting.any():
            touched, rows = np.zeros_like(alive), np.flatnonzero(waiting)
            for field in np.unique(parity[rows]):  # voxels of one parity are never neighbours, and so can go together
                own = rows[parity[rows] == field]
                around = np.packbits(alive[neighbours[own]], axis=1, bitorder="little").view("<u4")[:, 0] & AROUND
                gone = own[_is_simple(around) & ((around & (around - 1) > 0) | ~ends[own])]
                alive[gone], touched[neighbours[gone]] = False, True
            waiting = (alive & touched)[:-1] & (height <= limit)
    return alive[:-1]


def _is_simple(around: Indices) -> Mask:
    """Whether voxels with these neighbours can go without a change of topology (Lee, Kashyap and Chu 1994).

    That is so if the neighbours are connected, and the part of the voxel's surface that they touch has no hole.
    """
    touched = around  # each bit now stands for a face, an edge or a corner of the voxel
    for shift, middle in MIDDLES:
        touched = touched | (touched & middle) << shift | (touched & middle) >> shift
    is_simple = np.bitwise_count(touched & ~EDGES) == np.bitwise_count(touched & EDGES) + 1  # Euler's number is 1
    room = around[is_simple]
    filled = room & (~room + 1)
    while ((more := _grown(filled) & room) != filled).any() and (more != room).any():
        filled = more
    is_simple[is_simple] = more == room
    return np.asarray(is_simple)


def _grown(sets: Indices) -> Indices:
    for shift, upper, lower in SHIFTS:
        sets = sets | (sets << shift) & upper | (sets >> shift) & lower
    return sets
