"""The two kinds of method that are scored: a model, which traces, and another program, whose traces are read."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lightning_tracker.agent import Agent
from lightning_tracker.benchmark.scoring import check_placement
from lightning_tracker.benchmark.views import View
from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.labels import place_on_image
from lightning_tracker.io.traces import read_trace
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.api import is_dark, trace
from lightning_tracker.tracing.context import TracingContext, agent_for
from lightning_tracker.tracing.job import Job


class Inputs(NamedTuple):
    """What `trace` is given for the file at `path`: the `image`, its `seeds` (n, dims) and further `arguments`."""

    path: Path
    image: Image
    seeds: Array | None
    arguments: dict[str, Any]


class Traced(NamedTuple):
    """A `trace` in its image's pixels, and the CPU `seconds` of tracing; None for a trace that was only read."""

    trace: Trace
    seconds: float | None


def read_inputs(job: Job, path: Path) -> Inputs:
    """Read the image at `path`, and what goes with it, as the command `trace` does."""
    if job.time == "all":
        raise InputError("--time all: a label is of one time point. Give its number.")
    file = job.open(path)
    image, arguments = job.numbered(file).inputs(file, job.time)
    return Inputs(path, image, job.seeds_in(file, image), arguments)


@dataclass
class Model:
    """Our tracer with the options of `job`.

    Attributes:
        name: what the tables call it.
        model: as `trace --model` takes it; None for the default.
        device: where its networks run.
    """

    name: str
    model: str | None
    job: Job
    device: str | None = None
    _agents: dict[int, Agent] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_agents": {}}  # a worker loads its own

    def check(self, inputs: Inputs, view: View) -> None:
        """Refuse a model that cannot be loaded, or cannot trace this image in this `view`."""
        view.check(inputs.image, self.job.project)
        if self.job.region and not view.is_plain:
            raise InputError(f"--region does not move with the view {view.name}. Leave out --region or --views.")
        TracingContext(inputs.image, self._agent_for(inputs.image), **inputs.arguments, device=self.device)

    def trace(self, inputs: Inputs, view: View) -> Traced:
        """The trace of one `view` of the image, in the image's own pixels, finished as the job's options ask."""
        shown = inputs if view.is_plain else self._apply_view(inputs, view)
        # Warnings and errors begin with the image's name, which thus says whose they are.
        image = replace(shown.image, name=f"{shown.image.name} ({self.name}, {view.name})")
        agent = self._agent_for(image)
        start = time.process_time()
        result = trace(
            image,
            shown.seeds,
            mode=self.job.mode,
            model=agent,
            sensitivity=self.job.sensitivity,
            device=self.device,
            **shown.arguments,
        )
        seconds = time.process_time() - start
        if not view.is_plain:
            result = view.restore_trace(inputs.image, result)
        return Traced(self.job.finished(result, self.model), seconds)

    def _apply_view(self, inputs: Inputs, view: View) -> Inputs:
        path, image, seeds, arguments = inputs
        if self.job.project:
            image = image.projected(is_dark(image, np.empty(0), self.job.polarity))
        if arguments["nuclei"] is not None:
            arguments = arguments | {"nuclei": view.change_image(arguments["nuclei"].projected())}
        if seeds is not None:
            seeds = view.move_seeds(image, seeds)
        return Inputs(path, view.change_image(image), seeds, arguments)

    def _agent_for(self, image: Image) -> Agent:
        dims = 2 if self.job.project else image.dims
        if dims not in self._agents:
            self._agents[dims] = agent_for(self.model, dims)
        return self._agents[dims]


@dataclass
class StoredTraces:
    """Traces that another program, or an earlier run, made of the images as they are stored.

    Attributes:
        name: what the tables call them.
        files: the trace of each image, by the image's path.
        ignore_z: whether they are scored without z, so that a flat trace of a stack will do.
    """

    name: str
    files: dict[Path, Path]
    ignore_z: bool

    def check(self, inputs: Inputs, view: View) -> None:
        """Refuse a file that cannot be read, or cannot be placed on the image."""
        if not view.is_plain:
            raise InputError(f"{self.name} has traces of the images as stored, and no other views. Leave out --views.")
        path = self.files[inputs.path]
        stored = read_trace(path)
        if len(stored) and stored.dims < inputs.image.dims and not self.ignore_z:
            raise InputError(f"{path} is flat, but {inputs.image.name} is a stack. Pass --from-above or --project.")
        check_placement(path, stored, inputs.image)

    def trace(self, inputs: Inputs, view: View) -> Traced:
        """The stored trace in the image's pixels. A file that states no unit is read as pixels and slices."""
        path = self.files[inputs.path]
        stored = read_trace(path)
        points, radius = place_on_image(inputs.image, stored, path)
        return Traced(replace(stored, points=points, radius=radius, spacing=(), unit="px"), None)


Method = Model | StoredTraces
