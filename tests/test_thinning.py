import numpy as np
from drawing import line
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import euler_number

from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.geometry.thinning import neighbours_of, thin


def skeleton(height, region):
    voxels = np.argwhere(region)
    stages = np.linspace(height[region].min(), height.max(), 17)[1:-1]
    every_voxel = np.ones(len(voxels), bool)
    return voxels[thin(voxels, neighbours_of(voxels), height[region], every_voxel, every_voxel, stages)]


def topology(region):
    region = np.pad(region, 1)
    return ndimage.label(region, np.ones((3, 3, 3)))[1], ndimage.label(~region)[1], euler_number(region, 3)


@given(st.integers(0, 10**6))
def test_thinning_keeps_parts_cavities_and_loops(seed):
    height = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(12, 14, 16)), 1.2)
    region = height > 0
    left = np.zeros(height.shape, bool)
    left[tuple(skeleton(height, region).T)] = True
    assert topology(left) == topology(region)
    assert left.sum() < 0.5 * region.sum()


@given(st.integers(0, 10**6))
def test_a_ridge_thins_to_its_crest_however_lopsided_its_region(seed):
    rng = np.random.default_rng(seed)
    curve = line(np.r_[rng.uniform(6, 14, 2), 5], np.r_[rng.uniform(6, 14, 2), 30])
    distance = KDTree(curve).query(np.argwhere(np.ones((20, 20, 36))))[0].reshape(20, 20, 36)
    voxels = skeleton(-distance, (distance < 2) | (np.roll(distance, 2, 0) < 2))
    inner = (voxels[:, 2] > 7) & (voxels[:, 2] < 28)
    assert np.median(distance[tuple(voxels[inner].T)]) < 0.75  # the nearest voxel can be 0.71 off, and the middle is 1
    assert KDTree(voxels).query(curve[20:-20])[0].max() < 1.3
    assert len(touching_pairs(voxels)) >= len(voxels) - 1
