import numpy as np
import pytest
import torch
from drawing import draw, wave
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from lightning_tracker.agent import Actions, Agent, Pose, Pyramid, Views
from lightning_tracker.agent.pose import frame_along, turn
from lightning_tracker.agent.views import lattice

seeds, dimensions = st.integers(0, 10**6), st.sampled_from([2, 3])


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float32)


def pose_at(position, heading, scale=1.0, image=0):
    return Pose.start(torch.tensor([image]), tensor([position]), tensor([heading]), tensor([scale]))


def sample(pyramid, pose, shape, level=0):
    grid = lattice(shape, pose.position.device)
    axes = pose.frame * pose.scale[:, None, None]
    values, inside = pyramid.sample(pose.image, torch.tensor([level]), pose.position, axes, grid)
    return values[0].numpy(), inside[0].numpy(), (pose.position + grid @ axes[0]).numpy()


def rescaled(values):
    return (values - values.mean()) / values.std()


@given(seeds, dimensions)
def test_samples_equal_scipys_interpolation_in_the_right_image(seed, dims):
    rng = np.random.default_rng(seed)
    images = [rng.random((17,) * dims), rng.random((24, 31, 20)[:dims])]
    pose = pose_at(rng.uniform(8, 11, dims), rng.normal(size=dims), rng.uniform(0.5, 2), image=1)
    values, inside, points = sample(Pyramid(images, [(1,) * dims] * 2), pose, (5,) * dims)
    assert inside.all()
    assert rescaled(values) == pytest.approx(rescaled(map_coordinates(images[1], points.T, order=1)), abs=1e-3)


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize("spacing", [(1, 1), (3, 1, 1)])
def test_coarse_levels_are_not_shifted(level, spacing):
    dims = len(spacing)
    slope = np.array([3.0, -2.0, 1.0])[:dims]
    ramp = np.moveaxis(np.indices((40, 90, 101)[-dims:]), 0, -1) * spacing @ slope
    pyramid, pose = Pyramid([ramp], [spacing]), pose_at([50.3] * dims, [1.0] * dims, 4)
    assert sample(pyramid, pose, (3,) * dims, level)[0] == pytest.approx(
        sample(pyramid, pose, (3,) * dims)[0], abs=1e-5
    )


def test_samples_off_the_image_are_marked_and_never_come_from_a_neighbour():
    pyramid = Pyramid([np.zeros((8, 8)), np.random.default_rng(0).random((8, 8))], [(1, 1)] * 2)
    values, inside, points = sample(pyramid, pose_at((7, 4), (1, 0)), (5, 3))
    assert np.array_equal(inside, points[:, 0] <= 7.5)
    assert values == pytest.approx(0, abs=1e-5)


def test_views_turn_with_the_image_and_ignore_gain_and_offset():
    image, views = draw(wave(stop=120, middle=60), shape=(128, 128)), Views()
    seen = views(Pyramid([image], [(1, 1)]), pose_at((60.3, 70.6), (0.6, 0.8), 1.4))
    turned = views(Pyramid([np.rot90(image) * 900 + 5000], [(1, 1)]), pose_at((127 - 70.6, 60.3), (-0.8, 0.6), 1.4))
    assert seen.shape == (1, views.size)
    assert seen.numpy() == pytest.approx(turned.numpy(), abs=5e-3)


@given(seeds, dimensions)
def test_frames_stay_orthonormal_and_never_flip(seed, dims):
    rng = np.random.default_rng(seed)
    frame = frame_along(tensor(rng.normal(size=(4, dims))))
    for _ in range(30):
        heading = frame[:, 0] + tensor(rng.uniform(-0.25, 0.25, (4, dims)))
        frame, before = turn(frame, heading), frame
        assert ((frame * before).sum(-1) > 0.85).all()
    assert torch.allclose(frame @ frame.mT, torch.eye(dims), atol=1e-4)
    assert torch.allclose(frame[:, 0], heading / heading.norm(dim=1, keepdim=True), atol=1e-5)


def test_an_action_is_a_step_in_the_agents_frame_and_scale():
    actions = Actions(ahead=(1, 3), aside=2, inertia=0, adaptation=0.5)
    moved = actions(pose_at((10, 20), (0, 1), 2), tensor([[0.5, 0.875]]), radius=tensor([8 / 0.75]))
    assert moved.position[0].tolist() == pytest.approx([13, 24], abs=1e-5)  # 4 px along x, 3 px to the side
    assert moved.heading[0].tolist() == pytest.approx([0.6, 0.8], abs=1e-5)
    assert moved.scale.item() == pytest.approx(4)  # halfway from 2 to 8, as a ratio


def test_beta_parameters_never_fall_below_one():
    agent = Agent()
    torch.nn.init.normal_(agent.heads.policy.weight, std=0.3)
    reading = agent(100 * torch.randn(64, agent.views.size))
    assert min(reading.alpha.min(), reading.beta.min()) >= 1
    assert (reading.entropy <= 1e-5).all()
