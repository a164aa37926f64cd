"""From trace files to a folder of tables, plots and a report: the work of `measure --out`."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_tracker.errors import InputError, TracingWarning, memory_reported
from lightning_tracker.io.tables import write_columns, write_table
from lightning_tracker.morphometry.comparison import LEVELS, Comparison, measures_of, members_of
from lightning_tracker.morphometry.groups import Groups, read_groups
from lightning_tracker.morphometry.methods import methods, misses_bare_cells
from lightning_tracker.morphometry.plots import write_plots
from lightning_tracker.morphometry.report import overlay_of, thumbnail_side, write_report
from lightning_tracker.morphometry.samples import INTENSITY, SUFFIXES, Measuring, Sample, summary_table
from lightning_tracker.morphometry.sketches import thumbnail
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import Warn, listed
from lightning_tracker.runtime.batch import Batch, check_nothing_lost
from lightning_tracker.runtime.parallel import on_all_cores

TABLES = ("summary", "cells", "sholl", "networks", "time", "comparison", "replicates", "sholl_groups", "time_groups")
REPORT, PLOTS = "report.html", "plots"
FIGURE = re.compile(r"((cell|image|network)_[a-z_0-9]+|cells|networks|sholl|time|segments)\.(png|svg)")
MUCH_LOOSE = 0.25  # the share of an image's length that is in no cell, from which its cells are suspect


@dataclass
class Job(Measuring):
    """The options of `measure`."""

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
        pictures: list[tuple[Sample, bytes]] = []
        for result in on_all_cores(partial(self._measure_one, out, thumbnail_side(len(work))), work, "trace"):
            if isinstance(result, Exception):
                fail(result)
            else:
                pictures.append(result)
        if not (samples := [sample for sample, _ in pictures]):
            return []
        if failed := sorted({str(path) for path, _ in work} - {str(sample.path) for sample in samples}):
            notes.append(f"not measured, because of an error: {listed(failed)}.")
        study, comparison = Study(samples, self.sholl_step), None
        self._advise(study, warn)
        try:
            comparison = groups and Comparison(study, groups, self.whole_cells, warn)
        except InputError as error:
            notes.append(str(error))
            fail(error)
        tables = {name: _with_groups(table, groups) for name, table in study.tables.items()}
        tables |= comparison.tables if comparison else {}
        # What an earlier run left would be taken for part of this one.
        for stale in _results_in(out) if (out / REPORT).exists() else ():
            stale.unlink()
        write_table(out / "summary.csv", *summary_table(samples))
        for name in tables.keys() - {"summary"}:
            write_columns(out / f"{name}.csv", {title: column.to_numpy() for title, column in tables[name].items()})
        plots = write_plots(out / PLOTS, study, comparison, self._plotted(study, warn))
        write_report(out / REPORT, methods(study, self, comparison), notes, tables, plots, pictures)
        return samples

    def _plan(self, paths: Sequence[Path], out: Path) -> list[tuple[Path, str]]:
        """Each trace with the stem of its results, once it is certain that no file would be lost."""
        inputs = [Path(self.groups)] if self.groups and Path(self.groups).is_file() else []
        batch = Batch(paths, out, SUFFIXES + INTENSITY * bool(self.intensity), "overwrite")
        work = batch.plan(inputs)
        own = (out / f"{stem}{suffix}" for _, stem in work for suffix in batch.suffixes)
        check_nothing_lost(
            (*_results_in(out), *own), inputs, "overwrite" if self.overwrite else "refuse", "--overwrite"
        )
        return work

    def _measure_one(self, out: Path, side: int, item: tuple[Path, str]) -> tuple[Sample, bytes] | Exception:
        """A trace's sample and its thumbnail, or what went wrong."""
        path, stem = item
        try:
            with memory_reported(path):
                trace = self.read(path)
                return self.measure(path, trace, out, stem), thumbnail(overlay_of(path, trace.provenance), trace, side)
        except (InputError, OSError) as error:
            return error

    def _advise(self, study: Study, warn: Warn) -> None:
        """Say where the figures of cells may not be what they seem."""
        images = study.tables["summary"]
        is_network = np.array([sample.is_network for sample in study.samples])
        if bare := images.file[(images.cells == 0) & (images.length > 0) & ~is_network].tolist():
            warn(f"no soma, and so no cell, in {listed(bare)}. If each tree is a cell, pass --trees-as-cells")
        if loose := images.file[(images.cells > 0) & (images.loose_length > MUCH_LOOSE * images.length)].tolist():
            warn(f"over {MUCH_LOOSE:.0%} of the length belongs to no cell in {listed(loose)}; see loose_length")
        if any(misses_bare_cells(sample) and sample.summary["cells"] > 1 for sample in study.samples):
            warn("cells without any fibre are found only by trace --nuclei, so the share with outgrowth is too high")
        if not self.groups and images.unit.nunique() > 1:
            warn(f"the traces are in different units, and only those in {images.unit.mode()[0]} are plotted")

    def _plotted(self, study: Study, warn: Warn) -> list[str]:
        tables = ((level, study.tables[name]) for level, name in LEVELS.items() if name in study.tables)
        known = {name for level, table in tables for name in measures_of(level, table)}
        if unknown := [name for name in self.plot if name not in known]:
            warn(f"--plot: nothing was measured that is called {listed(unknown)}. Name a column of the tables")
        return [name for name in self.plot if name in known]


def _results_in(out: Path) -> list[Path]:
    """The files about a whole batch that are in `out`."""
    plots = [path for path in sorted((out / PLOTS).glob("*")) if FIGURE.fullmatch(path.name)]
    return [path for path in (*(out / f"{name}.csv" for name in TABLES), *plots, out / REPORT) if path.exists()]


def _with_groups(table: pd.DataFrame, groups: Groups | None) -> pd.DataFrame:
    """`table` with the group and the replicate of each row's file."""
    return table.merge(members_of(groups), "left", "file") if groups else table
