import csv
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from drawing import BRIEF, QUIET, labelled_folder

from lightning_tracker.cli.configs import RECIPES
from lightning_tracker.io.models import bundled_artefact_network, bundled_selector, fingerprint, load_agent
from lightning_tracker.simulation import Axon
from lightning_tracker.tracing.context import artefact_network_for
from lightning_tracker.training import MixedScenes
from lightning_tracker.training.recipes import Recipe

LEARNERS = {"exact": ["survey"]} | {stage: ["survey", "linker"] for stage in ("joint", "optics", "exposure")}
TINY = """
start: axon
stages:
  first: &stage
    extends: demo
    model:
      init_args:
        agent: {class_path: lightning_tracker.agent.Agent}
        agents: 16
        rollout_steps: 4
        traced_images: 0
    data:
      init_args: {scenes: 2, rollouts: 2, held_out: 2}
    trainer: {max_epochs: 1, enable_progress_bar: false, log_every_n_steps: 1, callbacks: []}
  second:
    <<: *stage
    trainer: {max_epochs: 3, enable_progress_bar: false, callbacks: [{class_path: outage.Outage}]}
"""
OUTAGE = """
import os
import torch
from lightning import Callback

class Outage(Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1 and os.path.exists("outage"):
            os._exit(9)
        if trainer.current_epoch == 2:  # only the last epoch is spoilt
            with torch.no_grad():
                for weight in module.agent.body.parameters():
                    weight.zero_()
"""


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("tiny.yaml").write_text(TINY)
    Path("outage.py").write_text(OUTAGE)
    return "train", "tiny.yaml", "--out", "run", "--wandb", "disabled"


def test_a_recipe_goes_on_after_an_outage_and_keeps_its_best_epoch(cli, tiny):
    Path("outage").touch()
    assert "The same command goes on" in cli(*tiny, status=1).err
    assert not Path("run/model.pt").exists()
    Path("outage").unlink()
    cli(*tiny)
    attempts = {name: sorted(path.name for path in Path("run", name).glob("[0-9]")) for name in ("first", "second")}
    assert attempts == {"first": ["1"], "second": ["1", "2"]}
    assert "run/first/model.pt" in Path("run/second/1/config.yaml").read_text()
    assert "resumed from 'run/second/1/last.ckpt'" in Path("run/second/2/config.yaml").read_text()

    with Path("run/curve.csv").open() as file:
        curve = {(row["stage"], row["epoch"]): float(row["val/f1"]) for row in csv.DictReader(file)}
    assert list(curve) == [("start", ""), ("first", "1"), *(("second", epoch) for epoch in "123"), ("end", "")]
    best = max(curve["second", "1"], curve["second", "2"])
    assert curve["second", "3"] < best - 20 and curve["end", ""] == pytest.approx(best, abs=2)
    assert fingerprint(load_agent("run/model.pt")) == fingerprint(load_agent("run/second/2/best.ckpt"))
    assert fingerprint(load_agent("run/start/model.pt")) == fingerprint(load_agent("axon"))
    assert "optimizer_states" not in torch.load("run/model.pt")

    # What is finished is neither run again, nor taken for the result of another command.
    files = sorted(Path("run").rglob("*"))
    cli(*tiny)
    assert "begun with another config" in cli(*tiny, "--set", "first.trainer.max_epochs=5", status=1).err
    assert "began with other weights" in cli(*tiny, "--weights", "vessel", status=1).err
    assert sorted(Path("run").rglob("*")) == files


def test_a_result_that_is_worse_than_the_start_earns_a_warning(cli):
    Path("one.yaml").write_text(TINY.partition("  second:")[0])
    options = ("train", "one.yaml", "--out", "run", "--wandb", "disabled")
    assert "worse than the start" in cli(*options, "--set", "first.model.init_args.learning_rate=5.0").err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--set", "second.trainer.max_epoch=2"), "stage second: "),
        (("--set", "third.trainer.max_epochs=2"), "first, second"),
        (("--input", "cells=."), "takes no inputs"),
        (("--weights", "nothing.pt"), "no such model"),
    ],
)
def test_a_mistake_shows_before_any_stage_runs(cli, tiny, options, message):
    assert message in cli(*tiny, *options, status=1).err
    assert not Path("run").exists()


def test_recipes_and_configs_are_told_apart(cli, tiny):
    assert "lightning-tracker train" in cli("fit", "--config", "tiny.yaml", status=1).err
    assert "axon3d" in cli("train", "nothing", "--out", "run", status=1).err
    assert "`fit`" in cli("train", RECIPES.parent / "demo.yaml", "--out", "run", status=1).err
    assert "is no folder" in cli("train", "axon3d", "--input", "cells=nowhere", "--out", "run", status=1).err


def test_inputs_reach_the_stages_and_a_missing_one_is_named():
    for name in ("a", "b", "shapes"):
        Path(name).mkdir()
    inputs = [("cells", "a"), ("cells", "b"), ("reconstructions", "shapes")]
    with pytest.warns(UserWarning, match="without crowded_cells,"):
        stages = Recipe.read(RECIPES / "axon3d.yaml", Path("run"), inputs, ["linker.trainer.max_epochs=3"]).stages
    assert stages["selector"]["data"]["init_args"]["folders"] == ["a", "b"]
    assert all("folder: shapes" in yaml.safe_dump(config) for config in stages.values())
    assert stages["linker"]["trainer"]["max_epochs"] == 3


@pytest.mark.filterwarnings("ignore:the run learns without")
@pytest.mark.parametrize("name", sorted({path.stem for path in RECIPES.glob("*.yaml")} - {"artefacts"}))
def test_each_stage_of_a_shipped_recipe_trains_its_own_network(cli, name):
    recipe = Recipe.read(RECIPES / f"{name}.yaml", Path("run"), [], [])
    weights = recipe.start
    for stage, config in recipe.stages.items():
        Path("stage.yaml").write_text(yaml.safe_dump(config))
        options = (*BRIEF, "--data.scenes", 2, "--trainer.check_val_every_n_epoch", 1)
        if stage == "selector":
            scenes = [10] + [1] * (len(config["data"]["init_args"]["scenes"]) - 1)
            options = (*QUIET, "--data.scenes", scenes, "--data.textures", 0, "--data.batches", 2)
        cli("fit", "--config", "stage.yaml", "--weights", weights, *options, "--out", stage)
        before, after = load_agent(weights), load_agent(weights := f"{stage}/model.pt")
        before.selector = before.selector or bundled_selector(before)
        for network in ("survey", "linker", "selector"):
            is_changed = fingerprint(getattr(before, network)) != fingerprint(getattr(after, network))
            assert is_changed == (network in LEARNERS.get(stage, [stage]))


def test_the_recipe_of_the_artefact_network_gives_one_that_tracing_takes(cli):
    changes = ("trainer.max_epochs=1", "data.init_args.batches=2", "data.init_args.held_out=2")
    changes += ("trainer.check_val_every_n_epoch=1",)
    options = [word for change in changes for word in ("--set", f"network.{change}")]
    cli("train", "artefacts", "--out", "run", "--wandb", "disabled", *options)
    assert fingerprint(artefact_network_for("run/model.pt")) != fingerprint(bundled_artefact_network())
    assert [line.split(",")[0] for line in Path("run/curve.csv").read_text().split()][1:] == ["start", "network", "end"]


def test_real_crops_take_their_share_of_an_epoch_and_no_part_in_validation():
    options = {"real_share": 0.25, "crop": 64, "structure": Axon(size=48), "scenes": 8, "held_out": 3}
    data = MixedScenes([str(labelled_folder(2))], complete=False, **options)
    scenes = data.training_scenes(0)
    assert [(len(scene.image), scene.complete) for scene in scenes] == [(48, True)] * 6 + [(64, False)] * 2
    assert all(np.array_equal(one.image, two.image) for one, two in zip(scenes, data.training_scenes(0), strict=True))
    assert [len(scene.image) for scene in data.held_out_scenes(1)] == [48] * 3
    assert [len(scene.image) for scene in MixedScenes(**options).training_scenes(0)] == [48] * 8
