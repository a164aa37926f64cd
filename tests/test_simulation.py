import numpy as np
import pytest
from drawing import line
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from lightning_tracker import InputError
from lightning_tracker.simulation import Axon, Canvas, Fibre, Structure, add_noise, random_curve, smooth_noise, veer
from lightning_tracker.simulation.scene import clip_fibres, tree_ids

seeds = st.integers(0, 10**6)
dimensions = st.sampled_from([2, 3])


@given(seeds, dimensions, st.floats(10, 200))
def test_curves_start_as_told_and_have_even_nodes(seed, dims, length):
    rng = np.random.default_rng(seed)
    start = rng.normal(size=dims)
    heading = veer(rng, np.eye(dims)[-1], rng.uniform(0, 3))
    points = random_curve(rng, start, heading, length, bend=0.1)
    steps = np.diff(points, axis=0)
    assert points[0] == pytest.approx(start)
    assert steps[0] @ heading > 0.95
    assert np.linalg.norm(steps, axis=1) == pytest.approx(1, abs=0.06)
    assert len(steps) == pytest.approx(length, rel=0.03, abs=1)


@given(seeds, dimensions, st.floats(0.8, 3))
def test_a_tube_is_a_gaussian_about_its_exact_centreline(seed, dims, radius):
    ends = np.random.default_rng(seed).uniform(-3, 25, (2, dims))
    centreline = line(*ends)
    canvas = Canvas((22,) * dims, (1.0,) * dims)
    painted = canvas.tubes([Fibre(np.linspace(*ends, len(centreline) // 10 + 2), radius, 2.0)])
    pixels = np.argwhere(np.ones(canvas.shape))
    distance = KDTree(centreline).query(pixels)[0].reshape(canvas.shape)
    assert painted == pytest.approx(2 * np.exp(-0.5 * (distance / radius) ** 2), abs=0.02)


def test_noise_has_the_deviation_asked_for_and_shot_noise_grows_with_light():
    rng = np.random.default_rng(0)
    dark = np.zeros((200, 200), np.float32)
    lit = np.full((200, 200), 0.9, np.float32)
    assert add_noise(rng, dark, 0.1).std() == pytest.approx(0.1, rel=0.03)
    assert add_noise(rng, dark, 0.1, shot=1).std() == pytest.approx(0.1, rel=0.03)
    assert add_noise(rng, lit, 0.1, shot=1).std() == pytest.approx(0.2, rel=0.03)
    assert smooth_noise(rng, 50_000, 4).std() == pytest.approx(1, rel=0.05)


def test_a_seed_stands_for_one_scene():
    first, again, other = (Axon().scene(seed, 1.0) for seed in (5, 5, 6))
    assert np.array_equal(first.image, again.image)
    assert np.array_equal(first.fibres[0].points, again.fibres[0].points)
    assert not np.array_equal(first.image, other.image)


def test_difficulty_runs_from_one_clean_axon_to_a_thicket():
    easy = [Axon().scene(seed, 0.0) for seed in range(30)]
    hard = [Axon().scene(seed, 1.0) for seed in range(30)]
    for scene in easy:
        truth = np.vstack([fibre.points for fibre in scene.fibres])
        brightest = np.unravel_index(scene.image.argmax(), scene.image.shape)
        assert KDTree(truth).query(brightest)[0] < 1.5 * scene.fibres[0].radius.max()
        assert all(fibre.parent is None for fibre in scene.fibres)
    assert np.mean([len(scene.fibres) for scene in hard]) > 4
    for scene in hard:
        assert np.isfinite(scene.image).all()
        branches = [fibre for fibre in scene.fibres if fibre.parent is not None]
        for branch in branches:
            assert KDTree(scene.fibres[branch.parent].points).query(branch.points[0])[0] < 1e-6


def test_clipping_keeps_branches_on_the_right_stretch():
    out_and_back = np.vstack([line((5, 10), (5, 30))[::10], line((15, 30), (15, 2))[::10]])
    fibres = [Fibre(out_and_back, 1, 1), Fibre(line((5, 12), (1, 12))[::10], 1, 1, parent=0)]
    longer, shorter, branch = clip_fibres(fibres, np.array([20, 20]))
    assert (len(longer.points), len(shorter.points), branch.parent) == (19, 11, 1)
    first, second, third = tree_ids([longer, shorter, branch])
    assert first != second == third


def test_a_structure_that_draws_nothing_is_named():
    class Nothing(Structure):
        def fibres(self, rng, canvas, difficulty):
            return []

    with pytest.raises(InputError, match="Nothing"):
        Nothing().scene(0, 0.5)
    with pytest.raises(InputError, match="between 0 and 1"):
        Axon().scene(0, 2)
