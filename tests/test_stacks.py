from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import BRIEF, compare, draw, length_of, line
from PIL import Image as Pillow
from scipy.ndimage import gaussian_filter1d
from torchrl.envs.utils import check_env_specs

import lightning_tracker as lt
from lightning_tracker.io.models import load_agent
from lightning_tracker.simulation import Axon
from lightning_tracker.training import Tracker
from lightning_tracker.training.tracker.bank import Bank

TURN = np.linspace(0, 3.5 * np.pi, 3000)
CURVES = {
    "helix about z": [np.column_stack([12 + 4.3 * TURN, 40 + 24 * np.sin(TURN), 40 + 24 * np.cos(TURN)])],
    "helix about x": [np.column_stack([36 + 20 * np.sin(TURN), 40 + 20 * np.cos(TURN), 8 + 5.8 * TURN])],
    "tree": [line((20, 40, 6), (34, 40, 74)), line((24.1, 40, 26), (50, 12, 60)), line((28.2, 40, 46), (14, 72, 70))],
    "overpass": [line((24, 10, 10), (24, 70, 70)), line((44, 10, 70), (44, 70, 10))],
}


@cache
def stack(name, pitch):
    """Blurred along z and then sampled every `pitch` pixels, which are 0.5 µm wide."""
    fine = draw(*CURVES[name], shape=(73, 80, 80), noise=0) - 0.2
    data = gaussian_filter1d(fine, 0.5 + 0.6 * pitch, axis=0)[::pitch]
    data = data / data.max() + np.random.default_rng(0).normal(0, 0.03, data.shape)
    return lt.Image(data.astype(np.float32), (0.5 * pitch, 0.5, 0.5), "um")


@pytest.mark.parametrize("pitch", [1, 3])
@pytest.mark.parametrize(
    ("name", "mode"), [("helix about z", "follow"), ("helix about x", "follow"), ("tree", "tree"), ("tree", "auto")]
)
def test_helices_and_trees_with_exact_centrelines(name, mode, pitch):
    curves = [0.5 * curve for curve in CURVES[name]]
    trace = lt.trace(stack(name, pitch), None if mode == "auto" else [CURVES[name][0][0] / (pitch, 1, 1)], mode=mode)
    coverage, precision, error = compare(trace, *curves, tolerance=1.5)
    assert coverage > 0.97 and precision > 0.97 and error < 0.3 * 0.5
    assert trace.length == pytest.approx(length_of(*curves), rel=0.03)
    assert len(trace.branch_points) == len(curves) - 1


def test_an_overpass_is_no_junction_and_a_seed_finds_its_depth():
    trace = lt.trace(stack("overpass", 4), [(20, 60)])
    assert trace.seeds[0, 0] == 11
    assert len(trace.branch_points) == 0 and trace.points[:, 0] == pytest.approx(11, abs=0.3)


def test_the_command_takes_the_spacing_from_the_file_or_the_flag(cli):
    image = stack("tree", 3)
    tifffile.imwrite(
        "told.tif", image.data, imagej=True, resolution=(2, 2), metadata=dict(axes="ZYX", unit="um", spacing=1.5)
    )
    tifffile.imwrite("bare.tif", image.data)
    cli("trace", "told.tif", "--seed", "6,40", "--out", "out")
    cli("trace", "bare.tif", "--seed", "6,40", "--out", "out", "--spacing", "0.5,0.5,1.5")
    assert Path("out/told.swc").read_text() == Path("out/bare.swc").read_text()
    assert np.loadtxt("out/told.swc")[0, 2:5] == pytest.approx((3, 20, 10), abs=1)
    assert min(Pillow.open("out/told.png").size) > 1500  # xy at 900 px, and the side views

    assert "--spacing" in cli("trace", "bare.tif", "--seed", "6,40", "--out", "guessed").err
    assert lt.read_trace("guessed/bare.swc").points[0] == pytest.approx((20 / 3, 40, 6), abs=2)
    cli("trace", "told.tif", "--seed", "6,40", "--out", "flat", "--project")
    assert lt.read_trace("flat/told.swc").dims == 2
    assert "--project" in cli("trace", "told.tif", "--model", "axon", "--out", "wrong", status=1).err


def test_the_environment_in_three_dimensions():
    scenes = [Axon(size=40, depth=24).scene(seed, 1.0) for seed in range(3)]
    assert len({scene.spacing for scene in scenes}) == 3
    check_env_specs(Tracker(load_agent("axon3d"), agents=4).environment(Bank(scenes, 0), 0))


def test_fine_tuning_on_stacks(cli):
    for folder in ("images", "labels"):
        Path(folder).mkdir()
    image, curve = stack("helix about z", 3), CURVES["helix about z"][0][::10]
    tifffile.imwrite(
        "images/a.tif", image.data, imagej=True, resolution=(2, 2), metadata=dict(axes="ZYX", unit="um", spacing=1.5)
    )
    lt.Trace(curve / image.aspect, np.arange(len(curve)) - 1, 1, spacing=image.spacing, unit="um").save("labels/a.swc")
    options = ("--data.folder", ".", "--data.fold", "null")
    assert "--data.project" in cli("fit", "--config", "finetune", *BRIEF, *options, status=1).err
    cli("fit", "--config", "finetune3d", *BRIEF, *options, "--out", "run")
    assert compare(lt.trace(image, model="run/model.pt"), 0.5 * CURVES["helix about z"][0])[0] > 0.95
