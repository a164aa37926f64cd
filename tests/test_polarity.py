"""Any contrast, any artefact. The images are drawn here, by other means than the simulator's."""

import warnings

import numpy as np
import pytest
import tifffile
from drawing import compare, disc, draw, line, wave
from scipy import ndimage
from scipy.spatial import KDTree

import lightning_tracker as lt
from lightning_tracker.benchmark.artefacts import add_captions, add_seams

CENTRE = np.array([105.0, 95.0])
STEMS = [wave(107, 190, 107, 8, 130), line(CENTRE + np.array([-9, -8]), (35, 30)), line((116, 90), (170, 58))]
CELL = np.maximum(draw(*STEMS, noise=0) - 0.2, disc(CENTRE, 11))


def noisy(image, deviation=0.02):
    return image + np.random.default_rng(0).normal(0, deviation, image.shape)


def quietly(*args, **options):
    with warnings.catch_warnings(action="error", category=lt.TracingWarning):
        return lt.trace(*args, **options)


def assert_is_the_cell(trace, error=0.4):
    assert len(trace.roots) == 1 and np.linalg.norm(trace.points[0] - CENTRE) < 3
    coverage, precision, distance = compare(trace.only(np.arange(1, len(trace))), *STEMS)
    assert coverage > 0.9 and precision > 0.93 and distance < error


def tube(*curves, radius, shape=(200, 260)):
    """1 within `radius` of the curves."""
    distance = KDTree(np.vstack(curves)).query(np.argwhere(np.ones(shape)))[0].reshape(shape)
    return (radius + 0.5 - distance).clip(0, 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spoil", [add_captions, add_seams])
@pytest.mark.parametrize(("polarity", "sign"), [("bright", 1), ("dark", -1)])
def test_marks_and_seams_do_not_turn_the_polarity(spoil, polarity, sign, seed):
    assert quietly(spoil(np.random.default_rng(seed), noisy(2 + 0.5 * sign * CELL))).polarity == polarity


@pytest.mark.parametrize(
    ("spoil", "sign", "seed"),
    [
        (add_seams, 1, 0),
        (add_seams, -1, 0),
        (add_captions, -1, 0),
        pytest.param(add_captions, 1, 4, id="a thin arrow that stands alone"),
        pytest.param(add_captions, 1, 0, marks=pytest.mark.xfail(reason="bright text that touches a tip is traced")),
    ],
)
def test_marks_and_seams_are_not_traced(spoil, sign, seed):
    assert_is_the_cell(quietly(spoil(np.random.default_rng(seed), noisy(2 + 0.5 * sign * CELL))))


@pytest.mark.parametrize("value", [0, 4])
def test_padding_and_a_missing_tile_are_not_traced(value):
    image = noisy(2 - 0.5 * CELL)
    y, x = np.indices(image.shape)
    image[(y + 0.3 * x > 215) | (x - 0.3 * y < 6) | ((y < 70) & (x > 120))] = value
    assert_is_the_cell(quietly(image))


def test_artefacts_can_be_kept(cli):
    image = noisy(CELL)
    image[20:23, 60:180] = 1.5
    tifffile.imwrite("a.tif", image)
    assert "1 tree," in cli("trace", "a.tif", "--out", "without").out
    assert "2 trees" in cli("trace", "a.tif", "--keep-artefacts", "--out", "with").out


def test_a_straight_fibre_along_the_pixel_grid_is_no_seam():
    fibre = line((100, -5), (100, 205))
    assert compare(quietly(draw(fibre)), fibre[60:-60])[0] == 1


def test_a_bar_in_every_slice_of_a_stack_is_not_traced():
    fibre = line((8, 30, 5), (8, 45, 90))
    stack = draw(fibre, shape=(16, 96, 96))
    stack[:, 80:83, 20:70] = 2
    assert min(compare(lt.trace(lt.Image(stack, (1, 1, 1), "um")), fibre)[:2]) > 0.9


def test_a_close_call_names_the_option_and_a_seed_settles_it(cli):
    bright, dark = wave(middle=50), wave(middle=150)
    image = draw(bright) - draw(dark, noise=0)
    tifffile.imwrite("a.tif", image)
    assert "--polarity" in cli("trace", "a.tif", "--out", "out").err
    for curve, polarity in ((bright, "bright"), (dark, "dark")):
        trace = quietly(image, [curve[300]])
        assert trace.polarity == polarity and min(compare(trace, curve)[:2]) > 0.95


@pytest.mark.parametrize("degrees", [0, 75, 200, 310])
def test_dic_is_traced_at_any_angle_of_shear(degrees):
    down, right = np.gradient(ndimage.gaussian_filter(CELL, 0.6))
    trace = quietly(noisy(np.sin(np.radians(degrees)) * down + np.cos(np.radians(degrees)) * right, 0.008))
    assert trace.polarity == "unstained"
    assert min(compare(trace.only(np.arange(1, len(trace))), *STEMS)[:2]) > 0.85


def test_phase_contrast_is_traced_along_the_fibre_and_not_its_halo():
    assert_is_the_cell(quietly(noisy(1.3 * ndimage.gaussian_filter(CELL, 3.5) - CELL)))


def test_a_magnified_unstained_cell_comes_back_in_the_images_own_pixels():
    image = ndimage.zoom(np.gradient(CELL)[0], 6, order=3, grid_mode=True, mode="nearest")
    trace = quietly(noisy(image, 0.02), [6 * CENTRE])
    assert np.linalg.norm(trace.points[0] - 6 * CENTRE) < 8 and trace.radius[0] == pytest.approx(66, rel=0.2)
    coverage, _, distance = compare(trace.only(np.arange(1, len(trace))), *(6 * s + 2.5 for s in STEMS), tolerance=6)
    assert coverage > 0.85 and distance < 2


@pytest.mark.parametrize("model", ["axon", "vessel"])
@pytest.mark.parametrize("radius", [12, 30])
def test_a_trunk_and_its_twig_are_one_tree_with_their_own_radii(model, radius):
    trunk, twig = wave(-10, 270, 130, 6, 400), line((135, 110), (30, 150))
    image = np.maximum(tube(trunk, radius=radius), 0.6 * tube(twig, radius=1))
    trace = lt.trace(noisy(ndimage.gaussian_filter(image, 0.8), 0.03), model=model)
    assert (len(trace.roots), len(trace.branch_points)) == (1, 1)
    assert min(compare(trace, trunk[100:-100], twig, tolerance=3)[:2]) > 0.88
    assert np.median(trace.radius[trace.points[:, 0] > 122]) == pytest.approx(radius, rel=0.15)
    assert np.median(trace.radius[trace.points[:, 0] < 85]) < 1.8


@pytest.mark.parametrize("model", ["axon", "vessel"])
@pytest.mark.parametrize("radius", [6, 15])
def test_a_stained_wall_is_one_tube(model, radius):
    axis = wave(-10, 270, 100, 25, 300)
    image = tube(axis, radius=radius) - 0.7 * tube(axis, radius=radius - 2.5)
    trace = quietly(noisy(ndimage.gaussian_filter(image, 0.8), 0.03), model=model)
    assert len(trace.branches) == 1 and min(compare(trace, axis[100:-100])[:2]) > 0.93
    assert np.median(trace.radius) == pytest.approx(radius, rel=0.15)


def test_each_label_is_a_cell_even_where_two_run_end_to_end():
    curves = wave(20, 120), wave(120, 240), line((170, 30), (150, 220))
    labels = np.zeros((200, 260), np.uint16)
    for value, curve in zip((1, 2, 900), curves, strict=True):
        labels[tube(curve, radius=1.5) > 0.5] = value
    with pytest.warns(lt.TracingWarning, match="taken for labels.*--polarity bright"):
        trace, seeded = lt.trace(labels), lt.trace(labels, [curves[0][500]])
    assert len(trace.roots) == 3 and min(compare(trace, *curves)[:2]) > 0.96
    assert min(compare(seeded, curves[0])[:2]) > 0.95


@pytest.mark.parametrize(("ground", "fibre"), [(0, 1), (255, 0)])
def test_a_mask_is_never_taken_for_a_scale_bar(ground, fibre):
    mask = np.full((100, 200), ground, np.uint8)
    mask[48:53, 30:170] = fibre
    assert quietly(mask).length == pytest.approx(137, abs=6)


@pytest.mark.parametrize(
    ("image", "options", "advice"),
    [
        (noisy(np.zeros((200, 200))), {}, "Nothing in it looks like a fibre.*--channel.*--config finetune"),
        (draw(wave(), noise=0.1), {"polarity": "dark"}, "px look like bright fibres. Try --polarity bright"),
        (draw(wave()), {"seeds": [(20, 20)]}, "no fibre at the seed.*Try a seed on one"),
    ],
    ids=["noise", "wrong polarity", "stray seed"],
)
def test_an_empty_result_says_what_was_seen(image, options, advice):
    with pytest.warns(lt.TracingWarning, match=advice):
        assert not len(lt.trace(image, **options))
