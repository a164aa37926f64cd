"""Finds where an image's results are, and with which options they were made."""

import glob
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.corrections import CORRECTIONS_SUFFIX, UNSAVED_SUFFIX
from lightning_tracker.formats.naming import FRAME_PATTERN, stem_of
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.io.images import ImageFile, list_images
from lightning_tracker.io.models import is_bundled
from lightning_tracker.io.results import MASK_SUFFIX, ROIS_SUFFIX
from lightning_tracker.io.traces import TRACE_SUFFIXES, read_trace

DEFAULT_RESULTS_FOLDER = "traces"


class Location(NamedTuple):
    """The file of an `image`, whose results are `<out>/<stem>.*`."""

    image: Path
    out: Path
    stem: str


def locate_results(path: Path, out: Path | None, time: int | str | None) -> Location:
    """Where the image at `path` and its results are. `path` may also be a trace that names its image."""
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    if path.suffix.lower() in TRACE_SUFFIXES:
        image = read_provenance(path).image
        if not image or not Path(image).exists():
            cause = f"its image, {image}, is not there" if image else "it does not name its image"
            raise InputError(f"{path}: {cause}. Open the image instead, with --out {path.parent}.")
        return Location(Path(image), out or path.parent, path.stem)

    out = out or _find_results_folder(path)
    stem = stem_of(path)
    namesakes = [file for file in list_input_images(path.parent) if stem_of(file).casefold() == stem.casefold()]
    if len(namesakes) > 1 and not _is_trace_of(out / f"{stem}.swc", path):
        stem = path.name
    has_frame_results = any(FRAME_PATTERN.match(file.name) for file in out.glob(f"{glob.escape(stem)}.t*"))
    has_plain_results = any(
        (out / f"{stem}{suffix}").exists() for suffix in (".swc", CORRECTIONS_SUFFIX, UNSAVED_SUFFIX)
    )
    wants_plain_results = time is None and has_plain_results
    if time == "all" or (has_frame_results and not wants_plain_results):
        frame = time if isinstance(time, int) else 0
        stem = f"{stem}.t{frame:03}"
    return Location(path, out, stem)


def _find_results_folder(image: Path) -> Path:
    """The first of the usual folders that holds a trace of `image`, or else the default one beside it."""
    stem = stem_of(image)
    beside = image.parent / DEFAULT_RESULTS_FOLDER
    for folder in (Path(DEFAULT_RESULTS_FOLDER), beside, image.parent):
        if any(_is_trace_of(folder / name, image) for name in (f"{stem}.swc", f"{stem}.t000.swc")):
            return folder
    return beside


def _is_trace_of(swc: Path, image: Path) -> bool:
    named = read_provenance(swc).image
    return bool(named) and Path(named).exists() and Path(named).samefile(image)


def list_input_images(folder: Path) -> list[Path]:
    """The images in `folder`, without the overlays and masks that tracing has left there."""

    def is_result(file: Path) -> bool:
        stem = file.name.removesuffix(MASK_SUFFIX if file.name.endswith(MASK_SUFFIX) else ".png")
        return stem != file.name and (folder / f"{stem}.nodes.csv").exists()

    return [file for file in list_images(folder) if not is_result(file)]


def infer_options(swc: Path, image: Path | None) -> dict[str, Any]:
    """The options of `trace` that made the file `swc` from `image`, as far as its header tells them."""
    trace = read_trace(swc)
    provenance = trace.provenance
    if not provenance.version:
        return {}
    options = {name: provenance.options.get(name) for name in ("project", "polarity", "prune", "keep_artefacts")}
    options |= provenance.reading()
    options |= {"rois": swc.with_suffix(ROIS_SUFFIX).exists(), "mask": swc.with_suffix(MASK_SUFFIX).exists()}
    nuclei = provenance.options.get("nuclei")
    if type(nuclei) is int:  # a channel's number; True says only that there was a stain
        options["nuclei"] = nuclei
    if is_bundled(provenance.model):
        options["model"] = provenance.model.removesuffix("3d")
    if trace.unit == "px" and set(trace.spacing) == {1}:
        options["units"] = "pixel"
    elif trace.unit == "um" and image:
        sizes = ImageFile.as_traced(image, provenance).stack.source.sizes
        file_spacing = [sizes.get(axis, 0) for axis in "XYZ"[: trace.dims]]
        if not np.allclose(file_spacing, trace.spacing[::-1], atol=0):
            # A projection has lost the distance between slices and does not need it, so a pixel's width stands in.
            options["spacing"] = [*trace.spacing[::-1], trace.spacing[-1]][: len(provenance.shape)]
    return {name: value for name, value in options.items() if value is not None}
