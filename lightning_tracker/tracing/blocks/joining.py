"""All blocks as one image. Their skeletons are joined before they are cut into pieces, so no piece ends at a seam."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, position
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.networks.survey import Maps
from lightning_tracker.runtime.batch import Workers
from lightning_tracker.runtime.progress import progress
from lightning_tracker.tracing.blocks.steps import AT_NODES, Steps, Task
from lightning_tracker.tracing.blocks.store import Arrays
from lightning_tracker.tracing.blocks.surveys import unpacked
from lightning_tracker.tracing.follow.rollouts import Rollouts
from lightning_tracker.tracing.graph import Segments, SomaCandidate
from lightning_tracker.tracing.survey.levels import z_scale_of
from lightning_tracker.tracing.survey.segments import SkeletonSegments, cut_into_segments

TOGETHER = {2: 1, 3: 2}  # pieces are followed together if they begin in a cube of a block's side over this


class Blocks:
    """Has `steps` done in every block that they concern, by `workers` or else here.

    It answers for pixels as a `Predictor` does, and for the survey as its map does, by asking the blocks.
    """

    def __init__(self, steps: Steps, workers: Workers | None) -> None:
        self.steps, self.workers, self.grid, self.dims = steps, workers, steps.grid, len(steps.grid.shape)

    def _done(self, tasks: Sequence[Task], doing: str) -> Iterator[Arrays]:
        if self.workers:
            return self.workers.map(self.steps, tasks, doing, "block", self._lost)
        return map(self.steps, progress(tasks, doing, "block"))

    def _lost(self, task: Task) -> Arrays:
        raise InputError(
            f"each worker that took the step {task.step} near {position(self.grid.box(task.block)[0])} was killed,"
            " perhaps for lack of memory. Give each more, and run this again: finished blocks are kept."
        )

    def survey(self) -> tuple[SkeletonSegments, list[SomaCandidate]]:
        """The pieces of the whole image's skeleton, and its soma candidates."""
        list(self._done([Task("survey", block) for block in self.grid.blocks()], "surveying"))
        parts = list(self._done([Task("skeleton", block) for block in self.grid.blocks()], "joining"))
        soma_candidates, whole = [candidate for part in parts for candidate in unpacked(part)], _joined(parts)
        order = np.argsort(whole["codes"])
        codes, points, log_radius = (whole[name][order] for name in ("codes", "points", "log_radius"))
        if self.dims == 2:
            pairs = touching_pairs(np.column_stack(np.unravel_index(codes, self.grid.shape)))
        else:
            pairs = np.searchsorted(codes, whole["pairs"])
            pairs = np.unique(pairs[(np.append(codes, -1)[pairs] == whole["pairs"]).all(1)], axis=0)
        z_scale = z_scale_of(self.grid.spacing[0], 0) if self.dims == 3 else np.ones(2)
        return cut_into_segments(points, pairs, log_radius, z_scale, soma_candidates), soma_candidates

    def follow(self, pieces: SkeletonSegments) -> tuple[Segments, Rollouts]:
        """As `centred` and `roll_out`. Each piece is followed from end to end by the block in which it begins."""
        starts = pieces.curves.points[pieces.curves.bounds[:-1]]
        groups = [rows for _, rows in replace(self.grid, side=self.grid.side // TOGETHER[self.dims]).sharing(starts)]
        tasks = [
            Task(
                "follow", self.grid.sharing(starts[rows[:1]])[0][0], (part.curves.points, part.curves.bounds, *part[1:])
            )
            for rows, part in zip(groups, map(pieces.chosen, groups), strict=True)
        ]
        whole, order = _joined(list(self._done(tasks, "following"))), np.argsort(np.concatenate(groups))
        curves, nodes = Curves(whole["points"], np.r_[0, whole["counts"].cumsum()]).chosen(order)
        segments = Segments(curves, *(whole[name][nodes] for name in AT_NODES), pieces.junction)  # type: ignore[call-arg]
        return segments, Rollouts(*(whole[name][Curves.ends_of(order)] for name in Rollouts._fields))

    def _asked(self, step: Any, shape: tuple[int, ...], columns: Sequence[NDArray], *shared: NDArray) -> Array:
        """The answers, each of `shape`, for the rows of `columns`, of which the first holds points."""
        groups, answers = self.grid.sharing(columns[0]), np.empty((len(columns[0]), *shape))
        tasks = [Task(step, block, (*(column[rows] for column in columns), *shared)) for block, rows in groups]
        for answer, (_, rows) in zip(self._done(tasks, "linking"), groups, strict=True):
            answers[rows] = answer["values"]
        return answers

    def at(self, points: Array) -> Maps[Array]:
        """As `SurveyMap.at`."""
        values = self._asked("maps", (len(Maps._fields),), [points.reshape(-1, self.dims)])
        return Maps(*values.T.reshape(len(Maps._fields), *points.shape[:-1]))

    def brightness(self, points: Array, around: Array, size: Array, blur: Array) -> Array:
        """As `Predictor.brightness`."""
        return self._asked("brightness", (len(around),), [points, size, blur], around)

    def contrast(self, points: Array, radius: Array) -> Array:
        """As `Predictor.contrast`."""
        return self._asked("contrast", (), [points, radius])


def _joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
