"""The two tables of RLCorrector, as mean CREMI scores, on a folder of labelled sections (images/, labels/).

Errors are made in the labels. The baseline merges the neighbours whose border has a low mean membrane probability.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from lightning_tracker.boundaries.membranes import membrane_network, membrane_probability
from lightning_tracker.boundaries.sections import read_sections
from lightning_tracker.proofreading.api import load_team, sweep
from lightning_tracker.proofreading.exercises import Exercise, with_errors
from lightning_tracker.proofreading.workspace import STRENGTH
from tools.benchmarks.common import launch, print_markdown

Method = Callable[[Exercise], object]
ERRORS = {"merge errors": (2, 0), "split errors": (0, 2), "both": (2, 2)}


def merge_by_mean(threshold: float, work: Exercise) -> None:
    """Merge across the weakest border for as long as its mean membrane probability is below `threshold`."""
    while True:
        offers = work.merges()
        mean = np.where(offers.other > 0, (offers.features[:, STRENGTH] + 2) / 4, 1)
        if mean.min() >= threshold:
            return
        work.merge(int(mean.argmin()), int(offers.other[mean.argmin()]))


def outcome(method: Method, exercises: list[Exercise]) -> tuple[float, float]:
    """The mean CREMI score after `method`, and its mean seconds."""
    scores, start = [], time.perf_counter()
    for exercise in exercises:
        exercise.restart()
        method(exercise)
        scores.append(exercise.score())
    return float(np.mean(scores)), (time.perf_counter() - start) / len(exercises)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--model")
    options = parser.parse_args()
    team, network, rng = load_team(options.model), membrane_network(None), np.random.default_rng(0)
    (sections,), (last,) = read_sections([options.folder], 0)
    maps = [(section, membrane_probability(network, section.image, 4)) for section in sections + last]
    sets = {
        name: [
            Exercise(s.image, membrane, with_errors(rng, s.image, s.cells, *counts), s.cells) for s, membrane in maps
        ]
        for name, counts in ERRORS.items()
    }
    # Tuned on the very sections that it is scored on, which can only flatter it.
    baseline = min(
        (partial(merge_by_mean, t) for t in (0.2, 0.35, 0.5, 0.65)), key=lambda m: outcome(m, sets["both"])[0]
    )
    methods: dict[str, Method] = {"input": lambda work: None, "baseline": baseline}
    for name, roles in {
        "merger": ["merger"],
        "splitter": ["splitter"],
        "static order": ["merger", "splitter"],
        "selector": ["selector"],
    }.items():
        methods[name] = partial(sweep, team=team, roles=roles)  # type: ignore[arg-type]
    results = {name: [outcome(method, exercises) for method in methods.values()] for name, exercises in sets.items()}
    print_markdown(
        ["sliding window", *methods], ([name, *(score for score, _ in row)] for name, row in results.items())
    )
    print()
    table = dict(zip(methods, results["both"], strict=True)) | {
        "locator": outcome(partial(sweep, team=team, roles=["locator"]), sets["both"])
    }
    shown = ("input", "baseline", "static order", "selector", "locator")
    print_markdown(["both kinds", "CREMI score", "seconds a section"], ([name, *table[name]] for name in shown))


if __name__ == "__main__":
    launch(main)
