"""Which weights a command uses, and whether the run's folder tells the truth about them."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from drawing import BRIEF, BUNDLES, MEMBRANES, MERGER, labelled_folder, tissue_folder

from lightning_tracker import TracingWarning
from lightning_tracker.bundles.data import TracerSections
from lightning_tracker.em.boundaries.training import LabelledSections
from lightning_tracker.em.proofreading.training import FaultySections
from lightning_tracker.io.models import load_agent
from lightning_tracker.training import LabelledImages
from lightning_tracker.training.batches import TEST, VALIDATE

DEMO = ("--config", "demo", *BRIEF)


def saved(run):
    return yaml.safe_load(Path(run, "config.yaml").read_text())


def epoch_of(path):
    return torch.load(path, weights_only=True)["epoch"]


def figure(run, name):
    with Path(run, "metrics.csv").open() as file:
        return float(next(csv.DictReader(file))[name])


def resume(cli, run, epochs, out, *more):
    options = ("--ckpt_path", f"{run}/last.ckpt", "--trainer.max_epochs", epochs, "--out", out)
    return cli("fit", "--config", f"{run}/config.yaml", *options, *more)


def test_the_best_checkpoint_outlasts_resuming_until_it_is_beaten(cli):
    scores = "{class_path: mishaps.Scores, init_args: {scores: [90, 50, 60, 70, 95]}}"
    cli("fit", *DEMO, "--trainer.callbacks+", scores, "--trainer.max_epochs", 2, "--out", "start")
    Path("start").rename("a")
    for before, epochs, run, best in (("a", 3, "b", 0), ("b", 4, "c", 0), ("c", 5, "d", 4)):
        resume(cli, before, epochs, run)
        assert (epoch_of(f"{run}/best.ckpt"), epoch_of(f"{run}/last.ckpt")) == (best, epochs - 1)
        assert saved(run)["ckpt_path"] is None and epoch_of(f"{before}/best.ckpt") == 0
    Path("a/best.ckpt").unlink()
    assert "earlier best.ckpt, with a val/f1 of 90" in resume(cli, "a", 3, "e").err


def test_a_checkpoint_callback_of_the_users_saves_beside_ours(cli):
    cli("fit", *DEMO, "--trainer.callbacks+", "ModelCheckpoint", "--out", "run")
    assert sorted(path.stem for path in Path("run").rglob("*.ckpt")) == ["best", "epoch=0-step=4", "last"]


def test_weights_that_do_not_fit_the_config_say_so_and_correct_it(cli):
    linker = ("--model.supervised_networks.linker", "{class_path: Linker, init_args: {width: 8}}")
    said = cli("fit", *DEMO, *linker, "--weights", "axon", "--out", "run").err
    assert "model.agent.network" in said and "model.supervised_networks.linker" in said
    widths = saved("run")["model"]["init_args"]["agent"]["init_args"]["network"]["init_args"]["widths"]
    assert tuple(widths) == load_agent("run/model.pt").network.widths == load_agent("axon").network.widths
    assert "warning" not in cli("fit", "--config", "run/config.yaml").err


def test_configured_views_that_the_weights_fit_are_kept(cli):
    agent = "{class_path: Agent, init_args: {views: {class_path: Views, init_args: {spacing: 1.2}}}}"
    printed = cli("fit", *DEMO, "--model.agent", "null", "--model.agent", agent, "--weights", "axon", "--out", "run")
    tuned, start = load_agent("run/model.pt"), load_agent("axon")
    assert "other views" in printed.err and tuned.views.spacing == 1.2
    assert torch.allclose(tuned.body[0].weight, start.body[0].weight, atol=0.02)


def test_the_other_models_correct_their_configs_too(cli):
    folders = ("--data.folders", f"[{tissue_folder(2)}]")
    small = ("--model.network", "{class_path: lightning_tracker.unet.UNet, init_args: {widths: [8, 16]}}")
    assert "network.widths" in cli("fit", *MEMBRANES, *folders, *small, "--weights", "membranes", "--out", "a").err
    assert saved("a")["model"]["init_args"]["network"]["init_args"]["widths"] == [32, 64, 96, 128]
    assert (
        "model.picks" in cli("fit", *MERGER, *folders, "--model.picks", 1, "--weights", "proofreader", "--out", "b").err
    )
    assert saved("b")["model"]["init_args"]["picks"] == 2


def test_validate_scores_what_was_asked_for_and_says_if_that_is_the_start(cli):
    cli("fit", *DEMO, "--weights", "vessel", "--out", "start")
    cli("fit", *DEMO, "--weights", "start/model.pt", "--trainer.max_epochs", 2, "--out", "run")
    config = ("validate", "--config", "run/config.yaml")
    assert "uses start/model.pt" in cli(*config, "--out", "begun").err
    assert "either" in cli(*config, "--weights", "axon", "--ckpt_path", "run/last.ckpt", status=1).err
    shutil.rmtree("start")
    assert "warning" not in cli(*config, "--ckpt_path", "run/last.ckpt", "--out", "ended").err
    cli("validate", "--config", "ended/config.yaml", "--weights", "axon", "--out", "bundled")
    cli("validate", "--config", "axon", *BRIEF, "--ckpt_path", "run/last.ckpt", "--out", "other")
    assert figure("other", "val/error") == figure("ended", "val/error") != figure("begun", "val/error")
    assert figure("bundled", "val/error") != figure("ended", "val/error") < 3


def test_a_checkpoint_of_another_model_is_resumed_as_it_is_or_refused(cli):
    cli("fit", *DEMO, "--out", "run")
    more = ("--ckpt_path", "run/last.ckpt", "--trainer.max_epochs", 2)
    cli("fit", "--config", "axon", *BRIEF, *more, "--out", "resumed")
    assert load_agent("resumed/model.pt").network.widths == (192, 128)
    critic = "{class_path: Critic, init_args: {network: {class_path: Network, init_args: {widths: [8]}}}}"
    for options, words in (
        ((*DEMO, "--model.critic", critic), "another critic"),
        ((*DEMO, "--model.muon", "false"), "another optimiser"),
        (("--config", "axon3d", *BRIEF), "traces in 2D"),
        (BUNDLES, "not a model for bundles"),
    ):
        assert words in cli("fit", *options, *more, status=1).err.splitlines()[-1]


def test_an_agent_that_the_weights_lack_is_not_scored(cli):
    folders = ("--data.folders", f"[{tissue_folder(2)}]")
    cli("fit", *MERGER, *folders, "--out", "run")
    options = ("--model.role", "splitter", "--weights", "run/model.pt")
    assert "holds no splitter" in cli("test", *MERGER, *folders, *options, status=1).err


@pytest.mark.parametrize(("count", "held_out", "pixels"), [(2, 0.07, 0.5), (5, 0.4, 1)])
def test_em_sections_are_for_training_validation_or_testing_alone(count, held_out, pixels):
    folders = [str(tissue_folder(count))]
    data = LabelledSections(folders, held_out)
    sets = data.training[0], list(data.val_dataloader()), list(data.test_dataloader())
    training, validation, testing = ({run.tobytes() for s in part for run in s.image.reshape(-1, 16)} for part in sets)
    assert not validation & testing and not training & (validation | testing)
    assert sets[1][0].image.size == sets[2][0].image.size == pixels * sets[0][0].image.size

    faulty, used = FaultySections(folders, held_out, scenes=4), []
    faulty.maker = lambda rng, sections: used.extend(section.image for section in sections)
    list(faulty.val_dataloader()), list(faulty.test_dataloader())
    assert np.array_equal(used, [sets[1][0].image, sets[2][0].image])


def test_bundles_are_tested_on_another_animal():
    data = TracerSections(animals=1, sections=1)
    (validation,), (testing,) = data.val_dataloader(), data.test_dataloader()
    assert len({sample.section.overview.tobytes() for sample in (*data.charted, *validation, *testing)}) == 7


def test_fine_tuning_is_tested_on_other_images_or_says_that_it_is_not():
    folder = str(labelled_folder(4))
    data = LabelledImages(folder, folds=2, held_out=2, crop=1000)
    validation, testing = ({s.image.tobytes() for s in data.held_out_scenes(purpose)} for purpose in (VALIDATE, TEST))
    assert len(validation) == len(testing) == 1 and validation != testing
    with pytest.warns(TracingWarning, match="optimistic"):
        LabelledImages(folder, held_out=1).held_out_scenes(TEST)


def test_the_trainers_clipping_is_the_modules(cli):
    for run, options in {
        "a": ("--trainer.gradient_clip_val", 1e-7),
        "b": ("--model.max_grad_norm", 1e-7),
        "c": (),
    }.items():
        cli("fit", *DEMO, *options, "--out", run)
    a, b, c = (load_agent(f"{run}/last.ckpt").heads.policy.weight for run in "abc")
    assert torch.equal(a, b) and not torch.equal(a, c)


def test_mixed_precision_leaves_positions_and_the_policy_whole(cli):
    for run, options in {"a": ("--trainer.precision", "bf16-mixed"), "b": ("--model.bfloat16", "true")}.items():
        cli("fit", *DEMO, "--model.bfloat16", "false", *options, "--out", run)
    torch.testing.assert_close(*(load_agent(f"{run}/last.ckpt").state_dict() for run in "ab"), rtol=0, atol=0)
