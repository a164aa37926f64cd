"""All blocks of an image as one `GraphSource`.

Their skeletons are joined before they are cut into segments, so no segment ends at a seam.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, format_point, warn_about
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.geometry.tiles import Tile
from lightning_tracker.networks.survey import Maps
from lightning_tracker.runtime.batch import Workers
from lightning_tracker.runtime.progress import progress
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.blocks.steps import STORED_ROLLOUTS, Step, Steps, Task
from lightning_tracker.tracing.blocks.store import Arrays, Store
from lightning_tracker.tracing.blocks.surveys import unpack_somata
from lightning_tracker.tracing.context import TracingContext
from lightning_tracker.tracing.follow.rollouts import Rollouts
from lightning_tracker.tracing.graph import NodeValues, Segments, SomaCandidate
from lightning_tracker.tracing.survey.levels import z_scale_of
from lightning_tracker.tracing.survey.segments import SkeletonSegments, cut_into_segments

# By the image's dimensions: into how many tasks a block is cut along each axis when its segments are followed.
FOLLOW_TASKS_PER_SIDE = {2: 1, 3: 2}


@dataclass
class Sharing:
    """Who does the blocks, and where they are kept.

    Attributes:
        store: None for a folder that lasts only as long as the tracing.
        afresh: whether blocks that are there already are thrown away.
        workers: None for this process.
        reopen: makes the `TracingContext` anew on a worker; it must be fit to pickle.
    """

    store: Store | None = None
    afresh: bool = False
    workers: Workers | None = None
    reopen: Callable[[], TracingContext] | None = None


@contextmanager
def open_blocks(context: TracingContext, sharing: Sharing) -> Iterator["BlockSource"]:
    """The source for a `context` that is preprocessed. It resumes with the blocks that an earlier run has finished."""
    with ExitStack() as stack:
        store = sharing.store or Store(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        steps = Steps(context, store, sharing.reopen)
        if store.open(steps.identity | {"size_of_block": steps.tiling.side}, sharing.afresh):
            warn_about(store.folder, "resuming with the blocks that are finished. To begin again, pass --overwrite.")
        yield BlockSource(steps, sharing.workers)


class BlockSource:
    """The `GraphSource` that has `steps` done in every block that they concern, by `workers` or else here.

    Its tiles are the blocks. It serves the mode `auto`, which surveys all of them at once and has no seeds.
    """

    is_split = True

    def __init__(self, steps: Steps, workers: Workers | None) -> None:
        self.steps = steps
        self.workers = workers
        self.tiling = steps.tiling
        self.dims = steps.predictor.dims
        self.extent = steps.predictor.extent
        self.z_scale = steps.predictor.z_scale
        self.surveyed: set[Tile] = set()
        self.soma_candidates: list[SomaCandidate] = []
        self._skeletons: list[Arrays] = []

    def all_tiles(self) -> set[Tile]:
        return set(self.tiling.tiles())

    def tiles_near(self, points: Array) -> set[Tile]:
        """All blocks, since the skeleton in each depends on its neighbours."""
        return self.all_tiles()

    def tiles_ahead(self, trace: Trace) -> set[Tile]:
        return self.all_tiles() - self.surveyed

    def survey(self, tiles: set[Tile]) -> None:
        blocks = sorted(tiles)
        list(self._run([Task("survey", block) for block in blocks], "surveying"))
        skeletons = list(self._run([Task("skeleton", block) for block in blocks], "joining"))
        self._skeletons += skeletons
        self.soma_candidates += [candidate for skeleton in skeletons for candidate in unpack_somata(skeleton)]
        self.surveyed |= tiles

    def skeleton_segments(self) -> SkeletonSegments:
        whole = _concatenate(self._skeletons)
        order = np.argsort(whole["codes"])
        codes = whole["codes"][order]
        if self.dims == 2:
            pairs = touching_pairs(np.column_stack(np.unravel_index(codes, self.tiling.shape)))
            z_scale: Array = np.ones(2)
        else:
            pairs = np.searchsorted(codes, whole["pairs"])
            both_exist = (np.append(codes, -1)[pairs] == whole["pairs"]).all(1)
            pairs = np.unique(pairs[both_exist], axis=0)
            z_scale = z_scale_of(self.steps.spacing[0], 0)
        return cut_into_segments(
            whole["points"][order], pairs, whole["log_radius"][order], z_scale, self.soma_candidates
        )

    def follow(self, skeleton: SkeletonSegments) -> tuple[Segments, Rollouts]:
        """Each segment is followed from end to end by the block in which it begins."""
        starts = skeleton.curves.points[skeleton.curves.bounds[:-1]]
        finer = replace(self.tiling, side=self.steps.side // FOLLOW_TASKS_PER_SIDE[self.dims])
        groups = [rows for _, rows in finer.group(starts)]
        tasks = []
        for rows in groups:
            [(block, _)] = self.tiling.group(starts[rows[:1]])
            curves, *columns = skeleton.select(rows)
            tasks.append(Task("follow", block, (curves.points, curves.bounds, *columns)))
        whole = _concatenate(list(self._run(tasks, "following")))
        order = np.argsort(np.concatenate(groups))
        curves, nodes = Curves(whole["points"], np.r_[0, whole["counts"].cumsum()]).select(order)
        segments = Segments(curves, NodeValues.from_columns(whole)[nodes], skeleton.junction)
        ends = Curves.ends_of(order)
        return segments, Rollouts(**{name: whole[stored][ends] for name, stored in STORED_ROLLOUTS.items()})

    def at(self, points: Array) -> Maps[Array]:
        count = len(Maps._fields)
        values = self._measure("maps", (count,), [points.reshape(-1, self.dims)])
        return Maps(*values.T.reshape(count, *points.shape[:-1]))

    def brightness(self, points: Array, around: Array, size: Array, blur: Array) -> Array:
        return self._measure("brightness", (len(around),), [points, size, blur], around)

    def contrast(self, points: Array, radius: Array) -> Array:
        return self._measure("contrast", (), [points, radius])

    def _measure(self, step: Step, shape: tuple[int, ...], columns: Sequence[NDArray], *shared: NDArray) -> Array:
        """(n, *shape), what `step` gives for each row of `columns`, in the block of the point in the first column.

        Every block also gets the `shared` arguments.
        """
        groups = self.tiling.group(columns[0])
        tasks = [Task(step, block, (*(column[rows] for column in columns), *shared)) for block, rows in groups]
        values = np.empty((len(columns[0]), *shape))
        for result, (_, rows) in zip(self._run(tasks, "linking"), groups, strict=True):
            values[rows] = result["values"]
        return values

    def _run(self, tasks: Sequence[Task], doing: str) -> Iterator[Arrays]:
        if self.workers:
            return self.workers.map(self.steps, tasks, doing, "block", self._give_up)
        return map(self.steps, progress(tasks, doing, "block"))

    def _give_up(self, task: Task) -> Arrays:
        corner, _ = self.tiling.corners(task.block)
        raise InputError(
            f"each worker that took the step {task.step} near {format_point(corner)} was killed,"
            " perhaps for lack of memory. Give each more, and run this again: finished blocks are kept."
        )


def _concatenate(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
