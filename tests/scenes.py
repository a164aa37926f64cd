"""The images that the tests of correcting share, and what those tests ask of a trace."""

from functools import cache

import numpy as np
import tifffile
from drawing import disc, draw, line

SHAPE = (220, 260)
UPPER, LOWER = (60, 40), (160, 40)  # somata
TRUNK, SIDE = line((60, 50), (60, 220)), line((60, 130), (20, 180))  # of the upper cell
STEM, SPUR = line((160, 50), (160, 130)), line((169, 44), (205, 64))  # of the lower
ISLAND = line((160, 180), (160, 245))  # beyond a gap in the stem
DEEP_SHAPE, PITCH = (20, 100, 120), 2
DEEP_TRUNK, DEEP_SIDE = line((8, 50, 10), (28, 50, 110)), line((16, 50, 50), (30, 15, 90))  # in pixel widths
DEEP_ISLAND = line((10, 85, 20), (10, 85, 100))


@cache
def two_cells(seed=0):
    fibres = draw(TRUNK, SIDE, STEM, SPUR, ISLAND, shape=SHAPE, seed=seed)
    return np.maximum(fibres, 2.2 * (disc(UPPER, 11, SHAPE) + disc(LOWER, 11, SHAPE)))


@cache
def deep_tree():
    return draw(DEEP_TRUNK, DEEP_SIDE, DEEP_ISLAND, shape=DEEP_SHAPE, spacing=(PITCH, 1, 1), sigma=1.5, noise=0.03)


def voxel(curve, share):
    """The place in the stack at this `share` of the way along a curve."""
    return curve[round(share * (len(curve) - 1))] / (PITCH, 1, 1)


def write(name, data, axes="YX"):
    """With pixels of 0.5 µm."""
    notes = {"axes": axes, "unit": "um", "spacing": 0.5 * PITCH}
    tifffile.imwrite(name, data, imagej=True, resolution=(2, 2), metadata=notes)
    return name


def node_at(trace, point):
    """The node within 3 px of `point`, or None."""
    gaps = np.linalg.norm(trace.points - point, axis=1)
    return int(gaps.argmin()) if gaps.min(initial=np.inf) < 3 else None


def root_of(trace, point):
    """Where the tree at `point` begins, by climbing it."""
    node = node_at(trace, point)
    assert node is not None, f"{point} is not traced"
    while trace.parents[node] >= 0:
        node = trace.parents[node]
    return trace.points[node]


def hangs_on(trace, point, root):
    return node_at(trace, point) is not None and np.linalg.norm(root_of(trace, point) - root) < 4
