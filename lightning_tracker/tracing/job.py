"""From image files to result files. The `trace` and `predict` commands both do this."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, Self, cast

import numpy as np

from lightning_tracker.agent import Agent
from lightning_tracker.agent.inference import checked_device, traces_in_bfloat16
from lightning_tracker.agent.screen import Screen
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.corrections import CORRECTIONS, OPTIONS, UNSAVED, read_corrections, write_corrections
from lightning_tracker.formats.provenance import relative_path
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.batch import Batch, Existing, TooLargeForOne, Workers, progress
from lightning_tracker.io.images import ImageFile, Reading
from lightning_tracker.io.models import is_bundled
from lightning_tracker.io.naming import file_for
from lightning_tracker.io.regions import Region, read_region
from lightning_tracker.io.results import MASK, ROIS, SUFFIXES, write_results
from lightning_tracker.io.seeds import SeedUnits, read_seeds
from lightning_tracker.io.traces import read_trace
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.api import Mode, Polarity, check_options, trace_subject
from lightning_tracker.tracing.blocks.auto import Sharing
from lightning_tracker.tracing.blocks.store import BLOCKS, Store
from lightning_tracker.tracing.correct.solver import Solver, notes_on_solution
from lightning_tracker.tracing.preparation import checked_seeds
from lightning_tracker.tracing.subject import FOR_STACKS, Subject, choose_agent, choose_screen, model_name
from lightning_tracker.tracing.time_lapse import CellNumbers


@dataclass
class Job(Reading):
    """The options of `trace`, with `seed` as x, y(, z). They may be spelt as there too: --seed X,Y --overwrite."""

    seeds: str | None = None
    seed: list[tuple[float, ...]] | None = None
    seed_units: SeedUnits | None = None
    mode: Mode | None = None
    project: bool = False
    polarity: Polarity = "auto"
    sensitivity: float = 0.5
    units: Literal["physical", "pixel"] = "physical"
    rois: bool = False
    existing: Existing = "refuse"
    nuclei: int | str | None = None
    prune: float = 0.0
    keep_artefacts: bool = False
    screen: str | None = None
    region: str | None = None
    mask: bool = False
    corrections: str | None = None

    def plan(self, paths: Sequence[Path], out: Path) -> tuple[Batch, list[tuple[Path, str]]]:
        """The batch and its work, once it is certain that no file would be lost."""
        check_options(self.mode, bool(self.seeds or self.seed), self.polarity, self.sensitivity, self.prune)
        if self.seeds and self.seed:
            raise InputError("Give either --seed or --seeds, not both.")
        if self.nuclei is not None and self.channel in (None, self.nuclei):
            raise InputError("With --nuclei, name the neurites' own channel too, with --channel.")
        if self.corrections and not any(Path(self.corrections).glob(f"*{CORRECTIONS}")):
            raise InputError(f"--corrections {self.corrections}: that is no folder with files named *{CORRECTIONS}.")
        batch = Batch(
            paths, out, (ROIS,) * self.rois + (MASK,) * self.mask + SUFFIXES, self.existing, self.time == "all"
        )
        work = batch.plan(file_for(name, path) for name in (self.seeds, self.region) if name for path in paths)
        for _, stem in work if self.existing == "skip" else ():
            self._check_resumable(out / f"{stem}{'.t000' * batch.by_frame}.swc")
        return batch, work

    def _check_resumable(self, swc: Path) -> None:
        """Refuse to take a trace of another part of the file for the one that is asked for."""
        done = read_provenance(swc).reading()
        for name in ("series", "channel", "time"):
            if isinstance(wanted := getattr(self, name), int) and done[name] not in (None, wanted):
                raise InputError(
                    f"{swc} is of {name} {done[name]}, so {name} {wanted} is not done. Choose another --out."
                )

    def run(
        self,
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
        here = _Run(self, batch.out, model, name or model, None if workers else device)
        here.check()
        if not workers:
            return batch.run(work, here)
        there = replace(here, device=device, is_worker=True)
        return batch.run(work, there, workers, replace(here, workers=workers, on_worker=there))

    def numbered(self, file: ImageFile) -> Self:
        """The same, with the numbers that the channels have in `file` in place of their names."""
        job = replace(self, channel=file.channel_number(self.channel), nuclei=file.channel_number(self.nuclei))
        if job.nuclei is not None and job.nuclei == job.channel and self.nuclei != self.channel:
            raise InputError(f"{file.path}: --channel {self.channel} and --nuclei {self.nuclei} are the same channel.")
        return job

    def inputs(self, file: ImageFile, time: int | None) -> tuple[Image, dict[str, Any]]:
        """One time point of `file`, and the further arguments with which `trace` or an `Editor` takes it."""
        image, region = file.read(self.channel, time), None
        if self.region:
            region = read_region(file_for(self.region, file.path), image, 2 if self.project else image.dims)
        nuclei = None if self.nuclei is None else file.read(self.nuclei, time)
        same = {name: getattr(self, name) for name in ("project", "polarity", "keep_artefacts", "screen")}
        return image, same | {"nuclei": nuclei, "region": region}

    def finished(self, result: Trace, model: str | Agent | None) -> Trace:
        """`result` in the units that were asked for, pruned, and with a note of all options."""
        result = result.in_pixels() if self.units == "pixel" else result
        result = result.pruned(self.prune) if self.prune else result
        options = result.provenance.options | self._noted()
        return replace(
            result, provenance=replace(result.provenance, model=model_name(model, result.dims), options=options)
        )

    def write(self, image: Image, result: Trace, out: Path, stem: str, region: Region | None) -> None:
        """The files of a `finished` result."""
        write_results(image, result, out, stem, result.polarity == "dark", self.rois, self.mask, region)

    def options(self, model: str | Agent | None, folder: Path) -> dict[str, Any]:
        """How an image is read, traced and written, as a file of corrections in `folder` keeps it."""
        given: dict[str, Any] = {
            name: value for name in OPTIONS if (value := getattr(self, name, None)) != getattr(Job, name, None)
        }
        given |= {"model": model} if isinstance(model, str) else {}
        for name in {"model", "screen", "region"} & set(given):
            if not is_bundled(given[name]) and not given[name].startswith("{"):
                given[name] = relative_path(Path(given[name]).resolve(), folder)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}

    def with_options(self, options: dict[str, Any], folder: Path) -> Self:
        """The same, with the `options` of a file in `folder` wherever none was given."""
        stored = {name: value for name, value in options.items() if name != "model"}
        stored |= {name: _from(folder, stored[name]) for name in ("screen", "region") if name in stored}
        stored |= {"spacing": tuple(stored["spacing"])} if "spacing" in stored else {}
        return replace(self, **{name: v for name, v in stored.items() if getattr(self, name) == getattr(Job, name)})

    def seeds_in(self, file: ImageFile, image: Image) -> Array | None:
        """Those of `image`, which is read from `file`."""
        if self.seed:
            return np.vstack([checked_seeds(seed[::-1], image) for seed in self.seed])
        if not self.seeds:
            return None
        return read_seeds(file_for(self.seeds, file.path), image, self.seed_units, (file.size.get("C", 1), file.frames))

    def _noted(self) -> dict[str, object]:
        """The options of which `trace` knows less, or nothing."""
        names = {name: Path(file).name for name in ("screen", "region") if (file := getattr(self, name))}
        numbers = {"prune": float(self.prune) or None, "nuclei": self.nuclei}
        return names | {name: value for name, value in numbers.items() if value is not None}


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
        return self.model if self.model is None or self.model in FOR_STACKS else choose_agent(self.model, 2)

    @cached_property
    def screen(self) -> Screen | None:
        return choose_screen(self.job.screen) if self.job.screen else None

    def check(self) -> None:
        """Refuse at once what would fail on every image."""
        _ = self.agent, self.screen, traces_in_bfloat16(checked_device(self.device or "cpu"))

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

    def _subject(self, image: Image, options: dict[str, Any]) -> Subject:
        options = options | {"screen": self.screen, "device": self.device}
        return Subject(image, self.agent, **options)

    def reopened(self, path: Path, time: int | None) -> Subject:
        """One time point, as `_frame` has it."""
        return self._subject(*self.job.numbered(file := self.job.open(path)).inputs(file, time))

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
        seeds, subject = job.seeds_in(file, image), self._subject(image, options)
        store, in_blocks = Store(self.out / f"{stem}{BLOCKS}"), seeds is None and subject.is_large
        if in_blocks and self.is_worker:
            raise TooLargeForOne
        reopen = partial(self.on_worker.reopened, file.path, time) if self.on_worker else None
        sharing = Sharing(store, job.existing == "overwrite", self.workers, reopen)
        mode = job.mode or ("auto" if seeds is None else "tree")
        result = job.finished(trace_subject(subject, seeds, mode, job.sensitivity, 0.0, sharing), self.called)
        result = numbers(result) if numbers else result
        job.write(image, result, self.out, stem, subject.region)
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
        solver = Solver(subject := Subject(image, self.agent or called, **options, device=self.device))
        record.check_made_on(image.data.shape, image.sketch(), subject.dims, stored, image.name)
        if not (solution := solver.solve(record.corrections)):
            raise InputError(f"{stored} asks for no trace. Move it away, or view the image and trace something.")
        notes = notes_on_solution(solution, record.corrections, subject)
        if given.seed or given.seeds or given.mode or given.sensitivity != Job.sensitivity:
            notes.append(f"the seeds, the mode and the sensitivity are those of {stored}")
        for note in notes:
            warnings.warn(f"{image.name}: {note}.", TracingWarning, stacklevel=2)
        result = job.finished(solution.result, called)
        result = numbers(result) if numbers else result
        if (now := job.options(called, self.out)) != record.options or not beside.exists():
            write_corrections(beside, replace(record, options=now))
        job.write(image, result, self.out, stem, subject.region)
        return result


def model_in(options: dict[str, Any], folder: Path) -> str | None:
    """The model that the `options` of a file in `folder` name."""
    return _from(folder, options["model"]) if "model" in options else None


def _from(folder: Path, name: str) -> str:
    return name if is_bundled(name) or name.startswith("{") else os.path.normpath(folder.resolve() / name)


def _described(result: Trace) -> str:
    counts = {"tree": len(result.roots), "tip": len(result.tips)}
    counts |= {"loop": len(result.loops)} if len(result.loops) else {}
    found = ", ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items())
    fibre = f"{result.polarity} fibre".strip()
    count = result.provenance.options.get("corrections", 0)
    corrected = f", with {count} correction{'s' * (count != 1)}" * bool(count)
    return f"{found}, {result.length:.1f} {result.unit} of {fibre} in {result.dims}D{corrected}"
