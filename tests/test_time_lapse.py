from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from drawing import disc, draw, line, rods

import lightning_tracker as lt
from lightning_tracker.tracing.time_lapse import CellNumbers

SHAPE = (130, 200)


def frame(time):
    """The upper cell grows and the lower one shrinks, so that they change places in the order of size."""
    stems = line((35, 40), (35, 90 + 40 * time)), line((95, 40), (95, 170 - 30 * time))
    image = np.maximum(
        draw(*stems, shape=SHAPE, seed=time), 2 * (disc((35, 30), 11, SHAPE) + disc((95, 30), 11, SHAPE))
    )
    return np.roll(image, 3 * time, axis=1)


def test_each_frame_is_traced_cells_keep_their_numbers_and_a_run_resumes(cli):
    metadata = {"axes": "TYX", "finterval": 10, "tunit": "min"}
    tifffile.imwrite("a.tif", np.stack([frame(time) for time in range(3)]), imagej=True, metadata=metadata)
    command = "trace", "a.tif", "--time", "all", "--mask", "--out", "traces"
    cli(*command)
    masks = [tifffile.imread(f"traces/a.t00{time}.mask.tif") for time in range(3)]
    assert [(mask[35, 60], mask[95, 60]) for mask in masks] == [(2, 1)] * 3
    last = Path("traces/a.t002.swc").read_text()
    Path("traces/a.t002.swc").unlink()
    assert "a.t000" in cli(*command, status=1).err
    assert "2 of them skipped" in cli(*command, "--skip-existing").out
    assert Path("traces/a.t002.swc").read_text() == last

    cli("measure", "traces", "--out", "out")
    table = pd.read_csv("out/time.csv")
    assert table.query("cell == 2").seconds.tolist() == [0, 600, 1200]
    for rows, growth in (("cell == 2", 40), ("cell == 1", -30), ("cell != cell", 10)):
        assert np.diff(table.query(rows).length) == pytest.approx(growth, abs=4)
    assert "time (min)" in Path("out/plots/time.svg").read_text()


def test_frames_in_a_folder_and_planes_that_the_file_takes_for_depth(cli):
    Path("frames").mkdir()
    for time in range(2):
        tifffile.imwrite(f"frames/t{time}.tif", frame(time)[:64])
    cli("trace", "frames", "--axes", "TYX", "--time", "all", "--out", "out")
    assert lt.read_trace("out/frames.t001.swc").length - lt.read_trace("out/frames.t000.swc").length > 35
    assert "--axes TYX" in cli("trace", "frames", "--time", "all", "--project", "--out", "other").err


def field(centres, rng):
    """Like cells, in a new order, each with three fibres."""
    cells = []
    for centre in rng.permutation(list(centres)):
        rays = [centre + np.outer(np.arange(8, 30, 2), ray) for ray in ((1, 0), (0, 1), (-0.7, -0.7))]
        parents = [-1, *(0 if node % 11 == 1 else node - 1 for node in range(1, 34))]
        cells.append(lt.Trace(np.vstack([centre, *rays]), parents, np.r_[8, [1] * 33], kinds=np.r_[1, [2] * 33]))
    return lt.Trace.joined(cells, 2)


@pytest.mark.parametrize("seed", range(3))
def test_numbers_outlast_drift_wandering_a_missed_cell_an_empty_frame_and_a_newcomer(seed):
    rng, number, seen = np.random.default_rng(seed), CellNumbers(), {}
    centres = 70 * np.argwhere(np.ones((4, 4))) + rng.uniform(-20, 20, (16, 2))
    for present in (range(15), range(15), range(2, 15), [], range(16), range(16)):
        centres += rng.uniform(-60, 60, 2) + rng.uniform(-3, 3, (16, 2))
        trace = number(field(centres[list(present)], rng))
        for root in trace.roots:
            cell = np.linalg.norm(centres - trace.points[root], axis=1).argmin()
            assert seen.setdefault(cell, trace.cells[root]) == trace.cells[root]
    assert sorted(seen.values()) == list(range(1, 17))


def test_groups_of_time_lapses_are_compared_at_one_frame_and_not_pooled_over_all(cli):
    for name, rate, frames in (("a/1", 10, 3), ("a/2", 20, 4), ("b/1", 1, 3), ("b/2", 3, 3)):
        for time in range(frames):
            rods([20 + rate * time], image=f"{name}.tif", frame=time).save(f"traces/{name[::2]}.t{time:03}.swc")
    assert "at frame 2" in cli("measure", "traces", "--groups", "folders", "--out", "out").err
    table = pd.read_csv("out/comparison.csv").query("level == 'cell' and measure == 'length'")
    assert table[["n", "observations", "mean"]].values.tolist() == [[2, 2, 50], [2, 2, 24]]
    assert pd.read_csv("out/time_groups.csv").query("group == 'a'")["mean"].tolist() == [20, 35, 50, 80]
