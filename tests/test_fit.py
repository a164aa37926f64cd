import csv
import json
import struct
from pathlib import Path

import pytest
import tifffile
import torch
import yaml
from drawing import BRIEF, BUNDLES, draw, labelled_folder, wave
from wandb.proto.wandb_internal_pb2 import Record

from lightning_tracker.cli.configs import CONFIGS
from lightning_tracker.em.proofreading.policies import ROLES
from lightning_tracker.io.models import load_agent
from lightning_tracker.training.tracker.dashboard import layout

ROOT = Path(__file__).parents[1]
SHIPPED = sorted(path.relative_to(CONFIGS).with_suffix("").as_posix() for path in CONFIGS.rglob("*.yaml"))
SHIPPED = [name for name in SHIPPED if not name.startswith(("recipes/", "stages/"))]  # those run in test_recipes.py


def logged(folder, column):
    with (Path(folder) / "metrics.csv").open() as file:
        return [float(row[column]) for row in csv.DictReader(file) if row[column]]


# These need data of their own kind, and run in the tests of their subjects.
ELSEWHERE = {
    "finetune3d",
    "membranes",
    "membranes-wide",
    "gauge",
    "bundles",
    "bundles-wide",
    "bundles-adapt",
    "artefacts",
    "selector",
    "selector-vessels",
    *(f"proofreading/{n}" for n in (*ROLES, "paper", "paper-small")),
}


@pytest.mark.parametrize("name", sorted(set(SHIPPED) - ELSEWHERE))
def test_every_shipped_config_trains(cli, name):
    cli(
        "fit",
        "--config",
        name,
        *BRIEF,
        *("--model.traced_images", 1),
        *(("--data.folder", labelled_folder(4)) if name in ("finetune", "vessel-chase", "vessel-links") else ()),
    )
    (run,) = Path("runs").iterdir()
    assert {"config.yaml", "best.ckpt", "last.ckpt", "model.pt", "metrics.csv"} <= {path.name for path in run.iterdir()}
    assert logged(run, "frames")[-1] in range(8, 65)
    figure = "val/f1" if name.startswith("paper/") else "val/trace_f1"
    states = torch.load(run / "best.ckpt", weights_only=True)["callbacks"].values()
    (best,) = (state for state in states if state.get("monitor"))
    assert best["monitor"] == figure and best["best_model_score"] == pytest.approx(max(logged(run, figure)))
    exported, saved = (load_agent(run / file).state_dict() for file in ("model.pt", "last.ckpt"))
    assert all(torch.allclose(exported[key], saved[key], atol=2e-3, rtol=2e-3) for key in saved)


def test_a_saved_config_repeats_the_run_in_a_new_folder(cli):
    Path("more.yaml").write_text("data:\n  init_args:\n    scenes: ${data.init_args.held_out}\n    held_out: 5\n")
    cli("fit", "--config", "demo", *BRIEF, "--config", "more.yaml", "--out", "first")
    assert yaml.safe_load(Path("first/config.yaml").read_text())["data"]["init_args"]["scenes"] == 5
    cli("fit", "--config", "first/config.yaml")
    assert logged(next(Path("runs").iterdir()), "train/loss") == logged("first", "train/loss")
    assert "holds another run" in cli("fit", "--config", "demo", *BRIEF, "--out", "first", status=1).err


def test_a_checkpoint_validates_tests_predicts_and_traces(cli):
    printed = cli("fit", "--config", "demo", *BRIEF, "--out", "run", "--trainer.enable_progress_bar", "true")
    assert "Epoch 0" in printed.out
    for command, stage in (("validate", "val"), ("test", "test")):
        cli(command, "--config", "run/config.yaml", "--ckpt_path", "run/best.ckpt", "--out", command)
        assert all(logged(command, f"{stage}/{name}") for name in ("coverage", "precision", "error", "length"))
    assert logged("validate", "val/coverage") == pytest.approx(logged("run", "val/coverage"), abs=2)
    cli("predict", "--config", "run/config.yaml", "--ckpt_path", "run/best.ckpt", "--out", "predicted")
    assert len(list(Path("predicted").glob("*.swc"))) == 2
    tifffile.imwrite("a.tif", draw(wave()))
    cli("trace", "a.tif", "--seed", "110,100", "--mode", "follow", "--model", "run/last.ckpt", "--out", "traced")
    assert Path("traced/a.swc").exists()


def test_bundled_weights_validate_well(cli):
    cli(
        "validate",
        "--config",
        "axon",
        "--weights",
        "axon",
        "--data.held_out",
        24,
        "--wandb",
        "disabled",
        "--out",
        "v",
        "--model.traced_images",
        2,
    )
    assert (
        logged("v", "val/coverage")[0] > 85
        and logged("v", "val/error")[0] < 0.5
        and logged("v", "val/trace_f1")[0] > 85
    )


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["fit", "--config", "axom"], "no such config"),
        (["fit", "--config", "axon", "--model.gama", "1"], "gama"),
        (["fit", "--config", "axon", "--model.agents", "many"], "many"),
        (["fit", "--config", "axon", "--model.agents", "0"], "at least 1"),
        (["fit", "--config", "axon", "--data.structure", "nowhere.Thing"], "nowhere"),
        (["fit", "--config", "axon", "--ckpt_path", "missing.ckpt"], "missing.ckpt"),
        (["fit", "--config", "axon", "--wandb", "online"], "wandb login"),
        (["fit", "--config", "typo.yaml"], "max_epoch"),
        (["fit", "--config", "broken.yaml"], "broken.yaml"),
        (["validate", "--config", "axon"], "--weights"),
        (["fit"], "--config"),
        (["fit", "--config", "legacy.yaml"], "line 2: not Unicode"),
        (["fit", "--config", "axon", "--trainer.precision", "64"], "Choose 32"),
        (["fit", "--config", "axon", "--trainer.accumulate_grad_batches", "2"], "model.minibatch"),
        (["fit", "--config", "axon", "--trainer.gradient_clip_algorithm", "value"], "by their norm"),
        (["fit", "--config", "axon", "--trainer.accelerator", "abacus"], "abacus"),
        (["fit", "--config", "axon", "--trainer.devices", "0"], "devices"),
        (["fit", "--config", "axon3d", "--weights", "axon"], "axon traces in 2D"),
        (["fit", "--config", "axon", "--weights", "membranes"], "does not trace"),
        (["fit", "--config", "axon", "--data.structure.radius", "[2,1]"], "lesser first"),
        (["fit", "--config", "vessel", "--data.structure.radius", "[0,1]"], "positive"),
        (["fit", "--config", "axon3d", "--data.structure.anisotropy", "[6,1]"], "anisotropy"),
        (["fit", "--config", "axon3d", "--model.agent.views.shapes", "[[5,5],[5,5,5]]"], "shapes"),
        (["fit", "--config", "axon", "--model.gamma", "9"], "between 0 and 1"),
        (["fit", "--config", "membranes", "--data.batch_size", "0"], "at least 1"),
        (["predict", "--config", "bundles", "--data.sections", "1", "--data.animals", "1"], "traces fibres"),
        (["fit", "--config", "axon", "--seed_everything", "-1"], "not in bounds"),
        (["fit", "--config", "axon", "--weights", "."], "is a folder"),
    ],
)
def test_mistakes_get_one_line_and_leave_no_folder(cli, args, words):
    Path("typo.yaml").write_text((CONFIGS / "axon.yaml").read_text().replace("max_epochs", "max_epoch"))
    Path("legacy.yaml").write_text("extends: axon\nname: аксон", "cp1251")
    Path("broken.yaml").write_text("model: [unclosed\n  x: 1")
    error = cli(*args, status=1).err.splitlines()[-1]
    assert error.startswith("error: ") and words in error and len(error) < 500
    assert not Path("runs").exists()


@pytest.mark.parametrize("command", ["fit", "validate"])
def test_weights_of_other_dimensions_than_the_data_get_one_line(cli, command):
    error = cli(command, "--config", "axon", *BRIEF, "--weights", "axon3d", status=1).err.splitlines()[-1]
    assert "axon3d traces in 3D, but the data are 2D" in error


def test_a_fault_in_a_subclass_keeps_its_traceback(cli, monkeypatch):
    monkeypatch.setattr("lightning_tracker.training.Reward.__call__", lambda *args: int("mine"))
    with pytest.raises(ValueError, match="mine"):
        cli("fit", "--config", "demo", *BRIEF)


def test_a_model_with_anothers_data_or_callback_gets_one_line(cli):
    data = ("--data", "lightning_tracker.training.SimulatedScenes")
    assert "cannot use the data" in cli("fit", "--config", "bundles", *data, status=1).err
    callback = ("--trainer.callbacks+", "lightning_tracker.callbacks.Curriculum")
    assert "is for a Tracker" in cli("fit", *BUNDLES, *callback, status=1).err


def records(path):
    """A .wandb file is a LevelDB log: blocks of 32 KiB, with records split into checksummed fragments."""
    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if (left := 32768 - at % 32768) < 7:
            at += left
            continue
        _, size, kind = struct.unpack_from("<IHB", data, at)
        pending, at = pending + data[at + 7 : at + 7 + size], at + 7 + size
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def test_an_offline_wandb_run_holds_all_that_the_dashboard_shows(cli):
    cli("fit", "--config", "axon", *BRIEF, "--model.traced_images", 2, "--wandb", "auto", "--out", "run")
    history, config, artifacts = {}, {}, {}
    for record in records(next(Path("run").glob("wandb/offline-run-*/*.wandb"))):
        history |= {item.key or item.nested_key[0]: item.value_json for item in record.history.item}
        config |= {item.key: json.loads(item.value_json) for item in record.config.update}
        artifacts[record.artifact.type] = record.artifact
    assert config["model"]["init_args"]["agents"] == 8
    assert float(history["val/coverage"]) == pytest.approx(logged("run", "val/coverage")[-1])
    assert list(Path("run").glob("wandb/offline-run-*/files/media/images/**/*.png"))

    (table_file,) = Path("run").glob("wandb/offline-run-*/files/media/table/val/traces*.json")
    table = json.loads(table_file.read_text())
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    assert [row["name"] for row in rows] == ["scene_000", "scene_001"]
    assert float(history["val/trace_worst"]) == pytest.approx(min(row["f1"] for row in rows))
    assert sum(entry.path.endswith(".png") for entry in artifacts["run_table"].manifest.contents) == 2
    (model,) = artifacts["model"].manifest.contents
    assert (artifacts["model"].name, model.path, model.size) == (
        "model-run",
        "model.pt",
        Path("run/model.pt").stat().st_size,
    )

    shown = set()
    for section in layout("someone", "project").sections:
        for panel in section.panels:
            if hasattr(panel, "table_name"):
                shown.add(panel.table_name)
                continue
            shown |= {getattr(key, "name", key) for key in getattr(panel, "media_keys", None) or [panel.x, *panel.y]}
    assert {"train/kl", "train/explained_variance", "train/difficulty", "val/overlays"} <= shown <= set(history)
    assert {"val/trace_f1", "val/trace_routes", "val/trace_worst", "val/traces", "train/loss_link_kin"} <= shown
