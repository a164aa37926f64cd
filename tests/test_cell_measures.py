"""`cells.csv`, against NeuroM where that has the measure, and against exact answers where it has not."""

import warnings
from pathlib import Path

import neurom
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_tracker as lt
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.morphometry import measure_cells

SOMATA = {
    "point": ["1 1 3 4 5 2 -1"],
    "three points": ["1 1 3 4 5 2 -1", "2 1 3 2 5 2 1", "3 1 3 6 5 2 1"],
    "cylinders": ["1 1 3 4 5 1 -1", "2 1 4 4 5 2 1", "3 1 5.5 4 5 2.5 2", "4 1 7 5 5 1 3"],
}


def swc(*lines, name="a.swc"):
    Path(name).write_text("\n".join(lines) + "\n")
    return lt.read_trace(name)


def random_neuron(seed, soma):
    """A neuron whose stems may fork at once, and whose forks may have more than two daughters."""
    rng = np.random.default_rng(seed)
    lines = list(SOMATA[soma])
    positions = {1: np.array([3.0, 4, 5])}
    first = len(lines) + 1
    for node in range(first, first + 60):
        parent = 1 if node == first or rng.random() < 0.05 else max(first, node - int(rng.geometric(0.6)))
        positions[node] = (positions[parent] + rng.normal(0, 4, 3)).round(2)
        lines.append(f"{node} 3 {' '.join(map(str, positions[node]))} {rng.uniform(0.2, 1.5):.2f} {parent}")
    return swc(*lines)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(list(SOMATA)))
def test_every_measure_that_neurom_has_agrees_with_it(seed, soma):
    (ours,) = measure_cells(random_neuron(seed, soma), sholl_step=1.7).to_dict("records")
    neuron = neurom.load_morphology("a.swc")

    def get(name, **options):
        return np.array(neurom.get(name, neuron, **options))

    radii = 1.7 * np.arange(1, 100)
    crossings = get("sholl_crossings", center=neuron.soma.center, radii=radii)
    theirs = {
        **dict(zip("xyz", neuron.soma.center, strict=True)),
        "length": get("total_length"),
        "stems": get("number_of_neurites"),
        "tips": get("number_of_leaves"),
        "branch_points": get("number_of_forking_points"),
        "strahler_order": get("section_strahler_orders").max(),
        "max_order": get("section_branch_orders").max(),
        "local_angle": np.degrees(get("local_bifurcation_angles").mean()),
        "remote_angle": np.degrees(get("remote_bifurcation_angles").mean()),
        "partition_asymmetry": get("partition_asymmetry").mean(),
        "longest_path": get("terminal_path_lengths").max(),
        "mean_process": get("total_length_per_neurite").mean(),
        "longest_process": get("total_length_per_neurite").max(),
        "soma_radius": get("soma_radius"),
        "soma_area": get("soma_surface_area") / 4,
        "surface": get("total_area"),
        "volume": get("total_volume"),
        "hull_volume": get("total_volume") / get("volume_density"),
        "hull_area": neurom.morphmath.convex_hull(neuron.points[:, :2]).volume,
    }
    assert {name: ours[name] for name in theirs} == pytest.approx({k: float(v) for k, v in theirs.items()}, rel=1e-4)
    # NeuroM misses a segment that dips into a sphere and out again, as these long ones may.
    assert ours["sholl_max"] >= crossings.max()


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_on_short_segments_and_true_bifurcations_sholl_and_van_pelts_asymmetry_agree_with_neurom(seed):
    rng = np.random.default_rng(seed)
    points, parents = [np.zeros(3)], [-1]
    tips = [0, 0, 0]
    for _ in range(15):
        start = tips.pop(rng.integers(len(tips)))
        outward = points[start] / (np.linalg.norm(points[start]) or 1) + rng.normal(0, 0.2, 3)
        for step in range(5):
            points.append(points[start] + (step + 1) * outward)
            parents.append(start if step == 0 else len(points) - 2)
        tips += [len(points) - 1] * 2
    lt.Trace(points, parents, 0.1, kinds=np.r_[1, [3] * 75]).save("a.swc")
    neuron = neurom.load_morphology("a.swc")
    (ours,) = measure_cells(lt.read_trace("a.swc"), 0.77).itertuples()
    radii = 0.77 * np.arange(1, 200)
    crossings = neurom.get("sholl_crossings", neuron, center=np.zeros(3), radii=radii)
    assert (ours.sholl_max, ours.sholl_radius) == (max(crossings), pytest.approx(radii[np.argmax(crossings)]))
    if asymmetries := neurom.get("partition_asymmetry", neuron, method="uylings"):
        assert ours.tip_asymmetry == pytest.approx(np.mean(asymmetries))


def test_a_soma_that_is_not_first_has_its_own_profile_and_the_axon_is_loose(cli):
    axon = ["1 2 100 100 0 1 -1", "2 2 130 100 0 1 1"]
    swc(*axon, "3 1 0 0 0 5 -1", "4 3 5 0 0 1 3", "5 3 50 0 0 1 4", "6 3 0 5 0 1 3", "7 3 0 30 0 1 6")
    cli("measure", "a.swc", "--out", "out", "--sholl-step", 20, "--unit", "um")
    (image,) = pd.read_csv("out/summary.csv").itertuples()
    (cell,) = pd.read_csv("out/cells.csv").itertuples()
    assert (image.length, image.cells, image.loose_length, image.outgrowth, image.unit) == (100, 1, 30, 1, "um")
    assert (cell.length, cell.stems, cell.tips, cell.strahler_order, cell.longest_process) == (70, 2, 2, 1, 45)
    assert Path("out/a.sholl.csv").read_text().split()[1:] == ["20,2,um,1", "40,1,um,1"]
    assert Path("out/sholl.csv").read_text().split()[1:] == ["a.swc,1,20,2,um", "a.swc,1,40,1,um"]


def test_a_soma_in_the_middle_of_its_tree_is_made_its_root():
    trace = swc("1 2 -40 0 0 1 -1", "2 2 -5 0 0 1 1", "3 1 0 0 0 5 2", "4 3 5 0 0 1 3", "5 3 25 0 0 1 4")
    (cell,) = measure_cells(trace).itertuples()
    assert (cell.x, cell.length, cell.stems, cell.tips, cell.longest_path) == (0, 55, 2, 2, 35)


def test_two_somata_in_one_tree_share_the_fibre_between_them():
    between = [f"{node} 3 {10 * node - 10} 0 0 1 {node - 1}" for node in range(2, 10)]
    cells = measure_cells(swc("1 1 0 0 0 5 -1", *between, "10 1 90 0 0 5 9"))
    assert cells[["cell", "x", "length", "stems"]].values.tolist() == [[1, 0, 30, 1], [2, 90, 30, 1]]


def test_processes_drawn_from_roots_of_their_own_are_one_cell():
    second_soma = ["3 1 0.5 0 0 4 -1", "4 3 0 5 0 1 3", "5 3 0 25 0 1 4"]
    unlinked = ["6 3 -3 0 0 1 -1", "7 3 -13 0 0 1 6"]
    (cell,) = measure_cells(swc("1 1 0 0 0 5 -1", "2 3 5 0 0 1 1", *second_soma, *unlinked)).itertuples()
    assert (cell.stems, cell.length, cell.soma_radius) == (3, 30, 5)


def test_an_outlined_soma_has_its_centre_in_the_middle():
    angles = np.arange(12) * np.pi / 6
    outline = [f"{n + 1} 1 {20 + 8 * np.cos(a)} {8 * np.sin(a)} 0 0.1 {n or -1}" for n, a in enumerate(angles)]
    (cell,) = measure_cells(swc(*outline, "13 3 29 0 0 1 1", "14 3 50 0 0 1 13")).itertuples()
    assert (cell.x, cell.y, cell.soma_radius, cell.length) == pytest.approx((20, 0, 8, 21))


def test_trees_without_a_soma_are_cells_only_if_asked_and_keep_all_their_length(cli):
    trace = swc("1 2 0 0 0 0 -1", "2 2 10 0 0 0 1", "3 2 0 20 0 0 1", "4 2 50 50 0 0 -1", "5 2 50 55 0 0 4")
    assert measure_cells(trace).empty
    cells = measure_cells(trace, trees_as_cells=True)
    assert cells[["length", "stems", "hull_area"]].round(9).values.tolist() == [[30, 2, 100], [5, 1, 0]]
    assert cells[["soma_area", "volume", "surface"]].isna().all(axis=None)
    assert "--trees-as-cells" in cli("measure", "a.swc", "--out", "out").err


def test_edge_doubt_and_outgrowth():
    points = [(50, 50), (50, 55), (50, 75), (50, 98), (20, 20), (20, 25), (20, 28), (80, 6)]
    trace = lt.Trace(
        points,
        [-1, 0, 1, 2, -1, 4, 5, -1],
        np.array([5, 1, 1, 1, 5, 1, 1, 5]),
        confidence=np.array([np.nan, 1, 0.2, 1, np.nan, 1, 1, np.nan]),
        belonging=np.array([1, 1, 1, 1, 1, 0.3, 0.3, 1]),
        kinds=np.array([1, 2, 2, 2, 1, 2, 2, 1]),
    )
    assert measure_cells(trace).touches_edge.isna().all()
    trace.provenance = Provenance(shape=(100, 100))
    with warnings.catch_warnings(action="error"):
        cells = measure_cells(trace)
    assert cells.touches_edge.tolist() == [1, 0, 1]
    assert cells.outgrowth.tolist() == [1, 0, 0]
    assert cells.doubtful.tolist() == pytest.approx([20 / 43, 1, np.nan], nan_ok=True)
    assert cells.loc[2, ["length", "stems", "tips", "strahler_order", "sholl_max"]].tolist() == [0] * 5
