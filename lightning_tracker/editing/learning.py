"""Fine-tuning on the corrected images of a folder, through `fit`, and how that does on one that is left out."""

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
from lightning_tracker.formats.corrections import CORRECTIONS
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.naming import by_name
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.io.traces import read_trace
from lightning_tracker.metrics import score_centreline, score_wiring
from lightning_tracker.runtime.progress import report, reported
from lightning_tracker.traces import Trace


class Lesson(NamedTuple):
    """What came of learning.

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
        (f1, routes), (new_f1, new_routes) = self.before, self.after
        return (
            f"Learnt from {self.images} image{'s' * (self.images > 1)}. On {self.left_out}, which was left out:"
            f" F1 {f1:.1f} before and {new_f1:.1f} after; routes {routes:.1f} before and {new_routes:.1f} after."
            + " The old model did better there."
            * (sum(self.after) < sum(self.before) - 1)
        )


def learn(out: str | Path, model: str | None = None, overrides: Sequence[str] = ()) -> Lesson:
    """Fine-tune on all images that have corrections in the folder `out` but the last, which then judges the result.

    Args:
        out: the run goes into `learnt-1` there, or `learnt-2` and so on.
        model: to start from; by default the one that the last image was traced with.
        overrides: further arguments for `fit`.
    """
    swcs = [Path(str(file).removesuffix(CORRECTIONS) + ".swc") for file in by_name(Path(out).glob(f"*{CORRECTIONS}"))]
    pairs = [(swc, trace) for swc in swcs if swc.exists() and (trace := read_trace(swc)).length]
    if len(pairs := [(swc, trace) for swc, trace in pairs if trace.provenance.image]) < 2:
        raise InputError(
            f"Learning needs two or more corrected images from files, one to leave out, and {out} has {len(pairs)}."
            " Correct and save some more."
        )
    *taught, (last, truth) = pairs
    judge, known = Document(last, model=model), [trace.provenance for _, trace in taught]
    is_stack, is_network = judge.editor.trace.dims == 3, bool(truth.provenance.options.get("loops"))
    if any(
        (trace.dims == 3, bool(trace.provenance.options.get("loops"))) != (is_stack, is_network) for _, trace in taught
    ):
        raise InputError(
            f"{out} mixes stacks with flat images, or vessels with neurons. Give each kind its own folder."
        )
    before = _scores(judge, truth)
    folder = next(path for number in count(1) if not (path := Path(out) / f"learnt-{number}").exists())
    for swc, trace in reported(taught, "collecting"):
        _write_example(Document(swc), trace, folder / "data")
    looks = {str(one.options.get("polarity")) for one in known}
    arguments = {
        "config": "finetune3d" if is_stack else "finetune",
        "weights": judge.trace.provenance.model if judge.model in (None, "axon", "vessel") else judge.model,
        "out": folder / "run",
        "wandb": "disabled",
        "trainer.enable_progress_bar": False,
        "data.folder": folder / "data",
        "data.fold": "null",
        # Where only some cells were traced, the others must not be taught as background.
        "data.complete": all(
            one.options.get("mode") == "auto" and not one.region and "prune" not in one.options for one in known
        ),
        "model.companions.graphs": 0,  # the linker learns a few images by heart, and then wires all others worse
        "data.polarity": looks.pop() if len(looks) == 1 else "auto",
    } | ({"data.structure": "lightning_tracker.simulation.Vessel"} if is_network else {})
    _fit([*(f"--{name}={value}" for name, value in arguments.items()), *overrides], folder)
    new = folder / "run" / "model.pt"
    return Lesson(new, len(taught), judge.stem, before, _scores(Document(last, model=str(new)), truth))


def _scores(document: Document, truth: Trace) -> tuple[float, float]:
    """Of the trace that the same question gives without corrections."""
    editor, options = document.editor, truth.provenance.options
    with warnings.catch_warnings(action="ignore", category=TracingWarning):
        editor.sensitivity = options.get("sensitivity", 0.5)
        if options.get("mode") == "auto":
            editor.trace_all()
        for root in () if options.get("mode") == "auto" else truth.points[truth.roots]:
            with suppress(InputError):
                editor.seed(root.clip(0, np.subtract(truth.provenance.shape[-truth.dims :], 1)))
    aspect = np.divide(truth.spacing, truth.spacing[-1])
    ours, truth = (replace(one, points=one.points * aspect, spacing=()) for one in (document.trace, truth))
    return score_centreline(ours.fibre_segments, truth.fibre_segments).f1, score_wiring(ours, truth).routes


def _write_example(document: Document, trace: Trace, data: Path) -> None:
    """The very pixels that were traced, and their label."""
    image = document.editor.image
    image = image.projected(trace.provenance.options.get("polarity") == "dark") if trace.dims == 2 else image
    if is_large(image.data):
        raise InputError(f"{image.name} is too large to learn from. Correct a crop of it instead.")
    (data / "images").mkdir(parents=True, exist_ok=True)
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", image.spacing[::-1], strict=False)}
    tifffile.imwrite(
        data / "images" / f"{document.stem}.ome.tif",
        np.asarray(image.data, np.float32),
        photometric="minisblack",
        metadata={"axes": "ZYX"[-image.dims :]} | (sizes if image.unit == "um" else {}),
    )
    replace(trace.in_pixels(), provenance=Provenance()).save(data / "labels" / f"{document.stem}.swc")


def _fit(arguments: list[str], folder: Path) -> None:
    """Run `fit` in a process of its own, which ends if the watcher raises."""
    command, log = [sys.executable, "-m", "lightning_tracker", "fit", *arguments], folder / "fit.log"
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            while process.poll() is None:
                report("learning", _share_done(folder / "run"))
                time.sleep(0.2)
        finally:
            process.kill()
    if process.returncode:
        cause = [*log.read_text(errors="replace").strip().splitlines()[-1:], "it was stopped"][0]
        raise InputError(f"fit failed: {cause.removeprefix('error: ')} See {log}.")


def _share_done(run: Path) -> float:
    with suppress(OSError, ValueError, KeyError, TypeError, yaml.YAMLError):  # the files are being written
        epochs = [float(row["epoch"] or 0) for row in csv.DictReader((run / "metrics.csv").read_text().splitlines())]
        return max(epochs) / float(yaml.safe_load((run / "config.yaml").read_text())["trainer"]["max_epochs"])
    return 0.0
