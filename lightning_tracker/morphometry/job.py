"""From trace files to a folder of tables, plots and a report: the work of `measure --out`."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_tracker.errors import InputError, TracingWarning, report_out_of_memory
from lightning_tracker.io.tables import write_columns, write_table
from lightning_tracker.morphometry.comparison import LEVEL_TABLES, Comparison, list_measures, tabulate_members
from lightning_tracker.morphometry.groups import Groups, read_groups
from lightning_tracker.morphometry.methods import describe_methods, misses_bare_cells
from lightning_tracker.morphometry.plots import write_plots
from lightning_tracker.morphometry.report import choose_thumbnail_side, find_overlay, write_report
from lightning_tracker.morphometry.samples import (
    INTENSITY_SUFFIXES,
    TRACE_SUFFIXES,
    Sample,
    TraceMeasurer,
    tabulate_summaries,
)
from lightning_tracker.morphometry.sketches import make_thumbnail
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import Warn, format_list
from lightning_tracker.runtime.batch import Batch, check_nothing_lost
from lightning_tracker.runtime.parallel import map_on_cores

TABLES = ("summary", "cells", "sholl", "networks", "time", "comparison", "replicates", "sholl_groups", "time_groups")
REPORT_FILE = "report.html"
PLOT_FOLDER = "plots"
PLOT_FILE_PATTERN = re.compile(r"((cell|image|network)_[a-z_0-9]+|cells|networks|sholl|time|segments)\.(png|svg)")
MAX_LOOSE_SHARE = 0.25  # of an image's length that may be in no cell without a warning


@dataclass
class MeasureJob(TraceMeasurer):
    """The options of `measure`, and its run over a batch of traces."""

    groups: str | None = None
    whole_cells: bool = False
    plot: Sequence[str] = ()
    overwrite: bool = False

    def run(self, paths: Sequence[Path], out: Path, fail: Callable[[object], None]) -> list[Sample]:
        """Measure the traces at `paths` into `out`. `fail` is told of each error that the rest survives."""
        notes: list[str] = []

        def warn(text: str) -> None:
            notes.append(f"{text}.")
            warnings.warn(notes[-1], TracingWarning, stacklevel=2)

        work = self._plan(paths, out)
        groups = read_groups(self.groups, [path for path, _ in work], warn) if self.groups else None
        measure_one = partial(self._measure_one, out, choose_thumbnail_side(len(work)))
        thumbnails: list[tuple[Sample, bytes]] = []
        for result in map_on_cores(measure_one, work, "trace"):
            if isinstance(result, Exception):
                fail(result)
            else:
                thumbnails.append(result)
        samples = [sample for sample, _ in thumbnails]
        if not samples:
            return []
        if failed := sorted({str(path) for path, _ in work} - {str(sample.path) for sample in samples}):
            notes.append(f"not measured, because of an error: {format_list(failed)}.")

        study = Study(samples, self.sholl_step)
        self._warn_about_cells(study, warn)
        comparison = None
        if groups:
            try:
                comparison = Comparison(study, groups, self.whole_cells, warn)
            except InputError as error:
                notes.append(str(error))
                fail(error)
        tables = {name: _add_group_columns(table, groups) for name, table in study.tables.items()}
        if comparison:
            tables |= comparison.tables

        # What an earlier run left would be taken for part of this one.
        if (out / REPORT_FILE).exists():
            for stale in _find_batch_results(out):
                stale.unlink()
        write_table(out / "summary.csv", *tabulate_summaries(samples))
        for name in tables.keys() - {"summary"}:
            write_columns(out / f"{name}.csv", {title: column.to_numpy() for title, column in tables[name].items()})
        plots = write_plots(out / PLOT_FOLDER, study, comparison, self._check_extra_measures(study, warn))
        write_report(out / REPORT_FILE, describe_methods(study, self, comparison), notes, tables, plots, thumbnails)
        return samples

    def _plan(self, paths: Sequence[Path], out: Path) -> list[tuple[Path, str]]:
        """Each trace with the stem of its results, once it is certain that no file would be lost."""
        inputs = [Path(self.groups)] if self.groups and Path(self.groups).is_file() else []
        suffixes = TRACE_SUFFIXES + INTENSITY_SUFFIXES if self.intensity else TRACE_SUFFIXES
        work = Batch(paths, out, suffixes, "overwrite").plan(inputs)
        trace_results = [out / f"{stem}{suffix}" for _, stem in work for suffix in suffixes]
        results = (*_find_batch_results(out), *trace_results)
        check_nothing_lost(results, inputs, "overwrite" if self.overwrite else "refuse", "--overwrite")
        return work

    def _measure_one(self, out: Path, thumbnail_side: int, item: tuple[Path, str]) -> tuple[Sample, bytes] | Exception:
        """A trace's sample and its thumbnail, or what went wrong."""
        path, stem = item
        try:
            with report_out_of_memory(path):
                trace = self.read(path)
                sample = self.measure(path, trace, out, stem)
                return sample, make_thumbnail(find_overlay(path, trace.provenance), trace, thumbnail_side)
        except (InputError, OSError) as error:
            return error

    def _warn_about_cells(self, study: Study, warn: Warn) -> None:
        """Say where the measures of cells may not be what they seem."""
        images = study.tables["summary"]
        is_network = np.array([sample.is_network for sample in study.samples])
        lacks_soma = (images.cells == 0) & (images.length > 0) & ~is_network
        if files := images.file[lacks_soma].tolist():
            warn(f"no soma, and so no cell, in {format_list(files)}. If each tree is a cell, pass --trees-as-cells")
        is_loose = (images.cells > 0) & (images.loose_length > MAX_LOOSE_SHARE * images.length)
        if files := images.file[is_loose].tolist():
            warn(
                f"over {MAX_LOOSE_SHARE:.0%} of the length belongs to no cell in {format_list(files)}; see loose_length"
            )
        if any(misses_bare_cells(sample) and sample.summary["cells"] > 1 for sample in study.samples):
            warn("cells without any fibre are found only by trace --nuclei, so the share with outgrowth is too high")
        if not self.groups and images.unit.nunique() > 1:
            warn(f"the traces are in different units, and only those in {images.unit.mode()[0]} are plotted")

    def _check_extra_measures(self, study: Study, warn: Warn) -> list[str]:
        """The columns that `--plot` names and that were measured. The others get a warning."""
        measured = set()
        for level, name in LEVEL_TABLES.items():
            if name in study.tables:
                measured.update(list_measures(level, study.tables[name]))
        if unknown := [name for name in self.plot if name not in measured]:
            warn(f"--plot: nothing was measured that is called {format_list(unknown)}. Name a column of the tables")
        return [name for name in self.plot if name in measured]


def _find_batch_results(out: Path) -> list[Path]:
    """The files about a whole batch that are in `out`."""
    tables = [out / f"{name}.csv" for name in TABLES]
    plots = [path for path in sorted((out / PLOT_FOLDER).glob("*")) if PLOT_FILE_PATTERN.fullmatch(path.name)]
    return [path for path in (*tables, *plots, out / REPORT_FILE) if path.exists()]


def _add_group_columns(table: pd.DataFrame, groups: Groups | None) -> pd.DataFrame:
    """`table` with the group and the replicate of each row's file."""
    return table.merge(tabulate_members(groups), how="left", on="file") if groups else table
