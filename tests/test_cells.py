import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import compare, disc, draw, length_of, line, wave
from scipy.ndimage import gaussian_filter
from trusting import TrustingSelector

import lightning_tracker as lt
from lightning_tracker.io.overlay import DOUBT_COLOUR, draw_overlay
from lightning_tracker.networks import Selector
from lightning_tracker.traces import SOMA, Doubt


def stems(centre, radius, length, *degrees):
    ways = np.column_stack([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    return [line(centre + radius * way, centre + length * way) for way in ways]


def cell(centre, radius, curves, shape=(200, 200), **options):
    return np.maximum(draw(*curves, shape=shape, **options), 0.2 + 2 * disc(centre, radius, shape))


STAR = [*stems((100, 100), 12, 85, 10, 130, 250), line((108.7, 149.2), (150, 175))]


def somata(trace):
    return trace.points[trace.kinds == SOMA]


@pytest.mark.parametrize("form", ["micrograph", "mask"])
def test_a_soma_is_found_with_no_click(form):
    image = cell((100, 100), 12, STAR, noise=0.06 * (form == "micrograph"))
    trace = lt.trace(image > 0.7 if form == "mask" else image)
    assert somata(trace) == pytest.approx(np.array([(100, 100)]), abs=1.5) and trace.roots.tolist() == [0]
    assert (len(trace.branch_points), len(trace.tips)) == (1, 4)
    assert trace.length == pytest.approx(length_of(*STAR), rel=0.05)
    assert trace.belonging[0] == 1 and trace.belonging.min() > 0.8


@pytest.mark.parametrize(("half_length", "half_width", "degrees"), [(20, 9, 15), (27, 7, 130)])
def test_a_spindle_is_one_soma_with_a_stem_at_each_pole(half_length, half_width, degrees):
    along = np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    offsets = np.moveaxis(np.indices((200, 200)), 0, -1) - 100
    is_inside = np.hypot(offsets @ along / half_length, offsets @ [along[1], -along[0]] / half_width) < 1
    fibre = line(100 - 90 * along, 100 + 90 * along)
    trace = lt.trace(np.maximum(draw(fibre, noise=0), 1.9 * gaussian_filter(1.0 * is_inside, 1)) + draw(noise=0.06))
    assert somata(trace) == pytest.approx(np.array([[100, 100]]), abs=3)
    assert (len(trace.roots), len(trace.tips)) == (1, 2)


def test_a_very_large_soma_keeps_its_thick_stems():
    curves = stems((200, 200), 58, 190, 20, 110, 200, 300)
    trace = lt.trace(cell((200, 200), 55, curves, shape=(400, 400), sigma=5), [(215, 180)])
    assert somata(trace) == pytest.approx(np.array([(200, 200)]), abs=4)
    assert [branch.start for branch in trace.branches] == ["soma"] * 4


def test_the_thick_end_of_an_axon_is_no_soma():
    image = np.maximum(draw(wave(), sigma=2), draw(wave()[:100], sigma=3))
    assert len(somata(lt.trace(image, [wave()[0]]))) == 0


@pytest.mark.parametrize("seeds", [None, [(100, 50), (100, 150)]])
def test_cells_that_touch_stay_two(seeds):
    left, right = stems((100, 50), 10, 42, 100, 190, 260), stems((100, 150), 10, 42, 80, 350, 280)
    image = cell((100, 50), 10, [*left, *right, line((100, 60), (100, 140))])
    trace = lt.trace(np.maximum(image, 0.2 + 2 * disc((100, 150), 10)), seeds)
    assert len(trace.roots) == len(somata(trace)) == 2
    assert trace.length == pytest.approx(length_of(*left, *right) + 80, rel=0.08)
    for root, own in zip(trace.roots[np.argsort(somata(trace)[:, 1])], (left, right), strict=True):
        assert compare(trace.only(np.flatnonzero(trace.trees == trace.trees[root])), *own)[0] > 0.95


def test_a_bare_nucleus_is_no_neuron_and_a_body_without_one_no_soma(cli):
    neurites = cell((100, 100), 12, STAR) + 0.3 * disc((40, 160), 8)
    for name, places in (("with", [(100, 100), (40, 160)]), ("without", [(40, 160)])):
        nuclei = draw(seed=1) + sum(disc(place, 7) for place in places)
        tifffile.imwrite(f"{name}.tif", np.stack([nuclei, neurites]), imagej=True, metadata={"axes": "CYX"})
    cli("trace", "with.tif", "without.tif", "--channel", 1, "--nuclei", 0, "--out", "out")
    assert somata(lt.read_trace("out/with.swc")) == pytest.approx(np.array([(100, 100)]), abs=1.5)
    assert len(somata(lt.read_trace("out/without.swc"))) == 0
    assert "--channel" in cli("trace", "with.tif", "--nuclei", 0, "--out", "more", status=1).err
    assert "channel" in cli("trace", "with.tif", "--channel", 1, "--nuclei", 5, "--out", "more", status=1).err


def test_with_nuclei_a_stained_cell_without_fibres_counts_as_one_without_outgrowth(cli):
    bare = [(40, 160), (165, 40)]
    neurites = np.maximum(cell((100, 100), 12, STAR), 0.2 + 1.8 * sum(disc(place, 11) for place in bare))
    nuclei = draw(seed=1) + sum(disc(place, 7) for place in [(100, 100), bare[0]])
    for name, image in (("some", neurites), ("none", draw() + 1.8 * disc(bare[0], 11))):
        tifffile.imwrite(f"{name}.tif", np.stack([nuclei, image]), imagej=True, metadata={"axes": "CYX"})
    cli("trace", "some.tif", "none.tif", "--channel", 1, "--nuclei", 0, "--out", "out")
    assert somata(lt.read_trace("out/some.swc")) == pytest.approx(np.array([(100, 100), bare[0]]), abs=1.5)
    rows = csv.DictReader(cli("measure", "out/some.swc", "out/none.swc").out.splitlines())
    assert [(row["cells"], row["outgrowth"]) for row in rows] == [("2", "0.5"), ("1", "0")]


def test_every_orientation_and_click_gives_the_same_tree():
    image, lengths = cell((100, 100), 12, STAR, noise=0.15), []
    for turns in range(4):
        for view in (np.rot90(image, turns), np.rot90(image, turns).T):
            trace = lt.trace(view, [(97 + turns, 103 - turns)])
            assert (len(trace.roots), len(trace.branch_points), len(trace.tips)) == (1, 1, 4)
            lengths.append(trace.length)
    assert np.ptp(lengths) < 0.02 * np.mean(lengths)


def test_a_click_on_a_dendrite_gives_its_whole_cell():
    trace = lt.trace(cell((100, 100), 12, STAR), [STAR[1][400]])
    assert trace.kinds[0] == SOMA and compare(trace, *STAR)[0] > 0.97


def test_a_path_leads_from_each_seed_to_the_next_and_no_further():
    image = cell((100, 100), 12, STAR)
    trace = lt.trace(image, [STAR[0][100], STAR[3][-100]], mode="path")
    assert len(trace.branches) == 1
    assert trace.points[[0, -1]] == pytest.approx(np.array([STAR[0][100], STAR[3][-100]]), abs=1.5)
    assert trace.length == pytest.approx(28 + length_of(STAR[3]) - 10, rel=0.06)
    across = lt.trace(image, [STAR[1][300], STAR[0][300], STAR[0][600]], mode="path")
    assert across.length == pytest.approx(42 + 72, rel=0.05) and len(across.tips) == 1
    with pytest.raises(lt.InputError, match="at least two seeds"):
        lt.trace(image, [STAR[0][100]], mode="path")


def test_a_path_that_does_not_exist_is_not_invented():
    image = draw(wave(middle=40), wave(middle=160))
    with pytest.warns(lt.TracingWarning, match="no path from the seed x = 55, y = 40 to the seed x = 55, y = 160"):
        assert len(lt.trace(image, [(40, 55), (160, 55)], mode="path")) == 0


def test_pruning_is_in_the_units_of_the_results(cli):
    trunk, twigs = line((100, 10), (100, 190)), [line((100, 50), (75, 62)), line((100, 120), (160, 150))]
    tifffile.imwrite("a.tif", draw(trunk, *twigs), imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    for units, length, forks in (("pixel", 20, 2), ("physical", 20, 1), ("pixel", 80, 0)):
        cli("trace", "a.tif", "--seed", "10,100", "--prune", length, "--units", units, "--out", ".", "--overwrite")
        trace = lt.read_trace("a.swc").in_pixels()
        assert len(trace.branch_points) == forks and trace.length > 175
    assert "0 or more" in cli("trace", "a.tif", "--prune", -1, "--out", "more", status=1).err


def test_pruning_keeps_the_longer_of_two_short_ends():
    points = np.array([(0, 0), (0, 50), (3, 54), (-6, 58), (0, -4)])
    pruned = lt.Trace(points, [-1, 0, 1, 1, 0], 1.0, stops={2: "end", 3: "edge"}).pruned(20)
    assert pruned.points.tolist() == points[[0, 1, 3, 4]].tolist() and pruned.stops == {2: "edge"}


def test_a_doubtful_link_is_listed_drawn_and_lowers_what_hangs_on_it(cli, monkeypatch):
    monkeypatch.setattr(Selector, "forward", TrustingSelector.forward)
    trunk, beyond = line((100, 10), (100, 190)), line((92, 100), (10, 110))
    tifffile.imwrite("a.tif", draw(trunk, beyond))
    cli("trace", "a.tif", "--seed", "10,100", "--out", "out")
    first = next(csv.DictReader(Path("out/a.doubts.csv").read_text().splitlines()))
    assert (float(first["x"]), float(first["y"])) == pytest.approx((100, 94), abs=9)
    assert float(first["length"]) == pytest.approx(85, abs=12) and 0.05 <= float(first["doubt"]) <= 1
    trace = lt.read_trace("out/a.swc")
    assert trace.belonging[trace.points[:, 0] > 98].min() > 0.9
    assert (trace.belonging[trace.points[:, 0] < 80] < 0.95).all()
    assert Path("out/a.branches.csv").read_text().splitlines()[0].endswith("start,stop,unit,belonging,cell")

    image, trace.doubts = lt.read_image("a.tif"), [Doubt(np.array([50.0, 50]), False, 0.3, 10)]
    picture = np.asarray(draw_overlay(image, trace))[210:245, 210:245]
    assert (picture == tuple(bytes.fromhex(DOUBT_COLOUR[1:]))).all(-1).any()
