from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from drawing import BRIEF, draw, labelled_folder, length_of, line, wave
from hearing import warned
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

import lightning_tracker as lt
from lightning_tracker.io.labels import pair_files, read_label
from lightning_tracker.io.masks import skeleton_graph
from lightning_tracker.io.models import load_agent
from lightning_tracker.simulation import Fibre, Scene
from lightning_tracker.training import LabelledImages
from lightning_tracker.training.tracker.augment import augment
from lightning_tracker.training.tracker.labelled import folds_of
from lightning_tracker.training.tracker.strokes import build_fibres


def test_files_are_paired_by_name_and_the_rest_are_named():
    folder = labelled_folder(3)
    (folder / "images/mouse0 cell0.tif").rename(folder / "images/stray.tif")
    with warned() as heard:
        pairs = pair_files(folder / "images", folder / "labels")
    assert [(image.stem, label.stem) for image, label in pairs] == [("mouse0 cell1",) * 2, ("mouse1 cell2",) * 2]
    assert "stray.tif" in heard[0] and "mouse0 cell0" in heard[1]


def test_folds_hold_out_every_image_once_and_keep_groups_together():
    folder = labelled_folder(6)
    splits = [LabelledImages(str(folder), folds=3, fold=fold, group=r"mouse\d") for fold in range(3)]
    assert sorted(pair for data in splits for pair in data.held_out_pairs) == pair_files(
        folder / "images", folder / "labels"
    )
    for data in splits:
        held, trained = ({image.name[:6] for image, _ in pairs} for pairs in (data.held_out_pairs, data.training_pairs))
        assert len(held) == 1 and not held & trained
    with pytest.raises(lt.InputError, match="2 images cannot be split into 4"):
        folds_of(["a", "b"], 4)


def test_a_mask_becomes_fibres_that_run_straight_through_junctions():
    curves = line((100, 10), (100, 190)), line((20, 30), (160, 110)), line((100, 140), (50, 170))
    fibres = build_fibres(*skeleton_graph(draw(*curves, noise=0) > 0.6))
    assert [len(fibre.points) for fibre in fibres] == pytest.approx([length_of(curve) for curve in curves], abs=6)
    assert [{fibre.parent, fibre.joins} for fibre in fibres] == [{None}, {None}, {0, None}]


FLAT = wave(0, 119, 20, 18, 70)
DEEP = line((3, 5, 0), (21, 35, 49))
SCENES = [
    Scene(draw(FLAT, shape=(80, 120), sigma=2, noise=0), [Fibre(FLAT[::8], 2, 1)], (1, 1)),
    Scene(draw(DEEP, shape=(13, 40, 50), sigma=2.5, noise=0, spacing=(2, 1, 1)), [Fibre(DEEP[::10], 2, 1)], (2, 1, 1)),
]


@given(st.integers(0, 10**6), st.sampled_from(SCENES))
def test_augmented_labels_stay_on_their_fibres(seed, scene):
    crop = augment(np.random.default_rng(seed), scene, 64)
    points = np.vstack([fibre.points for fibre in crop.fibres])
    inside = points[((points >= 0) & (points <= crop.extent)).all(1)]
    assert map_coordinates(crop.image, (inside / crop.spacing).T, order=1).min(initial=1) > 0.75
    bright = np.argwhere(crop.image > 0.9) * crop.spacing
    assert np.linalg.norm(bright[:, None] - points, axis=-1).min(1).max(initial=0) < 3


def test_a_label_in_microns_over_an_image_in_pixels_is_noticed():
    curve = wave()
    plain, calibrated = lt.Image(draw(curve)), lt.Image(draw(curve), (0.25, 0.25), "um")
    rows = "\n".join(f"{i + 1} 2 {x / 4} {y / 4} 0 1 {i or -1}" for i, (y, x) in enumerate(curve[::10]))
    Path("a.swc").write_text(rows)
    for image in (plain, calibrated):
        with pytest.raises(lt.InputError, match="µm"):
            read_label(Path("a.swc"), image, 2)
    Path("a.swc").write_text(f"# unit: um\n{rows}")
    assert read_label(Path("a.swc"), calibrated, 2).points == pytest.approx(curve[::10])
    with pytest.raises(lt.InputError, match="no pixel size"):
        read_label(Path("a.swc"), plain, 2)


@pytest.mark.parametrize(("unfreeze_at", "moved"), [("null", [False, False, True, True]), (1, [True] * 4)])
def test_frozen_layers_keep_the_starting_weights(cli, unfreeze_at, moved):
    callback = (
        f"[{{class_path: lightning_tracker.callbacks.FineTune, init_args: {{freeze: 2, unfreeze_at: {unfreeze_at}}}}}]"
    )
    options = ("--data.folder", labelled_folder(4), "--trainer.callbacks", callback, "--trainer.max_epochs", 2)
    cli("fit", "--config", "finetune", *BRIEF, *options, "--weights", "vessel", "--out", "run")
    start, tuned = ([w for w in load_agent(m).body.parameters() if w.ndim == 2] for m in ("vessel", "run/last.ckpt"))
    assert [not torch.equal(a, b) for a, b in zip(start, tuned, strict=True)] == moved
    assert all(torch.allclose(a, b, atol=0.02) for a, b in zip(start, tuned, strict=True))


def test_simulated_scenes_are_mixed_in():
    data = LabelledImages(str(labelled_folder(4)), scenes=10, crop=64)
    data.simulated = 0.3
    assert [scene.image.shape[0] for scene in data.training_scenes(0)] == [64] * 7 + [160] * 3


def test_fine_tuning_teaches_what_the_labels_leave_out(cli):
    """Only the thin fibre of each image is labelled, so the wide one must drop out of the trace."""
    folder = labelled_folder(4, unlabelled=3.5)
    held_out = tifffile.imread(folder / "images/mouse0 cell0.tif")
    options = ("--data.scenes", 16, "--data.rollouts", 24, "--model.agents", 128, "--model.rollout_steps", 8)
    cli(
        "fit",
        "--config",
        "finetune",
        *BRIEF,
        *options,
        "--model.minibatch",
        512,
        "--data.folder",
        folder,
        "--out",
        "run",
    )
    before, after = (lt.trace(held_out, model=model) for model in ("axon", "run/model.pt"))
    assert (len(before.roots), len(after.roots)) == (2, 1)
    assert after.radius.max() < 2 and after.length > 100
