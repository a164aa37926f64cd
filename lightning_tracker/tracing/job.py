"""From image files to result files. The `trace` and `predict` commands both do this."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from lightning_tracker.agent import Agent
from lightning_tracker.agent.screen import Screen
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.batch import Batch, Existing, file_for, progress
from lightning_tracker.io.images import ImageFile, Reading
from lightning_tracker.io.regions import read_region
from lightning_tracker.io.results import MASK, ROIS, SUFFIXES, write_results
from lightning_tracker.io.seeds import SeedUnits, read_seeds
from lightning_tracker.io.traces import read_trace
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.api import (
    FOR_STACKS,
    Mode,
    Polarity,
    check_options,
    choose_agent,
    choose_screen,
    model_name,
    trace,
)
from lightning_tracker.tracing.preparation import checked_seeds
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
    nuclei: int | None = None
    prune: float = 0.0
    keep_artefacts: bool = False
    screen: str | None = None
    region: str | None = None
    mask: bool = False

    def plan(self, paths: Sequence[Path], out: Path) -> tuple[Batch, list[tuple[Path, str]]]:
        """The batch and its work, once it is certain that no file would be lost."""
        check_options(self.mode, bool(self.seeds or self.seed), self.polarity, self.sensitivity, self.prune)
        if self.seeds and self.seed:
            raise InputError("Give either --seed or --seeds, not both.")
        if self.nuclei is not None and self.channel in (None, self.nuclei):
            raise InputError("With --nuclei, name the neurites' own channel too, with --channel.")
        batch = Batch(
            paths, out, (ROIS,) * self.rois + (MASK,) * self.mask + SUFFIXES, self.existing, self.time == "all"
        )
        return batch, batch.plan(file_for(name, path) for name in (self.seeds, self.region) if name for path in paths)

    def run(self, batch: Batch, work: Sequence[tuple[Path, str]], model: str | Agent | None, name: str = "") -> int:
        """Trace the images in `work`, and count those that failed. `name` is what the results call an agent."""
        # A name that stands for two models is settled by each image; any other is read, or refused, once.
        agent = model if model is None or model in FOR_STACKS else choose_agent(model, 2)
        screen = choose_screen(self.screen) if self.screen else None

        def one(path: Path, stem: str) -> str:
            file = self.open(path)
            frame = partial(self._frame, file, agent, name or model, screen, batch.out)
            if self.time != "all":
                return f"{_described(frame(stem, self.time))} -> {batch.out / stem}.swc"
            if file.frames == 1:
                planes = file.size.get("Z", 1)
                hint = f" If its {planes} planes are time, pass --axes TYX." * (planes > 1)
                warnings.warn(f"{path} has one time point.{hint}", TracingWarning, stacklevel=2)
            numbers, skipped = CellNumbers(), 0
            for time in progress(range(file.frames), "frames", "frame"):
                swc = batch.out / f"{stem}.t{time:03}.swc"
                is_done = self.existing == "skip" and swc.exists()
                last = numbers(read_trace(swc)) if is_done else frame(swc.stem, time, numbers)
                skipped += is_done
            frames = f"{file.frames} frame{'s' * (file.frames > 1)}" + f", {skipped} of them skipped" * bool(skipped)
            return f"{frames}; in the last, {_described(last)} -> {swc}"

        return batch.run(work, one)

    def _frame(
        self,
        file: ImageFile,
        agent: str | Agent | None,
        called: str | Agent | None,
        screen: Screen | None,
        out: Path,
        stem: str,
        time: int | None,
        numbers: CellNumbers | None = None,
    ) -> Trace:
        """Trace one time point, and write its files."""
        image, region = file.read(self.channel, time), None
        image.name += f", frame {time}" * (numbers is not None)
        if self.region:
            region = read_region(file_for(self.region, file.path), image, 2 if self.project else image.dims)
        result = trace(
            image,
            self._seeds(file.path, image),
            mode=self.mode,
            model=agent,
            project=self.project,
            polarity=self.polarity,
            sensitivity=self.sensitivity,
            nuclei=None if self.nuclei is None else file.read(self.nuclei, time),
            keep_artefacts=self.keep_artefacts,
            screen=screen,
            region=region,
        )
        result = result.in_pixels() if self.units == "pixel" else result
        result = result.pruned(self.prune) if self.prune else result
        result = numbers(result) if numbers else result
        options = result.provenance.options | self._noted()
        result.provenance = replace(result.provenance, model=model_name(called, result.dims), options=options)
        write_results(image, result, out, stem, result.polarity == "dark", self.rois, self.mask, region)
        return result

    def _seeds(self, path: Path, image: Image) -> Array | None:
        if self.seed:
            return np.vstack([checked_seeds(seed[::-1], image) for seed in self.seed])
        return read_seeds(file_for(self.seeds, path), image, self.seed_units) if self.seeds else None

    def _noted(self) -> dict[str, object]:
        """The options of which `trace` knows less, or nothing."""
        names = {name: Path(file).name for name in ("screen", "region") if (file := getattr(self, name))}
        numbers = {"prune": float(self.prune) or None, "nuclei": self.nuclei}
        return names | {name: value for name, value in numbers.items() if value is not None}


def _described(result: Trace) -> str:
    counts = {"tree": len(result.roots), "tip": len(result.tips)}
    counts |= {"loop": len(result.loops)} if len(result.loops) else {}
    found = ", ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items())
    fibre = f"{result.polarity} fibre".strip()
    return f"{found}, {result.length:.1f} {result.unit} of {fibre} in {result.dims}D"
