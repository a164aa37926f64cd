"""Trace FOLDER/images as `trace` would, score against FOLDER/labels, and print a row an image, the mean and the worst.

A label is a trace or a mask with its image's name. Give --model or --traces twice, or one of each, for a paired test.
Files that options name, such as seeds/{stem}.csv, are looked for in FOLDER first.
"""

import argparse
import math
import tempfile
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lightning_tracker.cli.options import Parser, count, fill_dataclass, import_modules
from lightning_tracker.cli.trace import add_image_options, add_seed_options
from lightning_tracker.errors import InputError, warn_about

if TYPE_CHECKING:
    from lightning_tracker.benchmark.methods import Method
    from lightning_tracker.benchmark.scoring import Scoring
    from lightning_tracker.tracing.job import Job


class MethodOption(NamedTuple):
    """The `text` that was given to --model, or else to --traces."""

    text: str
    is_model: bool


def tolerance(text: str) -> float:
    """A finite distance above 0."""
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def add_protocol_options(parser: Parser) -> None:
    """Add the folder, and the options that say how its images are traced and scored."""
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="with images/ and labels/")
    group = parser.add_argument_group("scoring")
    group.add_argument("--tolerance", type=tolerance, default=3.0, help="in pixels (default: 3)")
    group.add_argument("--rooted", action="store_true", help="leave out what is traced behind a label's root")
    group.add_argument("--from-above", action="store_true", help="trace a stack in 3D, but score it without z")
    group.add_argument("--counts", metavar="FILE", help="JSON with the true junctions and loops; {stem} as in --seeds")
    add_seed_options(parser)
    add_image_options(parser, all_frames=False)
    parser.set_defaults(existing="refuse", corrections=None)


def read_protocol(options: argparse.Namespace, paths: list[Path]) -> tuple["Job", "Scoring"]:
    """How the images at `paths` are traced and scored, by the `options` of `add_protocol_options`."""
    from lightning_tracker.benchmark.folder import locate
    from lightning_tracker.benchmark.scoring import Scoring
    from lightning_tracker.tracing.job import Job

    def find(pattern: str | None) -> str | None:
        return pattern and locate(pattern, options.folder, paths)

    job = replace(fill_dataclass(Job, options), seeds=find(options.seeds), region=find(options.region))
    job.plan([], Path(tempfile.gettempdir()))  # without images, this only refuses options that contradict each other
    ignore_z = options.from_above or options.project
    return job, Scoring(options.tolerance, options.rooted, ignore_z, find(options.counts))


def main(args: list[str]) -> int:
    """Print the table. The status is 1 if any image could not be traced."""
    options = _parse(args)
    import_modules(options.modules)
    from lightning_tracker.benchmark.folder import find_labelled_images, find_traces, locate
    from lightning_tracker.benchmark.methods import Model, StoredTraces
    from lightning_tracker.benchmark.report import run_and_report
    from lightning_tracker.benchmark.run import Benchmark
    from lightning_tracker.benchmark.views import parse_views

    views = parse_views(options.views)
    items = find_labelled_images(options.folder, options.only, options.skip_missing)
    job, scoring = read_protocol(options, [item.path for item in items])
    methods: list[Method] = []
    for text, is_model in options.methods:
        name = f"{text} (2)" if methods and methods[0].name == text else text
        if is_model:
            methods.append(Model(name, text, job, options.device))
        else:
            paths = [item.path for item in items]
            files = find_traces(locate(text, options.folder, paths), paths, options.skip_missing)
            items = [item for item in items if item.path in files]
            methods.append(StoredTraces(name, files, scoring.ignore_z))
    if not any(method.is_model for method in options.methods):
        _refuse_tracing_options(job)
    elif not (job.seeds or job.seed or job.mode):
        _note_unused_seeds(options.folder / "seeds", items[0].stem)
    with ExitStack() as stack:
        workers = None
        if options.jobs > 1:
            from lightning_tracker.runtime.cluster import open_cluster

            workers = stack.enter_context(open_cluster(options.jobs, None, options.modules))
        failures = run_and_report(Benchmark(job, methods, scoring, views, options.out), items, workers)
    return 1 if failures else 0


def _parse(args: list[str]) -> argparse.Namespace:
    parser = Parser("benchmark", __doc__)
    group = parser.add_argument_group("what is scored")
    group.add_argument(
        "--model",
        dest="methods",
        action="append",
        type=lambda text: MethodOption(text, is_model=True),
        metavar="NAME_OR_FILE",
        help="a bundled model, a model file or a checkpoint (default: axon)",
    )
    group.add_argument(
        "--traces",
        dest="methods",
        action="append",
        type=lambda text: MethodOption(text, is_model=False),
        metavar="DIR",
        help="another program's traces, with their images' names; or files, such as app2/{stem}_app2.swc",
    )
    group.add_argument(
        "--views",
        default="1",
        metavar="N_OR_NAMES",
        help="the first N of these, or some names between commas: plain, turned, mirrored, tilted, enlarged, reduced,"
        " noisy, white, captioned, stitched, negative (default: 1)",
    )
    group.add_argument("--only", default="*", metavar="PATTERN", help="for the images' names")
    group.add_argument("--skip-missing", action="store_true", help="leave out the images without a label or a trace")
    parser.add_argument("--out", type=Path, metavar="DIR", help="a folder for the tables, traces and overlays")
    parser.add_argument(
        "--overwrite", dest="existing", action="store_const", const="overwrite", help="replace earlier results"
    )
    parser.add_argument("--device", help="of the networks, such as cuda or mps; only the processor has been tested")
    parser.add_argument("--jobs", type=count, default=1, metavar="N", help="share the images between N processes")
    add_protocol_options(parser)
    options = parser.parse_args(args)
    options.methods = options.methods or [MethodOption("axon", is_model=True)]
    if len(options.methods) > 2:
        parser.error("at most two of --model and --traces can be compared")
    return options


def _refuse_tracing_options(job: "Job") -> None:
    """Where nothing is traced, refuse the options that would have no effect."""
    from lightning_tracker.io.images import ReadOptions

    allowed = {field.name for field in fields(ReadOptions)} | {"project", "existing"}
    for field in fields(job):
        if field.name not in allowed and getattr(job, field.name) != field.default:
            flag = f"--{field.name.replace('_', '-')}"
            raise InputError(f"{flag} is for tracing, and --traces alone traces nothing. Drop it, or add --model axon.")


def _note_unused_seeds(seed_folder: Path, stem: str) -> None:
    """Say how to use the folder's seeds, if it has a file of them for the image of this `stem`."""
    names = sorted(file.name for file in seed_folder.glob("*") if file.name.startswith(f"{stem}."))
    if names:
        choices = " or ".join(f'--seeds "seeds/{{stem}}{name.removeprefix(stem)}"' for name in names)
        warn_about(seed_folder, f"not used, so every fibre is traced. Pass {choices}, or --mode auto to go without.")
