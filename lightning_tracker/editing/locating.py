"""Where an image's results are, and with which options they were made."""

import glob
from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.corrections import CORRECTIONS, UNSAVED
from lightning_tracker.formats.naming import FRAME, stem_of
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.io.images import ImageFile, images_in
from lightning_tracker.io.models import is_bundled
from lightning_tracker.io.results import MASK, ROIS
from lightning_tracker.io.traces import TRACE_SUFFIXES, read_trace

FOLDER = "traces"  # for the results, unless another is named


def located(path: Path, out: Path | None, time: int | str | None) -> tuple[Path, Path, str]:
    """The image that `path` is or that it is a trace of, the folder of its results, and their stem."""
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    if path.suffix.lower() in TRACE_SUFFIXES:
        if not Path(image := read_provenance(path).image).exists() or not image:
            where = f"its image, {image}, is not there" if image else "it does not name its image"
            raise InputError(f"{path}: {where}. Open the image instead, with --out {path.parent}.")
        return Path(image), out or path.parent, path.stem
    stem = stem_of(path)
    if out is None:
        folders = (Path(FOLDER), path.parent / FOLDER, path.parent)
        found = (f for f in folders for name in (stem, f"{stem}.t000") if _is_of(f / f"{name}.swc", path))
        out = next(found, path.parent / FOLDER)
    twins = [file for file in specimens_in(path.parent) if stem_of(file).casefold() == stem.casefold()]
    stem = path.name if len(twins) > 1 and not _is_of(out / f"{stem}.swc", path) else stem
    has_frames = any(FRAME.match(file.name) for file in out.glob(f"{glob.escape(stem)}.t*"))
    is_whole = time is None and any((out / f"{stem}{suffix}").exists() for suffix in (".swc", CORRECTIONS, UNSAVED))
    if time == "all" or (has_frames and not is_whole):
        return path, out, f"{stem}.t{time if isinstance(time, int) else 0:03}"
    return path, out, stem


def _is_of(swc: Path, image: Path) -> bool:
    named = read_provenance(swc).image
    return bool(named) and Path(named).exists() and Path(named).samefile(image)


def specimens_in(folder: Path) -> list[Path]:
    """The images in `folder`, without the overlays and masks that tracing has left there."""

    def is_result(file: Path) -> bool:
        stem = file.name.removesuffix(MASK if file.name.endswith(MASK) else ".png")
        return stem != file.name and (folder / f"{stem}.nodes.csv").exists()

    return [file for file in images_in(folder) if not is_result(file)]


def options_of(swc: Path, image: Path | None) -> dict[str, Any]:
    """The options that made this file of that `image`, as far as its header tells them."""
    trace = read_trace(swc)
    if not (known := trace.provenance).version:
        return {}
    options = {name: known.options.get(name) for name in ("project", "polarity", "prune", "keep_artefacts")}
    options |= known.reading()
    options |= {"rois": swc.with_suffix(ROIS).exists(), "mask": swc.with_suffix(MASK).exists()}
    if type(nuclei := known.options.get("nuclei")) is int:
        options["nuclei"] = nuclei
    if is_bundled(known.model):
        options["model"] = known.model.removesuffix("3d")
    if trace.unit == "px" and set(trace.spacing) == {1}:
        options["units"] = "pixel"
    elif trace.unit == "um" and image:
        sizes = ImageFile.as_traced(image, known).stack.source.sizes
        if not np.allclose([sizes.get(axis, 0) for axis in "XYZ"[: trace.dims]], trace.spacing[::-1], atol=0):
            # A projection has lost the distance between slices, and does not need it.
            options["spacing"] = [*trace.spacing[::-1], trace.spacing[-1]][: len(known.shape)]
    return {name: value for name, value in options.items() if value is not None}
