"""Table 1 of Dai et al.: train the default recipe from scratch on each synthetic condition, and score unseen scenes.

Options that this tool does not know go to `fit`.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lightning_tracker.io.models import load_agent
from lightning_tracker.simulation.paper import SETTINGS, PaperAxon
from lightning_tracker.training.batches import TEST
from lightning_tracker.training.runs import new_run_folder
from lightning_tracker.training.tracker.data import HELD_OUT_BATCH_SIZE
from lightning_tracker.training.tracker.paper import PaperEvaluator
from tools.benchmarks.common import AGENT_ALONE, fit, launch, print_markdown

PUBLISHED = {  # coverage in %, and error in pixels
    "SI": (93.4, 0.64),
    "SI-RC": (94.1, 0.68),
    "SI-W": (94.6, 0.39),
    "SI-EN": (96.2, 0.53),
    "SI-SN": (94.7, 0.59),
}


def score_agent(model: Path, structure: PaperAxon, count: int, evaluator: PaperEvaluator) -> list[float]:
    """Mean coverage, precision, error and length on `count` scenes that training and validation never drew."""
    agent = load_agent(model)
    scores = []
    for start in range(0, count, HELD_OUT_BATCH_SIZE):
        scenes = [
            structure.scene((TEST, 0, index), 1.0) for index in range(start, min(count, start + HELD_OUT_BATCH_SIZE))
        ]
        scores += [(s.coverage, s.precision, s.error, s.length) for *_, s in evaluator(agent, scenes)]
    return np.nanmean(scores, axis=0).tolist()


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--conditions", nargs="+", choices=list(SETTINGS), default=list(SETTINGS))
    parser.add_argument("--scenes", type=int, default=3600, help="held out, for each condition")
    parser.add_argument("--model", type=Path, help="score this model, such as one of configs/paper, and train none")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    options, overrides = parser.parse_known_args()
    root = None if options.model else new_run_folder(options.out, "table1")

    def rows() -> Iterator[list[object]]:
        for name in options.conditions:
            model = options.model
            seconds: float | str = ""
            if root:
                structure = ("--data.structure", "lightning_tracker.simulation.paper.PaperAxon")
                condition = ("--data.structure.condition", name)
                length = ("--trainer.max_epochs", 1, "--data.held_out", 32)
                seconds = fit("axon", root / name, *structure, *condition, *length, *AGENT_ALONE, *overrides)
                model = root / name / "model.pt"
            scores = score_agent(model, PaperAxon(name), options.scenes, PaperEvaluator())
            yield [name, *scores, seconds, *PUBLISHED[name]]

    print_markdown(
        ["condition", "coverage", "precision", "error", "length", "training s", "paper's coverage", "paper's error"],
        rows(),
    )


if __name__ == "__main__":
    launch(main)
