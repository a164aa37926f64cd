"""Validation of the whole tracer: what it traces, what it scores, and that training cannot tell that it ran."""

import csv
import math
from pathlib import Path

import lightning
import numpy as np
import pytest
import tifffile
import torch
from drawing import BRIEF, QUIET, draw, labelled_folder, line, scene_of

import lightning_tracker as lt
from lightning_tracker.agent import Agent, Network
from lightning_tracker.io.models import bundled_artefact_network, load_agent, save_agent
from lightning_tracker.io.references import read_reference
from lightning_tracker.metrics import score_centreline
from lightning_tracker.simulation import Axon, Fibre, Scene
from lightning_tracker.simulation.scene import Soma
from lightning_tracker.tracing import api
from lightning_tracker.training import LabelledImages, SimulatedScenes, SupervisedNetworks, Tracker
from lightning_tracker.training.batches import TEST, VALIDATE
from lightning_tracker.training.held_out import image_from_files, image_from_scene
from lightning_tracker.training.tracker import trace_validation
from lightning_tracker.training.tracker.trace_validation import score_tracer

pytestmark = pytest.mark.filterwarnings("ignore:.*transfer_batch_to_device.*")
DEMO = ("--config", "demo", *BRIEF)
TRACED = ("--model.traced_images", 2)


def figures(run):
    """The last value of everything that `run` logged."""
    with Path(run, "metrics.csv").open() as file:
        return {key: float(value) for row in csv.DictReader(file) for key, value in row.items() if value}


def score(model, *images):
    return score_tracer(load_agent(model), images, 3.0, draw=False)


def test_the_figures_fall_when_the_survey_or_the_linker_is_spoiled(cli):
    scores = {}
    for spoiled in ("nothing", "survey", "linker"):
        agent = load_agent("axon")
        torch.manual_seed(0)
        if spoiled != "nothing":
            setattr(agent, spoiled, type(getattr(agent, spoiled))())
        save_agent(agent, Path(f"{spoiled}.pt"))
        options = ("--data.held_out", 8, "--data.structure.size", 160, "--weights", f"{spoiled}.pt", "--out", spoiled)
        cli("validate", "--config", "neuron", *QUIET, "--model.traced_images", 8, *options)
        scores[spoiled] = figures(spoiled)
    sound = scores.pop("nothing")
    assert sound["val/trace_f1"] > sound["val/trace_worst"] > 70 and sound["val/trace_routes"] > 50
    # The selector makes up for much of a spoiled linker's work, but not for its wiring.
    for spoiled, loss in ((scores["survey"], 30), (scores["linker"], 2)):
        assert spoiled["val/f1"] == sound["val/f1"]
        assert spoiled["val/trace_f1"] < sound["val/trace_f1"] - loss
        assert spoiled["val/trace_routes"] < sound["val/trace_routes"] - 10


@pytest.mark.parametrize(("command", "stage", "number"), [("validate", "val", 0), ("test", "test", 1)])
def test_labelled_images_score_as_their_traces_do(cli, command, stage, number):
    """Validation gets an SWC file, and so a click at its root; the test gets a mask, and so the mode auto."""
    folder = labelled_folder(4, unlabelled=2)
    data = ("--data.folder", folder, "--data.folds", 2, "--data.group", r"mouse\d")
    cli(command, "--config", "finetune", *BRIEF, *TRACED, *data, "--weights", "axon", "--out", "run")
    (label,) = folder.glob(f"labels/*cell{number}.*")
    seeds = lt.read_trace(label).points[:1].round() if label.suffix == ".swc" else None
    trace = lt.trace(folder / f"images/mouse0 cell{number}.tif", seeds)
    logged = figures("run")
    assert logged[f"{stage}/trace_f1"] == pytest.approx(score_centreline(*read_reference(label, trace)).f1)
    if seeds is None:
        assert logged["test/trace_f1"] < 75 and "test/trace_routes" not in logged  # the unlabelled fibre is found too
    else:
        assert logged["val/trace_f1"] > 95 and logged["val/trace_routes"] > 90


def test_an_image_with_an_empty_label_gives_its_place_to_another():
    folder = labelled_folder(4)
    tifffile.imwrite(folder / "labels/mouse0 cell1.tif", np.zeros((128, 128), np.uint8))
    data = LabelledImages(str(folder), fold=None)
    assert [Path(held_out.image.name).stem[-1] for held_out in data.whole_images(VALIDATE, 2)] == ["3", "0"]
    assert len(data.whole_images(TEST, 9)) == 3


def test_a_cell_gets_one_click_on_its_soma_and_a_passing_fibre_one_where_it_enters():
    soma = Soma(np.array([50.0, 50.0]), 10)
    stems = [Fibre(line((50, 50), end)[::10], 1, 1, soma=soma) for end in ((50, 90), (10, 50))]
    branch = Fibre(line((50, 70), (70, 70))[::10], 1, 1, parent=0)
    passing = Fibre(line((90, -10), (90, 110))[::10], 1, 1)
    held_out = image_from_scene(Scene(np.zeros((100, 100)), [*stems, branch, passing], (1, 1)), "cell")
    assert held_out.seeds == pytest.approx(np.array([[50, 50], [90, 0]]), abs=1)
    assert held_out.trees.length == pytest.approx(30 + 30 + 20 + 99, abs=4) and len(held_out.trees.branch_points) == 1


@pytest.mark.parametrize("source", ["scene", "file", "projected file"])
def test_a_stack_is_clicked_in_slices_and_scored_in_pixel_widths(source):
    curve = line((6, 5, 4), (30, 35, 45))
    stack = draw(curve, shape=(13, 40, 50), spacing=(3, 1, 1))
    if source == "scene":
        held_out = image_from_scene(Scene(stack, [Fibre(curve[::10], 1, 1)], (3, 1, 1)), "stack")
    else:
        sizes = {"PhysicalSizeZ": 1.5, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5}
        tifffile.imwrite("a.ome.tif", stack, metadata={"axes": "ZYX"} | sizes)
        points = curve[::10] / (3, 1, 1)
        lt.Trace(points, np.arange(len(points)) - 1, 1, spacing=(1.5, 0.5, 0.5), unit="um").save("a.swc")
        held_out = image_from_files(Path("a.ome.tif"), Path("a.swc"), None, source == "projected file", "auto")
    is_flat = source == "projected file"
    assert held_out.seeds.tolist() == ([[5, 4]] if is_flat else [[2, 5, 4]])
    (result,) = score_tracer(load_agent("axon" if is_flat else "axon3d"), [held_out], 3.0, draw=True)
    assert result.f1 > 95 and result.routes > 90 and result.overlay.size == (512, 410)


def test_a_network_is_traced_without_clicks_and_its_routes_do_not_depend_on_where_loops_are_parted():
    rungs = [((20, 25), (80, 15)), ((20, 55), (80, 88))]
    ladder = scene_of(((20, 0), (20, 99)), ((80, 0), (80, 99)), *rungs, parents=[None, None, 0, 0], radius=2)
    for rung in ladder.fibres[2:]:
        rung.joins = 1
    held_out = image_from_scene(ladder, "ladder")
    (result,) = score("vessel", held_out)
    assert held_out.seeds is None and len(held_out.trees.loops) == 1
    assert result.f1 > 95 and result.routes > 90


def test_an_image_that_fails_scores_nothing_and_is_counted(cli, monkeypatch):
    def fail_on_first(image, *args, **kwargs):
        if image.name == "scene_000":
            raise FloatingPointError("spoiled")
        return trace(image, *args, **kwargs)

    trace = api.trace
    monkeypatch.setattr(api, "trace", fail_on_first)
    printed = cli("validate", *DEMO, *TRACED, "--weights", "axon", "--out", "run")
    assert "1 of 2 held-out images could not be traced, and score 0. scene_000: FloatingPointError" in printed.err
    logged = figures("run")
    assert logged["val/trace_worst"] == 0 and 10 < logged["val/trace_f1"] <= 50 and logged["val/trace_routes"] <= 50


def test_slow_images_are_stopped_and_then_the_rest_are_not_tried(monkeypatch):
    monkeypatch.setattr(trace_validation, "SLOW_SECONDS", -1.0)
    held_out = image_from_scene(scene_of(((50, 10), (50, 90))), "line")
    results = score("axon", held_out, held_out, held_out)
    assert [(result.f1, result.routes, result.failure[:9]) for result in results] == [
        (0, 0, "TimeoutEr"),
        (0, 0, "TimeoutEr"),
        (0, 0, "not tried"),
    ]


def test_training_cannot_tell_that_whole_images_were_traced():
    def train(traced_images):
        lightning.seed_everything(0, verbose=False)
        networks = SupervisedNetworks(crops=1, graphs=1, traced=1, crop=64)
        model = Tracker(
            Agent(network=Network((16,))), supervised_networks=networks, agents=8, traced_images=traced_images
        )
        bundled_artefact_network.cache_clear()  # building a network draws random numbers
        quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
        trainer = lightning.Trainer(max_epochs=1, val_check_interval=1, accelerator="cpu", **quiet)
        trainer.fit(model, SimulatedScenes(Axon(size=64), scenes=2, rollouts=2, held_out=1))
        return model

    plain, traced = train(0), train(1)
    torch.testing.assert_close(plain.state_dict(), traced.state_dict(), rtol=0, atol=0)
    assert len(traced.trace_results) == 1 and not plain.trace_results
    assert all(module.training for module in traced.modules())
    assert not any(weight.is_inference() for weight in bundled_artefact_network().parameters())


def test_a_fast_dev_run_traces_one_image(cli, monkeypatch):
    traced = []
    monkeypatch.setattr(api, "trace", lambda image, *args, **kwargs: traced.append(image) or lt.Trace.joined([], 2))
    assert "warning" not in cli("fit", *DEMO, *TRACED, "--trainer.fast_dev_run", "true").err
    assert len(traced) == 1


def test_the_best_checkpoint_follows_the_whole_tracer_and_never_a_score_of_another_key(cli, monkeypatch):
    scores = iter([30, 20, 25])
    monkeypatch.setattr(
        "lightning_tracker.training.tracker.module.score_tracer",
        lambda *args: [trace_validation.TraceResult("scene", next(scores), 0, 0, math.nan)],
    )
    agent_scores = "{class_path: mishaps.Scores, init_args: {scores: [90, 10, 95, 99]}}"
    cli("fit", *DEMO, "--trainer.callbacks", agent_scores, "--out", "a")  # as in release 0.2, by val/f1

    def resume(run, epochs, out):
        options = ("--ckpt_path", f"{run}/last.ckpt", "--trainer.max_epochs", epochs, "--out", out)
        return cli("fit", "--config", f"{run}/config.yaml", *TRACED, *options).err

    assert "chosen by val/f1, which cannot be compared with val/trace_f1" in resume("a", 3, "b")
    assert "warning" not in resume("b", 4, "c")
    assert [torch.load(f"{run}/best.ckpt", weights_only=True)["epoch"] for run in "abc"] == [0, 1, 1]
