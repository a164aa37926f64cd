"""Finding the slices of a stack that have moved against each other, as in a breathing animal, and moving them back."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import spsolve

from lightning_tracker.geometry import Array, Indices

# Set by hand, on simulated stacks with and without moved slices. Lengths are in pixels.
WINDOW_SIDE = 256  # shifts are measured in a column of this side, where the stack has most contrast
MAX_STEP = 10  # between two slices, along y or x
MIN_SLICES = 5
SHIFT_SIGMA = 2.0  # how far a slice is expected to have moved
SLANT_SIGMA = 0.3  # by how much the sample's own step from slice to slice is expected to change with each slice
STEP_SIGMA = 0.5  # the error of a measured step, between two equal slices of thin fibres
MIN_GAIN = 0.1  # slices have moved if moving them back removes this share of what differs between neighbours


def find_slice_shifts(stack: NDArray) -> Indices:
    """How far each slice of `stack` (z, y, x) lies from its place, (z, 2) in whole pixels; 0 unless they have moved.

    A slanted fibre also steps sideways from slice to slice, but steadily. So the steps are split into a part that
    changes slowly, which is the sample's, and a shift of each slice by itself.
    """
    unmoved = np.zeros((len(stack), 2), int)
    if len(stack) < MIN_SLICES or min(stack.shape[1:]) < 4 * MAX_STEP:
        return unmoved
    correlations = _correlate_neighbours(_cut_window(stack))
    shifts = np.rint(_split_steps(*_measure_steps(correlations))).astype(int)
    steps = np.diff(shifts, axis=0).clip(-MAX_STEP, MAX_STEP)
    before = correlations[:, MAX_STEP, MAX_STEP].sum()
    after = correlations[np.arange(len(steps)), *(steps + MAX_STEP).T].sum()
    return shifts if after - before > MIN_GAIN * (1 - before) else unmoved


def move_slices_back(stack: NDArray, shifts: Indices) -> None:
    """Undo the `shifts` (z, 2) of the slices of `stack`, in place. Their edges are mirrored."""
    height, width = stack.shape[1:]
    margin = np.abs(shifts).max()
    for plane, (top, left) in zip(stack, margin + shifts, strict=True):
        plane[:] = np.pad(plane, margin, "symmetric")[top : top + height, left : left + width]


def _cut_window(stack: NDArray) -> NDArray:
    """The column of `stack` in which its projection varies most."""
    stride = 8
    projection = stack[:, ::stride, ::stride].max(0).astype(np.float32)
    contrast = ndimage.uniform_filter(np.abs(projection - np.median(projection)), WINDOW_SIDE // stride)
    middle = stride * np.array(np.unravel_index(contrast.argmax(), contrast.shape))
    top, left = np.minimum(middle - WINDOW_SIDE // 2, np.array(stack.shape[1:]) - WINDOW_SIDE).clip(min=0)
    return stack[:, top : top + WINDOW_SIDE, left : left + WINDOW_SIDE]


def _correlate_neighbours(stack: NDArray) -> Array:
    """(z − 1, k, k), how well each slice's details match the next one's at each step up to `MAX_STEP`.

    If all slices were equal, the values at the step 0 would add up to 1.
    """
    shape = stack.shape[1:]
    y, x = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    exponent = -2 * np.pi**2 * (y**2 + x**2)
    band = (np.exp(exponent * 1.2**2) - np.exp(exponent * 5**2)).astype(np.float32)  # two Gaussians' difference
    # Fading out the edges keeps them from matching each other.
    rows, columns = (np.minimum(np.arange(size), np.arange(size)[::-1]).clip(max=6) / 6 for size in shape)
    taper = np.outer(rows, columns).astype(np.float32)
    steps = np.ix_(*[np.arange(-MAX_STEP, MAX_STEP + 1)] * 2)
    correlations, energies = [], []
    previous = None
    for plane in stack:
        values = plane.astype(np.float32)
        spectrum = band * fft.rfft2((values - values.mean()) * taper)
        energies.append(2 * np.vdot(spectrum, spectrum).real / plane.size)
        if previous is not None:
            correlations.append(fft.irfft2(spectrum * previous.conj(), shape)[steps])
        previous = spectrum
    return np.asarray(correlations, float) / (np.sqrt(np.multiply(energies[:-1], energies[1:], dtype=float)).sum() or 1)


def _measure_steps(correlations: Array) -> tuple[Array, Array]:
    """The best step (n, 2) in each of `correlations` (n, k, k), and its precision (n, 2, 2).

    A lone fibre says nothing of a step along itself, and a slice without fibres says nothing at all.
    """
    count = len(correlations)
    inner = correlations[:, 1:-1, 1:-1]
    rows, columns = np.add(np.unravel_index(inner.reshape(count, -1).argmax(1), inner.shape[1:]), 1)

    def at(down: int, right: int) -> Array:
        return np.asarray(correlations[np.arange(count), rows + down, columns + right])

    along_y = 2 * at(0, 0) - at(1, 0) - at(-1, 0)
    along_x = 2 * at(0, 0) - at(0, 1) - at(0, -1)
    mixed = (at(1, -1) + at(-1, 1) - at(1, 1) - at(-1, -1)) / 4
    sharpness, axes = np.linalg.eigh(np.array([[along_y, mixed], [mixed, along_x]]).transpose(2, 0, 1))
    sharpness = sharpness.clip(min=0) / (np.quantile(sharpness[:, 1], 0.75) or 1)
    precision = axes * sharpness.clip(max=1)[:, None] @ axes.transpose(0, 2, 1) / STEP_SIGMA**2
    return np.column_stack([rows, columns]) - float(MAX_STEP), precision


def _split_steps(steps: Array, precision: Array) -> Array:
    """The likeliest shift (n + 1, 2) of each slice, from the `steps` (n, 2) between them and their `precision`."""
    count = len(steps)

    def differences(rows: int) -> sparse.csr_array:
        return sparse.eye_array(2 * rows, 2 * rows + 2, k=2, format="csr") - sparse.eye_array(2 * rows, 2 * rows + 2)

    # The unknowns are the slices' shifts, and then the sample's own steps.
    model = sparse.hstack([differences(count), sparse.eye_array(2 * count)])
    weighted = model.T @ sparse.block_diag(list(precision))
    changes = differences(count - 1) / SLANT_SIGMA
    slant_prior = changes.T @ changes + sparse.eye_array(2 * count) / MAX_STEP**2
    prior = sparse.block_diag([sparse.eye_array(2 * count + 2) / SHIFT_SIGMA**2, slant_prior])
    unknowns = spsolve((weighted @ model + prior).tocsc(), weighted @ steps.ravel())
    return np.asarray(unknowns[: 2 * count + 2].reshape(-1, 2))
