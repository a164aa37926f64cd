"""Removing what a camera or a file, not the specimen, put into an image."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Array

# Set by hand.
SPIKE = 3.01  # a hot or dead pixel is further from all its neighbours than this many times their range
SLAB = 300_000  # pixels that are cleaned at once: more would fall out of the processor's cache
STEPS = np.delete(np.argwhere(np.ones((3, 3))) - 1, 4, axis=0)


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
    planes, targets = data.reshape(-1, *data.shape[-2:]), result.reshape(-1, *data.shape[-2:])
    depth = max(1, SLAB // max(1, planes[0].size))
    for slab, target in ((planes[z : z + depth], targets[z : z + depth]) for z in range(0, len(planes), depth)):
        # Subtracting first keeps the precision of wide types with a large offset.
        np.subtract(slab, ground, out=target, dtype=np.float64 if slab.itemsize > 2 else np.float32, casting="unsafe")
        if slab.dtype.kind == "f" and not (known := np.isfinite(target)).all():
            _fill(target, known)
        _flatten_spikes(target, slab if slab.dtype.kind == "u" and slab.dtype.isnative else target)
    return np.negative(result, out=result) if dark else result


def flatten_spikes(stack: NDArray[np.uint8]) -> None:
    """As `cleaned` does, but in place."""
    for slab in np.array_split(stack, min(len(stack), 1 + stack.size // SLAB)):
        _flatten_spikes(slab, slab)


def _neighbours(planes: NDArray, plane: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """The eight pixels (8, n) around each of n places, mirrored at the edge."""
    y, x = (np.abs(at + step[:, None]) for at, step in zip((rows, columns), STEPS.T, strict=True))
    return planes[plane, np.minimum(y, 2 * planes.shape[1] - 2 - y), np.minimum(x, 2 * planes.shape[2] - 2 - x)]


def _fill(planes: Array, known: NDArray) -> None:
    """Give each unknown pixel the mean of its known neighbours or, if there are none, the ground level."""
    planes[~known] = 0
    places = np.nonzero(~known)
    planes[places] = _neighbours(planes, *places).sum(0) / _neighbours(known, *places).sum(0).clip(min=1)


def _flatten_spikes(planes: NDArray, narrow: NDArray) -> None:
    """`narrow` orders its pixels as `planes` do, and is faster to compare."""
    if min(planes.shape[1:]) < 3:
        return
    padded, extremes = np.empty(np.add(narrow.shape, (0, 2, 2)), narrow.dtype), []
    padded[:, 1:-1, 1:-1], padded[:, 0, 1:-1], padded[:, -1, 1:-1] = narrow, narrow[:, 1], narrow[:, -2]
    padded[..., 0], padded[..., -1] = padded[..., 2], padded[..., -3]
    for pick in (np.maximum, np.minimum):
        beside = pick(padded[..., :-2], padded[..., 2:])
        row = pick(beside, padded[..., 1:-1])
        extremes.append(pick(pick(row[:, :-2], row[:, 2:]), beside[:, 1:-1]))
    high, low = extremes
    # Neither difference can be negative, which unsigned numbers could not hold.
    excess, spread = np.maximum(narrow, high) - high + (low - np.minimum(narrow, low)), high - low
    index = np.flatnonzero(np.maximum(excess, spread) - spread > spread)
    index = index[excess.ravel()[index].astype(float) > SPIKE * spread.ravel()[index].astype(float)]
    places = np.unravel_index(index, planes.shape)
    planes[places] = _neighbours(planes, *places).mean(0) + (0.5 if planes.dtype.kind == "u" else 0)
