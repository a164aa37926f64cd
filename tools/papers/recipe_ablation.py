"""What lies between the recipe of Dai et al. and ours: `paper/si-small` with some of our changes, for equal times.

A recipe is `paper` with changes added, as in paper+reward, or `ours` with some taken back, as in ours-frame-critic.
Run it on an idle core. Options that this tool does not know go to `fit`.
"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_tracker import InputError
from lightning_tracker.simulation.paper import PaperAxon
from lightning_tracker.training.runs import new_run_folder
from lightning_tracker.training.tracker.paper import PaperEvaluator
from tools.benchmarks.common import AGENT_ALONE, fit, launch, print_markdown
from tools.papers.table1 import score_agent

PERCEPTRON = "{class_path: lightning_tracker.agent.Network, init_args: {widths: [128, 128]}}"
# Settings of the model. The paper's convolutions and critic cannot read other views, so `frame` needs both changed.
OURS: dict[str, dict[str, object]] = {
    "reward": {"reward": "lightning_tracker.training.Reward"},
    "horizon": {"gamma": 0.9, "gae_lambda": 0.7},
    "rollouts": {"agents": 512, "rollout_steps": 16, "whole_episodes": False, "epochs": 1, "minibatch": 1024},
    "optimiser": {"muon": True, "learning_rate": 0.003, "weight_decay": 0, "max_grad_norm": 2},
    "sharpness": {"agent.sharpness": 10},
    "network": {"agent.network": PERCEPTRON, "critic.network": PERCEPTRON},
    "critic": {"critic": "{class_path: lightning_tracker.training.Critic, init_args: {network: null}}"},
    "frame": {
        "agent.views": "lightning_tracker.agent.Views",
        "agent.actions": "lightning_tracker.agent.Actions",
        "auxiliary_coeff": 1,  # the heads set the views' scale
    },
}
READINGS: dict[str, dict[str, object]] = {  # other ways to read the paper
    "headed": {"episodes.headed": True},
    "text": {"reward.penalised": "reversal"},
    "integral": {"reward.integral": True},
}
RECIPES = ("ours", *(f"ours-{name}" for name in OURS if name not in ("network", "critic")))
RECIPES += ("ours-frame-network", "ours-frame-critic")


def options_for(recipe: str) -> list[object]:
    """The options of `fit` that make `recipe` out of `paper/si-small`."""
    base, *steps = re.split(r"(?=[+-])", recipe)
    changes = OURS | READINGS
    if base not in ("paper", "ours") or any(step[1:] not in changes for step in steps):
        raise InputError(f"{recipe}: begin with paper or ours, and go on with + or - and one of {', '.join(changes)}.")
    options: list[object] = []
    for name, settings in changes.items():
        is_inherited = base == "ours" and name in OURS and f"-{name}" not in steps
        if is_inherited or f"+{name}" in steps:
            for key, value in settings.items():
                options += [f"--model.{key}", value]
    return options


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("recipes", nargs="*", default=RECIPES)
    parser.add_argument("--seconds", type=int, default=20, help="of training, for each recipe and seed")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--scenes", type=int, default=256, help="held out")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    options, overrides = parser.parse_known_args()
    recipes = {recipe: options_for(recipe) for recipe in options.recipes}
    root = new_run_folder(options.out, "recipe")
    common = (*AGENT_ALONE, "--trainer.max_time", f"{{seconds: {options.seconds}}}", "--trainer.callbacks", "[]")

    def train_and_score(recipe: str, seed: int) -> list[float]:
        run = root / f"{recipe}.{seed}"
        fit("paper/si-small", run, *recipes[recipe], *common, "--seed_everything", seed, *overrides)
        scores = score_agent(run / "model.pt", PaperAxon(size=64), options.scenes, PaperEvaluator(100, end_given=True))
        return [*scores[:3], float(pd.read_csv(run / "metrics.csv").frames.max())]

    def rows() -> Iterator[list[object]]:
        for recipe in recipes:
            runs = np.array([train_and_score(recipe, seed) for seed in range(options.seeds)])
            each = (f"{coverage:.0f}, {error:.2f}" for coverage, _, error, _ in runs)
            yield [recipe, *runs.mean(0).tolist(), "; ".join(each)]

    print_markdown(["recipe", "coverage", "precision", "error", "steps", "each seed's coverage and error"], rows())


if __name__ == "__main__":
    launch(main)
