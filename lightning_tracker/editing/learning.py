"""Fine-tunes on the corrected images of a folder, through `fit`, and scores the result on one that is left out."""

import csv
import subprocess
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
import yaml

from lightning_tracker.editing.document import Document
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.corrections import CORRECTIONS_SUFFIX
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.naming import sort_by_name
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.io.traces import read_trace
from lightning_tracker.metrics import score_centreline, score_wiring
from lightning_tracker.runtime.progress import report, report_each
from lightning_tracker.traces import Trace


class Lesson(NamedTuple):
    """The model that `learn` made, and how it scores.

    Attributes:
        model: the new model's file.
        images: how many it learnt from.
        left_out: the name of the one that it did not.
        before: F1 and routes, in %, of the old model there without corrections, against the corrected trace.
        after: the same of the new model.
    """

    model: Path
    images: int
    left_out: str
    before: tuple[float, float]
    after: tuple[float, float]

    def __str__(self) -> str:
        old_f1, old_routes = self.before
        new_f1, new_routes = self.after
        images = "1 image" if self.images == 1 else f"{self.images} images"
        text = (
            f"Learnt from {images}. On {self.left_out}, which was left out:"
            f" F1 {old_f1:.1f} before and {new_f1:.1f} after;"
            f" routes {old_routes:.1f} before and {new_routes:.1f} after."
        )
        if sum(self.after) < sum(self.before) - 1:
            text += " The old model did better there."
        return text


def learn(out: str | Path, model: str | None = None, overrides: Sequence[str] = ()) -> Lesson:
    """Fine-tune on all images that have corrections in the folder `out` but the last, on which it is scored.

    Args:
        out: the run goes into `learnt-1` there, or `learnt-2` and so on.
        model: to start from; by default the one that the last image was traced with.
        overrides: further arguments for `fit`.
    """
    examples = _read_corrected_traces(Path(out))
    if len(examples) < 2:
        raise InputError(
            f"Learning needs two or more corrected images from files, one to leave out, and {out} has {len(examples)}."
            " Correct and save some more."
        )
    *training, (test_swc, truth) = examples
    test_document = Document(test_swc, model=model)
    is_stack = test_document.editor.trace.dims == 3
    is_network = _is_network(truth)
    if any((trace.dims == 3) != is_stack or _is_network(trace) != is_network for _, trace in training):
        raise InputError(
            f"{out} mixes stacks with flat images, or vessels with neurons. Give each kind its own folder."
        )
    before = _score_uncorrected(test_document, truth)

    folders = (Path(out) / f"learnt-{number}" for number in count(1))
    folder = next(folder for folder in folders if not folder.exists())
    for swc, trace in report_each(training, "collecting"):
        _write_example(Document(swc), trace, folder / "data")
    polarities = {str(trace.provenance.options.get("polarity")) for _, trace in training}
    is_bundled = test_document.model in (None, "axon", "vessel")
    arguments = {
        "config": "finetune3d" if is_stack else "finetune",
        "weights": test_document.trace.provenance.model if is_bundled else test_document.model,
        "out": folder / "run",
        "wandb": "disabled",
        "trainer.enable_progress_bar": False,
        "data.folder": folder / "data",
        "data.fold": "null",
        # Where only some cells were traced, the others must not be taught as background.
        "data.complete": all(_is_complete(trace.provenance) for _, trace in training),
        # The linker would learn a few images by heart, and then wire all others worse.
        "model.supervised_networks.graphs": 0,
        "data.polarity": polarities.pop() if len(polarities) == 1 else "auto",
    }
    if is_network:
        arguments["data.structure"] = "lightning_tracker.simulation.Vessel"
    _fit([*(f"--{name}={value}" for name, value in arguments.items()), *overrides], folder)

    new_model = folder / "run" / "model.pt"
    after = _score_uncorrected(Document(test_swc, model=str(new_model)), truth)
    return Lesson(new_model, len(training), test_document.stem, before, after)


def _read_corrected_traces(out: Path) -> list[tuple[Path, Trace]]:
    """The SWC files in `out` that have corrections, some fibre and an image file, with their traces; by name."""
    examples = []
    for corrections in sort_by_name(out.glob(f"*{CORRECTIONS_SUFFIX}")):
        swc = corrections.with_name(corrections.name.removesuffix(CORRECTIONS_SUFFIX) + ".swc")
        if swc.exists():
            trace = read_trace(swc)
            if trace.length and trace.provenance.image:
                examples.append((swc, trace))
    return examples


def _is_network(trace: Trace) -> bool:
    return bool(trace.provenance.options.get("loops"))


def _is_complete(provenance: Provenance) -> bool:
    """Whether a trace is meant to hold every fibre of its image."""
    return provenance.options.get("mode") == "auto" and not provenance.region and "prune" not in provenance.options


def _score_uncorrected(document: Document, truth: Trace) -> tuple[float, float]:
    """F1 and routes, in %, of a trace with the mode, roots and sensitivity of `truth`, but without corrections."""
    editor = document.editor
    options = truth.provenance.options
    with warnings.catch_warnings(action="ignore", category=TracingWarning):
        editor.sensitivity = options.get("sensitivity", 0.5)
        if options.get("mode") == "auto":
            editor.trace_all()
        else:
            last_pixel = np.subtract(truth.provenance.shape[-truth.dims :], 1)
            for root in truth.points[truth.roots]:
                with suppress(InputError):
                    editor.seed(root.clip(0, last_pixel))
    aspect = np.divide(truth.spacing, truth.spacing[-1])
    traced, truth = (replace(trace, points=trace.points * aspect, spacing=()) for trace in (document.trace, truth))
    return score_centreline(traced.fibre_segments, truth.fibre_segments).f1, score_wiring(traced, truth).routes


def _write_example(document: Document, trace: Trace, data: Path) -> None:
    """Write the pixels that were traced to `data/images`, and `trace` as their label to `data/labels`."""
    image = document.editor.image
    if trace.dims == 2:
        image = image.projected(trace.provenance.options.get("polarity") == "dark")
    if is_large(image.data):
        raise InputError(f"{image.name} is too large to learn from. Correct a crop of it instead.")
    metadata: dict[str, str | float] = {"axes": "ZYX"[-image.dims :]}
    if image.unit == "um":
        metadata |= {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", image.spacing[::-1], strict=False)}
    (data / "images").mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(
        data / "images" / f"{document.stem}.ome.tif",
        np.asarray(image.data, np.float32),
        photometric="minisblack",
        metadata=metadata,
    )
    replace(trace.in_pixels(), provenance=Provenance()).save(data / "labels" / f"{document.stem}.swc")


def _fit(arguments: list[str], folder: Path) -> None:
    """Run `fit` in a process of its own, which is killed if a progress report raises, as it does on Cancel."""
    command = [sys.executable, "-m", "lightning_tracker", "fit", *arguments]
    log = folder / "fit.log"
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            while process.poll() is None:
                report("learning", _read_progress(folder / "run"))
                time.sleep(0.2)
        finally:
            process.kill()
    if process.returncode:
        lines = log.read_text(errors="replace").strip().splitlines()
        cause = lines[-1] if lines else "it was stopped"
        raise InputError(f"fit failed: {cause.removeprefix('error: ')} See {log}.")


def _read_progress(run: Path) -> float:
    """The share of its epochs that the `fit` in the folder `run` has done; 0 while that cannot be read."""
    with suppress(OSError, ValueError, KeyError, TypeError, yaml.YAMLError):  # the files may be half written
        epochs = [float(row["epoch"] or 0) for row in csv.DictReader((run / "metrics.csv").read_text().splitlines())]
        return max(epochs) / float(yaml.safe_load((run / "config.yaml").read_text())["trainer"]["max_epochs"])
    return 0.0
