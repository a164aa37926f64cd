"""Removing what a camera or a file, not the specimen, put into an image."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Array

# Set by hand.
SPIKE = 3.01  # a hot or dead pixel is further from all its neighbours than this many times their range


def ground_of(data: NDArray) -> float:
    """A typical value of `data`, from a sample."""
    sample = np.asarray(
        data[(slice(None, None, max(1, int((data.size / 20_000) ** (1 / data.ndim)))),) * data.ndim], float
    )
    finite = sample[np.isfinite(sample)]
    return float(np.median(finite)) if len(finite) else 0.0


def cleaned(data: NDArray, ground: float | None = None, dark: bool = False) -> Array:
    """`data` as float32 over its `ground` level, negated if `dark`, with gaps filled and lone spikes flattened."""
    ground = ground_of(data) if ground is None else ground
    result = np.empty(data.shape, np.float32)
    for plane, target in zip(data.reshape(-1, *data.shape[-2:]), result.reshape(-1, *data.shape[-2:]), strict=True):
        # Subtracting first keeps the precision of wide types with a large offset.
        np.subtract(plane, ground, out=target, dtype=np.float64 if plane.itemsize > 2 else np.float32, casting="unsafe")
        if plane.dtype.kind == "f" and not (known := np.isfinite(target)).all():
            _fill(target, known)
        _flatten_spikes(target, plane if plane.dtype.kind in "ui" and plane.dtype.isnative else target)
    return np.negative(result, out=result) if dark else result


def _neighbours(plane: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """The eight pixels (8, n) around each of n places, mirrored at the edge."""
    steps = np.delete(np.argwhere(np.ones((3, 3))) - 1, 4, axis=0)
    y, x = (np.abs(at + step[:, None]) for at, step in zip((rows, columns), steps.T, strict=True))
    return plane[np.minimum(y, 2 * plane.shape[0] - 2 - y), np.minimum(x, 2 * plane.shape[1] - 2 - x)]


def _fill(plane: Array, known: NDArray) -> None:
    """Give each unknown pixel the mean of its known neighbours or, if there are none, the ground level."""
    plane[~known] = 0
    rows, columns = np.nonzero(~known)
    plane[rows, columns] = _neighbours(plane, rows, columns).sum(0) / _neighbours(known, rows, columns).sum(0).clip(
        min=1
    )


def _flatten_spikes(plane: Array, narrow: NDArray) -> None:
    """`narrow` orders its pixels as `plane` does, and is faster to compare."""
    if min(plane.shape) < 3:
        return
    padded, extremes = np.pad(narrow, 1, mode="reflect"), []
    for pick in (np.maximum, np.minimum):
        beside = pick(padded[:, :-2], padded[:, 2:])
        row = pick(beside, padded[:, 1:-1])
        extremes.append(pick(pick(row[:-2], row[2:]), beside[1:-1]))
    index = np.flatnonzero((narrow > extremes[0]) | (narrow < extremes[1]))
    value, high, low = (array.ravel()[index].astype(float) for array in (narrow, *extremes))
    rows, columns = np.unravel_index(index[np.maximum(value - high, low - value) > SPIKE * (high - low)], plane.shape)
    plane[rows, columns] = _neighbours(plane, rows, columns).mean(0)
