import numpy as np
import pytest
from drawing import line
from hypothesis import given
from hypothesis import strategies as st

from lightning_tracker.io.masks import skeleton_graph
from lightning_tracker.metrics.centreline import distance_to, polyline_segments, score_centreline


def segments(*points):
    return polyline_segments(np.array(points, float))


REFERENCE = segments((0, 0), (0, 100))


def test_half_of_a_line_one_pixel_off():
    coverage, precision, _, error, length = score_centreline(segments((1, 0), (1, 50)), REFERENCE)
    assert coverage == pytest.approx(50 + 8**0.5, abs=0.2)
    assert (precision, error, length) == pytest.approx((100, 1, 0.5))


def test_scribbling_shows_in_precision_and_retracing_in_length():
    astray = score_centreline(segments((0, 0), (0, 100), (100, 100)), REFERENCE)
    assert astray[:2] == pytest.approx((100, 51.5), abs=0.2)
    assert astray.error == pytest.approx(11 * 5.5 / 111, abs=0.01)
    assert score_centreline(segments((0, 0), (0, 100), (0, 0)), REFERENCE) == pytest.approx((100, 100, 100, 0, 2))


def test_an_empty_trace_scores_nothing():
    score = score_centreline(np.empty((0, 2, 2)), REFERENCE)
    assert score.f1 == score.length == 0 and np.isnan(score.error)


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_distances_agree_with_brute_force(seed, dims):
    corners, points = np.random.default_rng(seed).uniform(0, 20, (2, 6, dims))
    dense = np.vstack([line(*segment) for segment in polyline_segments(corners)])
    expected = np.linalg.norm(points[:, None] - dense, axis=-1).min(1)
    assert distance_to(points, polyline_segments(corners)) == pytest.approx(expected, abs=0.13)


def test_a_skeleton_has_no_double_corners():
    mask = np.zeros((20, 20), bool)
    mask[10, 2:18] = mask[2:10, 9] = True
    points, _, pairs = skeleton_graph(mask)
    assert len(pairs) == len(points) - 1
    assert np.linalg.norm(np.diff(points[pairs], axis=1), axis=-1).sum() == pytest.approx(23, abs=0.5)
