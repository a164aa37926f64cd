"""What each agent adds, beside merging by mean membrane probability; and whether their confidence can be trusted.

FOLDER holds labelled sections (images/, labels/), in which errors are made as in RLCorrector; those are scored by
the mean CREMI score. Each --stack is scored by the VOI of the whole, in bits: with its LABELS, with the cells of
`boundaries --link`, and with the truth itself.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit
from skimage.segmentation import expand_labels

from lightning_tracker.em.boundaries import find_boundaries
from lightning_tracker.em.boundaries.look import look_of
from lightning_tracker.em.boundaries.membranes import greys_of, membrane_maps, membrane_network
from lightning_tracker.em.boundaries.sections import read_sections
from lightning_tracker.em.proofreading.api import load_team
from lightning_tracker.em.proofreading.exercises import Exercise, Scene, with_errors
from lightning_tracker.em.proofreading.features import mean_membrane
from lightning_tracker.em.proofreading.mending import CONFIDENCE, SUGGESTED, mend
from lightning_tracker.em.proofreading.policies import Role, Team
from lightning_tracker.em.proofreading.workspace import KINDS
from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image, sections_of
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.metrics.calibration import auroc, calibration_error
from tools.benchmarks.common import launch, print_markdown

ERRORS = {"merge errors": (2, 0), "split errors": (0, 2), "both": (2, 2)}
THRESHOLDS = (0.3, 0.4, 0.5, 0.6, 0.7)
ROLES: dict[str, Sequence[Role]] = {
    "merger": ["merger"],
    "splitter": ["splitter"],
    "both in turn": ["merger", "splitter"],
    "selector": ["selector"],
    "locator": ["locator"],
}


def merge_by_mean(threshold: float, work: Exercise) -> None:
    """Merge across the weakest border for as long as its mean membrane probability is below `threshold`."""
    while (
        len(rows := work.offers("merge")) and (means := mean_membrane(work.features["merge"][rows])).min() < threshold
    ):
        work.make(work.change("merge", *work.fragments.pairs[rows[means.argmin()]].tolist()))


def outcome(method: Callable[[Exercise], object], exercises: list[Exercise]) -> tuple[float, float]:
    """The mean score after `method`, and its mean seconds."""
    works, start = [exercise.copy() for exercise in exercises], time.perf_counter()
    for work in works:
        method(work)
    seconds, scores = time.perf_counter() - start, [work.score() for work in works]
    values = [s.cremi_score if len(works[0].image) == 1 else s.voi_split + s.voi_merge for s in scores]
    return float(np.mean(values)), seconds / len(works)


def scene_of(image: Image, cells: NDArray) -> Scene:
    """As `proofread` sees it."""
    sections = sections_of(image)
    look = look_of(image, sections)
    maps = membrane_maps(membrane_network(None), sections, look)
    return Scene(np.stack(list(greys_of(sections, look))), np.stack(list(maps)), cells.reshape(sections.shape), look)


def inputs(folder: str, stacks: list[list[Path]]) -> Iterator[tuple[str, list[Exercise]]]:
    """Each row's name and exercises."""
    (sections,), (last,) = read_sections([folder], 0)
    scenes, rng = [scene_of(Image(s.image), s.cells) for s in sections + last], np.random.default_rng(0)
    for name, counts in ERRORS.items():
        yield name, [Exercise(s, with_errors(rng, s.image[0], s.cells[0], *counts)[None]) for s in scenes]
    for path, truth, labels in stacks:
        image, name = read_image(path), path.parent.name
        scene = scene_of(image, read_label_map(truth, image).astype(int))
        yield f"{name}, {labels.stem}", [Exercise(scene, read_label_map(labels, image))]
        yield f"{name}, linked", [Exercise(scene, find_boundaries(image, link=True).labels)]
        yield f"{name}, truth", [Exercise(scene, expand_labels(scene.cells, 50))]


def honesty(name: str, exercises: list[Exercise], team: Team) -> list[object]:
    """Of the edits on offer in the inputs: those that would be made, those suggested, and all."""
    judged = [
        (expit(team.judge(kind, work.features[kind][rows])), work.gains(kind, rows))
        for work in exercises
        for kind in KINDS
        if len(rows := work.offers(kind))
    ]
    chance, gain = np.hstack(judged)
    chance, helps, row = chance[gain != 0], gain[gain != 0] > 0, list[object]([name])
    for chosen in (chance >= CONFIDENCE, (chance >= SUGGESTED) & (chance < CONFIDENCE)):
        row += [int(chosen.sum()), *(float(v[chosen].mean()) if chosen.any() else np.nan for v in (chance, helps))]
    return [*row, calibration_error(chance, helps), auroc(chance, helps)]


def main() -> None:
    """Print the scores, the seconds and the calibration."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--stack", nargs=3, type=Path, action="append", metavar=("IMAGE", "TRUTH", "LABELS"))
    parser.add_argument("--model")
    options = parser.parse_args()
    team, sets = load_team(options.model), dict(inputs(options.folder, options.stack or []))
    methods: dict[str, Callable[[Exercise], object]] = {"input": lambda work: None}
    methods |= {f"mean < {threshold}": partial(merge_by_mean, threshold) for threshold in THRESHOLDS}
    methods |= {name: partial(mend, team=team, roles=roles) for name, roles in ROLES.items()}
    results = {name: [outcome(method, exercises) for method in methods.values()] for name, exercises in sets.items()}
    for part, title in enumerate(("score", "seconds")):
        print_markdown([title, *methods], ([name, *(pair[part] for pair in row)] for name, row in results.items()))
        print()
    columns = ["sure", "claimed", "help", "suggested", "claimed", "help", "calibration error", "AUROC"]
    print_markdown(["edits", *columns], (honesty(name, exercises, team) for name, exercises in sets.items()))


if __name__ == "__main__":
    launch(main)
