"""What is done in one block, on whichever worker gets it."""

import hashlib
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, TracingWarning, report_out_of_memory
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.tiles import Tile, Tiling
from lightning_tracker.networks import StackSurvey
from lightning_tracker.tracing.blocks.store import Arrays, Store
from lightning_tracker.tracing.blocks.surveys import FlatBlocks, StackBlocks
from lightning_tracker.tracing.context import TracingContext
from lightning_tracker.tracing.predictor import Predictor
from lightning_tracker.tracing.preparation import make_predictor
from lightning_tracker.tracing.source import follow_segments
from lightning_tracker.tracing.survey.segments import SkeletonSegments

BLOCK_SIDE = {2: 3072, 3: 384}  # by the image's dimensions; set by hand, as multiples of the chunks of most files
STORED_ROLLOUTS = {"paths": "ways", "on_fibre": "on_fibre", "same_cell": "kin"}  # each field's name in a `Store`
Step = Literal["survey", "skeleton", "follow", "maps", "brightness", "contrast"]


class Task(NamedTuple):
    """The method `step` of `Steps`, for one `block`, with these `arguments`."""

    step: Step
    block: Tile
    arguments: tuple[NDArray, ...] = ()


class Steps:
    """Does `Task`s on a preprocessed `context`, each only if its result is not in the `store`.

    It is pickled without the context, which a worker makes anew with `reopen`.
    """

    def __init__(self, context: TracingContext, store: Store, reopen: Callable[[], TracingContext] | None) -> None:
        self.context = context
        self.store = store
        self._reopen = reopen
        self.identity = context.identity()
        image = context.preprocessed.image
        self.side = BLOCK_SIDE[image.dims]
        self.spacing = image.aspect
        self.tiling = Tiling(tuple(image.data.shape), self.side, self.spacing)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("store", "side", "spacing", "tiling", "_reopen", "identity")}

    @cached_property
    def context(self) -> TracingContext:
        """The context as a worker makes it anew. In the main process, `__init__` has set this attribute."""
        assert self._reopen
        # The main process has given the same warnings already.
        with warnings.catch_warnings(action="ignore", category=TracingWarning):
            context = self._reopen()
            context.preprocess_all()
        for name, value in context.identity().items():
            if value != self.identity[name]:
                raise InputError(f"{context.image.name}: a worker finds another {name}. Has a file changed meanwhile?")
        return context

    @cached_property
    def predictor(self) -> Predictor:
        """The agent on the whole image, of which it reads what it looks at."""
        return make_predictor(self.context.agent, self.context.preprocessed.image)

    @cached_property
    def _surveys(self) -> FlatBlocks | StackBlocks:
        context = self.context
        survey = context.survey
        if isinstance(survey, StackSurvey):
            return StackBlocks(survey, self.predictor, self.tiling, context.preprocessed.image)
        return FlatBlocks(survey, self.predictor, self.tiling, context.stain)

    def __call__(self, task: Task) -> Arrays:
        """The result of `task`. That of a survey stays in the store."""
        with report_out_of_memory(), torch.inference_mode():
            result = self._load_or_do(task)
        return {} if task.step == "survey" else result

    def _load_or_do(self, task: Task) -> Arrays:
        name = f"{task.step}.{'_'.join(map(str, task.block))}"
        if task.arguments:
            digest = hashlib.sha256(b"".join(argument.tobytes() for argument in task.arguments))
            name += f".{digest.hexdigest()[:16]}"
        return self.store.load_or_make(name, partial(getattr(self, task.step), task.block, *task.arguments))

    def survey(self, block: Tile) -> Arrays:
        """The survey's maps of `block`."""
        self.predictor.pyramid.forget()
        return self._surveys.survey(block)

    def skeleton(self, block: Tile) -> Arrays:
        """The part of the skeleton in `block`, and its soma candidates."""
        return self._surveys.skeleton(block, lambda other: self._load_or_do(Task("survey", other)))

    def follow(self, block: Tile, points: Array, bounds: Indices, *more: NDArray) -> Arrays:
        """The segments along these `SkeletonSegments`, wherever they lead, and the rollouts from their ends."""
        segments, rollouts = follow_segments(self.predictor, SkeletonSegments(Curves(points, bounds), *more))
        curves = {"points": segments.curves.points, "counts": np.diff(segments.curves.bounds)}
        walks = {stored: getattr(rollouts, name) for name, stored in STORED_ROLLOUTS.items()}
        return curves | segments.values.columns | walks

    def maps(self, block: Tile, points: Array) -> Arrays:
        """The survey's maps at `points` (n, dims), which lie in `block`."""
        maps = self._load_or_do(Task("survey", block))
        skeleton = self._load_or_do(Task("skeleton", block))
        return {"values": self._surveys.maps_at(maps, skeleton, points)}

    def brightness(self, block: Tile, points: Array, size: Array, blur: Array, around: Array) -> Arrays:
        """As `Predictor.brightness`."""
        return {"values": self.predictor.brightness(points, around, size, blur)}

    def contrast(self, block: Tile, points: Array, radius: Array) -> Arrays:
        """As `Predictor.contrast`."""
        return {"values": self.predictor.contrast(points, radius)}
