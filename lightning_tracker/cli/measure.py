"""Measure traces. Prints one CSV row for each; --out adds every cell, network and branch, plots and report.html."""

import math
import sys
from pathlib import Path

from lightning_tracker.cli import report
from lightning_tracker.cli.options import Files, Parser, channel, fill_dataclass
from lightning_tracker.errors import InputError, report_out_of_memory


def _build_parser() -> Parser:
    parser = Parser("measure", __doc__)
    parser.add_argument("traces", nargs="+", action=Files, metavar="TRACE", help="files, or folders of them")
    parser.add_argument("--out", type=Path, metavar="DIR", help="for the tables, the plots and the report")
    parser.add_argument("--sholl-step", type=float, metavar="R", help="in the trace's unit (default: 20 to 50 radii)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument(
        "--groups",
        metavar="TABLE",
        help="compare groups: a spreadsheet with the columns file, group, and animal or well;"
        " or the word folders, for a group of each folder of images",
    )
    parser.add_argument("--whole-cells", action="store_true", help="compare only cells that do not touch the edge")
    parser.add_argument("--plot", action="append", default=[], metavar="COLUMN", help="plot this too; repeatable")
    parser.add_argument(
        "--intensity",
        type=channel,
        action="append",
        default=[],
        metavar="CHANNEL",
        help="measure this channel, from 0 or by name, along the traces; repeatable",
    )
    parser.add_argument(
        "--images", metavar="FILE", help="for --intensity, if traces do not name theirs: DIR/{stem}.tif"
    )
    parser.add_argument("--trees-as-cells", action="store_true", help="take the root of a tree without a soma for one")
    parser.add_argument("--unit", choices=["um", "px"], help="of traces that do not state theirs")
    return parser


def main(args: list[str]) -> int:
    """Measure every trace. The status is 1 if any failed."""
    parser = _build_parser()
    options = parser.parse_args(args)
    if options.sholl_step is not None and not 0 < options.sholl_step < math.inf:
        parser.error("--sholl-step must be above 0")
    needs = {"groups": "out", "intensity": "out", "plot": "out", "whole_cells": "groups", "images": "intensity"}
    for name, other in needs.items():
        if getattr(options, name) and not getattr(options, other):
            parser.error(f"--{name.replace('_', '-')} needs --{other}")
    from lightning_tracker.io.tables import print_table
    from lightning_tracker.io.traces import expand_traces
    from lightning_tracker.morphometry.samples import TraceMeasurer, tabulate_summaries

    paths = [path for given in options.traces for path in expand_traces(given)]
    samples = []
    errors = []

    def fail(error: object) -> None:
        errors.append(error)
        report(error)

    if options.out:
        from lightning_tracker.morphometry.job import MeasureJob

        samples = fill_dataclass(MeasureJob, options).run(paths, options.out, fail)
    else:
        measuring = fill_dataclass(TraceMeasurer, options)
        for path in paths:
            try:
                with report_out_of_memory(path):
                    samples.append(measuring.measure(path, measuring.read(path)))
            except (InputError, OSError) as error:
                fail(error)
    if samples:
        print_table(sys.stdout, *tabulate_summaries(samples))
    return 1 if errors else 0
