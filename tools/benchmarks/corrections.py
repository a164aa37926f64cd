"""Correct a folder of labelled images as a user who knows the labels would, and print the scores on the way.

At each step the user looks at the next few decisions of the queue, and reverses the first that is wrong. If none is,
the user fixes the largest error, and undoes a fix that does not help. A second table has the queue's efficiency.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from math import dist
from pathlib import Path

import numpy as np

import lightning_tracker as lt
from lightning_tracker.benchmark.folder import LabelledImage, find_labelled_images
from lightning_tracker.benchmark.scoring import judge_nodes
from lightning_tracker.geometry import Array
from lightning_tracker.io.references import read_trees
from lightning_tracker.io.seeds import read_seeds
from lightning_tracker.metrics import score_centreline, score_wiring
from tools.benchmarks.agreement import Agreement
from tools.benchmarks.common import launch, print_markdown

SCORED_AFTER = (0, 3, 10)  # corrections
DECISIONS_PER_STEP = 2  # of the queue
MAX_FIXES_PER_STEP = 12
MAX_SECOND_FIXES = 3  # that are tried after a fix that does not help alone
SECOND_FIX_DISTANCE = 30.0  # pixels from the first fix, at most
MIN_GAIN = 0.3  # points of routes that a correction must gain
F1_WEIGHT = 2.0  # a point of F1 counts as this many points of routes
MAX_IDLE_STEPS = 3  # steps without a correction at which the user gives up
ANSWER_COUNT = 5  # decisions that are answered for the second table
RANDOM_ORDERS = 8  # of the queue, for the second table


class User:
    """Corrects the trace of an `editor`, knowing the `label`."""

    def __init__(self, editor: lt.Editor, label: Path, rooted: bool) -> None:
        self.editor = editor
        self.label = label
        self.rooted = rooted
        self.agreement = self._compare()
        self.accepted = 0
        self.undone = 0
        self._failed_fixes: set[tuple[object, ...]] = set()

    def _compare(self) -> Agreement:
        return Agreement(*read_trees(self.label, self.editor.trace), self.rooted)

    def score(self) -> tuple[float, float]:
        """F1 and routes as `benchmark` has them, and so by other pairs of points than those that the user goes by."""
        trace, label = read_trees(self.label, self.editor.trace)
        roots = label.points[label.roots] if self.rooted else None
        f1 = score_centreline(trace.fibre_segments, label.fibre_segments, roots=roots).f1
        is_scored, _ = judge_nodes(trace, label, self.rooted)
        return f1, score_wiring(trace.only(np.flatnonzero(is_scored)), label).routes

    def try_change(self, change: Callable[[], None], near: Array | None = None) -> bool:
        """Make a `change`, and keep it only if it gains: alone, or with a second fix `near` a place."""
        history = self.editor.history
        before = self.agreement
        with suppress(lt.InputError):
            change()
            self.agreement = self._compare()
            if _merit(self.agreement) > _merit(before) + MIN_GAIN:
                return True
            has_effect = abs(_merit(self.agreement) - _merit(before)) > 0.01
            if near is not None and has_effect and self._try_second_fixes(near, _merit(before) + 2 * MIN_GAIN):
                return True
            self.editor.restore(history)
        self.agreement = before
        return False

    def _try_second_fixes(self, near: Array, merit_to_beat: float) -> bool:
        history = self.editor.history
        nearby = (fix for fix, place in self._propose_fixes() if dist(place, near) < SECOND_FIX_DISTANCE)
        for fix in islice(nearby, MAX_SECOND_FIXES):
            with suppress(lt.InputError):
                fix()
                agreement = self._compare()
                if _merit(agreement) > merit_to_beat:
                    self.agreement = agreement
                    return True
                self.editor.restore(history)
        return False

    def answer(self, index: int = 0) -> bool:
        """Answer the decision at this `index` of the queue, and say whether it was wrong."""
        decision = self.editor.queue[index]
        is_wrong = self.try_change(partial(self.editor.reverse, decision))
        if not is_wrong:
            self.editor.accept(decision)
            self.agreement = self._compare()
            self.accepted += 1
        return is_wrong

    @property
    def made(self) -> int:
        """How many corrections stand. An accepted decision is none."""
        return sum(action not in ("seed", "trace all", "accept") for action, _ in self.editor.history)

    def correct(self, most: int) -> bool:
        """Make one correction, or if `most` allows it two that only help together. Say whether any was found."""
        if any(self.answer() for _ in range(DECISIONS_PER_STEP) if self.editor.queue):
            return True
        untried = ((fix, place) for fix, place in self._propose_fixes() if _key(fix) not in self._failed_fixes)
        for fix, place in islice(untried, MAX_FIXES_PER_STEP):
            if self.try_change(fix, place if most > 1 else None):
                return True
            self._failed_fixes.add(_key(fix))
            self.undone += 1
        return False

    def _propose_fixes(self) -> Iterator[tuple[partial[None], Array]]:
        """What a user would try, and where, for the largest error first."""
        editor = self.editor
        aspect = np.array(editor.trace.spacing) / editor.trace.spacing[-1]
        last_pixel = np.array(editor.image.data.shape[-len(aspect) :]) - 1
        faults = [(fault, is_lack) for is_lack in (True, False) for fault in self.agreement.find_faults(is_lack)]
        for fault, is_lack in sorted(faults, key=lambda pair: -pair[0].size):
            first, place, last = (fault.points / aspect).clip(0, last_pixel)
            if is_lack:
                yield partial(editor.add, first, last), place
                yield partial(editor.add, first, last, True), place
            else:
                yield partial(editor.delete if fault.is_alone else editor.cut, place), place


def _merit(agreement: Agreement) -> float:
    return agreement.routes + F1_WEIGHT * agreement.f1


def _key(fix: partial[None]) -> tuple[object, ...]:
    """The same for fixes of one kind whose clicks fall on the same points of a 4-pixel grid."""
    arguments = (tuple(np.round(np.ravel(argument) / 4)) if np.ndim(argument) else argument for argument in fix.args)
    return fix.func.__name__, *arguments


def measure_queue_gain(editor: lt.Editor, label: Path, rooted: bool, seed: int | None) -> float:
    """The points of routes that `ANSWER_COUNT` answers bring: in the queue's order, or with a `seed` at random."""
    history = editor.history
    user = User(editor, label, rooted)
    rng = np.random.default_rng(seed)
    before = user.agreement.routes
    for _ in range(ANSWER_COUNT):
        if editor.queue:
            user.answer(0 if seed is None else int(rng.integers(len(editor.queue))))
    editor.restore(history)
    return user.agreement.routes - before


def correct_image(item: LabelledImage, options: argparse.Namespace) -> tuple[Array, Array]:
    """One image's rows of both tables."""
    image = lt.read_image(item.path, options.channel)
    nuclei = None if options.nuclei is None else lt.read_image(item.path, options.nuclei)
    editor = lt.Editor(image, model=options.model, project=options.project, nuclei=nuclei)
    if options.seeds:
        editor.seed(*read_seeds(options.folder / options.seeds.replace("{stem}", item.stem), image))
    else:
        editor.trace_all()
    queue_gain = measure_queue_gain(editor, item.label, options.rooted, None)
    random_gains = [measure_queue_gain(editor, item.label, options.rooted, seed) for seed in range(options.orders)]
    queue_row = np.array([len(editor.queue), queue_gain, np.mean(random_gains or [np.nan])])

    user = User(editor, item.label, options.rooted)
    scores = []
    idle_steps = 0
    for goal in SCORED_AFTER:
        while user.made < goal and idle_steps < MAX_IDLE_STEPS:
            if not user.correct(goal - user.made):
                idle_steps += 1
        scores.append(user.score())
    if options.keep:
        editor.trace.in_pixels().save(options.keep / f"{item.stem}.swc")
    return np.r_[np.transpose(scores).ravel(), user.made, user.accepted, user.undone], queue_row


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", help="by default the bundled axon model")
    parser.add_argument("--seeds", help="in the folder, such as seeds/{stem}.root.csv")
    parser.add_argument("--project", action="store_true")
    parser.add_argument("--rooted", action="store_true", help="leave out the trace that runs on behind a label's root")
    parser.add_argument("--channel", type=int)
    parser.add_argument("--nuclei", type=int, metavar="CHANNEL")
    parser.add_argument("--only", default="*", help="a pattern for the images' names")
    parser.add_argument("--orders", type=int, default=RANDOM_ORDERS, help="how many random orders are tried")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="for the corrected traces")
    options = parser.parse_args()
    items = find_labelled_images(options.folder, options.only, skip_missing=True)
    with warnings.catch_warnings(action="ignore", category=lt.TracingWarning):
        tables = list(zip(*(correct_image(item, options) for item in items), strict=True))
    score_titles = [f"{score} after {count}" for score in ("F1", "routes") for count in SCORED_AFTER]
    headers = (
        [*score_titles, "made", "accepted", "undone"],
        ["decisions", f"routes gained by {ANSWER_COUNT} answers", "in random order"],
    )
    names = [*(item.stem for item in items), "mean"]
    for header, rows in zip(headers, tables, strict=True):
        table = zip(names, [*rows, np.mean(rows, axis=0)], strict=True)
        print_markdown(["image", *header], ([name, *row.tolist()] for name, row in table))
        print()


if __name__ == "__main__":
    launch(main)
