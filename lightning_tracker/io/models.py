"""Model files: the classes, arguments and weights of networks, as tensors and primitives only."""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from lightning_tracker._moved import RENAMED_FILES
from lightning_tracker.agent import Actions, Agent, Network, Views
from lightning_tracker.agent.agent import SETTINGS
from lightning_tracker.errors import InputError, format_error
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.descriptions import Description, build_described, class_path_of, describe
from lightning_tracker.networks import Linker, Selector, StackSurvey, Survey
from lightning_tracker.networks.artefacts import KIND as ARTEFACTS
from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.networks.swappable import Swappable

Module = TypeVar("Module", bound=nn.Module)
FORMAT_VERSION = 5
BUNDLED = Path(__file__).parents[1] / "weights"
PARTS: dict[str, type] = {"views": Views, "actions": Actions, "network": Network}
# Format 1 lacks all of these networks, and so does format 2 for stacks. The selector came with format 5.
SUPERVISED_NETWORKS = ("survey", "linker", "selector")


def supervised_bases(dims: int) -> dict[str, type[nn.Module]]:
    """The class that each of `SUPERVISED_NETWORKS` derives from, in an agent for `dims` dimensions."""
    return {"survey": Survey if dims == 2 else StackSurvey, "linker": Linker, "selector": Selector}


def pack_agent(agent: Agent, dtype: torch.dtype = torch.float32) -> dict[str, Any]:
    """The entries that make a dictionary a model file; a checkpoint has them too."""
    entry = describe(agent)
    for name in (*PARTS, *SUPERVISED_NETWORKS):
        if getattr(agent, name) is not None:
            entry[name] = describe(getattr(agent, name))
    entry |= {"sharpness": agent.heads.sharpness, "caution": agent.evidence_factor, "loops": agent.loops}
    entry["weights"] = _cast_weights(agent, dtype)
    return {"format_version": FORMAT_VERSION, "agent": entry}


def _cast_weights(module: nn.Module, dtype: torch.dtype) -> dict[str, torch.Tensor]:
    """The state dict of `module` on the processor, with its floating-point tensors as `dtype`."""
    return {
        name: tensor.detach().cpu().to(dtype if tensor.is_floating_point() else tensor.dtype)
        for name, tensor in module.state_dict().items()
    }


def fingerprint(module: nn.Module) -> str:
    """The start of the SHA-256 of the weights in half precision: the same for a checkpoint and its model file.

    The names and arguments of the user's subclasses count too, since those may compute otherwise with the same weights.
    """
    digest = hashlib.sha256()
    for _, weights in sorted(_cast_weights(module, torch.float16).items()):
        digest.update(weights.numpy().tobytes())
    for network in module.modules():
        if isinstance(network, Swappable) and package_class_of(network) is not type(network):
            arguments = sorted((name, value) for name, value in network.init_args.items() if value is not None)
            digest.update(json.dumps([class_path_of(type(network)), arguments], default=str).encode())
    return digest.hexdigest()[:12]


def package_class_of(network: nn.Module) -> type[Any]:
    """The class of `network` if it is one of this package's, or else the nearest of those that it derives from."""
    return next(kind for kind in type(network).__mro__ if kind.__module__.startswith("lightning_tracker."))


def save_agent(agent: Agent, path: Path) -> None:
    """Write a model file, in half precision."""
    with atomic(path) as draft, draft.open("wb") as file:
        torch.save(pack_agent(agent, torch.float16), file)


def read_networks(model: str | Path) -> dict[str, Any]:
    """The entries of a bundled model, a model file or a checkpoint that are networks, in half precision."""
    networks = {}
    for kind, entry in read_model_file(model).items():
        if isinstance(entry, dict) and "weights" in entry:
            weights = entry["weights"].items()
            halved = {name: tensor.half() if tensor.is_floating_point() else tensor for name, tensor in weights}
            networks[kind] = entry | {"weights": halved}
    return networks


def export_model(model: str | Path, path: Path) -> None:
    """Write the networks of a bundled model, a model file or a checkpoint as a model file of the same format."""
    contents = {"format_version": read_model_file(model)["format_version"], **read_networks(model)}
    with atomic(path) as draft, draft.open("wb") as file:
        torch.save(contents, file)


def is_bundled(name: str) -> bool:
    """Whether `name` is that of a bundled model, rather than of a file."""
    return any(path.stem == RENAMED_FILES.get(name, name) for path in BUNDLED.glob("*.pt"))


def read_model_file(model: str | Path) -> dict[str, Any]:
    """The contents of a bundled model, a model file or a checkpoint. No code in the file is run."""
    bundled = {path.stem: path for path in BUNDLED.glob("*.pt")}
    path = bundled.get(RENAMED_FILES.get(model, model), Path(model)) if isinstance(model, str) else model
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it, such as {path / 'best.ckpt'}.")
    if not path.is_file():
        raise InputError(f"{model}: no such model. Give a checkpoint, or one of: {', '.join(sorted(bundled))}.")
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises whatever its zip reader or unpickler happens to meet
        raise InputError(f"{path}: not a model file or checkpoint, or a damaged one.") from error
    if not isinstance(contents, dict) or not isinstance(contents.get("format_version"), int):
        raise InputError(f"{path}: not a model of lightning_tracker. Give a checkpoint that `fit` wrote.")
    if contents["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {contents['format_version']}, and this release reads up to {FORMAT_VERSION}."
            " Upgrade lightning_tracker."
        )
    return contents


def load_agent(model: str | Path) -> Agent:
    """The agent in a bundled model, a model file or a checkpoint."""
    return unpack_agent(read_model_file(model), model)


def unpack_agent(contents: dict[str, Any], source: str | Path) -> Agent:
    """As `load_agent`, from the `contents` of the file `source`."""
    entry = agent_entry(contents, source)
    agent = build_agent(entry, agent_settings(entry, source), source)
    for name, base in supervised_bases(agent.dims).items():
        if name in entry:
            setattr(agent, name, build_described(entry[name], base, source))
    load_weights(agent, entry["weights"], source)
    return agent.eval()


def agent_entry(contents: dict[str, Any], source: str | Path) -> dict[str, Any]:
    """The agent's entry in the `contents` of the file `source`, brought up to the present format."""
    if "agent" not in contents:
        raise InputError(f"{source}: this model does not trace fibres.")
    try:
        entry = dict(contents["agent"])
        if contents["format_version"] < 4:  # the agent, the survey and the linker were always of the package's classes
            entry |= {"class_path": class_path_of(Agent), "init_args": dict.fromkeys(SETTINGS)}
            is_3d = "survey.pitch.weight" in entry["weights"]
            for name, base in supervised_bases(3 if is_3d else 2).items():
                if name in entry:
                    entry[name] = {"class_path": class_path_of(base), "init_args": entry[name]}
        descriptions = [entry, *(entry[name] for name in SUPERVISED_NETWORKS if name in entry)]
        is_whole = "weights" in entry and all({"class_path", "init_args"} <= set(part) for part in descriptions)
    except (KeyError, TypeError, ValueError):
        is_whole = False
    if not is_whole:
        raise InputError(f"{source}: the agent's description is damaged.")
    return entry


def agent_settings(entry: dict[str, Any], source: str | Path, like: Agent | None = None) -> dict[str, Any]:
    """The arguments of `Agent` in an agent's `entry` in the file `source`, which may use the classes of `like`."""
    try:
        settings: dict[str, Any] = {
            name: build_described(entry[name], base, source, getattr(like, name, None)) for name, base in PARTS.items()
        }
        settings["sharpness"] = entry["sharpness"]
        settings["evidence_factor"] = entry["caution"]
    except KeyError as error:
        raise InputError(f"{source}: the agent's description is damaged.") from error
    return settings | {"loops": entry.get("loops", False)}


def build_agent(
    description: Description, settings: dict[str, Any], source: str | Path, like: Agent | None = None
) -> Agent:
    """A new agent of the class in `description`, with these `settings`, and with no survey or linker."""

    def build(init_args: dict[str, Any]) -> Agent:
        return build_described({"class_path": description["class_path"], "init_args": init_args}, Agent, source, like)

    # A subclass may fix some settings in its code, so at first it is given only those that it was given before.
    init_args = {name: settings.get(name, value) for name, value in description["init_args"].items()}
    agent = build(init_args)
    if lacking := {name: settings[name] for name in PARTS if getattr(agent, name) != settings[name]}:
        agent = build(init_args | lacking)
    apply_settings(agent, settings)
    return agent


def apply_settings(agent: Agent, settings: dict[str, Any]) -> None:
    """Give `agent` those of the `settings` that need no new layers."""
    agent.heads.sharpness = settings["sharpness"]
    agent.evidence_factor = settings["evidence_factor"]
    agent.loops = settings["loops"]


def load_weights(network: nn.Module, weights: Mapping[str, torch.Tensor], source: str | Path) -> None:
    """Give `network`, which was built as the file `source` describes it, all of that file's `weights`."""
    try:
        network.load_state_dict(weights)
    except (KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{source}: the weights do not fit the network that the file describes ({format_error(error)})."
            " The file is damaged, or a class has changed since it was trained."
        ) from error


@cache
def bundled_agent(dims: int, loops: bool = False) -> Agent:
    """The default agent for images of `dims` dimensions, and for vessels if `loops`. Copy what is to be changed."""
    return load_agent(("vessel" if loops else "axon") + ("3d" if dims == 3 else ""))


def bundled_selector(agent: Agent) -> Selector:
    """The selector that `agent` borrows if it has none: that of the default agent for such images. It is shared."""
    selector = bundled_agent(agent.dims, agent.loops).selector
    assert selector
    return selector


@cache
def bundled_artefact_network() -> ArtefactNetwork:
    """The default artefact network. It is shared: copy it if it is to be changed."""
    return load_module(ARTEFACTS, ArtefactNetwork, "artefacts")


def pack_module(kind: str, module: nn.Module, dtype: torch.dtype = torch.float32) -> dict[str, Any]:
    """The entries of a model file for a network that its class can build again from its `init_args`."""
    return {"format_version": FORMAT_VERSION, kind: describe(module) | {"weights": _cast_weights(module, dtype)}}


def save_module(kind: str, module: nn.Module, path: Path) -> None:
    """Write a network that has `init_args` as a model file, in half precision."""
    with atomic(path) as draft, draft.open("wb") as file:
        torch.save(pack_module(kind, module, torch.float16), file)


def load_module(kind: str, base: type[Module], model: str | Path) -> Module:
    """The network of this `kind` in a bundled model, a model file or a checkpoint: a `base`, or of a subclass."""
    return unpack_module(kind, base, read_model_file(model), model)


def unpack_module(kind: str, base: type[Module], contents: dict[str, Any], source: str | Path) -> Module:
    """As `load_module`, from the `contents` of the file `source`."""
    entry = module_entry(kind, base, contents, source)
    module = build_described(entry, base, source)
    load_weights(module, entry["weights"], source)
    return module.eval()


def module_entry(kind: str, base: type, contents: dict[str, Any], source: str | Path) -> dict[str, Any]:
    """The entry of this `kind` in the `contents` of the file `source`. Before format 4, its class is always `base`."""
    if kind not in contents:
        raise InputError(f"{source} is not a model for {kind}.")
    entry = contents[kind]
    if not (isinstance(entry, dict) and {"init_args", "weights"} <= entry.keys()):
        raise InputError(f"{source}: the network's description is damaged.")
    return {"class_path": class_path_of(base)} | entry
