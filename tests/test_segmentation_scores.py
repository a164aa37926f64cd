import json

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import adapted_rand_error, variation_of_information

from lightning_tracker.metrics.segmentation import score_boundaries, score_partition, warping_error


def picture(*rows):
    return np.array([[mark == "#" for mark in row] for row in rows])


def test_halving_one_of_two_objects_by_hand():
    split, merge, rand, cremi = score_partition(
        np.array([[7, 7, 8, 8, 9, 9, 9, 9, 5]]), np.array([[1] * 4 + [2] * 4 + [0]])
    )
    assert (split, merge) == pytest.approx((0.5, 0))
    assert rand == pytest.approx(1 - 2 * 8 / (8 + 12))  # 8 of the 12 true pairs are kept, and no false one is made
    assert cremi == pytest.approx((0.5 * 0.2) ** 0.5)


@given(st.integers(0, 10**6))
def test_partition_scores_agree_with_scikit_image(seed):
    truth, labels = np.random.default_rng(seed).integers(0, 5, (2, 12, 12))
    score = score_partition(labels.astype(np.uint64) + 2**63, truth)
    assert score[:2] == pytest.approx(variation_of_information(truth, labels, ignore_labels=[0]))
    assert score.adapted_rand_error == pytest.approx(adapted_rand_error(truth, labels)[0])


WALL = picture(*["..#...."] * 5)


def test_isbi_scores_of_a_wall_with_a_hole_by_hand():
    holed = WALL.copy()
    holed[2, 2] = False
    precision, recall, pixel, rand, warping = score_boundaries(holed, WALL)
    assert (precision, recall, pixel, warping) == pytest.approx((1, 0.8, 1 - 60 / 61, 1 / 35))
    assert rand == pytest.approx(1 - 2 * (45 + 190) / (45 + 190 + 435))


@pytest.mark.parametrize(
    ("proposal", "errors"),
    [
        (picture(*["...#..."] * 5), 0),  # moved
        (picture(*[".###..."] * 5), 0),  # thickened
        (picture("..#....", "..#....", "..#..#.", "..#....", "..#...."), 0),  # a speck splits nothing
        (picture("..#....", "..#....", "..#####", "..#....", "..#...."), 1),  # one split
        (picture(*["......."] * 5), 5),  # every pixel of the missing wall would merge the two
    ],
)
def test_warping_error_counts_only_splits_and_merges(proposal, errors):
    assert warping_error(proposal, WALL) * WALL.size == pytest.approx(errors)


def test_evaluate_averages_over_sections_and_refuses_other_shapes(cli):
    truth = np.stack([~WALL] * 2).astype(np.uint8) * 255
    tifffile.imwrite("truth.tif", truth)
    tifffile.imwrite("found.tif", np.stack([truth[0], 0 * truth[0] + 1]))
    scores = json.loads(cli("evaluate", "found.tif", "truth.tif").out)
    assert (scores["recall"], scores["warping_error"]) == pytest.approx((0.5, 5 / 70), abs=1e-5)
    assert scores["voi_merge"] == pytest.approx(0.9183 / 2, abs=1e-4)
    tifffile.imwrite("small.tif", truth[0])
    assert "must match" in cli("evaluate", "found.tif", "small.tif", status=1).err
