import numpy as np
import pytest
from drawing import compare, draw, length_of, line
from scipy.ndimage import gaussian_filter

import lightning_tracker as lt
from lightning_tracker.tracing.preprocess.registration import find_slice_shifts, move_slices_back

TREE = [line((20, 40, 6), (34, 40, 74)), line((24.1, 40, 26), (50, 12, 60)), line((28.2, 40, 46), (14, 72, 70))]


def tissue(seed, slant=(0, 0), shape=(24, 96, 120)):
    """Blobs that reach through several slices, and step sideways by `slant` pixels with each."""
    rng = np.random.default_rng(seed)
    blobs = gaussian_filter(rng.standard_normal(shape), (2.5, 2, 2), mode="wrap")
    return moved(blobs / blobs.std(), np.outer(np.arange(shape[0]), slant)) + rng.normal(0, 0.3, shape)


def moved(stack, shifts):
    return np.array([np.roll(plane, by, (0, 1)) for plane, by in zip(stack, shifts, strict=True)])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("slant", [(0, 0), (1, -2)])
def test_the_shifts_are_found_whatever_the_slant_of_the_sample(seed, slant):
    stack = tissue(seed, slant)
    assert not find_slice_shifts(stack).any()
    shifts = np.random.default_rng(seed).integers(-3, 4, (len(stack), 2))
    left = find_slice_shifts(moved(stack, shifts)) - shifts
    # A slow drift cannot be told from the sample's own shape, so only the steps between neighbours are compared.
    assert np.abs(np.diff(left, axis=0)).mean() < 0.2 * np.abs(np.diff(shifts, axis=0)).mean()


@pytest.mark.parametrize("dtype", [np.uint8, np.float16])
def test_moving_back_undoes_the_shifts(dtype):
    stack = (20 * tissue(0) + 120).astype(dtype)
    shifts = np.random.default_rng(0).integers(-3, 4, (len(stack), 2))
    restored = moved(stack, shifts)
    move_slices_back(restored, shifts)
    assert np.array_equal(restored[:, 3:-3, 3:-3], stack[:, 3:-3, 3:-3])


@pytest.mark.parametrize("shape", [(30, 64, 64), (6, 300, 48), (2, 64, 64), (30, 8, 64)])
@pytest.mark.parametrize("noise", [0, 1])
def test_nothing_moves_in_a_stack_without_structure(shape, noise):
    assert not find_slice_shifts(np.random.default_rng(0).normal(0, noise, shape)).any()


def test_a_stack_whose_slices_moved_is_traced_as_if_they_had_not_with_a_warning():
    fine = gaussian_filter(draw(*TREE, shape=(73, 80, 80), noise=0) - 0.2, (3, 0, 0))[::2]
    rng = np.random.default_rng(0)
    data = moved(fine / fine.max(), rng.normal(0, 2, (len(fine), 2)).round().astype(int))
    image = lt.Image((data + rng.normal(0, 0.03, data.shape)).astype(np.float32), (2, 1, 1), "um")
    original = image.data.copy()
    with pytest.warns(lt.TracingWarning, match="slices have moved.*--keep-artefacts"):
        trace = lt.trace(image)
    assert np.array_equal(image.data, original)
    assert (len(trace.roots), len(trace.branch_points)) == (1, 2)
    assert min(compare(trace, *TREE, tolerance=3)[:2]) > 0.95
    assert trace.length == pytest.approx(length_of(*TREE), rel=0.06)
    assert not np.array_equal(lt.trace(image, keep_artefacts=True).points, trace.points)
