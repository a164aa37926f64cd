"""A study's measures, Sholl profiles and time courses, group by group."""

import numpy as np
import pandas as pd

from lightning_tracker.errors import InputError
from lightning_tracker.morphometry.groups import Groups
from lightning_tracker.morphometry.statistics import KEYS, group_means, replicate_means, with_differences
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import Warn, listed
from lightning_tracker.traces import PLACE

LEVELS = {"cell": "cells", "image": "summary", "network": "networks"}  # what is observed, and its table
# An image's `outgrowth` is left out because that of its cells, pooled, is the better figure.
NO_MEASURES = {"file", "cell", "unit", "x", "y", "z", "sholl_step", "field", *PLACE, *KEYS, "image outgrowth"}


class Comparison:
    """The groups of a study, side by side.

    Args:
        study: the measured traces.
        groups: whose they are.
        whole_cells: leave out the cells that touch the edge.
        warn: is told what a reader of the figures should know.

    Attributes:
        observations: for each of `LEVELS` that has any, the rows that count, with their group and replicate.
        tables: by the names of their files.
        unit: of length.
        frame: at which time-lapses are compared; None without any.
    """

    def __init__(self, study: Study, groups: Groups, whole_cells: bool, warn: Warn) -> None:
        self.groups, self.whole_cells = groups, whole_cells
        grouped = {name: table.merge(members_of(groups), on="file") for name, table in study.tables.items()}
        images = grouped["summary"]
        self.unit = _common_unit(study, images, warn)
        lapse = images.file.map(study.lapses)
        self.frame = _last_common_frame(images.frame, lapse, warn)
        counted = images.file[lapse.isna() | (images.frame == self.frame)]
        chosen = {
            level: grouped[name][grouped[name].file.isin(counted)] for level, name in LEVELS.items() if name in grouped
        }
        if whole_cells:
            if chosen["cell"].touches_edge.isna().any():
                warn("some traces do not say where their image ends, so --whole-cells keeps all of their cells")
            chosen["cell"] = chosen["cell"][chosen["cell"].touches_edge != 1]
        if len(chosen["cell"]) and len(chosen.get("network", ())) < len(counted):
            chosen.pop("network", None)  # of only those images in which no cell was found
        self.observations = {level: table for level, table in chosen.items() if len(table)}
        replicates = {
            level: replicate_means(table, measures_of(level, table)) for level, table in self.observations.items()
        }
        means = {
            level: with_differences(group_means(table, "measure", groups.names), groups.names[0])
            for level, table in replicates.items()
        }
        self.tables = {
            name: pd.concat(parts, names=["level"]).reset_index("level").reset_index(drop=True)
            for name, parts in (("comparison", means), ("replicates", replicates))
        }
        if "cell" in self.observations and len(profiles := self._sholl(grouped["sholl"])):
            self.tables["sholl_groups"] = group_means(profiles, "radius", groups.names)
        if self.frame is not None:
            totals = grouped["time"][grouped["time"].cell.isna()].sort_values("frame")
            courses = totals.groupby(["frame", *KEYS], sort=False).length.agg(mean="mean", observations="size")
            self.tables["time_groups"] = group_means(courses.reset_index(), "frame", groups.names)
        self.tables = {
            name: table.assign(replicate_is=groups.unit, unit=self.unit) for name, table in self.tables.items()
        }
        counts = images.groupby("group").replicate.nunique()
        if lone := counts.index[counts < 2].tolist():
            warn(f"there is only one {groups.unit} in {listed(lone)}, which gives no confidence interval")
        if "cell" in self.observations and (none := sorted(set(counts.index) - set(chosen["cell"].group))):
            warn(f"there is no cell to compare in {listed(none)}")

    def _sholl(self, profiles: pd.DataFrame) -> pd.DataFrame:
        """The mean crossings of each replicate's cells at each radius. A cell that does not reach so far has none."""
        cells = self.observations["cell"]
        counts = cells.groupby(KEYS).size().rename("observations")
        sums = profiles.merge(cells[["file", "cell"]]).groupby([*KEYS, "radius"]).crossings.sum()
        table = counts.reset_index().merge(pd.DataFrame({"radius": np.unique(sums.index.get_level_values(2))}), "cross")
        return table.assign(mean=table.join(sums, on=[*KEYS, "radius"]).crossings.fillna(0) / table.observations)


def members_of(groups: Groups) -> pd.DataFrame:
    """The group and the replicate of each file."""
    return pd.DataFrame([(str(path), *member) for path, member in groups.members.items()], columns=["file", *KEYS])


def measures_of(level: str, table: pd.DataFrame) -> list[str]:
    """The columns of a `table` of this `level` that are worth a mean."""
    return [name for name in table if not {name, f"{level} {name}"} & NO_MEASURES and table[name].notna().any()]


def _common_unit(study: Study, images: pd.DataFrame, warn: Warn) -> str:
    """The unit of length of all `images`. Warns of whatever else differs between them that should not."""
    examples = images.drop_duplicates("unit")
    if examples.empty:
        raise InputError("None of the traces in the groups could be measured.")
    if len(examples) > 1:
        found = " and ".join(f"{row.file} is in {row.unit}" for row in examples.itertuples()).replace(
            "in unknown", "in no stated unit"
        )
        raise InputError(
            f"The groups cannot be compared: {found}. Trace with --spacing where an image has no pixel size,"
            " or pass --unit for traces that state none."
        )
    files = set(images.file)
    samples = [sample for sample in study.samples if str(sample.path) in files and sample.summary["length"]]
    ours = [sample.provenance for sample in samples if sample.provenance.version]
    settings: dict[str, set[object]] = {
        "number of dimensions": {len(sample.spacing) for sample in samples},
        "pixel size": {f"{sample.spacing[-1]:.2g}" for sample in samples if sample.provenance.version},
        "channel": {known.channel for known in ours},
        "model": {known.weights for known in ours},
        **{name: {str(known.options.get(name)) for known in ours} for name in ("mode", "sensitivity", "prune")},
        "use of --nuclei": {"nuclei" in known.options for known in ours},
    }
    if unlike := [name for name, values in settings.items() if len(values) > 1]:
        warn(f"the traces differ in {' and '.join(unlike)}, which can itself make groups differ")
    return str(examples.unit.iloc[0])


def _last_common_frame(frames: pd.Series, lapses: pd.Series, warn: Warn) -> int | None:
    if lapses.isna().all():
        return None
    if not (common := set.intersection(*(set(own) for _, own in frames.groupby(lapses)))):
        raise InputError("The groups cannot be compared: their time-lapses have no frame in common.")
    warn(f"time-lapses are compared at frame {max(common):g}, the last that all have; time_groups.csv has every frame")
    return int(max(common))
