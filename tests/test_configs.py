"""What configs and options add up to, and whether the released names in them and in subclasses still work."""

import sys
from pathlib import Path

import pytest
import torch
import yaml
from drawing import BRIEF, labelled_folder

from lightning_tracker import InputError
from lightning_tracker.io.models import load_agent
from lightning_tracker.training import SupervisedNetworks, Tracker

OURS = "lightning_tracker.callbacks."
MODULE = """
from dataclasses import dataclass

from lightning import Callback

from lightning_tracker.callbacks import Curriculum
from lightning_tracker.training import Companions, Critic, Reward, Tracker
from lightning_tracker.training.bank import Bank

Renamed = Curriculum
called = set()


class Mine(Callback):
    def __init__(self, size: int = 0):
        self.size = size


class Gentle(Curriculum):
    pass


@dataclass
class Unhurried(Reward):
    def __call__(self, bank, before, after):
        called.add(("reward", isinstance(bank, Bank)))
        return super().__call__(bank=bank, before=before, after=after) - 0.01 * after.step.norm(dim=1)


class Watchful(Critic):
    def observe(self, bank, now, observation):
        called.add(("critic", isinstance(bank, Bank)))
        return super().observe(bank=bank, now=now, observation=observation)


class Rehearsing(Tracker):
    def __init__(self, companions: Companions | None = None, **kwargs):
        super().__init__(companions=companions or Companions(crops=1), **kwargs)

    def environment(self, bank, seed):
        return super().environment(bank=bank, seed=seed)

    def rehearse(self, minibatch):
        called.add(("rehearse", self.companions.traced))
        return super().rehearse(minibatch) | {"loss_mine": self.agent.heads.policy.weight.square().mean()}
"""


@pytest.fixture(autouse=True)
def users_module(isolated, monkeypatch):
    Path("users.py").write_text(MODULE)
    monkeypatch.syspath_prepend(Path.cwd())
    yield
    sys.modules.pop("users", None)


def config(file, extends=None, callbacks=(), **more):
    contents = {"extends": extends, **more} | ({} if callbacks == () else {"trainer": {"callbacks": callbacks}})
    Path(file).write_text(yaml.safe_dump(contents))
    return "--config", file


def entry(class_path, **init_args):
    return {"class_path": class_path, "init_args": init_args}


def removal(class_path):
    return {"class_path": class_path, "remove": True}


@pytest.fixture
def resolved(cli):
    return lambda *args: yaml.safe_load(cli("fit", *args, "--print_config").out)


@pytest.fixture
def callbacks(resolved):
    """The class and the arguments of each callback that a command line comes to."""

    def read(*args):
        entries = resolved(*args)["trainer"]["callbacks"] or []
        return [(one["class_path"].rpartition(".")[2], one.get("init_args", {})) for one in entries]

    return read


def names(callbacks):
    return " ".join(name for name, _ in callbacks)


def test_fine_tuning_with_a_callback_of_ones_own_starts_from_the_weights_and_repeats(cli, resolved):
    mine = config("mine.yaml", "finetune", [entry("users.Mine"), removal(OURS + "Overlays")])
    cli("fit", *mine, *BRIEF, "--data.folder", labelled_folder(4), "--out", "run")
    assert torch.allclose(load_agent("run/model.pt").body[0].weight, load_agent("axon").body[0].weight, atol=0.02)
    assert not Path("run/validation.png").exists()
    saved = yaml.safe_load(Path("run/config.yaml").read_text())
    assert [one["class_path"] for one in saved["trainer"]["callbacks"]] == [OURS + "FineTune", "users.Mine"]
    assert resolved("--config", "run/config.yaml") == saved


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([entry("users.Mine")], "Curriculum Overlays Mine"),
        ("users.Mine", "Curriculum Overlays Mine"),
        (["Curriculum"], "Curriculum Overlays"),
        ([entry("users.Renamed"), entry(OURS + "figures.Overlays")], "Renamed Overlays"),
        ([entry("users.Gentle")], "Gentle Overlays"),
        ([removal("Curriculum")], "Overlays"),
        ([entry("users.Mine", size=1), entry("users.Mine", size=2)], "Curriculum Overlays Mine Mine"),
        ([], ""),
        (None, ""),
    ],
)
def test_callbacks_add_replace_and_remove_alike_wherever_they_are_given(callbacks, given, expected):
    text = yaml.safe_dump(given, default_flow_style=True).removesuffix("...\n").strip()
    for args in (
        config("a.yaml", "axon", given),
        ("--config", "axon", *config("b.yaml", None, given)),
        ("--config=axon", f"--trainer.callbacks={text}"),
        ("-c", "axon", "--trainer", f"{{callbacks: {text}}}"),
    ):
        assert names(callbacks(*args)) == expected


def test_each_config_of_a_chain_changes_what_the_one_before_left(callbacks):
    config("a.yaml", "axon3d", [entry("users.Gentle", start=0.1), entry("users.Mine", size=3)])
    config("b.yaml", "a.yaml", [removal("Overlays"), entry("Curriculum", step=0.5)])
    curriculum, mine = callbacks(*config("c.yaml", "b.yaml"))
    assert curriculum == ("Curriculum", {"start": 0.25, "step": 0.5, "coverage": 85}) and mine == ("Mine", {"size": 3})


def test_an_argument_goes_to_the_callback_that_has_it(callbacks):
    mine = config("a.yaml", "finetune3d", [entry("users.Mine", size="${seed_everything}")], seed_everything=7)
    _, (_, tuning), (_, own) = callbacks(
        *mine, "--trainer.callbacks.freeze", 2, "--trainer.callbacks.init_args.simulated=0"
    )
    assert (tuning["freeze"], tuning["simulated"], tuning["weights"], own["size"]) == (2, 0, "axon3d", 7)
    *_, first, second = callbacks(*mine, "--trainer.callbacks+", "users.Mine", "--trainer.callbacks.size", 1)
    assert (first, second) == (("Mine", {"size": 7}), ("Mine", {"size": 1}))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (
            [removal("FineTune")],
            "a.yaml removes the callback FineTune, which is not among those before it (Curriculum,",
        ),
        ([removal("users.Gentle")], "removes the callback Gentle"),
        ([{"class_path": "Overlays", "remove": "please"}], "true or false"),
        ([{"remove": True}], "needs a class_path"),
        (["users.Missing"], "a.yaml: users.Missing cannot be imported"),
        (["Missing"], "no callback is called Missing"),
        (["users.Unhurried"], "not a subclass"),
        ([entry("users.Mine", shape=1)], "shape"),
        ([entry("users.Mine", size="${nothing}")], "a.yaml: Interpolation key 'nothing'"),
    ],
)
def test_a_wrong_callback_gets_one_line(cli, given, words):
    (error,) = cli("fit", *config("a.yaml", "axon", given), status=1).err.splitlines()
    assert words in error


def test_shipped_configs_that_drop_a_callback_do_so_in_their_released_form_too(callbacks):
    assert callbacks("--config", "bundles-adapt") == callbacks(*config("wide.yaml", "bundles", [])) == []
    released = config("links.yaml", "vessel-chase", [entry(OURS + "FineTune")], name="vessel-links")
    assert names(callbacks("--config", "vessel-links")) == names(callbacks(*released)) == "FineTune"


@pytest.mark.parametrize(
    "args",
    [
        ("--model.supervised_networks.crops", 7),
        ("--model.companions.crops", 7),
        ("--model.init_args.companions.crops=7",),
        ("--model.companions", "{crops: 7}"),
        ("--model", "{init_args: {companions: {crops: 7}}}"),
        ("--config", "old.yaml"),
    ],
)
def test_either_name_changes_the_supervised_networks_of_a_shipped_config(resolved, args):
    config("old.yaml", model={"init_args": {"companions": {"crops": 7}}})
    model = resolved("--config", "neuron", *args)["model"]["init_args"]
    assert (model["supervised_networks"]["crops"], model["supervised_networks"]["traced"]) == (7, 88)
    assert model["companions"] is None


def test_the_old_name_is_listed_and_works_in_python(cli):
    assert "companions" in cli("fit", "--model.help", "lightning_tracker.training.Tracker").out
    networks = SupervisedNetworks(crops=0, graphs=0)
    tracker = Tracker(companions=networks)
    assert tracker.supervised_networks is tracker.companions is networks
    with pytest.raises(InputError, match="differ"):
        Tracker(supervised_networks=SupervisedNetworks(), companions=networks)


def test_subclasses_with_the_released_names_train(cli):
    model = entry(
        "users.Rehearsing", reward="users.Unhurried", critic="users.Watchful", companions={"crops": 0, "graphs": 0}
    )
    cli("fit", *config("old.yaml", "demo", model=model), *BRIEF, "--model.companions.traced", 5, "--out", "run")
    assert sys.modules["users"].called == {("reward", True), ("critic", True), ("rehearse", 5)}
    assert "train/loss_mine" in Path("run/metrics.csv").read_text()
