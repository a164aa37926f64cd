"""Settling what a run's agent is, between its config and the weights that it starts from."""

import warnings
from pathlib import Path
from typing import Any

from lightning_tracker.agent import Agent
from lightning_tracker.agent.agent import SETTINGS
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.io.descriptions import Description, class_path_of, describe
from lightning_tracker.io.models import (
    PARTS,
    SUPERVISED_NETWORKS,
    agent_entry,
    agent_settings,
    apply_settings,
    build_agent,
    supervised_bases,
)
from lightning_tracker.training.tracker.supervised_networks import SupervisedNetworks, check_survey
from lightning_tracker.training.transfer import (
    Weights,
    choose_network,
    is_described_by,
    is_replacement,
    load_fitting_weights,
    transfer_weights,
    weights_fit,
)


def take_agent(
    agent: Agent, configured: dict[str, Any], networks: SupervisedNetworks, contents: dict[str, Any], source: str | Path
) -> tuple[Agent, dict[str, Any]]:
    """The agent with the weights in the `contents` of the file `source`, and the config keys that those overrule.

    What is `configured` is used if the weights fit it. If they do not, it gives way to what the file describes,
    unless it is of another subclass than the file's: that is used all the same, and takes the weights that fit.
    """
    entry = agent_entry(contents, source)
    stored = agent_settings(entry, source, like=agent)
    if "views" in configured and configured["views"].dims != stored["views"].dims:
        raise other_dimensions(source, stored["views"].dims, "the configured views are")
    as_configured = describe(agent)
    replaced = [
        name
        for name, base in PARTS.items()
        if name in configured and is_replacement(configured[name], base, class_path_of(type(stored[name])))
    ]
    if is_replacement(agent, Agent, entry["class_path"]):
        replaced.append("agent class")

    def assemble(start: Agent, description: Description, settings: dict[str, Any]) -> Agent:
        """An agent of this `description` and these `settings`, without the weights; `start` itself if that will do."""
        result = start
        if not _has_class_and_arguments(start, description) or any(
            getattr(start, name) != settings[name] for name in PARTS
        ):
            result = build_agent(description, settings, source, like=start)
        apply_settings(result, settings)
        for name, base in supervised_bases(result.dims).items():
            network = None
            if name in entry:
                weights = _weights_under(name, entry["weights"])
                network = choose_network(getattr(networks, name, None), base, entry[name], weights, source)
            setattr(result, name, network)
        return result

    settings = stored | configured
    agent = assemble(agent, entry if type(agent) is Agent else as_configured, settings)
    actor_weights = _actor_weights(entry["weights"])
    if not weights_fit(_actor_weights(agent.state_dict()), actor_weights):
        settings |= {name: stored[name] for name in PARTS if name not in replaced}
        agent = assemble(agent, as_configured if "agent class" in replaced else entry, settings)
    check_survey(agent)

    own_weights = _actor_weights(agent.state_dict())
    if not replaced and not weights_fit(own_weights, actor_weights):
        raise InputError(f"{source}: the weights do not fit this {type(agent).__name__}.")
    outcome = load_fitting_weights(agent, own_weights, actor_weights)
    changed = [name for name in settings if settings[name] != stored[name] and name != "loops"]
    if type(agent) is not Agent and not _has_class_and_arguments(agent, entry):
        changed.append("agent class" if "agent class" in replaced else "agent arguments")
    if changed:
        message = f"{source} was trained with other {', '.join(changed)}; the configured ones are used."
        warnings.warn(f"{message} {outcome}" if replaced else message, TracingWarning, stacklevel=3)

    overruled = _overruled_in_actor(agent, settings, as_configured, configured)
    overruled |= _load_supervised_networks(agent, networks, entry, source)
    networks.equip(agent)
    return agent, overruled


def _has_class_and_arguments(agent: Agent, description: Description) -> bool:
    """Whether `agent` is as described, apart from the `SETTINGS` that every agent has."""
    settings = {name: value for name, value in agent.init_args.items() if name in SETTINGS}
    others = {name: value for name, value in description["init_args"].items() if name not in SETTINGS}
    return is_described_by(agent, {"class_path": description["class_path"], "init_args": settings | others})


def _overruled_in_actor(
    agent: Agent, settings: dict[str, Any], as_configured: Description, configured: dict[str, Any]
) -> dict[str, Any]:
    """The config keys under `agent` that no longer say what it is, each with the value that does."""
    parts = {name: describe(settings[name]) for name in PARTS}
    if type(agent) is not Agent and not _has_class_and_arguments(agent, as_configured):
        description = describe(agent)
        values = description["init_args"] | settings | parts
        description["init_args"] = {name: values[name] for name in description["init_args"]}
        return {"agent": description}
    return {f"agent.{name}": parts[name] for name in PARTS if name in configured and configured[name] != settings[name]}


def _load_supervised_networks(
    agent: Agent, networks: SupervisedNetworks, entry: dict[str, Any], source: str | Path
) -> dict[str, Any]:
    """Give `agent`'s survey, linker and selector their stored weights. Returns the config keys that have given way."""
    overruled = {}
    for name in SUPERVISED_NETWORKS:
        if name not in entry:
            continue
        key = f"supervised_networks.{name}"
        network = getattr(agent, name)
        transfer_weights(network, entry[name], _weights_under(name, entry["weights"]), source, f"model.{key}")
        configured = getattr(networks, name, None)
        if configured is not None and not is_described_by(network, describe(configured)):
            overruled[key] = describe(network)
    return overruled


def _weights_under(name: str, weights: Weights) -> Weights:
    """The state dict of the child `name`, out of its parent's."""
    return {key.removeprefix(f"{name}."): tensor for key, tensor in weights.items() if key.startswith(f"{name}.")}


def _actor_weights(weights: Weights) -> Weights:
    """An agent's state dict without its survey, linker and selector."""
    return {key: tensor for key, tensor in weights.items() if key.split(".")[0] not in SUPERVISED_NETWORKS}


def other_dimensions(source: str | Path, dims: int, what: str) -> InputError:
    """The error for a `source` that traces in `dims` dimensions, and data or views that have the other number."""
    advice = "axon3d, vessel3d and finetune3d" if dims == 3 else "axon, vessel and finetune"
    other = 2 if dims == 3 else 3
    return InputError(f"{source} traces in {dims}D, but {what} {other}D. The configs {advice} are for {dims}D.")
