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
from lightning_tracker.formats.naming import FRAME_PATTERN, expand_pattern, strip_frame
from lightning_tracker.formats.provenance import Provenance, relative_path
from lightning_tracker.geometry import Array, Columns, Indices
from lightning_tracker.io.images import ImageFile
from lightning_tracker.io.tables import write_branches, write_columns
from lightning_tracker.io.traces import read_trace
from lightning_tracker.morphometry.cells import (
    ESTIMATE_COLUMNS,
    has_outgrowth,
    measure_sholl_profiles,
    tabulate_cells,
    tabulate_estimates,
)
from lightning_tracker.morphometry.intensity import tabulate_branch_intensity, tabulate_node_intensity
from lightning_tracker.morphometry.measures import (
    find_doubtful_nodes,
    is_network,
    summarise,
    weighted_mean,
    weighted_means,
)
from lightning_tracker.morphometry.networks import measure_segments, summarise_network
from lightning_tracker.morphometry.sholl import ShollProfile, choose_step, max_reach
from lightning_tracker.morphometry.sketches import write_sholl_plot
from lightning_tracker.morphometry.somata import Cells, find_cells
from lightning_tracker.traces import SOURCE_FIELDS, Trace

TRACE_SUFFIXES = (".measures.csv", ".sholl.csv", ".sholl.png")
INTENSITY_SUFFIXES = (".intensity.nodes.csv", ".intensity.branches.csv")


@dataclass
class Sample:
    """What is kept of a trace once it is measured.

    Attributes:
        path: its file.
        provenance: how it was made, as the file's header says.
        spacing: its pixel size.
        is_network: whether it has loops, or might have had.
        summary: its row of `summary.csv`.
        cells: its rows of `cells.csv`, without the Sholl maxima.
        profiles: the Sholl profile of each cell.
        network: its row of `networks.csv`, if it has one.
        segments: the measures of that network's segments.
    """

    path: Path
    provenance: Provenance
    spacing: tuple[float, ...]
    is_network: bool
    summary: dict[str, Any]
    cells: dict[str, NDArray] = field(default_factory=dict)
    profiles: list[ShollProfile] = field(default_factory=list)
    network: dict[str, Any] = field(default_factory=dict)
    segments: dict[str, Array] = field(default_factory=dict)


@dataclass
class TraceMeasurer:
    """How each trace is measured: the options of `measure` of the same names."""

    sholl_step: float | None = None
    trees_as_cells: bool = False
    unit: str | None = None
    intensity: Sequence[int | str] = ()
    images: str | None = None

    def read(self, path: Path) -> Trace:
        """The trace at `path`. Its name says which frame it is if its header does not."""
        trace = read_trace(path)
        frame_match = FRAME_PATTERN.fullmatch(path.stem)
        if trace.provenance.frame is None and frame_match:
            trace.provenance = replace(trace.provenance, frame=int(frame_match[2]))
        trace.unit = trace.unit or self.unit or ""
        return trace

    def measure(self, path: Path, trace: Trace, out: Path | None = None, stem: str = "") -> Sample:
        """Measure the `trace` from `path` and write its files into `out`. Without `out`, make only its summary."""
        cells = find_cells(trace, self.trees_as_cells)
        sample = Sample(path, trace.provenance, trace.spacing, is_network(trace), _make_summary(path, trace, cells))
        if out is None:
            return sample
        sample.cells = tabulate_cells(trace, cells) | tabulate_estimates(trace, cells)
        sample.profiles = measure_sholl_profiles(cells)
        if sample.is_network or not len(cells):
            sample.segments = measure_segments(trace)
            sample.network = summarise_network(trace, sample.segments)
        curves = self._sample_sholl_curves(sample, trace, stem)
        if self.intensity:
            self._add_intensity(sample, trace, cells, out, stem)
            sample.summary |= {name: sample.summary.pop(name) for name in ESTIMATE_COLUMNS}  # moves them to the end

        branches_file, sholl_file, plot_file = (out / f"{stem}{suffix}" for suffix in TRACE_SUFFIXES)
        write_branches(trace, branches_file)
        sholl_tables: list[Columns] = [
            {
                "radius": radii,
                "crossings": crossings,
                "unit": np.full(len(radii), trace.unit),
                "cell": np.full(len(radii), cell),
            }
            for cell, (radii, crossings) in curves.items()
        ]
        write_columns(sholl_file, _concatenate_tables(sholl_tables))
        write_sholl_plot(plot_file, stem, curves, trace.unit)
        return sample

    def _sample_sholl_curves(self, sample: Sample, trace: Trace, stem: str) -> dict[Any, tuple[Array, Indices]]:
        """Radii and crossings, by the cell's number. Without any cell, those around the first root are under `""`."""
        profiles = dict(zip(sample.cells["cell"].tolist(), sample.profiles, strict=True))
        if not profiles:
            profiles = {"": ShollProfile.from_segments(trace.fibre_segments - trace.positions[:1, None])}
        default_step = choose_step(max_reach(list(profiles.values())))
        if self.sholl_step and self.sholl_step < default_step / 2000:
            raise InputError(
                f"{stem}: a --sholl-step of {self.sholl_step:g} gives too many radii; try {default_step:g}."
            )
        return {cell: profile.sample(self.sholl_step or default_step) for cell, profile in profiles.items()}

    def _add_intensity(self, sample: Sample, trace: Trace, cells: Cells, out: Path, stem: str) -> None:
        """Add each channel's means to `sample`, and write the tables of its nodes and its branches."""
        provenance = trace.provenance
        file = ImageFile.as_traced(self._find_image(sample.path, provenance), provenance)
        frame = provenance.frame if file.frames > 1 else None
        node_tables, branch_tables = [], []
        for channel in self.intensity:
            # If the trace is ours, `trace` has already given the warnings about this image.
            with warnings.catch_warnings(action="ignore" if provenance.shape else "default", category=TracingWarning):
                image = file.read(channel, frame)
            nodes = tabulate_node_intensity(trace, image, sample.path)
            branches = tabulate_branch_intensity(trace, nodes)
            node_tables.append({"channel": np.full(len(nodes["net"]), channel), **nodes})
            branch_tables.append({"channel": np.full(len(branches["net"]), channel), **branches})
            net = nodes["net"][cells.nodes]
            sample.summary[f"intensity_{channel}"] = weighted_mean(nodes["net"], trace.steps)
            sample.cells[f"intensity_{channel}"] = weighted_means(cells.node_cells, len(cells), net, cells.steps)
            sample.cells[f"soma_intensity_{channel}"] = np.where(np.isnan(cells.radius), np.nan, net)[cells.somata]
        nodes_file, branches_file = (out / f"{stem}{suffix}" for suffix in INTENSITY_SUFFIXES)
        write_columns(nodes_file, _concatenate_tables(node_tables))
        write_columns(branches_file, _concatenate_tables(branch_tables))

    def _find_image(self, path: Path, provenance: Provenance) -> Path:
        """The image of the trace at `path`: by the pattern of `--images`, or else the one that the trace names."""
        remedy = 'Say where the images are, as in --images "images/{stem}.tif".'
        if self.images:
            return expand_pattern(self.images, Path(provenance.image or strip_frame(str(path))))
        if not provenance.image:
            raise InputError(f"{path} does not name its image. {remedy}")
        if not Path(provenance.image).exists():
            raise InputError(f"{path} is of {provenance.image}, which is not there. {remedy}")
        return Path(provenance.image)


def tabulate_summaries(samples: Sequence[Sample]) -> tuple[list[str], list[list[object]]]:
    """The header and the rows of `summary.csv`."""
    return list(samples[0].summary), [list(sample.summary.values()) for sample in samples]


def _make_summary(path: Path, trace: Trace, cells: Cells) -> dict[str, Any]:
    """The row of `summary.csv` for the `trace` from `path`."""
    loose_length = trace.length - float(cells.steps.sum())
    source = {name: getattr(trace.provenance, name) for name in SOURCE_FIELDS}
    if source["image"]:
        source["image"] = relative_path(Path(source["image"]), Path())
    return {
        "file": str(path),
        **summarise(trace),
        "cells": len(cells),
        "outgrowth": float(has_outgrowth(cells).mean()) if len(cells) else math.nan,
        "loose_length": loose_length if loose_length > 1e-9 * trace.length else 0.0,
        "doubtful": weighted_mean(find_doubtful_nodes(trace), trace.steps),
        **source,
        "missed": trace.missed_share,
        "false": trace.false_share,
    }


def _concatenate_tables(tables: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
