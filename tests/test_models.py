import os
import sys
from pathlib import Path

import pytest
import torch
from drawing import BRIEF, compare, draw, wave

import lightning_tracker as lt
from lightning_tracker import InputError
from lightning_tracker.agent import Actions, Agent, Network, Views
from lightning_tracker.io.models import BUNDLED, load_agent, pack_agent, save_agent


def test_a_model_file_brings_back_the_whole_agent():
    agent = Agent(Views(((5, 5), (7, 3)), 1.1), Actions(aside=1.5), Network((16, 8)), sharpness=4)
    save_agent(agent, Path("m.pt"))
    loaded, views = load_agent("m.pt"), torch.randn(5, agent.views.size)
    assert (loaded.views, loaded.actions, loaded.network) == (agent.views, agent.actions, agent.network)
    assert torch.allclose(loaded(views).alpha, agent(views).alpha, atol=1e-2)


@pytest.mark.parametrize("path", sorted(BUNDLED.glob("*.pt")), ids=lambda path: path.stem)
def test_bundled_weights_are_small_and_have_a_card(path):
    assert path.stat().st_size <= 3_000_000
    card = path.with_suffix(".md").read_text()
    assert "lightning-tracker fit --config" in card or f"lightning-tracker train {path.stem} " in card


def test_a_newer_format_asks_for_an_upgrade():
    torch.save(pack_agent(Agent()) | {"format_version": 99}, "m.pt")
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        load_agent("m.pt")


def test_loading_never_runs_code_from_the_file(monkeypatch, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    torch.save({"format_version": 1, "agent": Trap()}, "pickled.pt")
    Path("trap.py").write_text("import os; os.mkdir('sprung')")
    monkeypatch.syspath_prepend(tmp_path)
    for name, class_path in (("imports.pt", "trap.Views"), ("calls.pt", "os.mkdir")):
        contents = pack_agent(Agent())
        contents["agent"]["views"] = {"class_path": class_path, "init_args": {"path": "sprung"}}
        torch.save(contents, name)
    for name, words in (("pickled.pt", "not a model"), ("imports.pt", "--import trap"), ("calls.pt", "not a subclass")):
        with pytest.raises(InputError, match=words):
            load_agent(name)
    assert not Path("sprung").exists() and "trap" not in sys.modules


def as_format_1(contents, key, prefix=""):
    """What release 0.1 wrote: no survey, no linker and no selector."""
    del contents["agent"]["class_path"], contents["agent"]["init_args"]
    for name in ("survey", "linker", "selector"):
        del contents["agent"][name]
        for weights, start in ((contents["agent"]["weights"], ""), (contents.get(key, {}), prefix)):
            for entry in [entry for entry in weights if entry.startswith(f"{start}{name}.")]:
                del weights[entry]
    return contents | {"format_version": 1}


def test_a_model_file_of_format_1_traces_with_the_bundled_survey_and_linker():
    torch.save(as_format_1(pack_agent(load_agent("axon")), ""), "old.pt")
    assert load_agent("old.pt").survey is None
    assert min(compare(lt.trace(draw(wave()), model="old.pt"), wave())[:2]) > 0.98


def test_a_checkpoint_of_format_1_resumes_and_gains_them(cli):
    cli("fit", "--config", "demo", *BRIEF, "--out", "run")
    torch.save(as_format_1(torch.load("run/last.ckpt"), "state_dict", "agent."), "old.ckpt")
    more = ("--trainer.max_epochs", 2, "--model.supervised_networks.crops", 1, "--model.supervised_networks.graphs", 1)
    cli("fit", "--config", "run/config.yaml", "--ckpt_path", "old.ckpt", *more, "--out", "resumed")
    start, resumed = load_agent("axon"), load_agent("resumed/last.ckpt")
    for name in ("survey", "linker"):
        before, after = (torch.nn.utils.parameters_to_vector(getattr(a, name).parameters()) for a in (start, resumed))
        assert 0 < (before - after).abs().max() < 0.02
