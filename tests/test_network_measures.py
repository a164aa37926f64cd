from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drawing import line
from scipy.spatial import KDTree

import lightning_tracker as lt
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.morphometry import measure_network


def ladder(dims=2):
    """Two rails across a field of 100², and two rungs of 40 between them: one loop and four junctions."""
    points = [(30, 0), (30, 20), (30, 80), (30, 99), (70, 20), (70, 0), (70, 80), (70, 90), (70, 80)]
    points = np.pad(points, ((0, 0), (dims - 2, 0)), constant_values=10)
    provenance = Provenance(shape=(20, 100, 100)[-dims:])
    parents = [-1, 0, 1, 2, 1, 4, 4, 6, 2]
    return lt.Trace(points, parents, 3, loops=[(8, 6)], spacing=(0.5,) * dims, unit="um", provenance=provenance)


@pytest.mark.parametrize("dims", [2, 3])
def test_a_ladder_with_exact_answers(dims):
    trace = ladder(dims)
    field_size = 2500 * 10 ** (dims - 2)
    row = measure_network(trace)
    counts = [row[name] for name in ("junctions", "loops", "end_points", "blind_ends", "segments", "parts")]
    assert counts == [4, 1, 4, 1, 8, 1]
    assert (row["length_density"], row["junction_density"]) == pytest.approx((134.5 / field_size, 4 / field_size))
    lengths = np.array([20, 60, 19, 40, 40, 20, 60, 10]) / 2
    quartiles = [row[f"segment_length_{name}"] for name in ("q1", "median", "q3")]
    assert quartiles == pytest.approx(np.quantile(lengths, [0.25, 0.5, 0.75]))
    assert (row["segment_radius_mean"], row["segment_tortuosity_median"]) == pytest.approx((1.5, 1))
    # The filled share is counted on a grid that is finer than the image's, and off its pixels' centres.
    grid = (np.argwhere(np.ones(2 * np.array(trace.provenance.shape))) - 0.5) / 4
    axes = KDTree(np.vstack([line(*segment) for segment in trace.segments]))
    filled = (axes.query(grid, distance_upper_bound=2)[0] <= 1.5).mean()
    assert row["area_fraction" if dims == 2 else "volume_fraction"] == pytest.approx(filled, rel=0.04)


def test_a_root_in_mid_vessel_is_no_end_and_parts_no_segment():
    row = measure_network(lt.Trace([(0, 0), (0, 30), (40, 0)], [-1, 0, 0], 1))
    assert (row["segments"], row["end_points"], row["junctions"], row["field"]) == (1, 2, 0, "bounding box")
    assert (row["segment_length_mean"], row["segment_tortuosity_mean"], row["field_area"]) == (70, 1.4, 1200)


def stripes(rows, region=None):
    points = [(y, x) for y in rows for x in (-0.5, 63.5)]
    parents = [index - 1 if index % 2 else -1 for index in range(len(points))]
    return lt.Trace(points, parents, 0.3, provenance=Provenance(shape=(64, 64), region=region))


def test_lacunarity_is_that_of_a_box_that_glides_over_the_centrelines():
    rows = [3, 4, 9, 30, 31, 32, 55]
    picture = np.zeros((64, 64))
    picture[rows] = 1
    masses = [np.lib.stride_tricks.sliding_window_view(picture, (n, n)).sum((2, 3)) for n in (4, 8, 16)]
    expected = np.mean([(mass**2).mean() / mass.mean() ** 2 for mass in masses])
    assert measure_network(stripes(rows))["lacunarity"] == pytest.approx(expected) and expected > 2
    assert measure_network(stripes(range(0, 64, 2)))["lacunarity"] == pytest.approx(1)


def test_in_a_region_densities_and_gaps_refer_to_that_alone():
    row = measure_network(stripes(range(32), region=32 * 64))
    assert (row["field"], row["length_density"]) == ("region", 1)
    assert row["lacunarity"] == pytest.approx(1, abs=0.05)
    assert measure_network(stripes(range(32)))["lacunarity"] > 1.7


def test_the_command_writes_a_row_and_the_distributions_even_for_an_empty_field(cli):
    ladder().save("a.swc")
    lt.Trace(np.empty((0, 2)), [], 1, spacing=(0.5, 0.5), unit="um", provenance=ladder().provenance).save("b.swc")
    assert cli("measure", "a.swc", "b.swc", "--out", "out").err == ""
    table = pd.read_csv("out/networks.csv")
    assert table[["file", "loops", "length_density"]].values.tolist() == [["a.swc", 1, 0.0538], ["b.swc", 0, 0]]
    assert "segment tortuosity" in Path("out/plots/segments.svg").read_text()
