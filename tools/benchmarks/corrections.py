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
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.geometry import Array
from lightning_tracker.io.labels import pair_files
from lightning_tracker.io.references import read_trees
from lightning_tracker.io.seeds import read_seeds
from lightning_tracker.metrics import score_centreline, score_wiring
from tools.benchmarks.agreement import Agreement
from tools.benchmarks.common import launch, print_markdown
from tools.benchmarks.score import judged_nodes

STEPS = (0, 3, 10)  # corrections after which the trace is scored
POLARITIES = 2  # decisions of the queue at each step
TRIES = 12  # fixes at each step, at most
SECONDS, BESIDE = 3, 30.0  # second fixes that are tried after one that does not help alone, within these pixels
HELPS, OVERLAP = 0.3, 2.0  # the points of routes that a correction must gain; a point of F1 counts as this many
PATIENCE = 3  # steps without a correction at which the user gives up
ANSWERS, ORDERS = 5, 8  # for the second table: decisions that are answered, and random orders


class User:
    """Corrects the trace of an `editor`, knowing the `label`."""

    def __init__(self, editor: lt.Editor, label: Path, rooted: bool) -> None:
        self.editor, self.label, self.rooted = editor, label, rooted
        self.seen = self._look()
        self.accepted = self.undone = 0
        self._in_vain: set[tuple[object, ...]] = set()

    def _look(self) -> Agreement:
        return Agreement(*read_trees(self.label, self.editor.trace), self.rooted)

    def scores(self) -> tuple[float, float]:
        """F1 and routes, as `score` has them: by other pairs of points than those that the user goes by."""
        ours, truth = read_trees(self.label, self.editor.trace)
        roots = truth.points[truth.roots] if self.rooted else None
        f1 = score_centreline(ours.fibre_segments, truth.fibre_segments, roots=roots).f1
        return f1, score_wiring(ours.only(np.flatnonzero(judged_nodes(ours, truth, self.rooted)[0])), truth).routes

    def helps(self, change: Callable[[], None], near: Array | None = None) -> bool:
        """Make a `change`, and keep it only if it gains: alone, or with a second fix `near` a place."""
        history, before = self.editor.history, self.seen
        with suppress(lt.InputError):
            change()
            self.seen = self._look()
            if _merit(self.seen) > _merit(before) + HELPS:
                return True
            if near is not None and abs(_merit(self.seen) - _merit(before)) > 0.01:
                first, seconds = self.editor.history, (fix for fix, at in self._fixes() if dist(at, near) < BESIDE)
                for fix in islice(seconds, SECONDS):
                    with suppress(lt.InputError):
                        fix()
                        if _merit(seen := self._look()) > _merit(before) + 2 * HELPS:
                            self.seen = seen
                            return True
                        self.editor.restore(first)
            self.editor.restore(history)
        self.seen = before
        return False

    def answer(self, place: int = 0) -> bool:
        """Answer the decision at this `place` in the queue, and say whether it was wrong."""
        decision = self.editor.queue[place]
        if not (is_wrong := self.helps(partial(self.editor.reverse, decision))):
            self.editor.accept(decision)
            self.seen, self.accepted = self._look(), self.accepted + 1
        return is_wrong

    @property
    def made(self) -> int:
        """How many corrections stand. An accepted decision is none."""
        return sum(action not in ("seed", "trace all", "accept") for action, _ in self.editor.history)

    def correct(self, most: int) -> bool:
        """Make one correction, or if `most` allows it two that only help together. Say whether any was found."""
        if any(self.answer() for _ in range(POLARITIES) if self.editor.queue):
            return True
        for fix, place in islice(((fix, at) for fix, at in self._fixes() if _key(fix) not in self._in_vain), TRIES):
            if self.helps(fix, place if most > 1 else None):
                return True
            self._in_vain.add(_key(fix))
            self.undone += 1
        return False

    def _fixes(self) -> Iterator[tuple[partial[None], Array]]:
        """What a user would try, and where, for the largest error first."""
        editor, aspect = self.editor, np.array(self.editor.trace.spacing) / self.editor.trace.spacing[-1]
        extent = np.array(editor.image.data.shape[-len(aspect) :]) - 1
        faults = [(fault, lacking) for lacking in (True, False) for fault in self.seen.faults(lacking)]
        for fault, lacking in sorted(faults, key=lambda pair: -pair[0].size):
            first, place, last = (fault.points / aspect).clip(0, extent)
            if lacking:
                yield partial(editor.add, first, last), place
                yield partial(editor.add, first, last, True), place
            else:
                yield partial(editor.delete if fault.is_alone else editor.cut, place), place


def _merit(seen: Agreement) -> float:
    return seen.routes + OVERLAP * seen.f1


def _key(fix: partial[None]) -> tuple[object, ...]:
    return fix.func.__name__, *(
        tuple(np.round(np.ravel(argument) / 4 if np.ndim(argument) else [1])) for argument in fix.args
    )


def gain_from_answers(editor: lt.Editor, label: Path, rooted: bool, order: int | None) -> float:
    """The points of routes that the first `ANSWERS` bring: in the queue's own order, or in a random one."""
    history, user, rng = editor.history, User(editor, label, rooted), np.random.default_rng(order)
    before = user.seen.routes
    for _ in range(ANSWERS):
        if editor.queue:
            user.answer(0 if order is None else int(rng.integers(len(editor.queue))))
    editor.restore(history)
    return user.seen.routes - before


def rows_of(path: Path, label: Path, options: argparse.Namespace) -> tuple[Array, Array]:
    """One image's rows of both tables."""
    image = lt.read_image(path, options.channel)
    nuclei = None if options.nuclei is None else lt.read_image(path, options.nuclei)
    editor = lt.Editor(image, model=options.model, project=options.project, nuclei=nuclei)
    if options.seeds:
        editor.seed(*read_seeds(options.folder / options.seeds.replace("{stem}", stem_of(path)), image))
    else:
        editor.trace_all()
    gains = [gain_from_answers(editor, label, options.rooted, order) for order in (None, *range(options.orders))]
    count, user, scores = len(editor.queue), User(editor, label, options.rooted), []
    idle = 0
    for goal in STEPS:
        while user.made < goal and idle < PATIENCE:
            idle += not user.correct(goal - user.made)
        scores.append(user.scores())
    if options.keep:
        editor.trace.in_pixels().save(options.keep / f"{stem_of(path)}.swc")
    first = np.r_[np.transpose(scores).ravel(), user.made, user.accepted, user.undone]
    return first, np.array([count, gains[0], np.mean(gains[1:] or [np.nan])])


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
    parser.add_argument("--orders", type=int, default=ORDERS, help="how many random orders are tried")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="for the corrected traces")
    options = parser.parse_args()
    pairs = [p for p in pair_files(options.folder / "images", options.folder / "labels") if p[0].match(options.only)]
    with warnings.catch_warnings(action="ignore", category=lt.TracingWarning):
        tables = list(zip(*(rows_of(path, label, options) for path, label in pairs), strict=True))
    headers = (
        [*(f"{score} after {step}" for score in ("F1", "routes") for step in STEPS), "made", "accepted", "undone"],
        ["decisions", f"routes gained by {ANSWERS} answers", "in random order"],
    )
    names = [*(stem_of(path) for path, _ in pairs), "mean"]
    for header, rows in zip(headers, tables, strict=False):
        table = zip(names, [*rows, np.mean(rows, axis=0)], strict=True)
        print_markdown(["image", *header], ([name, *row.tolist()] for name, row in table))
        print()


if __name__ == "__main__":
    launch(main)
