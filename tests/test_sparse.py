import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from torch.nn import functional

from lightning_tracker.agent import Pyramid
from lightning_tracker.agent.pose import frame_along
from lightning_tracker.agent.stack_pyramid import StackPyramid
from lightning_tracker.agent.views import lattice
from lightning_tracker.io.models import bundled_agent, bundled_artefact_network
from lightning_tracker.networks import filters
from lightning_tracker.networks.inference import freeze
from lightning_tracker.networks.sparse import Sites
from lightning_tracker.networks.sparse_survey import BLOCK, survey_blocks

CPU = torch.device("cpu")


def all_marks(stack, pitch=2.0):
    shape = np.array(stack.shape)
    wanted = np.ones(-(-shape // BLOCK), bool)
    return survey_blocks(bundled_agent(3).survey, stack.__getitem__, shape, wanted, pitch, -np.inf)


@settings(max_examples=8)
@given(st.integers(1, 19), st.integers(4, 70), st.integers(4, 70))
def test_on_all_blocks_the_sparse_survey_is_the_network_that_learned(depth, height, width):
    stack = torch.rand(depth, height, width, generator=torch.Generator().manual_seed(0))
    voxels, logits = all_marks(stack)
    with torch.no_grad():
        expected = bundled_agent(3).survey(stack[None], torch.tensor([2.0]))
    assert len(np.unique(voxels, axis=0)) == len(voxels) == stack.numel()
    for layer, dense in zip(logits, expected, strict=True):
        assert torch.allclose(layer, dense[0][*voxels.T], atol=1e-3)


@given(st.integers(0, 10**6), st.sampled_from([(2, 4, 4), (1, 2, 2), (1, 1, 1)]))
def test_a_sparse_convolution_is_a_dense_one_with_zeros_elsewhere(seed, size):
    torch.manual_seed(seed)
    rng, size = np.random.default_rng(seed), np.array(size)
    shape = rng.integers(1, 14, 3)
    chosen = rng.random(-(-shape // size)) < 0.5
    chosen.flat[-1] = True
    sites = Sites(np.argwhere(chosen), size, shape)
    features, weight, bias = torch.randn(sites.count, 3), torch.randn(2, 3, 3, 3, 3), torch.randn(2)
    inside = ((places := sites.positions(np.arange(sites.count))) < shape).all(1)
    dense = torch.zeros(3, *shape)
    dense[:, *places[inside].T] = features[inside].T
    expected = functional.conv3d(dense, weight, bias, padding=1).relu()[:, *places[inside].T].T
    found = sites.convolve(sites.to_table(features), weight, bias)[: sites.count]
    assert torch.allclose(found[inside], expected, atol=1e-4)


@given(st.integers(1, 6), st.integers(1, 6), st.sampled_from([3, 5, 7]))
def test_the_filters_are_the_usual_ones(height, width, side):
    images = 30 * torch.randn(2, 1, 4 * height, 4 * width, generator=torch.Generator().manual_seed(0))
    plane, layers = images[0, 0].numpy(), images.view(2, 16, height, width)[:, :12]
    for ours, theirs in (
        (filters.asinh(images), images.asinh()),
        (filters.block_mean(images, 4), functional.avg_pool2d(images, 4)),
        (filters.block_max(images, 4), functional.max_pool2d(images, 4)),
        (filters.local_mean(images, side), functional.avg_pool2d(images, side, 1, side // 2, count_include_pad=False)),
        (
            torch.from_numpy(filters.gaussian(plane, side, 2.5)),
            torch.from_numpy(gaussian_filter(plane, side, truncate=2.5)),
        ),
        (filters.pixel_shuffle(layers, 2), functional.pixel_shuffle(layers, 2)),
        (filters.pixel_shuffle(layers.bfloat16(), 2), functional.pixel_shuffle(layers.bfloat16(), 2).float()),
        (filters.local_max(images, side), functional.max_pool2d(images, side, 1, side // 2)),
    ):
        assert ours.shape == theirs.shape and torch.allclose(ours, theirs, atol=1e-4)


def test_a_frozen_network_answers_as_the_one_it_is_made_from():
    image = torch.rand(1, 70, 90, generator=torch.Generator().manual_seed(0))
    for network in (bundled_artefact_network(), bundled_agent(2).survey):
        copy = freeze(network, CPU)
        assert not any(isinstance(layer, torch.nn.BatchNorm2d) for layer in copy.modules())
        assert any(isinstance(layer, torch.nn.BatchNorm2d) for layer in network.modules())
        for ours, theirs in zip(copy.mark(image), network.mark(image), strict=True):
            assert torch.allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.float16, 5e-3)])
@pytest.mark.parametrize(
    ("shape", "pitch"), [((21, 70, 81), 3), ((40, 33, 18), 1), ((1, 30, 30), 2), ((50, 9, 9), 0.5)]
)
def test_a_stacks_own_pyramid_gives_the_samples_of_the_packed_one(shape, pitch, dtype, error):
    torch.manual_seed(0)
    data = np.random.default_rng(0).random(shape).astype(dtype)
    packed, own = Pyramid([data], [(pitch, 1, 1)]), StackPyramid(data, (pitch, 1, 1), CPU)
    level = torch.randint(5, (60,))
    axes = frame_along(torch.randn(60, 3)) * 2.0 ** level[:, None, None]
    arguments = (0 * level, level, torch.rand(60, 3) * packed.extent, axes, lattice((5, 5, 5), CPU))
    for ours, theirs in zip(own.sample(*arguments), packed.sample(*arguments), strict=True):
        assert torch.allclose(ours, theirs, atol=error)
