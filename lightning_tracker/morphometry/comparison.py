"""A study's measures, Sholl profiles and time courses, group by group."""

import numpy as np
import pandas as pd

from lightning_tracker.errors import InputError
from lightning_tracker.morphometry.groups import Groups
from lightning_tracker.morphometry.statistics import REPLICATE_KEYS, add_differences, average_groups, average_replicates
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import Warn, format_list
from lightning_tracker.traces import SOURCE_FIELDS

# A level is what one observation is of. Each has its table in a `Study`.
LEVEL_TABLES = {"cell": "cells", "image": "summary", "network": "networks"}
NON_MEASURE_COLUMNS = {"file", "cell", "unit", "x", "y", "z", "sholl_step", "field", *SOURCE_FIELDS, *REPLICATE_KEYS}


class Comparison:
    """The groups of a study, side by side.

    Args:
        study: the measured traces.
        groups: the group and the replicate of each.
        whole_cells: leave out the cells that touch the edge.
        warn: is told what a reader of the figures should know.

    Attributes:
        observations: for each level that has any, the rows that are compared, with their group and replicate.
        tables: by the names of their files.
        unit: the unit of length.
        frame: the frame at which time-lapses are compared; None without any.
    """

    def __init__(self, study: Study, groups: Groups, whole_cells: bool, warn: Warn) -> None:
        self.groups = groups
        self.whole_cells = whole_cells
        members = tabulate_members(groups)
        grouped = {name: table.merge(members, on="file") for name, table in study.tables.items()}
        images = grouped["summary"]
        self.unit = _find_common_unit(images)
        _warn_about_settings(study, images, warn)
        time_lapses = images.file.map(study.time_lapses)
        self.frame = _find_last_common_frame(images.frame, time_lapses, warn)
        compared_files = images.file[time_lapses.isna() | (images.frame == self.frame)]
        self.observations = self._select_observations(grouped, compared_files, warn)

        tables = self._compare_measures()
        if "cell" in self.observations:
            profiles = self._average_sholl_profiles(grouped["sholl"])
            if len(profiles):
                tables["sholl_groups"] = average_groups(profiles, "radius", groups.names)
        if self.frame is not None:
            tables["time_groups"] = average_groups(_average_time_courses(grouped["time"]), "frame", groups.names)
        self.tables = {
            name: table.assign(replicate_is=groups.replicate_kind, unit=self.unit) for name, table in tables.items()
        }
        self._warn_about_small_groups(images, warn)

    def _select_observations(
        self, grouped: dict[str, pd.DataFrame], files: pd.Series, warn: Warn
    ) -> dict[str, pd.DataFrame]:
        """For each level that has any, the rows of the `grouped` tables that are of `files` and are to be compared."""
        selected = {
            level: grouped[name][grouped[name].file.isin(files)]
            for level, name in LEVEL_TABLES.items()
            if name in grouped
        }
        if self.whole_cells:
            if selected["cell"].touches_edge.isna().any():
                warn("some traces do not say where their image ends, so --whole-cells keeps all of their cells")
            selected["cell"] = selected["cell"][selected["cell"].touches_edge != 1]
        # In a study of cells, only the images in which none was found have a network. They are no fair sample.
        if len(selected["cell"]) and len(selected.get("network", ())) < len(files):
            selected.pop("network", None)
        return {level: table for level, table in selected.items() if len(table)}

    def _compare_measures(self) -> dict[str, pd.DataFrame]:
        """The tables `comparison` and `replicates`, with the rows of all levels."""
        names = self.groups.names
        by_replicate, by_group = {}, {}
        for level, table in self.observations.items():
            by_replicate[level] = average_replicates(table, list_measures(level, table))
            by_group[level] = add_differences(average_groups(by_replicate[level], "measure", names), names[0])
        return {"comparison": _concatenate_levels(by_group), "replicates": _concatenate_levels(by_replicate)}

    def _average_sholl_profiles(self, profiles: pd.DataFrame) -> pd.DataFrame:
        """The mean crossings of each replicate's cells at each radius. A cell that does not reach so far has none."""
        cells = self.observations["cell"]
        keys = [*REPLICATE_KEYS, "radius"]
        cell_counts = cells.groupby(REPLICATE_KEYS).size().rename("observations").reset_index()
        totals = profiles.merge(cells[["file", "cell"]]).groupby(keys).crossings.sum()
        radii = pd.DataFrame({"radius": np.unique(totals.index.get_level_values("radius"))})
        table = cell_counts.merge(radii, how="cross")
        crossings = table.join(totals, on=keys).crossings.fillna(0)
        return table.assign(mean=crossings / table.observations)

    def _warn_about_small_groups(self, images: pd.DataFrame, warn: Warn) -> None:
        """Name the groups that have only one replicate, and those that have no cell."""
        replicate_counts = images.groupby("group").replicate.nunique()
        if names := replicate_counts.index[replicate_counts < 2].tolist():
            kind = self.groups.replicate_kind
            warn(f"there is only one {kind} in {format_list(names)}, which gives no confidence interval")
        if "cell" in self.observations:
            without_cells = sorted(set(replicate_counts.index) - set(self.observations["cell"].group))
            if without_cells:
                warn(f"there is no cell to compare in {format_list(without_cells)}")


def tabulate_members(groups: Groups) -> pd.DataFrame:
    """A row for each file, with its group and its replicate."""
    rows = [(str(path), *member) for path, member in groups.members.items()]
    return pd.DataFrame(rows, columns=["file", *REPLICATE_KEYS])


def list_measures(level: str, table: pd.DataFrame) -> list[str]:
    """The columns of a `table` of this `level` that are worth a mean."""
    # An image's `outgrowth` is left out because that of its cells, pooled, is the better figure.
    excluded = NON_MEASURE_COLUMNS | {"outgrowth"} if level == "image" else NON_MEASURE_COLUMNS
    return [name for name in table if name not in excluded and table[name].notna().any()]


def _concatenate_levels(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The rows of all `tables`, with each one's key in a first column `level`."""
    return pd.concat(tables, names=["level"]).reset_index("level").reset_index(drop=True)


def _average_time_courses(time: pd.DataFrame) -> pd.DataFrame:
    """The mean length per image of each replicate in each frame."""
    whole_frames = time[time.cell.isna()].sort_values("frame")
    lengths = whole_frames.groupby(["frame", *REPLICATE_KEYS], sort=False).length
    return lengths.agg(mean="mean", observations="size").reset_index()


def _find_common_unit(images: pd.DataFrame) -> str:
    """The unit of length that all `images` must share."""
    examples = images.drop_duplicates("unit")
    if examples.empty:
        raise InputError("None of the traces in the groups could be measured.")
    if len(examples) > 1:
        found = " and ".join(f"{row.file} is in {row.unit}" for row in examples.itertuples())
        found = found.replace("in unknown", "in no stated unit")
        raise InputError(
            f"The groups cannot be compared: {found}. Trace with --spacing where an image has no pixel size,"
            " or pass --unit for traces that state none."
        )
    return str(examples.unit.iloc[0])


def _warn_about_settings(study: Study, images: pd.DataFrame, warn: Warn) -> None:
    """Name what differs in how `images` were taken or traced, and should not."""
    files = set(images.file)
    samples = [sample for sample in study.samples if str(sample.path) in files and sample.summary["length"]]
    ours = [sample.provenance for sample in samples if sample.provenance.version]
    options = [provenance.options for provenance in ours]
    settings: dict[str, set[object]] = {
        "number of dimensions": {len(sample.spacing) for sample in samples},
        "pixel size": {f"{sample.spacing[-1]:.2g}" for sample in samples if sample.provenance.version},
        "channel": {provenance.channel for provenance in ours},
        "model": {provenance.weights for provenance in ours},
        **{name: {str(used.get(name)) for used in options} for name in ("mode", "sensitivity", "prune")},
        "use of --nuclei": {"nuclei" in used for used in options},
    }
    if differing := [name for name, values in settings.items() if len(values) > 1]:
        warn(f"the traces differ in {' and '.join(differing)}, which can itself make groups differ")


def _find_last_common_frame(frames: pd.Series, time_lapses: pd.Series, warn: Warn) -> int | None:
    """The last frame that every time-lapse has, given each image's frame and time-lapse; None if there are none."""
    if time_lapses.isna().all():
        return None
    common = set.intersection(*(set(numbers) for _, numbers in frames.groupby(time_lapses)))
    if not common:
        raise InputError("The groups cannot be compared: their time-lapses have no frame in common.")
    warn(f"time-lapses are compared at frame {max(common):g}, the last that all have; time_groups.csv has every frame")
    return int(max(common))
