"""Removing what a camera or a file, not the tissue, put into an image."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Array

# A hot or dead pixel lies further outside the range of its neighbours than this many times that range. Set by hand.
MIN_SPIKE_RATIO = 3.01
SLAB_PIXELS = 300_000  # cleaned at once: more would fall out of the processor's cache
BACKGROUND_SAMPLE_PIXELS = 20_000
NEIGHBOUR_OFFSETS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


def estimate_background(data: NDArray) -> float:
    """The background level of `data`: the median of a regular sample of its finite values."""
    stride = max(1, int((data.size / BACKGROUND_SAMPLE_PIXELS) ** (1 / data.ndim)))
    sample = np.asarray(data[(slice(None, None, stride),) * data.ndim], float)
    finite = sample[np.isfinite(sample)]
    return float(np.median(finite)) if len(finite) else 0.0


def clean_pixels(data: NDArray, ground: float | None = None, dark: bool = False) -> Array:
    """`data` as float32, less its background level `ground`, and negated if `dark`.

    Pixels that are not finite, and lone hot or dead ones, are filled from their neighbours.
    """
    ground = estimate_background(data) if ground is None else ground
    result = np.empty(data.shape, np.float32)
    planes = data.reshape(-1, *data.shape[-2:])
    result_planes = result.reshape(planes.shape)
    depth = max(1, SLAB_PIXELS // max(1, planes[0].size))
    for z in range(0, len(planes), depth):
        slab = planes[z : z + depth]
        target = result_planes[z : z + depth]
        # Subtracting before the cast keeps the precision of wide types with a large offset.
        np.subtract(slab, ground, out=target, dtype=np.float64 if slab.itemsize > 2 else np.float32, casting="unsafe")
        if slab.dtype.kind == "f":
            _fill_non_finite(target)
        is_quick_to_compare = slab.dtype.kind == "u" and slab.dtype.isnative
        _flatten_spikes(target, slab if is_quick_to_compare else target)
    return np.negative(result, out=result) if dark else result


def flatten_spikes(stack: NDArray[np.uint8]) -> None:
    """Replace the lone hot or dead pixels of `stack` (z, y, x) by the mean of their neighbours, in place."""
    for slab in np.array_split(stack, min(len(stack), 1 + stack.size // SLAB_PIXELS)):
        _flatten_spikes(slab, slab)


def _gather_neighbours(planes: NDArray, z: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """The eight pixels (8, n) around each of n places within its plane, mirrored at the edge."""
    _, height, width = planes.shape
    y = np.abs(rows + NEIGHBOUR_OFFSETS[:, :1])
    x = np.abs(columns + NEIGHBOUR_OFFSETS[:, 1:])
    return planes[z, np.minimum(y, 2 * height - 2 - y), np.minimum(x, 2 * width - 2 - x)]


def _fill_non_finite(planes: Array) -> None:
    """Give each NaN or infinity the mean of its finite neighbours or, if there are none, 0: the background level."""
    is_finite = np.isfinite(planes)
    if is_finite.all():
        return
    places = np.nonzero(~is_finite)
    planes[places] = 0
    finite_neighbours = _gather_neighbours(is_finite, *places).sum(0)
    planes[places] = _gather_neighbours(planes, *places).sum(0) / finite_neighbours.clip(min=1)


def _flatten_spikes(planes: NDArray, original: NDArray) -> None:
    """Replace the spikes in `planes` (z, y, x) by the mean of their neighbours.

    They are looked for in `original`, which differs from `planes` only by an offset, and may be of a faster type.
    """
    if min(planes.shape[1:]) < 3:
        return
    padded = _pad_by_mirroring(original)
    high = _reduce_neighbours(padded, np.maximum)
    low = _reduce_neighbours(padded, np.minimum)
    # No difference here can be negative, which unsigned numbers could not hold.
    excess = np.maximum(original, high) - high + (low - np.minimum(original, low))
    spread = high - low
    # A quick test in the original type, for an excess of over twice the spread, leaves few pixels for the exact one.
    candidates = np.flatnonzero(np.maximum(excess, spread) - spread > spread)
    is_spike = excess.ravel()[candidates].astype(float) > MIN_SPIKE_RATIO * spread.ravel()[candidates].astype(float)
    places = np.unravel_index(candidates[is_spike], planes.shape)
    rounding = 0.5 if planes.dtype.kind == "u" else 0
    planes[places] = _gather_neighbours(planes, *places).mean(0) + rounding


def _pad_by_mirroring(planes: NDArray) -> NDArray:
    """`planes` (z, y, x) with one more pixel on each side in y and x."""
    padded = np.empty(np.add(planes.shape, (0, 2, 2)), planes.dtype)
    padded[:, 1:-1, 1:-1] = planes
    padded[:, 0, 1:-1] = planes[:, 1]
    padded[:, -1, 1:-1] = planes[:, -2]
    padded[..., 0] = padded[..., 2]
    padded[..., -1] = padded[..., -3]
    return padded


def _reduce_neighbours(padded: NDArray, extreme: np.ufunc) -> NDArray:
    """The `extreme`, `np.maximum` or `np.minimum`, of the eight neighbours of each pixel within the padding."""
    left_and_right = extreme(padded[..., :-2], padded[..., 2:])
    row_of_three = extreme(left_and_right, padded[..., 1:-1])
    above_and_below = extreme(row_of_three[:, :-2], row_of_three[:, 2:])
    return extreme(above_and_below, left_and_right[:, 1:-1])
