"""Show how files will be read: axes, sizes, voxel size, channels and series. Nothing is written."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_tracker.cli import report
from lightning_tracker.cli.options import Files, Parser, fill_dataclass
from lightning_tracker.errors import InputError, TracingWarning, format_point, format_shape, report_out_of_memory

if TYPE_CHECKING:
    from lightning_tracker.image import Image
    from lightning_tracker.io.images import ImageFile, ReadOptions

Row = tuple[str, str]  # a title, which is empty where the row above goes on, and a text
AXIS_NAMES = {"P": "positions", "T": "time", "C": "channels", "S": "colours"}


def main(args: list[str]) -> int:
    """Describe every file."""
    parser = Parser("info", __doc__)
    parser.add_argument("files", nargs="+", action=Files, metavar="FILE", help="images, folders of slices, or traces")
    parser.add_reading_arguments()
    options = parser.parse_args(args)
    from lightning_tracker.io.images import ReadOptions

    reading = fill_dataclass(ReadOptions, options)
    status = 0
    for path in options.files:
        rows, failure = _describe_file(path, reading)
        if rows:
            print(path)
        for title, text in rows:
            heading = f"{title}:" if title else ""
            print(f"  {heading:<13}{text}", flush=True)
        if failure:
            report(failure)
            status = 1
    return status


def _describe_file(path: Path, reading: "ReadOptions") -> tuple[list[Row], Exception | None]:
    """The rows, warnings included, as far as the file could be read; and the error if it could not be read whole."""
    from lightning_tracker.io.traces import TRACE_SUFFIXES

    is_trace = path.suffix.lower() in TRACE_SUFFIXES
    rows: list[Row] = []
    failure = None
    with warnings.catch_warnings(record=True, action="always", category=TracingWarning) as caught:
        try:
            with report_out_of_memory(path):
                rows += _describe_trace(path) if is_trace else _describe_image(path, reading)
        except (InputError, OSError) as error:
            failure = error
    for warning in caught:
        if warning.category is TracingWarning:
            rows.append(("note", str(warning.message).removeprefix(f"{path}: ")))
    return rows, failure


def _describe_image(path: Path, reading: "ReadOptions") -> Iterator[Row]:
    file = reading.open(path)
    axes = [axis for axis in "PTCZYXS" if file.size.get(axis, 1) > 1]
    yield "axes", ", ".join(f"{AXIS_NAMES.get(axis, axis.lower())} {file.size[axis]}" for axis in axes)
    yield "type", file.stack.source.array.dtype.name
    yield from _list_names("channels", file.channels)
    yield from _list_names("series", file.series)
    if file.frames > 1:
        interval = file.stack.source.sizes.get("T", 0)
        yield "time points", f"{file.frames}, {interval:g} s apart" if interval > 0 else str(file.frames)

    image = file.read(reading.channel, None if reading.time == "all" else reading.time)
    if image.unit == "px" and set(image.spacing) == {1}:
        yield "voxel size", "not known"
    else:
        sizes = " × ".join(f"{size:.6g}" for size in image.spacing[::-1])
        yield "voxel size", f"{sizes} {'µm' if image.unit == 'um' else 'pixel widths'}"
    origin = image.provenance.origin
    if origin is None:
        yield "origin", "mirrored, turned or in doubt, so seeds must be in pixels"
    elif origin:
        yield "origin", f"the pixel {format_point(origin)}"
    yield "read as", _describe_selection(file, image)


def _describe_selection(file: "ImageFile", image: "Image") -> str:
    """Which part of `file` the `image` is."""
    provenance = image.provenance
    parts = [f"{'a stack' if image.dims == 3 else 'a flat image'} of {format_shape(image.data.shape)}"]
    if len(file.channels) > 1:
        parts.append("luminance" if provenance.channel is None else f"channel {provenance.channel}")
    if file.frames > 1:
        parts.append(f"time point {provenance.frame}")
    if len(file.series) > 1:
        parts.append(f"series {provenance.series}")
    return ", ".join(parts)


def _list_names(title: str, names: Sequence[str]) -> Iterator[Row]:
    """A numbered row for each of `names`, or one with their count if all are empty."""
    if not any(names):
        yield title, f"{len(names)}, without names" if len(names) > 1 else str(len(names))
        return
    for number, name in enumerate(names):
        yield title if number == 0 else "", f"{number}  {name}".rstrip()


def _describe_trace(path: Path) -> Iterator[Row]:
    from lightning_tracker.io.traces import read_trace

    trace = read_trace(path)
    yield "read as", f"a trace in {trace.dims}D"
    yield "nodes", str(len(trace))
    yield "trees", str(len(trace.roots))
    yield "length", f"{trace.length:.6g} {trace.unit or '(it states no unit)'}"
    if trace.provenance.image:
        yield "image", trace.provenance.image
