import numpy as np
from drawing import line
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import euler_number

from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.geometry.thinning import neighbours_of, thinned
from lightning_tracker.tracing.survey.occupancy import boxes_over


def skeleton(height, region):
    voxels = np.argwhere(region)
    return voxels[thinned(voxels, neighbours_of(voxels), height[region], *np.ones((2, len(voxels)), bool))]


def topology(region):
    region = np.pad(region, 1)
    return ndimage.label(region, np.ones((3, 3, 3)))[1], ndimage.label(~region)[1], euler_number(region, 3)


@given(st.integers(0, 10**6))
def test_thinning_keeps_parts_cavities_and_loops(seed):
    height = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(12, 14, 16)), 1.2)
    region, left = height > 0, np.zeros(height.shape, bool)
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


@given(st.integers(0, 10**6))
def test_boxes_cover_each_cell_once(seed):
    rng, size = np.random.default_rng(seed), np.array([2, 8, 8])
    cells = np.argwhere(ndimage.binary_dilation(rng.random((30, 40, 40)) < rng.choice([0, 1e-4, 1e-3, 0.3])))
    covered = np.zeros((30, 40, 40), int)
    for low, high in boxes_over(cells, size):
        covered[tuple(map(slice, low // size, high // size))] += 1
    assert covered.max() <= 1 and covered[tuple(cells.T)].all()
    assert len(cells) > 60 or covered.mean() < 0.3
