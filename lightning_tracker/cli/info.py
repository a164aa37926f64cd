"""Show how files will be read: axes, sizes, voxel size, channels and series. Nothing is written."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_tracker.cli import report
from lightning_tracker.cli.options import Files, Parser, chosen
from lightning_tracker.errors import InputError, TracingWarning, extent, memory_reported, position

if TYPE_CHECKING:
    from lightning_tracker.io.images import Reading

Rows = Iterator[tuple[str, str]]
WORDS = {"P": "positions", "T": "time", "C": "channels", "S": "colours"}


def main(args: list[str]) -> int:
    """Describe every file."""
    parser = Parser("info", __doc__)
    parser.add_argument("files", nargs="+", action=Files, metavar="FILE", help="images, folders of slices, or traces")
    parser.add_reading_arguments()
    options = parser.parse_args(args)
    from lightning_tracker.io.images import Reading
    from lightning_tracker.io.traces import TRACE_SUFFIXES

    status = 0
    for path in options.files:
        rows, failure = list[tuple[str, str]](), None
        with warnings.catch_warnings(record=True, action="always", category=TracingWarning) as heard:
            try:
                with memory_reported(path):
                    rows += (
                        _of_trace(path)
                        if path.suffix.lower() in TRACE_SUFFIXES
                        else _of_image(path, chosen(Reading, options))
                    )
            except (InputError, OSError) as error:
                failure = error
        rows += [
            ("note", str(one.message).removeprefix(f"{path}: ")) for one in heard if one.category is TracingWarning
        ]
        if rows:
            print(path, *(f"  {title + ':' * bool(title):<13}{text}" for title, text in rows), sep="\n", flush=True)
        if failure:
            report(failure)
            status = 1
    return status


def _of_image(path: Path, reading: "Reading") -> Rows:
    file = reading.open(path)
    long = [axis for axis in "PTCZYXS" if file.size.get(axis, 1) > 1]
    yield "axes", ", ".join(f"{WORDS.get(axis, axis.lower())} {file.size[axis]}" for axis in long)
    yield "type", file.stack.source.array.dtype.name
    yield from _numbered("channels", file.channels)
    yield from _numbered("series", file.series)
    if file.frames > 1:
        step = file.stack.source.sizes.get("T", 0)
        yield "time points", f"{file.frames}" + f", {step:g} s apart" * (step > 0)
    image = file.read(reading.channel, None if reading.time == "all" else reading.time)
    known, sizes = image.provenance, " × ".join(f"{size:.6g}" for size in image.spacing[::-1])
    is_unknown = image.unit == "px" and set(image.spacing) == {1}
    yield "voxel size", "not known" if is_unknown else f"{sizes} {'µm' if image.unit == 'um' else 'pixel widths'}"
    if known.origin != ():
        place = position(known.origin or ())
        yield "origin", f"the pixel {place}" if place else "mirrored, turned or in doubt, so seeds must be in pixels"
    parts = [f"{'a stack' if image.dims == 3 else 'a flat image'} of {extent(image.data.shape)}"]
    parts += ["luminance" if known.channel is None else f"channel {known.channel}"] * (len(file.channels) > 1)
    parts += [f"time point {known.frame}"] * (file.frames > 1) + [f"series {known.series}"] * (len(file.series) > 1)
    yield "read as", ", ".join(parts)


def _numbered(title: str, names: Sequence[str]) -> Rows:
    if not any(names):
        yield title, f"{len(names)}{', without names' * (len(names) > 1)}"
    for number, name in enumerate(names if any(names) else ()):
        yield title * (number == 0), f"{number}  {name}".rstrip()


def _of_trace(path: Path) -> Rows:
    from lightning_tracker.io.traces import read_trace

    trace = read_trace(path)
    yield "read as", f"a trace in {trace.dims}D"
    yield "nodes", str(len(trace))
    yield "trees", str(len(trace.roots))
    yield "length", f"{trace.length:.6g} {trace.unit or '(it states no unit)'}"
    if trace.provenance.image:
        yield "image", trace.provenance.image
