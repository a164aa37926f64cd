"""Settling what a run's agent is, between its config and the weights that it starts from."""

import warnings
from pathlib import Path
from typing import Any

from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.io.models import PARTS, SUPERVISED_NETWORKS, agent_settings, described, fill_agent
from lightning_tracker.training.tracker.supervised_networks import SupervisedNetworks


def take_agent(
    agent: Agent, configured: dict[str, Any], networks: SupervisedNetworks, contents: dict[str, Any], source: str | Path
) -> tuple[Agent, dict[str, Any]]:
    """The agent with the weights in the `contents` of the file `source`, and the settings that those overrule.

    The file's views, actions and network give way to `configured` ones that its weights fit.
    """
    stored = agent_settings(contents, source, agent)
    if "views" in configured and configured["views"].dims != stored["views"].dims:
        raise other_dimensions(source, stored["views"].dims, "the configured views are")
    differing = [name for name in configured if configured[name] != stored[name] and name != "loops"]
    overruled: dict[str, Any] = {}
    agent = _with_settings(agent, stored | configured)
    if fill_agent(agent, contents):
        if differing:
            message = f"{source} was trained with other {', '.join(differing)}; the configured ones are used."
            warnings.warn(message, TracingWarning, stacklevel=3)
    else:
        agent = _with_settings(agent, stored | {name: configured[name] for name in configured.keys() - PARTS})
        if not fill_agent(agent, contents):
            raise InputError(f"{source}: the weights do not fit this {type(agent).__name__}.")
        overruled = {f"agent.{name}": described(stored[name]) for name in differing if name in PARTS}
    networks.equip(agent)
    for name in SUPERVISED_NETWORKS:
        wanted = getattr(networks, name)
        found = getattr(agent, name)
        if wanted and found and wanted.init_args != found.init_args:
            overruled[f"companions.{name}"] = None
    return agent, overruled


def _with_settings(agent: Agent, settings: dict[str, Any]) -> Agent:
    """`agent` with these `settings`, or a new one of its class if they name other parts than it has."""
    if any(getattr(agent, name) != settings[name] for name in PARTS):
        agent = type(agent)(**settings)
    agent.heads.sharpness = settings["sharpness"]
    agent.evidence_factor = settings["evidence_factor"]
    agent.loops = settings["loops"]
    return agent


def other_dimensions(source: str | Path, dims: int, what: str) -> InputError:
    """The error for a `source` that traces in `dims` dimensions, and data or views that have the other number."""
    advice = "axon3d, vessel3d and finetune3d" if dims == 3 else "axon, vessel and finetune"
    return InputError(f"{source} traces in {dims}D, but {what} {5 - dims}D. The configs {advice} are for {dims}D.")
