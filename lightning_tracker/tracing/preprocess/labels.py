"""Masks and label images, in which a value names a cell and says nothing about brightness."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.geometry import Array
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.pipeline import Answer

# Set by hand.
MAX_DIFFERING_SHARE = 0.05  # in a label image, neighbouring foreground pixels differ only where two labels touch
MIN_BACKGROUND_SHARE = 0.2  # at least this share of a label image is 0
LABEL_MARGIN = 48  # so many pixels around a label are traced with it
MAX_SEED_DISTANCE = 8  # a seed may lie so many pixels from its label


def count_labels(data: NDArray) -> int:
    """0 for a micrograph, 1 for a mask of any two values, or else the number of labels other than 0."""
    low = data.min()
    high = data.max()
    if not low < high:
        return 0
    planes = data.reshape(-1, *data.shape[-2:])
    if all(((plane == low) | (plane == high)).all() for plane in planes):
        return 1
    if low != 0 or np.count_nonzero(data) > (1 - MIN_BACKGROUND_SHARE) * data.size:
        return 0
    pairs = differing = 0
    for plane in planes:
        for one, other in ((plane[:, 1:], plane[:, :-1]), (plane[1:], plane[:-1])):
            both = (one != 0) & (other != 0)
            pairs += int(np.count_nonzero(both))
            differing += int(np.count_nonzero(both & (one != other)))
    return len(np.unique(data[data != 0])) if differing < MAX_DIFFERING_SHARE * pairs else 0


def trace_labels(data: NDArray, aspect: Array, seeds: Array, trace_mask: Callable[[Array, Array], Answer]) -> Answer:
    """Trace each label in `data` alone, or those that `seeds` (n, dims) are on. Positions are in pixel widths.

    `trace_mask` is given the mask of one label and the seeds on it. `aspect` (dims,) is a voxel's size.
    """
    labels = np.searchsorted(np.unique(data), data)
    label_of_seed = np.array([_label_at(labels, seed / aspect) for seed in seeds], int)
    margins = np.ceil(LABEL_MARGIN / aspect).astype(int)
    traces = []
    found = np.zeros(len(seeds), bool)
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        own = label_of_seed == label
        if len(seeds) and not own.any():
            continue
        box = tuple(slice(max(0, part.start - by), part.stop + by) for part, by in zip(tight, margins, strict=True))
        corner = aspect * [part.start for part in box]
        answer = trace_mask((labels[box] == label).astype(np.float32), seeds[own] - corner)
        found[own] = answer.found
        traces.append(answer.trace.transformed(1, corner))
    traces.sort(key=lambda trace: -trace.length)
    return Answer(Trace.joined(traces, data.ndim), found)


def _label_at(labels: NDArray, seed: Array) -> int:
    """The label nearest to `seed` (dims,), which is in pixels and slices; 0 if none is near."""
    box = tuple(slice(max(0, round(at) - MAX_SEED_DISTANCE), round(at) + MAX_SEED_DISTANCE + 1) for at in seed)
    near = np.argwhere(labels[box]) + [part.start for part in box]
    if not len(near):
        return 0
    nearest = near[np.linalg.norm(near - seed, axis=1).argmin()]
    return int(labels[tuple(nearest)])
