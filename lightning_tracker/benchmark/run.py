"""Checking a benchmark's inputs, then tracing and scoring each image by each method in each view."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from lightning_tracker.benchmark.folder import LabelledImage
from lightning_tracker.benchmark.methods import Inputs, Method, Model, read_inputs
from lightning_tracker.benchmark.scoring import Scoring, empty_trace
from lightning_tracker.benchmark.views import PLAIN, View
from lightning_tracker.errors import InputError, TracingWarning, report_out_of_memory
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.runtime.progress import progress
from lightning_tracker.tracing.job import Job


class Result(NamedTuple):
    """One method's trace of one view of one image.

    Attributes:
        image: the image's stem.
        method: the method's name.
        view: the view's name.
        scores: `Scores.values` and, for a model, the CPU `seconds` of tracing.
        belonging: as in `Scores`.
        failure: why there is no trace, in which case the scores are those of an empty one; else empty.
    """

    image: str
    method: str
    view: str
    scores: dict[str, float]
    belonging: Array
    failure: str = ""

    @property
    def status(self) -> str:
        """`failed`, `empty` for a trace without any length that counts, or `traced`."""
        if self.failure:
            return "failed"
        return "traced" if self.scores["length"] else "empty"


@dataclass
class Benchmark:
    """What is done to each image.

    Attributes:
        job: how images are read, and how results are written.
        methods: with distinct names.
        out: the folder for the models' traces and overlays, if they are to be kept.
    """

    job: Job
    methods: Sequence[Method]
    scoring: Scoring
    views: Sequence[View] = (PLAIN,)
    out: Path | None = None

    def check(self, items: Sequence[LabelledImage]) -> list[str]:
        """Refuse what would fail for a reason that is known without tracing. Returns the names of the scores."""
        names: list[str] = []
        for item in progress(items, "checking", "image"):
            with warnings.catch_warnings(action="ignore", category=TracingWarning):  # `score` reads it again
                inputs = read_inputs(self.job, item.path)
            names += self.scoring.check(item, inputs.image)
            for method, view in product(self.methods, self.views):
                method.check(inputs, view)
        return list(dict.fromkeys(names))

    def score(self, item: LabelledImage) -> list[Result]:
        """The results of one image, for each method in each view."""
        inputs = read_inputs(self.job, item.path)
        return [self._score(item, inputs, method, view) for method, view in product(self.methods, self.views)]

    def score_as_lost(self, item: LabelledImage) -> list[Result]:
        """The results of an image that killed each worker which took it."""
        image = read_inputs(self.job, item.path).image
        cause = "each worker that took it was killed, perhaps for lack of memory. Use fewer --jobs."
        pairs = product(self.methods, self.views)
        return [self._score_failure(item, image, method, view, cause) for method, view in pairs]

    def trace_folder(self, method: Method, view: View) -> Path | None:
        """Where the traces of this `method` and `view` are written; None if they are not."""
        if self.out is None or not isinstance(method, Model):
            return None
        number = [other.name for other in self.methods].index(method.name) + 1
        folder = self.out / ("traces" if len(self.methods) == 1 else f"traces-{number}")
        return folder if view.is_plain else folder / view.name

    def _score(self, item: LabelledImage, inputs: Inputs, method: Method, view: View) -> Result:
        image = inputs.image
        try:
            with report_out_of_memory(item.path):
                trace, seconds = method.trace(inputs, view)
                # Whatever unit a trace is written in, its depth is scored by the image's calibration.
                calibrated = replace(trace, spacing=image.spacing[-trace.dims :], unit=image.unit)
                scores, belonging = self.scoring.score(item, calibrated)
        except (InputError, OSError) as error:
            return self._score_failure(item, image, method, view, str(error))
        if seconds is not None:
            scores["seconds"] = seconds
        if folder := self.trace_folder(method, view):
            self.job.write(image, trace, folder, item.stem, inputs.arguments["region"])
        return Result(item.stem, method.name, view.name, scores, belonging)

    def _score_failure(self, item: LabelledImage, image: Image, method: Method, view: View, cause: str) -> Result:
        scores, belonging = self.scoring.score(item, empty_trace(image))
        message = cause if item.path.name in cause else f"{item.path}: {cause}"
        return Result(item.stem, method.name, view.name, scores, belonging, message)
