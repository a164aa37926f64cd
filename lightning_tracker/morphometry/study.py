"""The tables about a whole batch of traces."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_tracker.formats.naming import strip_frame
from lightning_tracker.morphometry.cells import ESTIMATE_COLUMNS
from lightning_tracker.morphometry.samples import Sample
from lightning_tracker.morphometry.sholl import choose_common_step, max_reach, tabulate_peaks
from lightning_tracker.traces import SOURCE_FIELDS


@dataclass
class Study:
    """Measured traces, and their tables.

    Attributes:
        samples: at least one.
        sholl_step: the user's, if any.
        sholl_steps: the Sholl step that is used for each unit of length.
        tables: by the names of their files: `summary`, `cells`, `sholl`, and `networks` and `time` where they apply.
        time_lapses: for each file that is one frame of several, the name of its time-lapse.
    """

    samples: Sequence[Sample]
    sholl_step: float | None = None
    sholl_steps: dict[str, float] = field(init=False)
    tables: dict[str, pd.DataFrame] = field(init=False)
    time_lapses: dict[str, str] = field(init=False)

    def __post_init__(self) -> None:
        units = {sample.summary["unit"] for sample in self.samples}
        self.sholl_steps = {unit: self.sholl_step or self._choose_sholl_step(unit) for unit in units}
        self.tables = {
            "summary": pd.DataFrame([sample.summary for sample in self.samples]),
            "cells": self._tabulate_cells(),
            "sholl": self._tabulate_sholl(),
        }
        networks = [
            {"file": str(sample.path), **sample.network, **_source_columns(sample)}
            for sample in self.samples
            if sample.network
        ]
        if networks:
            self.tables["networks"] = pd.DataFrame(networks)
        self.time_lapses = self._find_time_lapses()
        if self.time_lapses:
            self.tables["time"] = self._tabulate_time()

    def _choose_sholl_step(self, unit: str) -> float:
        reaches = [max_reach(sample.profiles) for sample in self.samples if sample.summary["unit"] == unit]
        return choose_common_step(reaches)

    def _tabulate_cells(self) -> pd.DataFrame:
        """A row for each cell of each sample."""
        parts = [
            sample.cells | tabulate_peaks(sample.profiles, self.sholl_steps[sample.summary["unit"]])
            for sample in self.samples
        ]
        table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        sources = pd.DataFrame([{"file": str(sample.path), **_source_columns(sample)} for sample in self.samples])
        sources = _repeat_rows(sources, [len(part["cell"]) for part in parts])
        # The columns that an option or a later release adds go last, so that the others keep their place.
        optional = [name for name in table if "intensity" in name] + list(ESTIMATE_COLUMNS)
        return table.join(sources)[["file", *table.columns.drop(optional), *SOURCE_FIELDS, *optional]]

    def _tabulate_sholl(self) -> pd.DataFrame:
        """A row for each cell and each radius that it reaches."""
        cells, radii, crossings = [], [], []
        for sample in self.samples:
            unit = sample.summary["unit"]
            for cell, profile in zip(sample.cells["cell"].tolist(), sample.profiles, strict=True):
                cell_radii, cell_crossings = profile.sample(self.sholl_steps[unit])
                cells.append((str(sample.path), cell, unit))
                radii.append(cell_radii)
                crossings.append(cell_crossings)
        table = _repeat_rows(pd.DataFrame(cells, columns=["file", "cell", "unit"]), [len(part) for part in radii])
        no_values = np.empty(0, int)  # A study may have no cell at all.
        table = table.assign(
            radius=np.concatenate([no_values, *radii]), crossings=np.concatenate([no_values, *crossings])
        )
        return table[["file", "cell", "radius", "crossings", "unit"]]

    def _find_time_lapses(self) -> dict[str, str]:
        """For each file that is one frame of several, the name of its time-lapse."""
        sequences: dict[tuple[object, ...], list[Sample]] = {}
        for sample in self.samples:
            provenance = sample.provenance
            if provenance.frame is None:
                continue
            name = strip_frame(str(sample.path))
            # Frames that were traced one by one have no number in their names, and belong together by their image.
            is_known_by_image = name == str(sample.path) and provenance.image
            key = (provenance.image, provenance.series, provenance.channel) if is_known_by_image else (name,)
            sequences.setdefault(key, []).append(sample)
        time_lapses: dict[str, str] = {}
        for samples in sequences.values():
            if len({sample.provenance.frame for sample in samples}) > 1:
                name = str(Path(strip_frame(str(samples[0].path))).with_suffix(""))
                time_lapses |= {str(sample.path): name for sample in samples}
        return time_lapses

    def _tabulate_time(self) -> pd.DataFrame:
        """For each frame: the length of all its fibres, with no `cell`, and that of each cell."""
        table = pd.concat([self.tables["summary"].assign(cell=np.nan), self.tables["cells"]])
        table = table.assign(time_lapse=table.file.map(self.time_lapses)).dropna(subset="time_lapse")
        table = table[["time_lapse", "cell", "frame", "seconds", "length", "branch_points", "tips", "unit", "file"]]
        table = table.astype({"cell": float, "frame": int, "seconds": float})
        return table.sort_values(["time_lapse", "cell", "frame"], na_position="first").reset_index(drop=True)


def _source_columns(sample: Sample) -> dict[str, object]:
    """The columns that say which image, channel, frame and series a sample is of."""
    return {name: sample.summary[name] for name in SOURCE_FIELDS}


def _repeat_rows(table: pd.DataFrame, counts: list[int]) -> pd.DataFrame:
    return table.iloc[np.arange(len(table)).repeat(counts)].reset_index(drop=True)
