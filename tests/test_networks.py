from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import tifffile
from drawing import compare, disc, draw, length_of, line
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import lightning_tracker as lt
from lightning_tracker.morphometry.measures import summarise
from lightning_tracker.simulation import Canvas
from lightning_tracker.simulation.plexus import grow_plexus

ANGLES = np.linspace(0, 2 * np.pi, 4000)
RING = 100 + 55 * np.column_stack([np.sin(ANGLES), np.cos(ANGLES)])
HUB = (100, 100)
SPOKES = [line(HUB, RING[node]) for node in (0, 1333, 2667)]
WHEEL = [RING, *SPOKES, line(RING[2000], (100, 8))]  # five junctions, three loops and one free end


def lasso():
    """A stem of 4 and a square of 3 × 3 on it, parted where it comes back."""
    points = [(0, 0), (0, 4), (0, 7), (3, 7), (3, 4), (0, 4)]
    return lt.Trace(points, [-1, 0, 1, 2, 3, 4], 1.5, spacing=(0.5, 0.5), unit="um", loops=[(5, 1)])


def test_a_loop_makes_a_junction_and_no_tip():
    row = summarise(lasso())
    assert [row[name] for name in ("loops", "branch_points", "tips", "branches", "length")] == [1, 1, 0, 2, 8]
    assert [branch.stop for branch in lasso().branches] == ["branch", "loop"]


def test_loops_survive_pruning_joining_and_saving():
    trace = lt.Trace.joined([lasso(), lasso().transformed(1, 20)], 2).pruned(100)
    assert trace.loops.tolist() == [[5, 1], [11, 7]]
    assert trace.only(np.arange(11)).loops.tolist() == [[5, 1]]
    trace.save("a.swc")
    assert lt.read_trace("a.swc").loops.tolist() == trace.loops.tolist()
    rows = np.loadtxt("a.swc")  # as any other reader sees it: two trees, with all of the length
    children = rows[rows[:, 6] > 0]
    assert rows.shape == (12, 7)
    assert np.linalg.norm(children[:, 2:5] - rows[children[:, 6].astype(int) - 1, 2:5], axis=1).sum() == 32


def test_only_a_file_with_loops_needs_the_new_format():
    lasso().save("a.swc")
    lasso().only(np.arange(5)).save("b.swc")
    assert [Path(name).read_text().splitlines()[0][-8:] for name in ("a.swc", "b.swc")] == ["format 2", "format 1"]


@pytest.mark.parametrize("pair", ["6 3", "9 2", "2 6", "6 6"])
def test_a_loop_that_an_edit_has_broken_is_refused(pair):
    lasso().save("a.swc")
    Path("a.swc").write_text(Path("a.swc").read_text().replace("loop: 6 2", f"loop: {pair}"))
    with pytest.raises(lt.InputError, match=f"loop: {pair}.*delete that line"):
        lt.read_trace("a.swc")


def test_graphml_has_junctions_as_nodes_and_vessels_as_edges():
    lasso().save("a.graphml")
    graph = nx.read_graphml("a.graphml", force_multigraph=True)
    assert graph.graph["unit"] == "um"
    assert dict(graph.nodes["2"]) == {"kind": "junction", "x": 2, "y": 0, "z": 0, "radius": 0.75}
    assert sorted(graph.edges(data="length")) == [("1", "2", 2), ("2", "2", 6)]


def test_graphml_joins_the_stems_of_a_soma():
    points = [(0, 0), (0, 3), (0, 9), (3, 0), (7, 0)]
    lt.Trace(points, [-1, 0, 1, 0, 3], 1, kinds=np.array([1, 2, 2, 2, 2])).save("a.graphml")
    graph = nx.read_graphml("a.graphml")
    assert graph.nodes["1"]["kind"] == "soma"
    assert sorted(graph.edges(data="length")) == [("1", "3", 6), ("1", "5", 4)]


def test_the_command_reports_a_network(cli):
    tifffile.imwrite("wheel.tif", draw(*WHEEL, sigma=2))
    assert "3 loops" in cli("trace", "wheel.tif", "--model", "vessel", "--out", "out").out
    row = dict(zip(*(text.split(",") for text in cli("measure", "out/wheel.swc").out.splitlines()), strict=True))
    assert [row[name] for name in ("trees", "loops", "branch_points")] == ["1", "3", "5"]
    assert float(row["length"]) == pytest.approx(length_of(*WHEEL), rel=0.02)
    graph = nx.read_graphml("out/wheel.graphml", force_multigraph=True)
    assert sorted(degree for _, degree in graph.degree) == [1, 3, 3, 3, 3, 3]
    assert graph.size("length") == pytest.approx(float(row["length"]), rel=1e-4)


def test_a_click_gives_its_whole_network_and_no_other():
    image = draw(*WHEEL, line((185, 10), (185, 190)), sigma=2)
    trace = lt.trace(image, [RING[700]], model="vessel")
    assert (len(trace.roots), len(trace.loops), len(trace.branch_points)) == (1, 3, 5)
    assert min(compare(trace, *WHEEL)[:2]) > 0.98
    assert not len(lt.trace(image).loops)  # a neuron has none


@pytest.mark.parametrize("stem", [[], [line(RING[2000], (100, 8))]])
def test_a_ring_is_closed(stem):
    trace = lt.trace(draw(RING, *stem, sigma=2), model="vessel")
    assert (len(trace.loops), len(trace.branch_points), len(trace.branches)) == (1, len(stem), 1 + len(stem))
    assert trace.length == pytest.approx(length_of(RING, *stem), rel=0.02)


@pytest.mark.parametrize(("angle", "sigma"), [(35, 2), (40, 1.5)])
def test_a_sharp_bend_is_no_junction(angle, sigma):
    aside = 130 * np.tan(np.radians(angle / 2))
    arms = [line((100 + side * aside, 30), (100, 160)) for side in (-1, 1)]
    trace = lt.trace(draw(*arms, sigma=sigma), model="vessel", polarity="bright")
    assert (len(trace.branch_points), len(trace.branches)) == (0, 1)
    assert min(compare(trace, *arms)[:2]) > 0.95


def test_vessels_that_cross_in_a_flat_image_enclose_no_loop():
    curves = line((20, 10), (180, 130)), line((180, 60), (20, 190)), line((60, 5), (75, 195))
    image = sum(
        draw(curve, sigma=sigma, seed=i) for i, (curve, sigma) in enumerate(zip(curves, (1.6, 2, 2.6), strict=True))
    )
    trace = lt.trace(image, model="vessel")
    assert (len(trace.roots), len(trace.loops), len(trace.branch_points)) == (3, 0, 0)


def test_cords_that_meet_in_clumps_keep_their_loops():
    corners = np.array([(40, 45), (35, 140), (50, 225), (140, 35), (130, 135), (145, 230)])
    cords = [line(*corners[list(pair)]) for pair in ((0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5))]
    clumps = [1.6 * disc(corner, 12 + number, (180, 270)) for number, corner in enumerate(corners)]
    image = np.max([draw(*cords, shape=(180, 270), sigma=2.5, noise=0), *clumps], 0)
    trace = lt.trace(image + np.random.default_rng(0).normal(0, 0.06, image.shape), model="vessel")
    assert (len(trace.roots), len(trace.loops)) == (1, 2)


def test_pinholes_in_a_mask_make_no_branch():
    curve, rng = line((40, 0), (70, 239)), np.random.default_rng(0)
    mask = KDTree(curve).query(np.moveaxis(np.indices((110, 240)), 0, -1))[0] < 10
    for centre in rng.choice(curve, 20) + rng.uniform(-6, 6, (20, 2)):
        mask &= disc(centre, rng.uniform(1, 2.5), mask.shape) < 0.5
    trace = lt.trace(mask.astype(np.uint8), model="vessel")
    assert (len(trace.roots), len(trace.branch_points)) == (1, 0)
    assert trace.length == pytest.approx(length_of(curve), rel=0.04)


def vessels(curves, radius, shape, pitch, hollow=False):
    """Tubes with sharp edges, blurred most along z, and sampled every `pitch` pixels."""
    voxels = np.argwhere(np.ones(shape))
    distance = KDTree(np.vstack(curves)[::5]).query(voxels, distance_upper_bound=radius + 2)[0].reshape(shape)
    fine = (radius + 0.5 - distance).clip(0, 1) - 0.85 * hollow * (0.75 * radius - distance).clip(0, 1)
    data = gaussian_filter(fine, (0.5 * pitch, 0.7, 0.7))[::pitch]
    data = data / data.max() + np.random.default_rng(0).normal(0, 0.06, data.shape)
    return lt.Image(data.astype(np.float32), (pitch, 1, 1), "um")


@pytest.mark.parametrize("pitch", [2, 5])
def test_a_network_in_a_stack(pitch):
    curves = [np.column_stack([12 + 0.2 * curve[:, 0], 0.7 * curve]) for curve in WHEEL]
    overpass = line((8, 125, 5), (8, 80, 135))
    trace = lt.trace(vessels([*curves, overpass], 2.5, (61, 140, 140), pitch), model="vessel")
    assert (len(trace.roots), len(trace.loops), len(trace.branch_points)) == (2, 3, 5)
    assert min(compare(trace, *curves, overpass)[:2]) > 0.97


@pytest.mark.parametrize(
    ("radius", "hollow", "depth"), [(1, False, 30), (6, True, 30), (14, True, 30), (25, False, 30), (14, False, 4)]
)
def test_vessels_of_any_width_hollow_or_cut_by_a_face(radius, hollow, depth):
    curve = line((depth, 45, 0), (depth + 3, 75, 179))
    trace = lt.trace(vessels([curve], radius, (64, 120, 180), 3, hollow), model="vessel")
    assert (len(trace.roots), len(trace.branch_points)) == (1, 0)
    assert min(compare(trace, curve, tolerance=1.5 + 0.2 * radius)[:2]) > 0.9
    assert np.median(trace.radius) == pytest.approx(radius, rel=0.25 if hollow else 0.2, abs=0.4)


@given(st.integers(0, 10**6), st.sampled_from([(90, 90), (20, 70, 70)]))
def test_the_simulated_plexus_meets_where_it_says(seed, shape):
    courses = grow_plexus(np.random.default_rng(seed), Canvas(shape, (3, 1, 1)[-len(shape) :]), 22)
    for number, (points, parent, joins) in enumerate(courses):
        for host, end in ((parent, points[0]), (joins, points[-1])):
            assert host is None or (host < number and np.linalg.norm(courses[host].points - end, axis=1).min() < 1)
