"""A W&B workspace for the figures that `fit` logs. Needs the `dashboard` extra."""

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as workspaces

from lightning_tracker.networks.survey import Maps
from lightning_tracker.training.tracker.auxiliary import LOSS_WEIGHTS

SECTIONS = {
    "Whole tracer": ["val/trace_f1", "val/trace_routes", "val/trace_worst"],
    "Validation": ["val/coverage", "val/precision", "val/f1", "val/error", "val/length", "train/difficulty"],
    "Policy": ["train/reward", "train/loss_policy", "train/kl", "train/clip_fraction", "train/entropy"],
    "Critic": ["train/loss_critic", "train/explained_variance"],
    "Heads": [f"train/loss_{name}" for name in LOSS_WEIGHTS],
    "Survey": [f"train/loss_survey_{name}" for name in Maps._fields],
    "Linker": [f"train/loss_link_{name}" for name in ("real", "origin", "relation", "onward", "kin")],
    "Run": ["train/steps_per_s", "train/learning_rate", "train/grad_norm", "train/first_ratio"],
}
PICTURES_KEY = "val/overlays"
TABLE_KEY = "val/traces"


def layout(entity: str, project: str) -> workspaces.Workspace:
    """The workspace, not yet saved. Plots run over frames, because Lightning's step counts optimiser steps."""
    pictures = panels.MediaBrowser(media_keys=[PICTURES_KEY])
    table = panels.WeavePanelSummaryTable(table_name=TABLE_KEY)
    sections = [workspaces.Section(name="Overlays", panels=[pictures, table], is_open=True)]
    for name, keys in SECTIONS.items():
        plots: list = [panels.LinePlot(title=key, x="frames", y=[key]) for key in keys]
        sections.append(workspaces.Section(name=name, panels=plots, is_open=True))
    return workspaces.Workspace(entity=entity, project=project, name="Training", sections=sections)
