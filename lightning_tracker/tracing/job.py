"""From image files to result files. The `trace` and `predict` commands both do this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError
from lightning_tracker.io.batch import Batch, Existing, stem_of
from lightning_tracker.io.images import Reading
from lightning_tracker.io.results import ROIS, SUFFIXES, write_results
from lightning_tracker.io.seeds import SeedUnits, read_seeds
from lightning_tracker.tracing.api import FOR_STACKS, Mode, Polarity, check_options, choose_agent, choose_screen, trace
from lightning_tracker.tracing.preparation import checked_seeds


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

    def plan(self, paths: Sequence[Path], out: Path) -> tuple[Batch, list[tuple[Path, str]]]:
        """The batch and its work, once it is certain that no file would be lost."""
        check_options(self.mode, bool(self.seeds or self.seed), self.polarity, self.sensitivity, self.prune)
        if self.seeds and self.seed:
            raise InputError("Give either --seed or --seeds, not both.")
        if self.nuclei is not None and self.channel in (None, self.nuclei):
            raise InputError("With --nuclei, name the neurites' own channel too, with --channel.")
        batch = Batch(paths, out, (ROIS,) * self.rois + SUFFIXES, self.existing)
        return batch, batch.plan(filter(None, map(self._seed_file, paths)))

    def run(self, batch: Batch, work: Sequence[tuple[Path, str]], model: str | Agent | None) -> int:
        """Trace the images in `work`, and count those that failed."""
        # A name that stands for two models is settled by each image; any other is read, or refused, once.
        agent = model if model is None or model in FOR_STACKS else choose_agent(model, 2)
        screen = choose_screen(self.screen)

        def one(path: Path, stem: str) -> str:
            image, file = self.read(path), self._seed_file(path)
            seeds = read_seeds(file, image, self.seed_units) if file else None
            if self.seed:
                seeds = np.vstack([checked_seeds(seed[::-1], image) for seed in self.seed])
            result = trace(
                image,
                seeds,
                mode=self.mode,
                model=agent,
                project=self.project,
                polarity=self.polarity,
                sensitivity=self.sensitivity,
                nuclei=None if self.nuclei is None else replace(self, channel=self.nuclei).read(path),
                keep_artefacts=self.keep_artefacts,
                screen=screen,
            )
            result = result.in_pixels() if self.units == "pixel" else result
            result = result.pruned(self.prune) if self.prune else result
            write_results(image, result, batch.out, stem, result.polarity == "dark", self.rois)
            counts = {"tree": len(result.roots), "tip": len(result.tips)}
            counts |= {"loop": len(result.loops)} if len(result.loops) else {}
            found = ", ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items())
            length = f"{result.length:.1f} {result.unit} of {result.polarity} fibre in {result.dims}D"
            return f"{found}, {length} -> {batch.out / stem}.swc"

        return batch.run(work, one)

    def _seed_file(self, image: Path) -> Path | None:
        return Path(self.seeds.replace("{stem}", stem_of(image))) if self.seeds else None
