import numpy as np
import pytest
from drawing import compare, disc, draw, length_of, line, wave
from skimage.color import rgb2gray
from skimage.data import retina

import lightning_tracker as lt
from lightning_tracker.io.overlay import CELL_COLOURS, DOUBT_COLOUR, FORK_COLOUR, SEED_COLOUR, draw_overlay
from lightning_tracker.traces import SOMA

ARBOR = [
    line((100, 10), (100, 185)),
    line((100, 50), (30, 110)),
    line((100, 110), (165, 160)),
    line((65, 80), (20, 70)),
]
FORKS = np.array([(65, 80), (100, 50), (100, 110)])


def assert_is_the_arbor(trace):
    coverage, precision, error = compare(trace, *ARBOR)
    assert coverage > 0.97 and precision > 0.98 and error < 0.25
    assert trace.length == pytest.approx(length_of(*ARBOR), rel=0.04)
    assert (len(trace.roots), len(trace.branch_points), len(trace.tips)) == (1, 3, 4)
    assert np.linalg.norm(trace.points[trace.branch_points][:, None] - FORKS, axis=-1).min(0).max() < 4


def test_one_click_gives_the_whole_tree_rooted_there():
    trace = lt.trace(draw(*ARBOR), [(101, 11)])
    assert_is_the_arbor(trace)
    assert trace.points[0] == pytest.approx((100, 10), abs=2)
    assert sorted(branch.order for branch in trace.branches) == [0, 1, 1, 2, 2, 2, 2]


def test_following_from_every_end_gives_each_stretch_once():
    assert_is_the_arbor(lt.trace(draw(*ARBOR), [ARBOR[0][0], *(curve[-1] for curve in ARBOR)], mode="follow"))


@pytest.mark.parametrize("sign", [1, -1])
def test_no_click_gives_the_tree_but_no_blob_cell_or_rim(sign):
    rim = np.hypot(*(np.indices((200, 200)) - 100)) < 112
    clutter = disc((160, 45), 13) + disc((40, 160), 3) + disc((135, 30), 2) + 0.7 * rim
    assert_is_the_arbor(lt.trace(sign * (draw(*ARBOR) + clutter)))


def test_a_neighbour_that_crosses_is_left_alone():
    neighbour = [line((5, 140), (199, 60)), line((170, 72), (199, 110))]
    trace = lt.trace(draw(ARBOR[0], ARBOR[1], *neighbour), [(100, 10)])
    coverage, precision, _ = compare(trace, *ARBOR[:2])
    assert coverage > 0.97 and precision > 0.95


def test_auto_keeps_crossing_fibres_apart():
    trace = lt.trace(draw(line((20, 20), (180, 180)), line((170, 20), (30, 180))))
    assert (len(trace.roots), len(trace.branch_points)) == (2, 0)


def test_a_seed_in_a_soma_gives_one_tree_with_all_its_dendrites():
    stems = [line(100 + 14 * np.array(way), 100 + 85 * np.array(way)) for way in ((0, 1), (0.8, -0.6), (-0.8, -0.6))]
    trace = lt.trace(np.maximum(draw(*stems), 2 * disc((100, 100), 14)), [(104, 96)])
    assert len(trace.roots) == 1 and trace.kinds[0] == SOMA
    assert trace.points[0] == pytest.approx((100, 100), abs=2)
    assert trace.radius[0] == pytest.approx(15, rel=0.15)
    assert [branch.start for branch in trace.branches] == ["soma"] * 3
    assert trace.length == pytest.approx(length_of(*stems), rel=0.1)


@pytest.mark.parametrize("model", ["axon", "vessel"])
@pytest.mark.parametrize("kind", ["flat", "gaussian", "poisson"])
def test_an_empty_image_gives_an_empty_trace_and_says_so(kind, model):
    rng = np.random.default_rng(1)
    image = {
        "flat": np.full((256, 256), 7),
        "gaussian": rng.normal(size=(256, 256)),
        "poisson": rng.poisson(0.5, (256, 256)),
    }
    with pytest.warns(lt.TracingWarning, match="no fibre found"):
        trace = lt.trace(image[kind], model=model)
    assert len(trace) == 0 and trace.length == 0 and trace.branches == []


def test_sensitivity_brings_in_faint_fibres():
    image = draw(wave(middle=50), wave(middle=100), wave(middle=150), brightness=[1, 1, 0.15], noise=0.01)
    assert [len(lt.trace(image, sensitivity=value).roots) for value in (0.1, 0.9)] == [2, 3]


def test_a_colour_retina_is_traced_along_its_dark_vessels():
    photograph = retina()[400:900, 150:650]
    trace = lt.trace(photograph, model="vessel")
    grey = rgb2gray(photograph)
    y, x = np.rint(trace.points).astype(int).clip(12, 487).T
    around = np.mean([grey[y + dy, x + dx] for dy in (-12, 12) for dx in (-12, 12)], axis=0)
    assert trace.length > 2500 and (grey[y, x] < around).mean() > 0.85


def test_the_overlay_marks_seeds_forks_and_doubt():
    image = lt.Image(draw(*ARBOR))
    trace = lt.trace(image, [(100, 10)])
    trace.confidence[np.linalg.norm(trace.points - (100, 160), axis=1) < 8] = 0.2
    picture = np.asarray(draw_overlay(image, trace))
    for colour, place in (
        (SEED_COLOUR, (100, 10)),
        (FORK_COLOUR, (100, 110)),
        (DOUBT_COLOUR, (100, 160)),
        (CELL_COLOURS[0], (100, 80)),
    ):
        y, x = (np.array(place) * picture.shape[1] / 200).astype(int)
        assert (picture[y - 16 : y + 16, x - 16 : x + 16] == tuple(bytes.fromhex(colour[1:]))).all(-1).any()
