"""Subclasses of a model's networks: they are trained, stored, loaded and run."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import yaml
from drawing import BRIEF, QUIET, compare, draw, line, wave
from hearing import warned
from torch import nn

import lightning_tracker as lt
from lightning_tracker import InputError
from lightning_tracker.agent import Agent, Heads, Network
from lightning_tracker.io.models import (
    bundled_agent,
    bundled_artefact_network,
    fingerprint,
    load_agent,
    load_module,
    pack_agent,
    save_agent,
    save_module,
)
from lightning_tracker.networks import ArtefactNetwork, Linker, StackSurvey, Survey, UNet
from lightning_tracker.networks.inference import freeze
from lightning_tracker.networks.sparse_survey import BLOCK, survey_blocks
from lightning_tracker.tracing.survey import levels
from lightning_tracker.training import SupervisedNetworks, Tracker
from lightning_tracker.training.artefacts import ArtefactModule

PAGE = (Path(__file__).parents[1] / "docs/extending.md").read_text()
FIBRE_3D = line((8, 20, 6), (14, 40, 58))


class ShiftedSurvey(Survey):
    def __init__(self, shift: float = 0.0, **kwargs):
        super().__init__(**kwargs)
        self.shift = shift

    def forward(self, images, low_precision=False):
        maps = super().forward(images, low_precision)
        return maps._replace(centre=maps.centre + self.shift)


class ShiftedStackSurvey(StackSurvey):
    def __init__(self, shift=0.0):
        super().__init__()
        self.shift = shift

    def forward(self, stacks, pitch, low_precision=False):
        maps = super().forward(stacks, pitch, low_precision)
        return maps._replace(centre=maps.centre + self.shift)


class DeeperLinker(Linker):
    def __init__(self, extra=(3, 2)):
        super().__init__(rounds=5)
        self.extra = nn.Linear(*extra)


class GainHeads(Heads):
    def __init__(self, *args):
        super().__init__(*args)
        self.gain = nn.Parameter(torch.ones(1))


@dataclass
class WithGainHeads(Network):
    def build_heads(self, dims, sharpness):
        return GainHeads(self.features, dims, sharpness)


class ScaledAgent(Agent):
    def __init__(self, factor: float = 1.0, **kwargs):
        super().__init__(**kwargs)
        self.factor = factor


class InvertedArtefacts(ArtefactNetwork):
    def __init__(self, gain: float = -1.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, images):
        return super().forward(self.gain * images)


def with_survey(model, survey):
    agent = load_agent(model)
    survey.load_state_dict(agent.survey.state_dict())
    agent.survey = survey.eval()
    return agent


def tracker(agent=None, **networks):
    return Tracker(agent, supervised_networks=SupervisedNetworks(**networks))


def saved_model(run):
    return yaml.safe_load(Path(run, "config.yaml").read_text())["model"]["init_args"]


def write_stack(path):
    stack = draw(FIBRE_3D, shape=(24, 64, 64))
    tifffile.imwrite(path, stack, imagej=True, resolution=(1, 1), metadata=dict(axes="ZYX", unit="um", spacing=1))


@pytest.fixture
def page_files(monkeypatch):
    """The manual's files in the current folder. Their module is forgotten afterwards."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    for text, name in re.findall(r"```(?:python|yaml)\n(# (\S+)\n.*?)```", PAGE, re.DOTALL):
        Path(name).write_text(text)
    yield
    sys.modules.pop("surveys", None)


def page_commands():
    return [command.split()[1:] for command in re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1].splitlines()]


def test_the_manuals_flat_survey_takes_bundled_weights_and_is_stored_and_used(cli, page_files):
    fit, trace = page_commands()[:2]
    said = cli(*fit, *BRIEF).err
    assert "is a surveys.Sharpened, which is used" in said and "Untrained: sharpen." in said and "unused" not in said
    assert saved_model("flat")["supervised_networks"]["survey"]["class_path"] == "surveys.Sharpened"
    for file in ("flat/model.pt", "flat/last.ckpt"):
        survey = load_agent(file).survey
        assert (type(survey).__name__, survey.soma_penalty) == ("Sharpened", 2.0) and survey.sharpen.weight.any()
        assert torch.allclose(survey.stem.weight, bundled_agent(2).survey.stem.weight, atol=0.02)
    resume = ("--ckpt_path", "flat/last.ckpt", "--trainer.max_epochs", 2, "--out", "resumed")
    assert "surveys.Sharpened" not in cli("fit", "--config", "flat/config.yaml", *resume).err

    del sys.modules["surveys"]
    tifffile.imwrite("image.tif", draw(wave()))
    assert "--import surveys" in cli(*trace[:4], "--out", "refused", status=1).err and "surveys" not in sys.modules
    validate = ("validate", "--config", "axon", "--weights", "flat/model.pt", *BRIEF)
    assert "--import surveys" in cli(*validate, "--out", "refused", status=1).err
    cli(*validate, "--import", "surveys", "--out", "validated")
    assert yaml.safe_load(Path("validated/config.yaml").read_text())["import"] == ["surveys"]
    del sys.modules["surveys"]
    cli(*trace)
    assert min(compare(lt.read_trace("traces/image.swc"), wave())[:2]) > 0.95
    tifffile.imwrite("copy.tif", draw(wave()))
    cli("trace", "copy.tif", *trace[1:-1], "by-workers", "--jobs", 2)
    assert np.array_equal(lt.read_trace("by-workers/image.swc").points, lt.read_trace("traces/image.swc").points)


def test_the_manuals_stack_survey_has_its_forward_called(cli, page_files, monkeypatch):
    fit, trace = page_commands()[2:]
    small = ("--data.structure.size", 48, "--data.structure.depth", 24, "--model.supervised_networks.graphs", 1)
    assert "All the weights fit it" in cli(*fit, *BRIEF, *small).err
    calls = []
    monkeypatch.setattr("surveys.penalise_somata", lambda maps, by: calls.append(by) or maps)
    write_stack("stack.tif")
    cli(*trace)
    assert set(calls) == {20.0} and min(compare(lt.read_trace("traces/stack.swc"), FIBRE_3D)[:2]) > 0.9


def test_a_model_file_brings_back_every_subclass_with_its_arguments():
    agent = ScaledAgent(3.0, network=WithGainHeads((16,)), loops=True)
    agent.survey = ShiftedSurvey(2.0, widths=[8, 16])
    agent.linker = DeeperLinker((4, 5))
    save_agent(agent, Path("m.pt"))
    loaded = load_agent("m.pt")
    assert [type(part) for part in loaded.modules()] == [type(part) for part in agent.modules()]
    assert (loaded.factor, loaded.loops, loaded.survey.shift, loaded.linker.extra.in_features) == (3.0, True, 2.0, 4)
    torch.testing.assert_close(loaded.state_dict(), agent.state_dict(), atol=2e-3, rtol=2e-3)
    assert fingerprint(loaded) == fingerprint(agent)


@pytest.mark.parametrize(("model", "survey"), [("axon", Survey), ("axon3d", StackSurvey)])
def test_a_file_of_format_3_opens_with_the_plain_classes_and_keeps_its_fingerprint(model, survey):
    agent = load_agent(model)
    agent.selector = None
    entry = {
        name: value for name, value in pack_agent(agent)["agent"].items() if name not in ("class_path", "init_args")
    }
    entry |= {name: entry[name]["init_args"] for name in ("survey", "linker")}
    torch.save({"format_version": 3, "agent": entry}, "old.pt")
    old = load_agent("old.pt")
    assert (type(old), type(old.survey), type(old.linker)) == (Agent, survey, Linker)
    assert fingerprint(old) == fingerprint(agent)


def test_the_fingerprint_tells_subclasses_with_the_same_weights_apart():
    agents = [with_survey("axon", survey) for survey in (Survey(), ShiftedSurvey(0.0), ShiftedSurvey(1.0))]
    assert len(set(map(fingerprint, agents))) == 3 and fingerprint(agents[0]) == fingerprint(bundled_agent(2))


@pytest.mark.filterwarnings("ignore:.*no fibre found")
def test_a_stored_survey_decides_what_tracing_and_the_editor_find():
    image = draw(wave())
    for shift, length in ((0.0, pytest.approx(lt.trace(image).length)), (-30.0, 0)):
        save_agent(with_survey("axon", ShiftedSurvey(shift)), Path("m.pt"))
        assert lt.trace(image, model="m.pt").length == length
        editor = lt.Editor(image, model="m.pt")
        editor.trace_all()
        assert editor.trace.length == length


def test_a_stack_surveys_own_forward_gives_what_the_sparse_pass_gives():
    data = np.random.default_rng(0).normal(0.4, 0.05, (9, 37, 50))
    stack, shape = torch.from_numpy(data).float(), np.array(data.shape)
    results = []
    for survey in (bundled_agent(3).survey, with_survey("axon3d", ShiftedStackSurvey()).survey.train()):
        wanted = np.ones(-(-shape // BLOCK), bool)
        voxels, logits = survey_blocks(survey, stack.__getitem__, shape, wanted, 2.0, -np.inf)
        order = np.lexsort(voxels.T)
        results.append((voxels[order], torch.stack(logits, 1)[order]))
    torch.testing.assert_close(*results, atol=1e-3, rtol=0)
    assert survey.training


@pytest.mark.filterwarnings("ignore:.*no fibre found")
def test_a_stack_too_large_for_one_forward_is_surveyed_in_parts(monkeypatch):
    write_stack("stack.tif")
    agent, sizes = with_survey("axon3d", ShiftedStackSurvey()), []
    agent.survey.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].numel()))
    monkeypatch.setattr(levels, "MAX_DENSE_VOXELS", 80_000)
    assert min(compare(lt.trace("stack.tif", model=agent), FIBRE_3D)[:2]) > 0.9
    assert 0 < max(sizes) <= 80_000
    assert lt.trace("stack.tif", model=with_survey("axon3d", ShiftedStackSurvey(-30.0))).length == 0


def test_configured_subclasses_take_the_weights_that_fit_and_name_the_rest():
    model, start = tracker(ScaledAgent(2.0, network=WithGainHeads()), linker=DeeperLinker()), load_agent("axon")
    with warned() as heard:
        model.load_weights("axon")
    actor, linker = heard
    assert "network, agent class" in actor and actor.endswith("Untrained: heads.gain.")
    assert linker.endswith("Untrained: arc_steps.5, port_steps.4, extra.") and not model.overruled
    assert (model.agent.factor, type(model.agent.heads), type(model.agent.linker)) == (2.0, GainHeads, DeeperLinker)
    own = model.agent.state_dict()
    assert all(torch.equal(own[name], tensor) for name, tensor in start.state_dict().items())

    model = tracker(survey=ShiftedSurvey(widths=[32, 48, 64, 80, 64]))
    with warned(r"Untrained: down.4.0, .*, narrow.0.weight. Stored but unused: down.4.0, .*, narrow.0.weight.$"):
        model.load_weights("axon")
    assert torch.equal(model.agent.survey.down[3][0].weight, start.survey.down[3][0].weight)


def test_stored_subclasses_go_on_where_the_config_names_no_other():
    agent = ScaledAgent(3.0, network=Network((16,)))
    agent.survey, agent.linker = ShiftedSurvey(2.0), DeeperLinker()
    save_agent(agent, Path("m.pt"))
    model = tracker(linker=Linker())
    with warned("model.agent, model.supervised_networks.linker"):
        model.load_weights("m.pt")
    assert (model.agent.factor, model.agent.survey.shift, type(model.agent.linker)) == (3.0, 2.0, DeeperLinker)
    assert model.overruled["agent"]["init_args"]["factor"] == 3.0
    assert model.overruled["supervised_networks.linker"]["class_path"] == "test_extending.DeeperLinker"

    model = tracker(ScaledAgent(3.0), survey=ShiftedSurvey(5.0))
    with warned("'shift': 2.0.*the configured ones are used"):
        model.load_weights("m.pt")
    assert model.agent.survey.shift == 5.0 and not model.overruled


def test_an_artefact_network_of_ones_own_trains_and_traces(cli):
    brief = ("--data.batches", 2, "--data.batch_size", 2, "--data.held_out", 1, "--data.crop", 64)
    options = ("--weights", "artefacts", "--model.learning_rate", 1e-5, "--out", "run")
    own = ("--model.network", "test_extending.InvertedArtefacts")
    assert "Untrained: gain." in cli("fit", "--config", "artefacts", *QUIET, *brief, *own, *options).err
    tifffile.imwrite("a.tif", draw(wave()))
    assert "of dark fibre" in cli("trace", "a.tif", "--artefact-model", "run/model.pt", "--out", "out").out

    model = ArtefactModule(ArtefactNetwork((8, 16)))
    with warned("model.network"):
        model.load_weights("artefacts")
    assert model.overruled["network"]["init_args"] == bundled_artefact_network().init_args


def test_a_u_net_is_stored_with_the_pixel_size_that_training_set():
    network = UNet(widths=(8, 16))
    network.pixel_size = 0.006
    save_module("membranes", network, Path("m.pt"))
    assert load_module("membranes", UNet, "m.pt").pixel_size == 0.006


def test_freezing_leaves_added_layers_alone():
    survey = ShiftedSurvey(widths=[8])
    survey.own = nn.Sequential(nn.Conv2d(1, 1, 1), nn.BatchNorm2d(1))
    assert [type(layer) for layer in freeze(survey, torch.device("cpu")).own] == [nn.Conv2d, nn.BatchNorm2d]


def test_what_cannot_be_stored_or_run_is_refused():
    with pytest.raises(InputError, match=r"argument shift of test_extending\.ShiftedSurvey, a ReLU"):
        SupervisedNetworks(survey=ShiftedSurvey(nn.ReLU()))
    with pytest.raises(InputError, match="traces in 3D"):
        tracker(survey=ShiftedSurvey()).load_weights("axon3d")
    for change, words in (
        ({"class_path": "test_extending.DeeperLinker"}, "not a subclass of Survey"),
        ({"init_args": {"depth": 3}}, "does not take the stored arguments"),
        ({"init_args": {"widths": [8]}}, "weights do not fit"),
    ):
        contents = pack_agent(bundled_agent(2))
        contents["agent"]["survey"] |= change
        torch.save(contents, "m.pt")
        with pytest.raises(InputError, match=words):
            load_agent("m.pt")
