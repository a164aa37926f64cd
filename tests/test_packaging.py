"""What a program or a config of an earlier release may rely on, and what installing must bring."""

import ast
import re
import sys
import tomllib
from importlib import import_module
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import yaml
from drawing import BRIEF

from lightning_tracker import InputError
from lightning_tracker._moved import MOVED
from lightning_tracker.agent import Agent
from lightning_tracker.callbacks import FineTune
from lightning_tracker.io.models import load_agent
from lightning_tracker.training import Evaluator, Exam, Tracker

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_is_importable_where_it_was(old):
    assert import_module(f"lightning_tracker.{old}") is import_module(f"lightning_tracker.{MOVED[old]}")


@pytest.mark.parametrize(
    ("old", "name", "new_name"),
    [
        ("agent.screen", "Screen", "ArtefactNetwork"),
        ("agent.linker", "Verdicts", "LinkerLogits"),
        ("training.screen", "ScreenModule", "ArtefactModule"),
        ("training.screen.module", "ScreenModule", "ArtefactModule"),
        ("training.bank", "Bank", "SceneBatch"),
        ("training.tracker.companions", "Companions", "SupervisedNetworks"),
        ("cleaning", "cleaned", "clean_pixels"),
    ],
)
def test_a_renamed_class_or_function_is_importable_where_it_was(old, name, new_name):
    module = import_module(f"lightning_tracker.{old}")
    assert getattr(module, name) is getattr(module, new_name)


def test_the_old_names_of_arguments_and_attributes_work():
    tracker = Tracker(Agent(caution=0.3), exam=Exam(max_steps=7), belief_coeff=0)
    assert (tracker.agent.evidence_factor, tracker.evaluator, tracker.auxiliary_coeff) == (0.3, Evaluator(7), 0)
    tracker.agent.caution, tracker.belief_coeff = 0.6, 2
    assert (tracker.agent.evidence_factor, tracker.auxiliary_coeff, tracker.exam.max_steps) == (0.6, 2, 7)
    assert FineTune(caution=0.2).evidence_factor == 0.2
    with pytest.raises(InputError, match="differ"):
        Tracker(auxiliary_coeff=2, belief_coeff=3)


def test_a_config_with_the_old_keys_and_class_paths_trains(cli):
    model = {
        "exam": {"class_path": "lightning_tracker.training.paper.PaperExam", "init_args": {"max_steps": 5}},
        "reward": "lightning_tracker.training.rewards.Reward",
        "belief_coeff": 0.5,
    }
    data = {"structure": {"class_path": "lightning_tracker.vessel.Vessel", "init_args": {"size": 64}}}
    Path("old.yaml").write_text(
        yaml.dump({"extends": "demo", "model": {"init_args": model}, "data": {"init_args": data}})
    )
    cli("fit", "--config", "old.yaml", *BRIEF, "--model.agent.caution", 0.7, "--out", "run")
    assert load_agent("run/model.pt").evidence_factor == 0.7


def test_every_imported_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][name] for name in ("cluster", "dashboard", "formats", "gym", "napari"))
    declared = {re.match(r"[\w-]+", line)[0].lower() for lines in (project["dependencies"], *extras) for line in lines}
    imported = set()
    for path in (ROOT / "lightning_tracker").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            imported |= {name.split(".")[0] for name in ([node.module] if isinstance(node, ast.ImportFrom) else names)}
    providers = packages_distributions()
    foreign = imported - sys.stdlib_module_names - {"lightning_tracker"}
    assert {"torch", "yaml"} <= foreign
    assert {
        name for name in foreign if not declared & {p.lower().replace("_", "-") for p in providers.get(name, [name])}
    } == set()
