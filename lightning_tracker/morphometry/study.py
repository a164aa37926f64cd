"""The tables about a whole batch of traces."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_tracker.formats.naming import without_frame
from lightning_tracker.morphometry.samples import Sample
from lightning_tracker.morphometry.sholl import Profile, common_step, peaks, reach_of
from lightning_tracker.traces import PLACE


@dataclass
class Study:
    """Measured traces, and their tables.

    Attributes:
        samples: at least one.
        sholl_step: the user's, if any.
        steps: the Sholl step that is used for each unit of length.
        tables: by the names of their files: `summary`, `cells`, `sholl`, and `networks` and `time` where they apply.
        lapses: for each file that is one frame of several, the name of its time-lapse.
    """

    samples: Sequence[Sample]
    sholl_step: float | None = None
    steps: dict[str, float] = field(init=False)
    tables: dict[str, pd.DataFrame] = field(init=False)
    lapses: dict[str, str] = field(init=False)

    def __post_init__(self) -> None:
        self.steps = {
            unit: self.sholl_step
            or common_step([reach_of(sample.profiles) for sample in self.samples if sample.summary["unit"] == unit])
            for unit in {sample.summary["unit"] for sample in self.samples}
        }
        summary = pd.DataFrame([sample.summary for sample in self.samples])
        self.tables = {"summary": summary, "cells": self._cells(), "sholl": self._sholl()}
        if rows := [{"file": str(s.path), **s.network, **_place(s)} for s in self.samples if s.network]:
            self.tables["networks"] = pd.DataFrame(rows)
        self.lapses = self._lapses()
        if self.lapses:
            self.tables["time"] = self._time()

    def _cells(self) -> pd.DataFrame:
        parts = [sample.cells | peaks(sample.profiles, self.steps[sample.summary["unit"]]) for sample in self.samples]
        owner = np.arange(len(parts)).repeat([len(part["cell"]) for part in parts])
        known = pd.DataFrame([{"file": str(sample.path), **_place(sample)} for sample in self.samples]).iloc[owner]
        table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        # Those that an option adds go last, so that the others keep their place.
        added = [name for name in table if "intensity" in name]
        return table.join(known.reset_index(drop=True))[["file", *table.columns.drop(added), *PLACE, *added]]

    def _sholl(self) -> pd.DataFrame:
        names, curves = [], [Profile.of(np.empty((0, 2, 2))).every(1)]
        for sample in self.samples:
            unit = sample.summary["unit"]
            names += [(str(sample.path), cell, unit) for cell in sample.cells["cell"].tolist()]
            curves += [profile.every(self.steps[unit]) for profile in sample.profiles]
        owner = np.arange(len(names)).repeat([len(radii) for radii, _ in curves[1:]])
        table = pd.DataFrame(names, columns=["file", "cell", "unit"]).iloc[owner].reset_index(drop=True)
        radius, crossings = (np.concatenate(column) for column in zip(*curves, strict=True))
        return table.assign(radius=radius, crossings=crossings)[["file", "cell", "radius", "crossings", "unit"]]

    def _lapses(self) -> dict[str, str]:
        frames: dict[tuple[object, ...], list[Sample]] = {}
        for sample in (sample for sample in self.samples if sample.provenance.frame is not None):
            known, name = sample.provenance, without_frame(str(sample.path))
            # Frames that were traced one by one are told by their image.
            key = (known.image, known.series, known.channel) if name == str(sample.path) and known.image else (name,)
            frames.setdefault(key, []).append(sample)
        return {
            str(sample.path): str(Path(without_frame(str(own[0].path))).with_suffix(""))
            for own in frames.values()
            if len({sample.provenance.frame for sample in own}) > 1
            for sample in own
        }

    def _time(self) -> pd.DataFrame:
        """For each frame: the length of all its fibres, with no `cell`, and that of each cell."""
        table = pd.concat([self.tables["summary"].assign(cell=np.nan), self.tables["cells"]])
        table = table.assign(time_lapse=table.file.map(self.lapses)).dropna(subset="time_lapse")
        table = table[["time_lapse", "cell", "frame", "seconds", "length", "branch_points", "tips", "unit", "file"]]
        table = table.astype({"cell": float, "frame": int, "seconds": float})
        return table.sort_values(["time_lapse", "cell", "frame"], na_position="first").reset_index(drop=True)


def _place(sample: Sample) -> dict[str, object]:
    return {name: sample.summary[name] for name in PLACE}
