"""Masks and label images, in which a value names a cell and says nothing about brightness."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.geometry import Array
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.pipeline import Answer

# Set by hand.
UNEVEN = 0.05  # the share of neighbouring foreground pixels that differ, at most: those where two labels touch
GROUND = 0.2  # the share of a label image that is 0, at least
MARGIN = 48  # pixels around a label that are traced with it
SLACK = 8  # how far from its label a seed may be, in pixels


def count_labels(data: NDArray) -> int:
    """0 for a micrograph, 1 for a mask of any two values, or else the number of labels other than 0."""
    low, high = data.min(), data.max()
    if not low < high:
        return 0
    planes = data.reshape(-1, *data.shape[-2:])
    if all(((plane == low) | (plane == high)).all() for plane in planes):
        return 1
    if low != 0 or np.count_nonzero(data) > (1 - GROUND) * data.size:
        return 0
    pairs = differing = 0
    for plane in planes:
        for one, other in ((plane[:, 1:], plane[:, :-1]), (plane[1:], plane[:-1])):
            both = (one != 0) & (other != 0)
            pairs += int(np.count_nonzero(both))
            differing += int(np.count_nonzero(both & (one != other)))
    return len(np.unique(data[data != 0])) if differing < UNEVEN * pairs else 0


def label_by_label(data: NDArray, aspect: Array, seeds: Array, ask: Callable[[Array, Array], Answer]) -> Answer:
    """Trace each label in `data` alone, or those that `seeds` (n, dims) are on. Positions are in pixel widths.

    `ask` is given the mask of one label and its seeds.
    """
    labels = np.searchsorted(np.unique(data), data)
    owners = np.array([_label_at(labels, seed / aspect) for seed in seeds], int)
    traces, found = [], np.zeros(len(seeds), bool)
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        if len(seeds) and label not in owners:
            continue
        margins = np.ceil(MARGIN / aspect).astype(int)
        box = tuple(slice(max(0, part.start - by), part.stop + by) for part, by in zip(tight, margins, strict=True))
        corner = aspect * [part.start for part in box]
        own = owners == label
        trace, found[own], _ = ask((labels[box] == label).astype(np.float32), seeds[own] - corner)
        traces.append(trace.transformed(1, corner))
    return Answer(Trace.joined(sorted(traces, key=lambda trace: -trace.length), data.ndim), found)


def _label_at(labels: NDArray, seed: Array) -> int:
    box = tuple(slice(max(0, round(at) - SLACK), round(at) + SLACK + 1) for at in seed)
    near = np.argwhere(labels[box]) + [part.start for part in box]
    return int(labels[tuple(near[np.linalg.norm(near - seed, axis=1).argmin()])]) if len(near) else 0
