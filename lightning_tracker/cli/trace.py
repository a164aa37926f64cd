"""Trace the fibres in images. Each gets <stem>.swc, an overlay, and tables of its nodes, branches and doubts."""

from contextlib import ExitStack

from lightning_tracker.cli.options import Parser, channel, count, fill_dataclass, import_modules


def point(text: str) -> tuple[float, ...]:
    """`X,Y[,Z]` as numbers."""
    values = tuple(map(float, text.split(",")))
    if len(values) not in (2, 3):
        raise ValueError(text)
    return values


def add_options(parser: Parser) -> None:
    """Add the options that `predict` takes too."""
    add_seed_options(parser)
    parser.add_argument(
        "--corrections", metavar="DIR", help="where `view` saved <stem>.corrections.json, to apply (default: --out)"
    )
    add_image_options(parser)


def add_seed_options(parser: Parser) -> None:
    """Add the options that say which fibres are traced."""
    seeds = parser.add_mutually_exclusive_group()
    seeds.add_argument("--seeds", metavar="FILE", help="a file of seeds; {stem} stands for each image's name")
    seeds.add_argument("--seed", type=point, action="append", metavar="X,Y[,Z]", help="in pixels from 0; repeatable")
    parser.add_argument(
        "--mode",
        choices=["follow", "tree", "auto", "path"],
        help="the one fibre through each seed; with its branches (default with seeds); everything (default without);"
        " the path from each seed to the next",
    )
    parser.add_argument(
        "--sensitivity", type=float, default=0.5, metavar="S", help="0 to 1: higher finds fainter fibres (default: 0.5)"
    )
    parser.add_argument(
        "--seed-units", choices=["pixel", "physical"], help="of the seed file (default: as it says, else pixel)"
    )


def add_image_options(parser: Parser, all_frames: bool = True) -> None:
    """Add the options that `view` and `benchmark` take too. With `all_frames`, --time may be `all`."""
    parser.add_argument(
        "--prune", type=float, default=0.0, metavar="LENGTH", help="drop shorter side branches; in the results' units"
    )
    parser.add_argument("--nuclei", type=channel, metavar="CHANNEL", help="a nuclear stain, to help find somata")
    parser.add_argument(
        "--polarity",
        choices=["auto", "bright", "dark", "unstained"],
        default="auto",
        help="of the fibres; unstained is for phase contrast, DIC and living cells in brightfield",
    )
    parser.add_argument(
        "--keep-artefacts",
        action="store_true",
        help="do not paint over bars, text, seams and padding, nor align slices that have moved",
    )
    parser.add_argument(
        "--artefact-model", metavar="FILE", help="your own network for artefacts and polarity, from fit"
    )
    parser.add_argument("--screen", dest="artefact_model", metavar="FILE", help="an earlier name of --artefact-model")
    parser.add_argument("--project", action="store_true", help="trace a stack's maximum projection")
    parser.add_argument("--rois", action="store_true", help="also write <stem>.rois.zip for ImageJ")
    parser.add_argument("--mask", action="store_true", help="also write <stem>.mask.tif, a label image of the cells")
    parser.add_argument(
        "--region", metavar="FILE", help="trace only within this ImageJ ROI or mask; {stem} as in --seeds"
    )
    parser.add_reading_arguments(all_frames)
    parser.add_argument("--units", choices=["physical", "pixel"], default="physical", help="of the results")
    parser.add_argument(
        "--import", dest="modules", action="append", default=[], metavar="MODULE", help="yours, if the model needs it"
    )


def main(args: list[str]) -> int:
    """Trace every image. The status is 1 if any failed."""
    parser = Parser("trace", __doc__)
    parser.add_batch_arguments()
    parser.add_argument("--model", metavar="NAME_OR_FILE", help="a bundled model, a model file or a checkpoint")
    add_options(parser)
    group = parser.add_argument_group("where it runs")
    group.add_argument("--device", help="of the networks, such as cuda or mps; only the processor has been tested")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=count, default=1, metavar="N", help="share the work between N processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="or between a Dask cluster's, such as tls://head:8786")
    options = parser.parse_args(args)
    import_modules(options.modules)
    from lightning_tracker.trace_files import trace_files
    from lightning_tracker.tracing.job import Job

    job = fill_dataclass(Job, options)
    batch, work = job.plan(options.images, options.out)
    with ExitStack() as stack:
        workers = None
        if options.jobs > 1 or options.scheduler is not None:
            from lightning_tracker.runtime.cluster import open_cluster

            workers = stack.enter_context(open_cluster(options.jobs, options.scheduler, options.modules))
        failures = trace_files(job, batch, work, options.model, device=options.device, workers=workers)
    return 1 if failures else 0
