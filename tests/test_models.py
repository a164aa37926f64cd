import os
import sys
from pathlib import Path

import pytest
import torch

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
    assert "lightning-tracker fit --config" in path.with_suffix(".md").read_text()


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
