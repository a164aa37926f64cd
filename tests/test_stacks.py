from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import BRIEF, compare, disc, draw, length_of, line
from PIL import Image as Pillow
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.spatial import KDTree
from scipy.special import expit
from torchrl.envs.utils import check_env_specs

import lightning_tracker as lt
from lightning_tracker import lazy
from lightning_tracker.io.models import BUNDLED, load_agent
from lightning_tracker.networks.sparse_survey import BLOCK, survey_blocks
from lightning_tracker.simulation import Axon
from lightning_tracker.tracing.survey import levels
from lightning_tracker.training import Tracker
from lightning_tracker.training.tracker.scene_batch import SceneBatch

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
def test_helices_and_trees_with_exact_centrelines(name, mode, pitch, monkeypatch):
    monkeypatch.setenv("LIGHTNING_TRACKER_PRECISION", "float32")  # in bfloat16 a tip may end a pixel earlier
    curves = [0.5 * curve for curve in CURVES[name]]
    trace = lt.trace(stack(name, pitch), None if mode == "auto" else [CURVES[name][0][0] / (pitch, 1, 1)], mode=mode)
    coverage, precision, error = compare(trace, *curves, tolerance=1.5)
    assert coverage > 0.97 and precision > 0.97 and error < 0.3 * 0.5
    assert trace.length == pytest.approx(length_of(*curves), rel=0.04)
    assert len(trace.branch_points) == len(curves) - 1


def test_an_overpass_is_no_junction_and_a_seed_finds_its_depth():
    trace = lt.trace(stack("overpass", 4), [(20, 60)])
    assert trace.seeds[0, 0] == 11
    assert len(trace.branch_points) == 0 and trace.points[:, 0] == pytest.approx(11, abs=0.3)


def imaged(fine, pitch, noise=0.03):
    data = gaussian_filter1d(fine, 0.5 + 0.6 * pitch, axis=0)[::pitch]
    data = data + np.random.default_rng(0).normal(0, noise, data.shape)
    return lt.Image(data.astype(np.float32), (pitch, 1, 1), "um")


@pytest.mark.parametrize("pitch", [2, 5])
def test_somata_are_found_with_no_click(pitch):
    shape, centres = (70, 130, 130), np.array([(20, 35, 40), (50, 95, 90)])
    tips = [[(12, 10, 110), (28, 110, 30), (30, 8, 8)], [(58, 120, 15), (44, 20, 100)]]
    stems = [line(centre, tip) for centre, own in zip(centres, tips, strict=True) for tip in own]
    fine = np.max(
        [draw(*stems, shape=shape, sigma=1.5, noise=0) - 0.2, *(1.5 * disc(c, 10, shape) for c in centres)], 0
    )
    trace = lt.trace(imaged(fine, pitch))
    assert trace.kinds[trace.roots].tolist() == [1, 1]
    found = sorted(zip(trace.positions[trace.roots].tolist(), np.bincount(trace.trees[trace.tips]), strict=True))
    assert np.array([place for place, _ in found]) == pytest.approx(centres, abs=2.5)
    assert [count for _, count in found] == [3, 2]
    assert trace.radius[trace.roots] == pytest.approx(10, rel=0.3)
    assert np.isfinite(trace.belonging).all()


@pytest.mark.parametrize("pitch", [4, 10])
def test_a_thick_dendrite_that_is_smeared_and_fades_in_depth_is_one_fibre(pitch):
    shape, curve = (121, 60, 160), line((30, 22, 0), (85, 38, 159))
    fine = (draw(curve, shape=shape, sigma=3.5, noise=0) - 0.2) * np.geomspace(1.5, 0.2, 121)[:, None, None]
    trace = lt.trace(imaged(fine, pitch, 0.015))
    assert (len(trace.roots), len(trace.branch_points)) == (1, 0)
    assert min(compare(trace, curve, tolerance=3)[:2]) > 0.95
    assert trace.length == pytest.approx(length_of(curve), rel=0.05)


def test_skipping_empty_blocks_and_reading_from_disk_lose_nothing(monkeypatch):
    curves, seen = [curve + np.array([0, 70, 60]) for curve in CURVES["tree"]], []
    image = imaged(draw(*curves, shape=(72, 220, 220), noise=0) - 0.2, 2)
    monkeypatch.setattr(
        levels, "survey_blocks", lambda *args: seen.append(args[3].sum() * BLOCK.prod()) or survey_blocks(*args)
    )
    assert min(compare(lt.trace(image), *curves)[:2]) > 0.97
    assert 0 < sum(seen) < 0.3 * image.data.size
    monkeypatch.setattr(lazy, "IN_MEMORY", 10_000)
    trace = lt.trace(image, [curves[0][0] / (2, 1, 1)])
    assert min(compare(trace, *curves)[:2]) > 0.97 and len(trace.branch_points) == 2


def test_the_command_takes_the_spacing_from_the_file_or_the_flag(cli):
    image = stack("tree", 3)
    tifffile.imwrite(
        "told.tif", image.data, imagej=True, resolution=(2, 2), metadata=dict(axes="ZYX", unit="um", spacing=1.5)
    )
    tifffile.imwrite("bare.tif", image.data)
    cli("trace", "told.tif", "--seed", "6,40", "--out", "out")
    cli("trace", "bare.tif", "--seed", "6,40", "--out", "out", "--spacing", "0.5,0.5,1.5")
    assert Path("out/told.swc").read_text() == Path("out/bare.swc").read_text().replace("bare.tif", "told.tif")
    assert np.loadtxt("out/told.swc")[0, 2:5] == pytest.approx((3, 20, 10), abs=1)
    with Pillow.open("out/told.png") as overlay:
        assert min(overlay.size) > 1500  # xy at 900 px, and the side views

    assert "--spacing" in cli("trace", "bare.tif", "--seed", "6,40", "--out", "guessed").err
    assert lt.read_trace("guessed/bare.swc").points[0] == pytest.approx((20 / 3, 40, 6), abs=2)
    cli("trace", "told.tif", "--seed", "6,40", "--out", "flat", "--project")
    assert lt.read_trace("flat/told.swc").dims == 2
    cli("trace", "told.tif", "--seed", "6,40", "--out", "named", "--model", "axon")
    assert Path("named/told.swc").read_text() == Path("out/told.swc").read_text()
    assert "--project" in cli("trace", "told.tif", "--model", BUNDLED / "axon.pt", "--out", "wrong", status=1).err


def test_the_environment_in_three_dimensions():
    scenes = [Axon(size=40, depth=24).scene(seed, 1.0) for seed in range(3)]
    assert len({scene.spacing for scene in scenes}) == 3
    check_env_specs(Tracker(load_agent("axon3d"), agents=4).environment(SceneBatch(scenes, 0), 0))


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


@pytest.mark.parametrize(("pitch", "radius"), [(1, 24), (3, 36)])
def test_a_fibre_in_glowing_tissue_is_found(pitch, radius):
    curve, (z, y) = line((56, 76, 8), (64, 84, 152)), np.ogrid[:120:pitch, :160]
    data = draw(curve, shape=(120 // pitch, 160, 160), spacing=(pitch, 1, 1), noise=0.07) + 0.3
    data[np.hypot(z - 60, y - 80) > radius] = 0
    trace = lt.trace(lt.Image(data, (pitch, 1, 1), "um"), polarity="bright")
    assert min(compare(trace, curve)[:2]) > 0.97


def test_dense_axons_of_any_brightness_are_found_in_a_stack_that_is_searched_for_them():
    rng, shape = np.random.default_rng(0), np.array([100, 128, 128])
    curves = [line(*rng.uniform(0, shape - 1, (2, 3))) for _ in range(90)]
    brightness = np.geomspace(1, 30, len(curves))
    light = np.zeros(shape)
    for curve, height in zip(curves, brightness, strict=True):
        np.add.at(light, tuple(curve.round().astype(int).T), height)
    data = gaussian_filter(light, (2, 0.9, 0.9)) + rng.normal(5, 0.15, shape)
    trace = lt.trace(lt.Image(data.astype(np.float32), (1, 1, 1), "um"))
    assert min(compare(trace, *curves)[:2]) > 0.85
    assert compare(trace, *curves[:30])[0] > 0.7  # those with under a tenth of the greatest brightness


@pytest.mark.parametrize("model", ["axon", "vessel"])
@pytest.mark.parametrize("level", [0, 0.2])
def test_unwritten_chunks_are_neither_a_soma_nor_a_wide_fibre(model, level):
    curve = line((20, 10, 0), (44, 34, 159))
    data = draw(curve, shape=(32, 160, 160), sigma=1.8, spacing=(2, 1, 1), noise=0.04)
    data[:, 64:128, 32:] = data[16:, 128:] = level
    trace = lt.trace(lt.Image(data, (2, 1, 1), "um"), model=model)
    assert len(trace.roots) == 1 and 1 not in trace.kinds and min(compare(trace, curve)[:2]) > 0.95


def tubes(vessels, shape, pitch):
    places = np.moveaxis(np.indices(shape), 0, -1) * (pitch, 1, 1)
    inside = np.max([expit(2 * (radius - KDTree(curve[::5]).query(places)[0])) for curve, radius in vessels], 0)
    noisy = inside + np.random.default_rng(0).normal(0, 0.05, shape)
    return lt.Image(noisy.astype(np.float32), (pitch, 1, 1), "um")


def test_capillaries_join_a_wide_vessel_where_they_leave_it():
    trunk = line((30, 30, 0), (30, 30, 139))
    twigs = [line((30, 30, x), (30 + climb, 99, x + 5)) for x, climb in ((35, 8), (70, -10), (100, 0))]
    trace = lt.trace(tubes([(trunk, 14), *((twig, 2.5) for twig in twigs)], (30, 100, 140), 2), model="vessel")
    assert len(trace.roots) == 1 and min(compare(trace, trunk, *twigs, tolerance=3)[:2]) > 0.9
    assert sorted(trace.points[trace.branch_points, 2]) == pytest.approx([35, 70, 100], abs=6)


@pytest.mark.parametrize(("slices", "pitch", "radii"), [(26, 3, (3, 7)), (11, 6, (4, 11))])
def test_vessels_along_z_are_traced_from_face_to_face(slices, pitch, radii):
    depth = (slices - 1) * pitch
    curves = line((0, 20, 22), (depth, 24, 20)), line((0, 55, 50), (depth, 52, 56))
    trace = lt.trace(tubes(zip(curves, radii, strict=True), (slices, 80, 80), pitch), model="vessel")
    assert len(trace.roots) == 2 and trace.length == pytest.approx(length_of(*curves), rel=0.1)
