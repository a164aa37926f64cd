"""The options with which image files are read, traced and written."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from lightning_tracker._moved import either
from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError
from lightning_tracker.formats.corrections import CORRECTIONS_SUFFIX, OPTIONS
from lightning_tracker.formats.naming import expand_pattern
from lightning_tracker.formats.provenance import relative_path
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.images import ImageFile, ReadOptions
from lightning_tracker.io.models import is_bundled
from lightning_tracker.io.regions import Region, read_region
from lightning_tracker.io.results import MASK_SUFFIX, RESULT_SUFFIXES, ROIS_SUFFIX, write_results
from lightning_tracker.io.seeds import SeedUnits, read_seeds
from lightning_tracker.runtime.batch import Batch, Existing
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.api import Mode, PolarityOption, check_options
from lightning_tracker.tracing.context import model_name
from lightning_tracker.tracing.preparation import check_seeds


@dataclass
class Job(ReadOptions):
    """The options of `trace`, with `seed` as x, y(, z). They may be spelt as there too: --seed X,Y --overwrite.

    Args:
        screen: an earlier name of `artefact_model`.
    """

    seeds: str | None = None
    seed: list[tuple[float, ...]] | None = None
    seed_units: SeedUnits | None = None
    mode: Mode | None = None
    project: bool = False
    polarity: PolarityOption = "auto"
    sensitivity: float = 0.5
    units: Literal["physical", "pixel"] = "physical"
    rois: bool = False
    existing: Existing = "refuse"
    nuclei: int | str | None = None
    prune: float = 0.0
    keep_artefacts: bool = False
    artefact_model: str | None = None
    region: str | None = None
    mask: bool = False
    corrections: str | None = None
    screen: str | None = None

    def __post_init__(self) -> None:
        self.artefact_model = either("artefact_model", self.artefact_model, None, "screen", self.screen)
        self.screen = None

    def plan(self, paths: Sequence[Path], out: Path) -> tuple[Batch, list[tuple[Path, str]]]:
        """The batch and its work, once it is certain that no file would be lost."""
        check_options(self.mode, bool(self.seeds or self.seed), self.polarity, self.sensitivity, self.prune)
        if self.seeds and self.seed:
            raise InputError("Give either --seed or --seeds, not both.")
        if self.nuclei is not None and self.channel in (None, self.nuclei):
            raise InputError("With --nuclei, name the neurites' own channel too, with --channel.")
        if self.corrections and not any(Path(self.corrections).glob(f"*{CORRECTIONS_SUFFIX}")):
            raise InputError(
                f"--corrections {self.corrections}: that is no folder with files named *{CORRECTIONS_SUFFIX}."
            )
        extras = [suffix for suffix, is_wanted in ((ROIS_SUFFIX, self.rois), (MASK_SUFFIX, self.mask)) if is_wanted]
        batch = Batch(paths, out, (*extras, *RESULT_SUFFIXES), self.existing, self.time == "all")
        work = batch.plan(expand_pattern(name, path) for name in (self.seeds, self.region) if name for path in paths)
        if self.existing == "skip":
            suffix = ".t000.swc" if batch.by_frame else ".swc"
            for _, stem in work:
                self._check_resumable(out / f"{stem}{suffix}")
        return batch, work

    def _check_resumable(self, swc: Path) -> None:
        """Refuse to take a trace of another part of the file for the one that is asked for."""
        done = read_provenance(swc).reading()
        for name in ("series", "channel", "time"):
            wanted = getattr(self, name)
            if isinstance(wanted, int) and done[name] not in (None, wanted):
                raise InputError(
                    f"{swc} is of {name} {done[name]}, so {name} {wanted} is not done. Choose another --out."
                )

    def numbered(self, file: ImageFile) -> Self:
        """The same, with the numbers that the channels have in `file` in place of their names."""
        job = replace(self, channel=file.channel_number(self.channel), nuclei=file.channel_number(self.nuclei))
        if job.nuclei is not None and job.nuclei == job.channel and self.nuclei != self.channel:
            raise InputError(f"{file.path}: --channel {self.channel} and --nuclei {self.nuclei} are the same channel.")
        return job

    def inputs(self, file: ImageFile, time: int | None) -> tuple[Image, dict[str, Any]]:
        """One time point of `file`, and the further arguments with which `trace` or an `Editor` takes it."""
        image = file.read(self.channel, time)
        region = None
        if self.region:
            region = read_region(expand_pattern(self.region, file.path), image, 2 if self.project else image.dims)
        nuclei = None if self.nuclei is None else file.read(self.nuclei, time)
        same = {name: getattr(self, name) for name in ("project", "polarity", "keep_artefacts", "artefact_model")}
        return image, same | {"nuclei": nuclei, "region": region}

    def finished(self, result: Trace, model: str | Agent | None) -> Trace:
        """`result` in the units that were asked for, pruned, and with a note of all options."""
        result = result.in_pixels() if self.units == "pixel" else result
        result = result.pruned(self.prune) if self.prune else result
        options = result.provenance.options | self._header_options()
        provenance = replace(result.provenance, model=model_name(model, result.dims), options=options)
        return replace(result, provenance=provenance)

    def write(self, image: Image, result: Trace, out: Path, stem: str, region: Region | None) -> None:
        """Write the files of a `finished` result."""
        write_results(image, result, out, stem, result.polarity == "dark", self.rois, self.mask, region)

    def options(self, model: str | Agent | None, folder: Path) -> dict[str, Any]:
        """How an image is read, traced and written, as a file of corrections in `folder` keeps it."""
        given = {name: getattr(self, name) for name in OPTIONS if name != "model" and not self._is_default(name)}
        if isinstance(model, str):
            given["model"] = model
        for name in {"model", "artefact_model", "region"} & set(given):
            if _is_path(given[name]):
                given[name] = relative_path(Path(given[name]).resolve(), folder)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}

    def with_options(self, options: dict[str, Any], folder: Path) -> Self:
        """The same, with the `options` of a file in `folder` wherever none was given."""
        stored = {name: value for name, value in options.items() if name != "model"}
        for name in {"artefact_model", "region"} & set(stored):
            stored[name] = _resolve(folder, stored[name])
        if "spacing" in stored:
            stored["spacing"] = tuple(stored["spacing"])
        return replace(self, **{name: value for name, value in stored.items() if self._is_default(name)})

    def _is_default(self, name: str) -> bool:
        return bool(getattr(self, name) == getattr(Job, name))

    def seeds_in(self, file: ImageFile, image: Image) -> Array | None:
        """The seeds (n, dims) for `image`, which is read from `file`; None if there are none."""
        if self.seed:
            return np.vstack([check_seeds(seed[::-1], image) for seed in self.seed])
        if not self.seeds:
            return None
        return read_seeds(
            expand_pattern(self.seeds, file.path), image, self.seed_units, (file.size.get("C", 1), file.frames)
        )

    def _header_options(self) -> dict[str, object]:
        """The options for a result's provenance that the function `trace` cannot know, such as the names of files."""
        files = {"screen": self.artefact_model, "region": self.region}  # by their names in an SWC file's header
        names = {name: Path(file).name for name, file in files.items() if file}
        numbers = {"prune": float(self.prune) or None, "nuclei": self.nuclei}
        return names | {name: value for name, value in numbers.items() if value is not None}


def model_in(options: dict[str, Any], folder: Path) -> str | None:
    """The model that the `options` of a file in `folder` name."""
    return _resolve(folder, options["model"]) if "model" in options else None


def _is_path(name: str) -> bool:
    """Whether `name` is a file's path, and neither a bundled model nor a pattern such as `{stem}.roi`."""
    return not is_bundled(name) and not name.startswith("{")


def _resolve(folder: Path, name: str) -> str:
    """`name`, made absolute if it is a path from `folder`."""
    return os.path.normpath(folder.resolve() / name) if _is_path(name) else name
