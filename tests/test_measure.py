import csv
from pathlib import Path

import morphio
import neurom
import numpy as np
import pytest
from drawing import disc, draw, line
from hypothesis import given
from hypothesis import strategies as st

import lightning_tracker as lt
from lightning_tracker.morphometry.measures import sholl, summarise


def fork(**calibration):
    """A stem of 10, a straight twig of 5, and one of 3 + 4 around a right angle."""
    points = [(0, 0), (0, 10), (3, 14), (-3, 10), (-3, 14)]
    return lt.Trace(points, [-1, 0, 1, 1, 3], np.array([3, 1, 1, 1, 1]), **calibration)


def test_a_fork_with_exact_answers():
    trace = fork(spacing=(0.5, 0.5), unit="um")
    measures = [(b.length, b.tortuosity, b.mean_radius, b.order, b.parent) for b in trace.branches]
    assert np.array(measures) == pytest.approx(np.array([(5, 1, 1, 0, -1), (2.5, 1, 0.5, 1, 0), (3.5, 1.4, 0.5, 1, 0)]))
    summary = summarise(trace)
    assert [summary[key] for key in ("unit", "length", "branch_points", "tips", "max_order")] == ["um", 11, 1, 2, 1]
    assert trace.in_pixels().length == 22


def test_a_half_circle_has_a_tortuosity_of_half_pi():
    angle = np.linspace(0, np.pi, 500)
    (branch,) = lt.Trace(np.column_stack([np.sin(angle), np.cos(angle)]), np.arange(500) - 1, 1).branches
    assert branch.tortuosity == pytest.approx(np.pi / 2, rel=1e-4)


def test_sholl_counts_a_chord_twice_and_a_node_on_the_circle_once():
    assert sholl(fork(), 2)[1].tolist() == [1, 1, 1, 1, 1, 2, 2]
    chord = lt.Trace([(3, -9), (3, 9)], [-1, 0], 1)
    assert sholl(chord, 2, centre=np.zeros(2))[1].tolist() == [0, 2, 2, 2]


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_random_trees_agree_with_brute_force(seed, dims):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 30, (12, dims))
    parents = [-1, *(rng.integers(node + 1) for node in range(11))]
    trace = lt.Trace(points, parents, 1)
    radii, crossings = sholl(trace, 3.7)
    expected = np.zeros(len(radii), int)
    for start, end in trace.segments:
        distances = np.linalg.norm(np.linspace(start, end, 5000) - trace.points[0], axis=1)
        is_inside = distances[:, None] < radii
        expected += np.diff(is_inside, axis=0).sum(0)
    assert crossings.tolist() == expected.tolist()
    assert sum(branch.length for branch in trace.branches) == pytest.approx(trace.length)


@pytest.mark.parametrize("soma", [True, False])
def test_morphio_loads_a_traced_neuron_and_neurom_agrees(soma):
    curves = (
        line((100, 40), (100, 190)),
        line((100, 90), (30, 150)),
        line((100, 130), (160, 170)),
        line((90, 25), (10, 10)),
    )
    image = np.maximum(draw(*curves), 2 * disc((100, 28), 13)) if soma else draw(*curves[:3])
    trace = lt.trace(lt.Image(image, (0.3, 0.3), "um"), [(100, 28 if soma else 40)])
    trace.save("neuron.swc")
    assert len(morphio.Morphology("neuron.swc").root_sections) == (2 if soma else 1)
    neuron = neurom.load_morphology("neuron.swc")
    assert neurom.get("total_length", neuron) == pytest.approx(trace.length, rel=1e-4)
    assert neurom.get("number_of_bifurcations", neuron) == len(trace.branch_points) == 2
    assert neurom.get("number_of_leaves", neuron) == len(trace.tips)
    assert sorted(neurom.get("section_branch_orders", neuron)) == sorted(branch.order for branch in trace.branches)


def test_the_command_prints_a_row_each_and_goes_on_past_a_bad_file(cli):
    fork(spacing=(2, 2), unit="um").save("=cmd.swc")
    lt.Trace(np.empty((0, 2)), [], 1).save("empty.swc")
    Path("bad.swc").write_text("1 2 3\n")
    printed = cli("measure", "=cmd.swc", "bad.swc", "empty.swc", "--out", "out", "--sholl-step", 12, status=1)
    first, empty = csv.DictReader(printed.out.splitlines())
    assert (first["file"], first["length"], first["unit"], empty["length"]) == ("'=cmd.swc", "44", "um", "0")
    assert "bad.swc, line 1" in printed.err
    assert Path("out/summary.csv").read_text() == printed.out
    assert Path("out/=cmd.sholl.csv").read_text().split() == ["radius,crossings,unit,cell", "12,1,um,", "24,2,um,"]
    assert Path("out/=cmd.sholl.png").stat().st_size > 1000
    assert "--overwrite" in cli("measure", "=cmd.swc", "--out", "out", status=1).err
