"""Measure traces. Prints one CSV row for each; --out adds every branch, a Sholl profile and its plot."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_tracker.cli import report
from lightning_tracker.cli.options import Files, Parser
from lightning_tracker.errors import InputError

if TYPE_CHECKING:
    from lightning_tracker.traces import Trace

SUFFIXES = (".measures.csv", ".sholl.csv", ".sholl.png")


def main(args: list[str]) -> int:
    """Measure every trace."""
    parser = Parser("measure", __doc__)
    parser.add_argument("traces", nargs="+", action=Files, metavar="TRACE")
    parser.add_argument("--out", type=Path, metavar="DIR", help="for summary.csv and each trace's files")
    parser.add_argument("--sholl-step", type=float, metavar="R", help="in the trace's unit (default: 20 to 50 radii)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = parser.parse_args(args)
    if options.sholl_step is not None and not options.sholl_step > 0:
        parser.error("--sholl-step must be above 0")
    from lightning_tracker.io.batch import Batch
    from lightning_tracker.io.tables import print_table, write_table
    from lightning_tracker.io.traces import read_trace
    from lightning_tracker.morphometry.measures import summarise

    work: list[tuple[Path, str]] = [(path, "") for path in options.traces]
    if options.out:
        work = Batch(options.traces, options.out, SUFFIXES, "overwrite" if options.overwrite else "refuse").plan()
        if (options.out / "summary.csv").exists() and not options.overwrite:
            raise InputError(f"{options.out / 'summary.csv'} exists. Pass --overwrite, or choose another --out.")
    rows = []
    for path, stem in work:
        try:
            trace = read_trace(path)
            if options.out:
                _write(trace, options.out, stem, options.sholl_step)
            rows.append({"file": str(path)} | summarise(trace))
        except (InputError, OSError) as error:
            report(error)
    if rows:
        table = list(rows[0]), [list(row.values()) for row in rows]
        print_table(sys.stdout, *table)
        if options.out:
            write_table(options.out / "summary.csv", *table)
    return int(len(rows) < len(work))


def _write(trace: "Trace", folder: Path, stem: str, step: float | None) -> None:
    from matplotlib.figure import Figure

    from lightning_tracker.formats.atomic import atomic
    from lightning_tracker.io.tables import write_branches, write_table
    from lightning_tracker.morphometry.measures import sholl, sholl_step

    branches, profile, plot = (folder / f"{stem}{suffix}" for suffix in SUFFIXES)
    if step and step < sholl_step(trace) / 2000:
        raise InputError(f"{stem}: a --sholl-step of {step:g} gives too many radii; try {sholl_step(trace):g}.")
    write_branches(trace, branches)
    radii, crossings = sholl(trace, step or sholl_step(trace))
    rows = ([radius, count, trace.unit] for radius, count in zip(radii.tolist(), crossings.tolist(), strict=True))
    write_table(profile, ["radius", "crossings", "unit"], rows)
    figure = Figure((5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(radii, crossings, marker=".")
    axes.set(xlabel=f"distance from the root ({trace.unit or 'file units'})", ylabel="crossings", xlim=0, ylim=0)
    axes.set_title(stem, parse_math=False)
    with atomic(plot) as draft:
        figure.savefig(draft, dpi=150)
