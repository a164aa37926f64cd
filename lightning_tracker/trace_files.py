"""From image files to result files, under any stored corrections. The commands `trace` and `predict` do this."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

from lightning_tracker.agent import Agent
from lightning_tracker.editing.solver import Solver, notes_on_solution
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.corrections import CORRECTIONS, UNSAVED, read_corrections, write_corrections
from lightning_tracker.image import Image
from lightning_tracker.io.images import ImageFile
from lightning_tracker.io.traces import read_trace
from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.networks.inference import checked_device, traces_in_bfloat16
from lightning_tracker.runtime.batch import Batch, TooLargeForOne, Workers
from lightning_tracker.runtime.progress import progress
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.api import trace_context
from lightning_tracker.tracing.blocks.source import Sharing
from lightning_tracker.tracing.blocks.store import BLOCKS, Store
from lightning_tracker.tracing.context import FOR_STACKS, TracingContext, agent_for, artefact_network_for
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
    here = _Run(job, batch.out, model, name or model, None if workers else device)
    here.check()
    if not workers:
        return batch.run(work, here)
    there = replace(here, device=device, is_worker=True)
    return batch.run(work, there, workers, replace(here, workers=workers, on_worker=there))


@dataclass
class _Run:
    """Traces one file of a `job` at each call, here or on a worker. Its results call the `model` so: `called`.

    With `workers`, it shares the blocks of a large image between them, each of which opens that with `on_worker`.
    """

    job: Job
    out: Path
    model: str | Agent | None
    called: str | Agent | None
    device: str | None
    is_worker: bool = False
    workers: Workers | None = None
    on_worker: "_Run | None" = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def agent(self) -> str | Agent | None:
        """A name that stands for two models is settled by each image; any other is read once."""
        return self.model if self.model is None or self.model in FOR_STACKS else agent_for(self.model, 2)

    @cached_property
    def artefact_network(self) -> ArtefactNetwork | None:
        return artefact_network_for(self.job.artefact_model) if self.job.artefact_model else None

    def check(self) -> None:
        """Refuse at once what would fail on every image."""
        _ = self.agent, self.artefact_network, traces_in_bfloat16(checked_device(self.device or "cpu"))

    def __call__(self, path: Path, stem: str) -> str:
        file = self.job.open(path)
        frame = partial(self._frame, self.job.numbered(file), file)
        if self.job.time != "all":
            return f"{_described(frame(stem, self.job.time))} -> {self.out / stem}.swc"
        if file.frames == 1:
            planes = file.size.get("Z", 1)
            hint = f" If its {planes} planes are time, pass --axes TYX." * (planes > 1)
            warnings.warn(f"{path} has one time point.{hint}", TracingWarning, stacklevel=2)
        numbers, skipped = CellNumbers(), 0
        for time in progress(range(file.frames), "frames", "frame"):
            swc = self.out / f"{stem}.t{time:03}.swc"
            is_done = self.job.existing == "skip" and swc.exists()
            last = numbers(read_trace(swc)) if is_done else frame(swc.stem, time, numbers)
            skipped += is_done
        frames = f"{file.frames} frame{'s' * (file.frames > 1)}" + f", {skipped} of them skipped" * bool(skipped)
        return f"{frames}; in the last, {_described(last)} -> {swc}"

    def _context(self, image: Image, options: dict[str, Any]) -> TracingContext:
        options = options | {"artefact_model": self.artefact_network, "device": self.device}
        return TracingContext(image, self.agent, **options)

    def reopened(self, path: Path, time: int | None) -> TracingContext:
        """One time point, as `_frame` has it."""
        return self._context(*self.job.numbered(file := self.job.open(path)).inputs(file, time))

    def _frame(
        self, job: Job, file: ImageFile, stem: str, time: int | None, numbers: CellNumbers | None = None
    ) -> Trace:
        """Trace one time point, and write its files."""
        if (unsaved := self.out / f"{stem}{UNSAVED}").exists():
            message = (
                f"{unsaved} holds corrections that were never saved, so they are left out. View the image, and save."
            )
            warnings.warn(message, TracingWarning, stacklevel=2)
        if (stored := Path(job.corrections or self.out) / f"{stem}{CORRECTIONS}").exists():
            return self._corrected(job, stored, file.path, stem, time, numbers)
        image, options = job.inputs(file, time)
        image.name += f", frame {time}" * (numbers is not None)
        seeds, context = job.seeds_in(file, image), self._context(image, options)
        store, in_blocks = Store(self.out / f"{stem}{BLOCKS}"), seeds is None and context.is_large
        if in_blocks and self.is_worker:
            raise TooLargeForOne
        reopen = partial(self.on_worker.reopened, file.path, time) if self.on_worker else None
        sharing = Sharing(store, job.existing == "overwrite", self.workers, reopen)
        mode = job.mode or ("auto" if seeds is None else "tree")
        result = job.finished(trace_context(context, seeds, mode, job.sensitivity, 0.0, sharing), self.called)
        result = numbers(result) if numbers else result
        job.write(image, result, self.out, stem, context.region)
        if in_blocks:
            store.clear()
        return result

    def _corrected(
        self, given: Job, stored: Path, path: Path, stem: str, time: int | None, numbers: CellNumbers | None
    ) -> Trace:
        """The same under the corrections in the file `stored`, which also say what is traced."""
        record, beside = read_corrections(stored), self.out / stored.name
        if beside.exists() and read_corrections(beside).steps() != record.steps():
            raise InputError(f"{beside} holds other corrections than {stored}. Move one away, or choose another --out.")
        job = replace(given, time=time).with_options(record.options, stored.parent)
        called = self.called or model_in(record.options, stored.parent)
        job = job.numbered(file := job.open(path))
        image, options = job.inputs(file, cast(int | None, job.time))
        solver = Solver(context := TracingContext(image, self.agent or called, **options, device=self.device))
        record.check_made_on(image.data.shape, image.sketch(), context.dims, stored, image.name)
        if not (solution := solver.solve(record.corrections)):
            raise InputError(f"{stored} asks for no trace. Move it away, or view the image and trace something.")
        notes = notes_on_solution(solution, record.corrections, context)
        if given.seed or given.seeds or given.mode or given.sensitivity != Job.sensitivity:
            notes.append(f"the seeds, the mode and the sensitivity are those of {stored}")
        for note in notes:
            warnings.warn(f"{image.name}: {note}.", TracingWarning, stacklevel=2)
        result = job.finished(solution.result, called)
        result = numbers(result) if numbers else result
        if (now := job.options(called, self.out)) != record.options or not beside.exists():
            write_corrections(beside, replace(record, options=now))
        job.write(image, result, self.out, stem, context.region)
        return result


def _described(result: Trace) -> str:
    counts = {"tree": len(result.roots), "tip": len(result.tips)}
    counts |= {"loop": len(result.loops)} if len(result.loops) else {}
    found = ", ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items())
    fibre = f"{result.polarity} fibre".strip()
    count = result.provenance.options.get("corrections", 0)
    corrected = f", with {count} correction{'s' * (count != 1)}" * bool(count)
    return f"{found}, {result.length:.1f} {result.unit} of {fibre} in {result.dims}D{corrected}"
