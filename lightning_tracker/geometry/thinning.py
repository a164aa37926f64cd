"""Thinning a sparse set of voxels to curves that keep to the crest of a map.

scikit-image's 3D skeleton ignores the map's values, and takes its time by the volume, nearly all of which is empty.
"""

from collections.abc import Callable

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask

STEPS = np.argwhere(np.ones((3, 3, 3))) - 1  # to the voxels of a neighbourhood; the 13th is its middle
STAGES = 16  # of the heights, each thinned before the next is touched


def _bits(chosen: Mask) -> int:
    """A set of voxels in a neighbourhood as a number, with one bit for each of `STEPS`."""
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


FACES, NEAR, AROUND = (_bits(STEPS.any(1) & (np.abs(STEPS).sum(1) <= most)) for most in (1, 2, 3))
SHIFTS = [(3 ** (2 - axis), _bits(STEPS[:, axis] > -1), _bits(STEPS[:, axis] < 1)) for axis in range(3)]


def neighbours_of(voxels: Indices) -> Indices:
    """(n, 27), the index of the voxel at each of `STEPS` from `voxels` (n, 3), or −1. They must be in reading order."""
    shape = voxels.max(0, initial=0) + 3
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    codes, table = voxels @ strides, np.empty((len(voxels), len(STEPS)), np.int32)
    for column, step in enumerate(STEPS @ strides):
        index = np.searchsorted(codes, codes + step).clip(max=len(codes) - 1)
        table[:, column] = np.where(codes[index] == codes + step, index, -1)
    return table


def thinned(voxels: Indices, neighbours: Indices, height: Array, among: Mask, ends: Mask) -> Mask:
    """Which of the `voxels` (n, 3) `among` (n,) are left when the lowest go first.

    No part or loop is lost, and a curve stops shortening at one of the possible `ends` (n,).
    """
    alive, parity = np.append(among, False), voxels % 2 @ [4, 2, 1]
    for limit in np.quantile(height[among], np.linspace(0, 1, STAGES + 1)[1:]) if among.any() else ():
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
    """Whether voxels with these neighbours can go without a change of topology (Bertrand and Malandain 1994)."""
    empty = ~around & NEAR
    is_whole = _flood(around, around, _by_corners) == around
    return is_whole & (empty & FACES > 0) & (_flood(empty & FACES, empty, _by_faces) & FACES == empty & FACES)


def _flood(starts: Indices, room: Indices, grow: Callable[[Indices], Indices]) -> Indices:
    """The part of `room` that is connected to the first of `starts`."""
    filled = starts & (~starts + 1)
    while ((more := grow(filled) & room) != filled).any():
        filled = more
    return filled


def _by_corners(sets: Indices) -> Indices:
    for shift, upper, lower in SHIFTS:
        sets = sets | (sets << shift) & upper | (sets >> shift) & lower
    return sets


def _by_faces(sets: Indices) -> Indices:
    grown = sets
    for shift, upper, lower in SHIFTS:
        grown = grown | (sets << shift) & upper | (sets >> shift) & lower
    return grown
