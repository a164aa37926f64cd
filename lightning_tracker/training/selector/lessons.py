"""The questions that are put to a labelled graph, each as the selector's input with its answers, and their losses."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from lightning_tracker.geometry import Array, Indices, Mask, is_in_box
from lightning_tracker.geometry.trees import sum_over_subtrees
from lightning_tracker.networks.selector import ForestFeatures, Selector, SelectorOutputs, log_belonging
from lightning_tracker.traces import SOMA
from lightning_tracker.tracing.solve.clicks import Click, place_clicks
from lightning_tracker.tracing.solve.constraints import Constraints
from lightning_tracker.tracing.solve.features import measure_forest
from lightning_tracker.tracing.solve.rooting import ForestRooter
from lightning_tracker.tracing.solve.spanning import Forest
from lightning_tracker.training.selector.examples import Example
from lightning_tracker.training.selector.targets import ANY_CELL, PieceTruth, Truth

MIN_CELL_LENGTH = 40.0  # pixels; a smaller cell is not clicked
TIP_LENGTH = 3.0  # pixels that each piece counts for beside its length, so that spurs matter
LOSS_WEIGHTS = {"belonging": 1.0, "real": 1.0, "holds": 0.3, "soma": 0.03, "fibrous": 0.4, "unseen": 0.3}


class Answers(NamedTuple):
    """For each piece of a forest (n,), the answer behind each loss and how much it counts; 0 where it is unknown."""

    is_anchor: Tensor
    length: Tensor
    belonging: Tensor
    belonging_weight: Tensor
    real: Tensor
    real_weight: Tensor
    holds: Tensor
    holds_weight: Tensor
    soma: Tensor
    soma_weight: Tensor
    fibrous: Tensor
    fibrous_weight: Tensor
    unseen: Tensor
    unseen_weight: Tensor


class Lesson(NamedTuple):
    """One or several forests with their answers."""

    features: ForestFeatures
    answers: Answers

    @classmethod
    def joined(cls, lessons: Sequence[Self]) -> Self:
        """Several as one."""
        features, answers = zip(*lessons, strict=True)
        return cls(ForestFeatures.joined(features), Answers(*map(torch.cat, zip(*answers, strict=True))))


class Teacher:
    """Makes the lessons of one `example`, on the forests that `selector`'s arc weights give.

    Args:
        is_complete: whether the label holds every fibre that the mode `auto` should find.
        is_real: whether the image is a micrograph, in which a label is silent about other cells' somata.
        loops: whether the fibres form networks.
    """

    def __init__(self, example: Example, selector: Selector, is_complete: bool, is_real: bool, loops: bool) -> None:
        self.example = example
        self.graph, self.probabilities = example.scored
        self.selector = selector
        self.is_complete = is_complete
        self.is_real = is_real
        self.loops = loops
        self.truth = Truth(example)

    def lessons(self, rng: Generator) -> Iterator[Lesson]:
        """Without a click if the label is complete; and with clicks on roots and on a fibre if it tells cells apart."""
        if not len(self.graph.segments):
            return
        if not len(self.example.label):
            yield from self._without_fibres(rng)
            return
        if self.is_complete:
            yield self._unprompted(has_true_somata=bool(rng.random() < 0.4))
        if self.loops or not self.example.is_wired:
            return
        label = self.truth.label
        starts, lengths = self._find_starts()
        if not len(starts):
            return
        chances = lengths / lengths.sum()
        somata = starts[label.kinds[starts] == SOMA]
        is_on_cell = label.trees == label.trees[rng.choice(starts, p=chances)]
        on_fibre = rng.choice(np.flatnonzero(is_on_cell & is_in_box(label.points, self.graph.extent)), 1)
        others = somata if len(somata) > 1 and rng.random() < 0.5 else on_fibre
        for nodes in (starts[:1] if self.is_real else rng.choice(starts, 1, p=chances), others):
            clicks = place_clicks(self.graph, self.probabilities, label.points[nodes])
            placed = [(click, cell) for click, cell in zip(clicks, label.trees[nodes], strict=True) if click]
            if placed:
                yield self._prompted([click for click, _ in placed], np.array([cell for _, cell in placed]))

    def _find_starts(self) -> tuple[Indices, Array]:
        """For each cell that is worth a click: its root, or where most of it enters the image; and its length there."""
        label = self.truth.label
        is_inside = is_in_box(label.points, self.graph.extent)
        hanging = sum_over_subtrees(np.where(is_inside, label.parents, -1), label.steps * is_inside)
        lengths = np.asarray(np.bincount(label.trees, label.steps * is_inside), float)
        by_preference = np.argsort(np.where(label.parents < 0, np.inf, hanging), kind="stable")
        by_preference = by_preference[is_inside[by_preference]]
        starts = np.zeros(len(lengths), int)
        starts[label.trees[by_preference]] = by_preference  # the last that is assigned stays
        return starts[lengths > MIN_CELL_LENGTH], lengths[lengths > MIN_CELL_LENGTH]

    def _span(self, clicks: Sequence[Click], roots: Indices | None = None) -> tuple[Forest, Mask, ForestFeatures]:
        constraints = Constraints(np.zeros(len(self.graph.links)), everything=not clicks)
        rooter = ForestRooter(self.graph, self.probabilities, self.selector, clicks, constraints, self.loops, 0.5)
        forest, is_anchor = rooter.span(rooter.first_roots() if roots is None else roots)
        return forest, is_anchor, measure_forest(self.graph, self.probabilities, forest, is_anchor, rooter.is_prompted)

    def _without_fibres(self, rng: Generator) -> Iterator[Lesson]:
        """Such an image teaches only how to tell it from others. What is traced in it is left to a warning."""
        click = Click(int(rng.integers(self.graph.end_count)), 0)
        for clicks in [[]] if self.loops else [[], [click]]:
            _, is_anchor, features = self._span(clicks)
            mass = features.mass.numpy()
            yield _lesson(features, is_anchor=is_anchor, fibrous_weight=mass / mass.sum())

    def _prompted(self, clicks: list[Click], cells: Indices) -> Lesson:
        forest, is_anchor, features = self._span(clicks)
        pieces = PieceTruth(self.truth, forest)
        cell_of_root = np.full(len(forest), ANY_CELL)
        cell_of_root[forest.piece_of[[click.endpoint for click in clicks]]] = cells
        share = pieces.share_on(np.where(is_anchor, cell_of_root, ANY_CELL)[forest.root], cells)
        weight = _weigh(pieces.lengths)
        return _lesson(
            features,
            is_anchor=is_anchor,
            belonging=share,
            belonging_weight=weight,
            **self._shared_answers(features, pieces, share, cells, ~is_anchor),
        )

    def _unprompted(self, has_true_somata: bool) -> Lesson:
        """With the linker's somata for roots, as at first, or with the true ones, as after the selector's verdict."""
        has_true_somata &= not self.loops
        forest, is_anchor, features = self._span(
            [], np.flatnonzero(self.truth.soma_cell >= 0) if has_true_somata else None
        )
        pieces = PieceTruth(self.truth, forest)
        real = pieces.share_on(np.full(len(forest), ANY_CELL))
        weight = _weigh(pieces.lengths)
        holds, is_known = pieces.judge_links(self.loops)
        stake = np.sqrt(sum_over_subtrees(forest.parent, weight) * weight.mean())
        root_cell = self.truth.soma_cell[forest.entry[forest.root]]
        return _lesson(
            features,
            is_anchor=is_anchor,
            real=real,
            real_weight=weight,
            holds=holds,
            holds_weight=stake * is_known * (self.example.is_wired or self.loops),
            belonging=pieces.share_on(root_cell),
            belonging_weight=weight * is_anchor[forest.root] * (root_cell >= 0) * self.example.is_wired,
            **self._shared_answers(features, pieces, real, None, np.full(len(forest), not has_true_somata)),
        )

    def _shared_answers(
        self, features: ForestFeatures, pieces: PieceTruth, share: Array, cells: Indices | None, judges_soma: Mask
    ) -> dict[str, ArrayLike]:
        entry = pieces.forest.entry
        is_known = self.truth.is_soma_known[entry] if self.is_real else entry >= self.graph.end_count
        is_judged = is_known & judges_soma & (self.example.is_wired and not self.loops)
        mass = features.mass.numpy()
        true_lengths = share * pieces.lengths
        unseen = pieces.unseen(share, cells)
        return {
            "soma": self.truth.soma_cell[entry] >= 0,
            "soma_weight": is_judged / max(is_judged.sum() / 4, 1),
            "fibrous": 1,
            "fibrous_weight": mass / mass.sum(),
            "length": true_lengths,
            "unseen": unseen,
            "unseen_weight": (share > 0.5) / (true_lengths.sum() + unseen.sum() + MIN_CELL_LENGTH),
        }


def _weigh(lengths: Array) -> Array:
    """(n,), by length, so that each image counts the same. It must not depend on the label, or it would bias."""
    return np.asarray((lengths + TIP_LENGTH) / (lengths + TIP_LENGTH).sum())


def _lesson(features: ForestFeatures, **known: ArrayLike) -> Lesson:
    columns = (np.broadcast_to(known.get(name, 0), len(features.mass)) for name in Answers._fields)
    return Lesson(features, Answers(*(torch.tensor(column, dtype=torch.float32) for column in columns)))


def selector_losses(lesson: Lesson, outputs: SelectorOutputs) -> dict[str, Tensor]:
    """The weighted losses, summed over the lesson's forests. All are proper, so the probabilities are calibrated."""
    answers = lesson.answers
    log_belongs = log_belonging(lesson.features, outputs, answers.is_anchor > 0).clamp(max=-1e-5)
    log_strays = torch.log(-torch.expm1(log_belongs))
    expected_unseen = answers.length * outputs.log_unseen.exp()
    losses = {
        "belonging": -answers.belonging * log_belongs - (1 - answers.belonging) * log_strays,
        "unseen": expected_unseen - answers.unseen * outputs.log_unseen,  # Poisson's
    }
    for name in ("real", "holds", "soma", "fibrous"):
        losses[name] = binary_cross_entropy_with_logits(
            getattr(outputs, name), getattr(answers, name), reduction="none"
        )
    return {name: LOSS_WEIGHTS[name] * loss @ getattr(answers, f"{name}_weight") for name, loss in losses.items()}
