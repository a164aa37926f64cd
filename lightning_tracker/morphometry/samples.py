"""All that is measured on one trace, and the files that each trace gets."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.naming import FRAME, file_for, without_frame
from lightning_tracker.formats.provenance import Provenance, relative_path
from lightning_tracker.geometry import Array, Columns, Indices
from lightning_tracker.io.images import ImageFile
from lightning_tracker.io.tables import write_branches, write_columns
from lightning_tracker.io.traces import read_trace
from lightning_tracker.morphometry.cells import cell_table, has_outgrowth, profiles_of
from lightning_tracker.morphometry.intensity import branch_intensity, node_intensity
from lightning_tracker.morphometry.measures import doubtful, is_network, mean_of, means_by, summarise
from lightning_tracker.morphometry.networks import network_row, segments_of
from lightning_tracker.morphometry.sholl import Profile, reach_of, step_for
from lightning_tracker.morphometry.sketches import write_sholl_plot
from lightning_tracker.morphometry.somata import Cells, cells_of
from lightning_tracker.traces import PLACE, Trace

SUFFIXES = (".measures.csv", ".sholl.csv", ".sholl.png")
INTENSITY = (".intensity.nodes.csv", ".intensity.branches.csv")


@dataclass
class Sample:
    """What is kept of a trace once it is measured.

    Attributes:
        path: its file.
        provenance: as that says.
        spacing: its pixel size.
        is_network: whether it has loops, or might have had.
        summary: its row of `summary.csv`.
        cells: its rows of `cells.csv`, but for the Sholl maxima.
        profiles: of each of those.
        network: its row of `networks.csv`, if it has one.
        segments: the measures of that network's segments.
    """

    path: Path
    provenance: Provenance
    spacing: tuple[float, ...]
    is_network: bool
    summary: dict[str, Any]
    cells: dict[str, NDArray] = field(default_factory=dict)
    profiles: list[Profile] = field(default_factory=list)
    network: dict[str, Any] = field(default_factory=dict)
    segments: dict[str, Array] = field(default_factory=dict)


@dataclass
class Measuring:
    """How each trace is measured: the options of `measure` of the same names."""

    sholl_step: float | None = None
    trees_as_cells: bool = False
    unit: str | None = None
    intensity: Sequence[int | str] = ()
    images: str | None = None

    def read(self, path: Path) -> Trace:
        """The trace at `path`. Its name says which frame it is if its header does not."""
        trace = read_trace(path)
        if trace.provenance.frame is None and (named := FRAME.fullmatch(path.stem)):
            trace.provenance = replace(trace.provenance, frame=int(named[2]))
        trace.unit = trace.unit or self.unit or ""
        return trace

    def measure(self, path: Path, trace: Trace, out: Path | None = None, stem: str = "") -> Sample:
        """Measure the `trace` from `path`. Only with a folder `out` is all of it done, and its files are written."""
        cells = cells_of(trace, self.trees_as_cells)
        loose = trace.length - float(cells.steps.sum())
        place = {name: getattr(trace.provenance, name) for name in PLACE}
        place["image"] = place["image"] and relative_path(Path(place["image"]), Path())
        summary = (
            {"file": str(path)}
            | summarise(trace)
            | {
                "cells": len(cells),
                "outgrowth": float(has_outgrowth(cells).mean()) if len(cells) else math.nan,
                "loose_length": loose if loose > 1e-9 * trace.length else 0.0,
                "doubtful": mean_of(doubtful(trace), trace.steps),
                **place,
            }
        )
        sample = Sample(path, trace.provenance, trace.spacing, is_network(trace), summary)
        if out is None:
            return sample
        sample.cells, sample.profiles = cell_table(trace, cells), profiles_of(cells)
        if sample.is_network or not len(cells):
            sample.segments = segments_of(trace)
            sample.network = network_row(trace, sample.segments)
        branches, profiles, plot = (out / f"{stem}{suffix}" for suffix in SUFFIXES)
        curves = self._curves(sample, trace, stem)
        if self.intensity:
            self._add_intensity(sample, trace, cells, [out / f"{stem}{suffix}" for suffix in INTENSITY])
        write_branches(trace, branches)
        rows = [
            {"radius": x, "crossings": y, "unit": np.full(len(x), trace.unit), "cell": np.full(len(x), cell)}
            for cell, (x, y) in curves.items()
        ]
        write_columns(profiles, _stacked(rows))
        write_sholl_plot(plot, stem, curves, trace.unit)
        return sample

    def _curves(self, sample: Sample, trace: Trace, stem: str) -> dict[Any, tuple[Array, Indices]]:
        """The Sholl profile of each cell by its number or, without any, one around the first root."""
        profiles = dict(zip(sample.cells["cell"].tolist(), sample.profiles, strict=True))
        profiles = profiles or {"": Profile.of(trace.fibre_segments - trace.positions[:1, None])}
        step = step_for(reach_of(list(profiles.values())))
        if self.sholl_step and self.sholl_step < step / 2000:
            raise InputError(f"{stem}: a --sholl-step of {self.sholl_step:g} gives too many radii; try {step:g}.")
        return {cell: profile.every(self.sholl_step or step) for cell, profile in profiles.items()}

    def _add_intensity(self, sample: Sample, trace: Trace, cells: Cells, files: list[Path]) -> None:
        tables: tuple[list[Columns], list[Columns]] = [], []
        known = trace.provenance
        file = ImageFile.as_traced(self._image(sample.path, known), known)
        for channel in self.intensity:
            with warnings.catch_warnings(action="ignore" if known.shape else "default", category=TracingWarning):
                image = file.read(channel, known.frame if file.frames > 1 else None)
            nodes = node_intensity(trace, image, sample.path)
            for rows, table in zip(tables, (nodes, branch_intensity(trace, nodes)), strict=True):
                rows.append({"channel": np.full(len(table["net"]), channel), **table})
            net = nodes["net"][cells.nodes]
            sample.summary[f"intensity_{channel}"] = mean_of(nodes["net"], trace.steps)
            sample.cells[f"intensity_{channel}"] = means_by(cells.owner, len(cells), net, cells.steps)
            sample.cells[f"soma_intensity_{channel}"] = np.where(np.isnan(cells.radius), np.nan, net)[cells.somata]
        for path, rows in zip(files, tables, strict=True):
            write_columns(path, _stacked(rows))

    def _image(self, path: Path, known: Provenance) -> Path:
        way_out = 'Say where the images are, as in --images "images/{stem}.tif".'
        if self.images:
            return file_for(self.images, Path(known.image or without_frame(str(path))))
        if not known.image:
            raise InputError(f"{path} does not name its image. {way_out}")
        if not Path(known.image).exists():
            raise InputError(f"{path} is of {known.image}, which is not there. {way_out}")
        return Path(known.image)


def summary_table(samples: Sequence[Sample]) -> tuple[list[str], list[list[object]]]:
    """The header and the rows of `summary.csv`."""
    return list(samples[0].summary), [list(sample.summary.values()) for sample in samples]


def _stacked(tables: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
