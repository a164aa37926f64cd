"""Model files: the description of an agent and its weights, as tensors and primitives only."""

import dataclasses
import hashlib
import importlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from lightning_tracker._moved import RENAMED_FILES
from lightning_tracker.agent import Actions, Agent, Network, Views
from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.networks import Linker, StackSurvey, Survey
from lightning_tracker.networks.artefacts import KIND as ARTEFACTS
from lightning_tracker.networks.artefacts import ArtefactNetwork

Module = TypeVar("Module", bound=nn.Module)
FORMAT_VERSION = 3
BUNDLED = Path(__file__).parents[1] / "weights"
PARTS: dict[str, type] = {"views": Views, "actions": Actions, "network": Network}
SUPERVISED_NETWORKS = ("survey", "linker")  # networks that format 1 lacks, and format 2 for stacks


def pack_agent(agent: Agent, dtype: torch.dtype = torch.float32) -> dict[str, Any]:
    """The entries that make a dictionary a model file; a checkpoint has them too."""
    parts = {name: described(getattr(agent, name)) for name in PARTS}
    parts |= {name: getattr(agent, name).init_args for name in SUPERVISED_NETWORKS if getattr(agent, name)}
    weights = _weights(agent, dtype)
    settings = {"sharpness": agent.heads.sharpness, "caution": agent.evidence_factor, "loops": agent.loops}
    return {"format_version": FORMAT_VERSION, "agent": parts | settings | {"weights": weights}}


def described(part: Any) -> dict[str, Any]:
    """One of an agent's `PARTS`, as model files and configs name it."""
    return {"class_path": f"{type(part).__module__}.{type(part).__name__}", "init_args": dataclasses.asdict(part)}


def _weights(module: nn.Module, dtype: torch.dtype) -> dict[str, torch.Tensor]:
    return {k: v.detach().cpu().to(dtype if v.is_floating_point() else v.dtype) for k, v in module.state_dict().items()}


def fingerprint(module: nn.Module) -> str:
    """The start of the SHA-256 of the weights in half precision: the same for a checkpoint and its model file."""
    digest = hashlib.sha256()
    for _, weights in sorted(_weights(module, torch.float16).items()):
        digest.update(weights.numpy().tobytes())
    return digest.hexdigest()[:12]


def save_agent(agent: Agent, path: Path) -> None:
    """Write a model file, in half precision."""
    with atomic(path) as draft, draft.open("wb") as file:
        torch.save(pack_agent(agent, torch.float16), file)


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
    contents = read_model_file(model)
    agent = Agent(**agent_settings(contents, model))
    if not fill_agent(agent, contents):
        raise InputError(f"{model}: the weights do not fit the agent that the file describes.")
    return agent.eval()


def agent_settings(contents: dict[str, Any], source: str | Path, like: Agent | None = None) -> dict[str, Any]:
    """The arguments of the `Agent` in the `contents` of the file `source`, which may use the classes of `like`."""
    if (packed := contents.get("agent")) is None:
        raise InputError(f"{source}: this model does not trace fibres.")
    try:
        parts = {name: _part(source, packed[name], base, like and getattr(like, name)) for name, base in PARTS.items()}
        return parts | {
            "sharpness": packed["sharpness"],
            "evidence_factor": packed["caution"],
            "loops": packed.get("loops", False),
        }
    except (KeyError, TypeError) as error:
        raise InputError(f"{source}: the agent's description is damaged.") from error


def fill_agent(agent: Agent, contents: dict[str, Any]) -> bool:
    """Give `agent` the weights, survey and linker in a model file's `contents`, and say whether they fit it."""
    packed = contents["agent"]
    try:
        for name, kind in zip(SUPERVISED_NETWORKS, (Survey if agent.dims == 2 else StackSurvey, Linker), strict=True):
            setattr(agent, name, kind(**packed[name]) if name in packed else None)
        agent.load_state_dict(packed["weights"])
    except (KeyError, TypeError, RuntimeError):
        return False
    return True


@cache
def bundled_agent(dims: int) -> Agent:
    """The default agent for images of `dims` dimensions. It is shared: copy what is to be changed."""
    return load_agent("axon" if dims == 2 else "axon3d")


@cache
def bundled_artefact_network() -> ArtefactNetwork:
    """The default screen. It is shared: copy it if it is to be changed."""
    return load_module(ARTEFACTS, ArtefactNetwork, "artefacts")


def _part(model: str | Path, description: dict[str, Any], base: type, known: Any) -> Any:
    """A file may name this package's classes, or those of a module that the user has imported."""
    if known and described(known)["class_path"] == description["class_path"]:
        return type(known)(**description["init_args"])
    module, _, name = description["class_path"].rpartition(".")
    if module.startswith("lightning_tracker.agent."):
        importlib.import_module(module)
    if module not in sys.modules:
        raise InputError(
            f"{model} uses {module}.{name}, and a model file may not import code by itself."
            f" If you trust that module, pass --import {module} (in Python, import it first)."
        )
    kind = vars(sys.modules[module]).get(name)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{model} names {module}.{name}, which is not a subclass of {base.__name__}.")
    return kind(**description["init_args"])


def pack_module(kind: str, module: Any, dtype: torch.dtype = torch.float32) -> dict[str, Any]:
    """The entries of a model file for a network that its class can build again from its `init_args`."""
    return {"format_version": FORMAT_VERSION, kind: {"init_args": module.init_args, "weights": _weights(module, dtype)}}


def save_module(kind: str, module: nn.Module, path: Path) -> None:
    """Write such a network as a model file, in half precision."""
    with atomic(path) as draft, draft.open("wb") as file:
        torch.save(pack_module(kind, module, torch.float16), file)


def load_module(kind: str, build: Callable[..., Module], model: str | Path) -> Module:
    """The network of this `kind` in a bundled model, a model file or a checkpoint."""
    return unpack_module(kind, build, read_model_file(model), model)


def unpack_module(kind: str, build: Callable[..., Module], contents: dict[str, Any], model: str | Path) -> Module:
    """As `load_module`, from the `contents` of that file."""
    if (packed := contents.get(kind)) is None:
        raise InputError(f"{model} is not a model for {kind}.")
    try:
        module = build(**packed["init_args"])
        module.load_state_dict(packed["weights"])
    except (KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{model}: the weights do not fit the network that the file describes.") from error
    return module.eval()
