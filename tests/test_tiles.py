import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lightning_tracker.geometry.tiles import Tiling, box_between

SHAPES = st.lists(st.integers(1, 40), min_size=2, max_size=3).map(tuple)
SIDES = st.integers(4, 16)


def tiles_of(pixels, side):
    return set(map(tuple, (pixels // side).tolist()))


@given(SHAPES, SIDES, st.floats(0.5, 4))
def test_each_pixel_belongs_to_one_tile(shape, side, pitch):
    spacing = (pitch, 1, 1)[-len(shape) :]
    tiling = Tiling(shape, side, spacing)
    pixels = np.argwhere(np.ones(shape))
    groups = dict(tiling.group((pixels + 0.4) * spacing))
    assert sorted(groups) == tiling.tiles()
    for tile, rows in groups.items():
        low, high = tiling.corners(tile)
        assert np.array_equal(pixels[rows], np.argwhere(np.ones(high - low)) + low)


@given(SHAPES, SIDES, st.integers(0, 20))
def test_tiles_with_a_margin_give_the_image_back(shape, side, margin):
    tiling = Tiling(shape, side)
    image = np.arange(np.prod(shape)).reshape(shape)
    rebuilt = np.full(shape, -1)
    for tile in tiling.tiles():
        rebuilt[tiling.box(tile)] = image[tiling.box(tile, margin)][tiling.inner_box(tile, margin)]
    assert np.array_equal(rebuilt, image)


@given(SHAPES, SIDES, st.integers(0, 2), st.integers(0, 99))
def test_near_and_overlapping_tiles_are_those_of_the_pixels(shape, side, distance, seed):
    tiling = Tiling(shape, side)
    point = np.random.default_rng(seed).integers(shape)
    pixels = np.argwhere(np.ones(shape))
    close = pixels[np.abs(pixels - point).max(1) <= distance]
    assert tiling.near(point[None], distance) == tiles_of(close, side)
    assert set(tiling.overlapping(box_between(close.min(0), close.max(0) + 1))) == tiles_of(close, side)
    touching = {tile for tile in tiling.tiles() if np.abs(tile - point // side).max() <= 1}
    assert set(tiling.around(tuple(point // side))) == touching
