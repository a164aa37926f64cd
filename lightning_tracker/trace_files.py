"""From image files to result files, under any stored corrections. The commands `trace` and `predict` do this."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

from lightning_tracker.agent import Agent
from lightning_tracker.editing.solver import Solver, collect_warnings
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.corrections import (
    CORRECTIONS_SUFFIX,
    UNSAVED_SUFFIX,
    read_corrections,
    write_corrections,
)
from lightning_tracker.image import Image
from lightning_tracker.io.images import ImageFile
from lightning_tracker.io.traces import read_trace
from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.networks.inference import check_device, traces_in_bfloat16
from lightning_tracker.runtime.batch import Batch, TooLargeForOneWorker, Workers
from lightning_tracker.runtime.progress import progress
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.api import trace_context
from lightning_tracker.tracing.blocks.source import Sharing
from lightning_tracker.tracing.blocks.store import BLOCKS_SUFFIX, Store
from lightning_tracker.tracing.context import STACK_MODELS, TracingContext, agent_for, artefact_network_for
from lightning_tracker.tracing.job import Job, model_in
from lightning_tracker.tracing.time_lapse import CellNumbers


def trace_files(
    job: Job,
    batch: Batch,
    work: Sequence[tuple[Path, str]],
    model: str | Agent | None,
    name: str = "",
    *,
    device: str | None = None,
    workers: Workers | None = None,
) -> int:
    """Trace the images in `work`, and count those that failed. `name` is what the results call an agent.

    `workers` take an image each, or the blocks of a large one. Then it is theirs that `device` names.
    """
    local = _FileTracer(job, batch.out, model, name or model, None if workers else device)
    local.check()
    if not workers:
        return batch.run(work, local)
    on_worker = replace(local, device=device, is_worker=True)
    for_large_images = replace(local, workers=workers, on_worker=on_worker)
    return batch.run(work, on_worker, workers, for_large_images)


@dataclass
class _FileTracer:
    """Traces one file of a `job` at each call, in this process or on a worker.

    Attributes:
        model_name: what the results call the `model`.
        workers: share the blocks of a large image.
        on_worker: with which each of those workers opens that image again.
    """

    job: Job
    out: Path
    model: str | Agent | None
    model_name: str | Agent | None
    device: str | None
    is_worker: bool = False
    workers: Workers | None = None
    on_worker: "_FileTracer | None" = None

    def __getstate__(self) -> dict[str, Any]:
        """The fields without the cached networks, which a worker loads for itself."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def agent(self) -> str | Agent | None:
        """The model, loaded once; or its name, if that means one model for flat images and another for stacks."""
        return self.model if self.model is None or self.model in STACK_MODELS else agent_for(self.model, 2)

    @cached_property
    def artefact_network(self) -> ArtefactNetwork | None:
        return artefact_network_for(self.job.artefact_model) if self.job.artefact_model else None

    def check(self) -> None:
        """Refuse at once what would fail on every image."""
        _ = self.agent, self.artefact_network  # loading them is the check
        traces_in_bfloat16(check_device(self.device or "cpu"))

    def __call__(self, path: Path, stem: str) -> str:
        """Trace the image at `path`, write its results under `stem`, and return a line about them."""
        file = self.job.open(path)
        trace_frame = partial(self._trace_frame, self.job.numbered(file), file)
        if self.job.time != "all":
            return f"{_summarise(trace_frame(stem, self.job.time))} -> {self.out / stem}.swc"
        if file.frames == 1:
            message = f"{path} has one time point."
            planes = file.size.get("Z", 1)
            if planes > 1:
                message += f" If its {planes} planes are time, pass --axes TYX."
            warnings.warn(message, TracingWarning, stacklevel=2)
        number_cells = CellNumbers()
        skipped = 0
        for time in progress(range(file.frames), "frames", "frame"):
            swc = self.out / f"{stem}.t{time:03}.swc"
            if self.job.existing == "skip" and swc.exists():
                last = number_cells(read_trace(swc))
                skipped += 1
            else:
                last = trace_frame(swc.stem, time, number_cells)
        frames = _format_count(file.frames, "frame")
        if skipped:
            frames += f", {skipped} of them skipped"
        return f"{frames}; in the last, {_summarise(last)} -> {swc}"

    def _make_context(self, image: Image, options: dict[str, Any]) -> TracingContext:
        options = options | {"artefact_model": self.artefact_network, "device": self.device}
        return TracingContext(image, self.agent, **options)

    def reopen(self, path: Path, time: int | None) -> TracingContext:
        """The same context that `_trace_frame` makes for this time point. A worker traces its blocks in it."""
        file = self.job.open(path)
        image, options = self.job.numbered(file).inputs(file, time)
        return self._make_context(image, options)

    def _trace_frame(
        self, job: Job, file: ImageFile, stem: str, time: int | None, number_cells: CellNumbers | None = None
    ) -> Trace:
        """Trace one time point, and write its files."""
        unsaved = self.out / f"{stem}{UNSAVED_SUFFIX}"
        if unsaved.exists():
            message = (
                f"{unsaved} holds corrections that were never saved, so they are left out. View the image, and save."
            )
            warnings.warn(message, TracingWarning, stacklevel=2)
        corrections_file = Path(job.corrections or self.out) / f"{stem}{CORRECTIONS_SUFFIX}"
        if corrections_file.exists():
            return self._trace_with_corrections(job, corrections_file, file.path, stem, time, number_cells)

        image, options = job.inputs(file, time)
        if number_cells is not None:
            image.name += f", frame {time}"
        seeds = job.seeds_in(file, image)
        context = self._make_context(image, options)
        store = Store(self.out / f"{stem}{BLOCKS_SUFFIX}")
        in_blocks = seeds is None and context.is_large
        if in_blocks and self.is_worker:
            raise TooLargeForOneWorker
        reopen = partial(self.on_worker.reopen, file.path, time) if self.on_worker else None
        sharing = Sharing(store, job.existing == "overwrite", self.workers, reopen)
        mode = job.mode or ("auto" if seeds is None else "tree")
        result = job.finished(trace_context(context, seeds, mode, job.sensitivity, 0.0, sharing), self.model_name)
        if number_cells:
            result = number_cells(result)
        job.write(image, result, self.out, stem, context.region)
        if in_blocks:
            store.clear()
        return result

    def _trace_with_corrections(
        self, given: Job, source: Path, path: Path, stem: str, time: int | None, number_cells: CellNumbers | None
    ) -> Trace:
        """As `_trace_frame`, under the corrections in the file `source`, which also say what is traced."""
        stored = read_corrections(source)
        copy = self.out / source.name
        if copy.exists() and read_corrections(copy).to_json() != stored.to_json():
            raise InputError(f"{copy} holds other corrections than {source}. Move one away, or choose another --out.")
        job = replace(given, time=time).with_options(stored.options, source.parent)
        model_name = self.model_name or model_in(stored.options, source.parent)
        file = job.open(path)
        job = job.numbered(file)
        image, options = job.inputs(file, cast(int | None, job.time))
        context = TracingContext(image, self.agent or model_name, **options, device=self.device)
        stored.check_made_on(image.data.shape, image.sketch(), context.dims, source, image.name)

        corrected = Solver(context).solve(stored.corrections)
        if corrected is None:
            raise InputError(f"{source} asks for no trace. Move it away, or view the image and trace something.")
        messages = collect_warnings(corrected, stored.corrections, context)
        if given.seed or given.seeds or given.mode or given.sensitivity != Job.sensitivity:
            messages.append(f"the seeds, the mode and the sensitivity are those of {source}")
        for message in messages:
            warnings.warn(f"{image.name}: {message}.", TracingWarning, stacklevel=2)

        result = job.finished(corrected.result, model_name)
        if number_cells:
            result = number_cells(result)
        options_used = job.options(model_name, self.out)
        if options_used != stored.options or not copy.exists():
            write_corrections(copy, replace(stored, options=options_used))
        job.write(image, result, self.out, stem, context.region)
        return result


def _summarise(result: Trace) -> str:
    """A line such as "2 trees, 9 tips, 310.5 um of bright fibre in 2D, an estimated 4% missed, 2% false"."""
    parts = [_format_count(len(result.roots), "tree"), _format_count(len(result.tips), "tip")]
    if len(result.loops):
        parts.append(_format_count(len(result.loops), "loop"))
    fibre = f"{result.polarity} fibre".strip()
    parts.append(f"{result.length:.1f} {result.unit} of {fibre} in {result.dims}D")
    if corrections := result.provenance.options.get("corrections", 0):
        parts.append(f"with {_format_count(corrections, 'correction')}")
    if not math.isnan(result.missed_share):
        parts.append(f"an estimated {result.missed_share:.0%} missed")
    if not math.isnan(result.false_share):
        parts.append(f"{'an estimated ' * math.isnan(result.missed_share)}{result.false_share:.0%} false")
    return ", ".join(parts)


def _format_count(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
