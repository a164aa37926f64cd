"""What each agent adds, beside merging by mean membrane probability; and whether their confidence can be trusted.

FOLDER holds labelled sections (images/, labels/), in which errors are made as in RLCorrector; those are scored by
the mean CREMI score. Each --stack is scored by the VOI of the whole, in bits: with its LABELS, with the cells of
`boundaries --link`, and with the truth itself.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit
from skimage.segmentation import expand_labels

from lightning_tracker.em.boundaries import find_boundaries
from lightning_tracker.em.boundaries.acquisition import measure_acquisition
from lightning_tracker.em.boundaries.membranes import greys_of, load_membrane_network, predict_membranes
from lightning_tracker.em.boundaries.sections import read_sections
from lightning_tracker.em.proofreading.api import load_team
from lightning_tracker.em.proofreading.exercises import Exercise, Scene, add_errors
from lightning_tracker.em.proofreading.features import mean_membrane
from lightning_tracker.em.proofreading.mending import DEFAULT_CONFIDENCE, MIN_SUGGESTED_CONFIDENCE, mend
from lightning_tracker.em.proofreading.policies import Role, Team
from lightning_tracker.em.proofreading.workspace import KINDS
from lightning_tracker.image import Image
from lightning_tracker.io.images import load_sections, read_image
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.metrics.calibration import auroc, calibration_error
from tools.benchmarks.common import launch, print_markdown

ERROR_COUNTS = {"merge errors": (2, 0), "split errors": (0, 2), "both": (2, 2)}  # counts of merges and of splits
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
    while len(rows := work.offers("merge")):
        means = mean_membrane(work.features["merge"][rows])
        if not means.min() < threshold:
            break
        weakest = work.fragments.pairs[rows[means.argmin()]]
        work.make(work.plan_change("merge", *weakest.tolist()))


def score_method(method: Callable[[Exercise], object], exercises: list[Exercise]) -> tuple[float, float]:
    """The mean score after `method`, and its mean seconds: CREMI's score of sections, and the VOI of stacks."""
    works = [exercise.copy() for exercise in exercises]
    start = time.perf_counter()
    for work in works:
        method(work)
    seconds = time.perf_counter() - start
    scores = [work.score() for work in works]
    is_section = len(works[0].image) == 1
    values = [score.cremi_score if is_section else score.voi_split + score.voi_merge for score in scores]
    return float(np.mean(values)), seconds / len(works)


def make_scene(image: Image, cells: NDArray) -> Scene:
    """`image` as `proofread` sees it, with its true `cells`."""
    sections = load_sections(image)
    look = measure_acquisition(image, sections)
    maps = predict_membranes(load_membrane_network(None), sections, look)
    return Scene(np.stack(list(greys_of(sections, look))), np.stack(list(maps)), cells.reshape(sections.shape), look)


def make_exercises(folder: str, stacks: list[list[Path]]) -> Iterator[tuple[str, list[Exercise]]]:
    """Each row's name and exercises."""
    (sections,), (last,) = read_sections([folder], 0)
    scenes = [make_scene(Image(section.image), section.cells) for section in sections + last]
    rng = np.random.default_rng(0)
    for name, counts in ERROR_COUNTS.items():
        yield name, [Exercise(s, add_errors(rng, s.image[0], s.cells[0], *counts)[None]) for s in scenes]
    for path, truth, labels in stacks:
        image = read_image(path)
        name = path.parent.name
        scene = make_scene(image, read_label_map(truth, image).astype(int))
        yield f"{name}, {labels.stem}", [Exercise(scene, read_label_map(labels, image))]
        yield f"{name}, linked", [Exercise(scene, find_boundaries(image, link=True).labels)]
        yield f"{name}, truth", [Exercise(scene, expand_labels(scene.cells, 50))]


def score_confidence(name: str, exercises: list[Exercise], team: Team) -> list[object]:
    """A row on the edits on offer in the inputs: those that would be made, those suggested, and all."""
    judged = []
    for work, kind in product(exercises, KINDS):
        rows = work.offers(kind)
        if len(rows):
            judged.append((expit(team.predict_logits(kind, work.features[kind][rows])), work.gains(kind, rows)))
    probability, gain = np.hstack(judged)
    probability = probability[gain != 0]
    helps = gain[gain != 0] > 0
    is_made = probability >= DEFAULT_CONFIDENCE
    is_suggested = (probability >= MIN_SUGGESTED_CONFIDENCE) & ~is_made
    row: list[object] = [name]
    for edits in (is_made, is_suggested):
        row.append(int(edits.sum()))
        row += [float(values[edits].mean()) if edits.any() else np.nan for values in (probability, helps)]
    return [*row, calibration_error(probability, helps), auroc(probability, helps)]


def main() -> None:
    """Print the scores, the seconds and the calibration."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--stack", nargs=3, type=Path, action="append", metavar=("IMAGE", "TRUTH", "LABELS"))
    parser.add_argument("--model")
    options = parser.parse_args()
    team = load_team(options.model)
    sets = dict(make_exercises(options.folder, options.stack or []))
    methods: dict[str, Callable[[Exercise], object]] = {"input": lambda work: None}
    methods |= {f"mean < {threshold}": partial(merge_by_mean, threshold) for threshold in THRESHOLDS}
    methods |= {name: partial(mend, team=team, roles=roles) for name, roles in ROLES.items()}
    results = {
        name: [score_method(method, exercises) for method in methods.values()] for name, exercises in sets.items()
    }
    for part, title in enumerate(("score", "seconds")):
        print_markdown([title, *methods], ([name, *(pair[part] for pair in row)] for name, row in results.items()))
        print()
    columns = ["sure", "claimed", "help", "suggested", "claimed", "help", "calibration error", "AUROC"]
    print_markdown(["edits", *columns], (score_confidence(name, exercises, team) for name, exercises in sets.items()))


if __name__ == "__main__":
    launch(main)
