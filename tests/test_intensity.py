import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from drawing import disc, draw, line

import lightning_tracker as lt
from lightning_tracker.formats.lazy import LazyArray
from lightning_tracker.morphometry import measure_intensity

X = np.arange(20.0, 181, 2)
# The mean of a Gaussian ridge over a disc of radius σ on its axis.
Y_IN_SIGMAS = np.linspace(-1, 1, 999)
MEAN_IN_SIGMA = np.average(np.exp(-0.5 * Y_IN_SIGMAS**2), weights=np.sqrt(1 - Y_IN_SIGMAS**2))


def fibre(y=100, **calibration):
    return lt.Trace(np.column_stack([np.full(len(X), y), X]), np.arange(len(X)) - 1, 2.0, **calibration)


def ridge(y):
    return np.exp(-0.5 * ((np.arange(200)[:, None] - y) / 2) ** 2) * np.ones(200)


def test_the_background_follows_a_slope_and_ignores_a_traced_neighbour():
    background = 100 + 0.5 * np.arange(200) * np.ones((200, 1))
    image = background + 50 * ridge(100) + 900 * ridge(112)
    both_fibres = measure_intensity(lt.Trace.joined([fibre(), fibre(112)], 2), image)
    nodes = both_fibres[8 : len(X) - 8]
    assert nodes.background.to_numpy() == pytest.approx(100 + 0.5 * X[8:-8], abs=2.5)
    assert nodes.net.to_numpy() == pytest.approx(50 * MEAN_IN_SIGMA, abs=3)
    assert nodes.distance.tolist() == (X[8:-8] - 20).tolist()


def test_each_branch_has_its_own_mean_and_a_lazy_image_gives_the_same():
    image = 10 + 40 * ridge(60) + 80 * ridge(140)
    trace = lt.Trace.joined([fibre(60), fibre(140)], 2)
    branches = measure_intensity(trace, image, branches=True)
    assert branches.net.to_numpy() == pytest.approx(MEAN_IN_SIGMA * np.array([40, 80]), rel=0.03)
    lazy = lt.Image(LazyArray(image.shape, image.dtype, image.__getitem__))
    assert measure_intensity(trace, lazy, branches=True).equals(branches)


def test_in_a_stack_a_node_is_measured_at_its_own_depth():
    stack = np.stack([5 + height * ridge(100) for height in (0, 10, 30, 500)])
    flat = fibre()
    trace = lt.Trace(np.column_stack([np.full(len(X), 1.5), flat.points]), flat.parents, 2.0)
    stack = np.pad(stack, ((0, 1), (0, 0), (0, 0)), constant_values=5)
    assert measure_intensity(trace, stack).net.median() == pytest.approx(20 * MEAN_IN_SIGMA, rel=0.03)
    assert measure_intensity(flat, stack).net.median() == pytest.approx(500 * MEAN_IN_SIGMA, rel=0.03)


def test_the_command_finds_the_image_and_the_frame_after_both_have_moved(cli):
    stems = line((100, 112), (100, 190)), line((90, 92), (20, 30))
    neuron = np.maximum(draw(*stems), 2 * disc((100, 100), 13))
    marker = 7 + np.maximum(30 * (draw(*stems, noise=0, sigma=2.5) - 0.2), 90 * disc((100, 100), 16))
    frames = np.stack([[neuron, 0 * marker], [neuron, marker]]).astype(np.float32)
    Path("here").mkdir()
    tifffile.imwrite("here/a.tif", frames, imagej=True, metadata={"axes": "TCYX"})
    cli("trace", "here/a.tif", "--channel", 0, "--time", 1, "--out", "here/traces")
    shutil.move("here", "there")
    cli("measure", "there/traces", "--intensity", 1, "--out", "out")
    (cell,) = pd.read_csv("out/cells.csv").itertuples()
    assert (cell.image, cell.channel, cell.frame, cell.series) == ("there/a.tif", 0, 1, 0)
    assert (cell.intensity_1, cell.soma_intensity_1) == pytest.approx((31, 83), rel=0.12)
    assert pd.read_csv("out/a.intensity.nodes.csv").background.median() == pytest.approx(7, abs=1)
    assert len(pd.read_csv("out/a.intensity.branches.csv")) == 2
    assert "no channel 5" in cli("measure", "there/traces", "--intensity", 5, "--out", "no", status=1).err
    shutil.move("there/a.tif", "a.tif")
    assert "--images" in cli("measure", "there/traces", "--intensity", 1, "--out", "no", status=1).err
    cli("measure", "there/traces", "--intensity", 1, "--images", "{stem}.tif", "--out", "again")
    assert Path("again/a.intensity.nodes.csv").read_text() == Path("out/a.intensity.nodes.csv").read_text()


def test_another_programs_trace_is_laid_on_its_image_only_once_its_unit_is_known(cli):
    image = (10 + 40 * ridge(100)).astype(np.float32)
    tifffile.imwrite("a.tif", image, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    Path("a.swc").write_text("1 2 10 50 0 1 -1\n2 2 40 50 0 1 1\n3 2 80 50 0 1 2\n")
    command = "measure", "a.swc", "--intensity", 0, "--images", "{stem}.tif", "--out", "out"
    assert "--unit um" in cli(*command, status=1).err
    cli(*command, "--unit", "um")
    assert pd.read_csv("out/summary.csv").intensity_0[0] == pytest.approx(40 * MEAN_IN_SIGMA, rel=0.03)
    Path("a.swc").write_text("1 2 300 50 0 1 -1\n2 2 400 50 0 1 1\n")
    assert "outside" in cli(*command, "--unit", "px", "--overwrite", status=1).err
