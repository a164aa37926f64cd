"""`report.html`: one file with the tables, plots and overlays, which needs no network."""

import math
from base64 import b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

import jinja2
import pandas as pd

from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.provenance import Provenance, full_path, relative_path
from lightning_tracker.morphometry.plots import Plot
from lightning_tracker.morphometry.samples import Sample
from lightning_tracker.morphometry.wording import format_count, format_unit

TABLE_TITLES = {
    "comparison": "Groups",
    "replicates": "Replicates",
    "summary": "Images",
    "cells": "Cells",
    "networks": "Networks",
    "time": "Length against time",
}
MAX_THUMBNAIL_PIXELS = 100_000_000  # of all thumbnails together, which keeps the file to a few tens of MB
MIN_THUMBNAIL_SIDE = 200  # pixels
MAX_THUMBNAIL_SIDE = 1100  # pixels


def choose_thumbnail_side(count: int) -> int:
    """The side in pixels that each of `count` thumbnails may have."""
    side = math.isqrt(MAX_THUMBNAIL_PIXELS // max(count, 1))
    return min(max(side, MIN_THUMBNAIL_SIDE), MAX_THUMBNAIL_SIDE)


def find_overlay(path: Path, provenance: Provenance) -> Path | None:
    """The overlay that `trace` left beside the trace at `path`. A picture beside another program's may be anything."""
    overlay = path.with_suffix(".png")
    return overlay if provenance.version and overlay.is_file() else None


def write_report(
    path: Path,
    methods: str,
    notes: Sequence[str],
    tables: Mapping[str, pd.DataFrame],
    plots: Sequence[Plot],
    thumbnails: Sequence[tuple[Sample, bytes]],
) -> None:
    """Write the page to `path`. `thumbnails` are JPEG files.

    Names reach the page as escaped text or as JSON, and its script puts them nowhere but in text nodes.
    """
    summary = tables["summary"]
    groups = dict(zip(summary.file, summary["group"], strict=True)) if "group" in summary else {}
    overlays = []
    for sample, jpeg in sorted(thumbnails, key=lambda pair: _rank_by_doubt(pair[0])):
        file = str(sample.path)
        link = None
        if overlay := find_overlay(sample.path, sample.provenance):
            link = "./" + quote(relative_path(Path(full_path(overlay)), path.parent), errors="replace")
        caption = _make_caption(sample, groups.get(file))
        overlays.append({"name": file, "caption": caption, "link": link, "jpeg": b64encode(jpeg).decode()})
    shown = {name: tables[name] for name in TABLE_TITLES if name in tables and len(tables[name])}
    template = jinja2.Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    page = template.render(
        methods=methods,
        notes=notes,
        titles={name: TABLE_TITLES[name] for name in shown},
        plots=[plot._replace(svg=b64encode(plot.svg)) for plot in plots],
        data={"tables": {name: _serialise_table(table) for name, table in shown.items()}, "overlays": overlays},
    )
    with atomic(path) as draft:
        draft.write_text(page, "utf-8", "backslashreplace")


def _rank_by_doubt(sample: Sample) -> tuple[float, float]:
    """A sort key: empty traces first, then those expected to be most wrong, and last those without confidences."""
    if not sample.summary["length"]:
        return -2, 0
    wrong_share = sample.summary["missed"] + sample.summary["false"]
    doubtful_share = sample.summary["doubtful"] if math.isnan(wrong_share) else wrong_share
    confidence = sample.summary["confidence"]
    by_doubt = 1 if math.isnan(doubtful_share) else -doubtful_share
    by_confidence = 1 if math.isnan(confidence) else confidence
    return by_doubt, by_confidence


def _make_caption(sample: Sample, group: object) -> str:
    """The line under a thumbnail. `group` is a name only if the trace is in one."""
    row = sample.summary
    facts = []
    if isinstance(group, str):
        facts.append(group)
    if not row["length"]:
        facts.append("no fibre")
    if not math.isnan(row["doubtful"]):
        facts.append(f"{row['doubtful']:.1%} doubtful")
    facts += [f"{row[name]:.0%} {name}" for name in ("missed", "false") if not math.isnan(row[name])]
    if row["cells"]:
        facts.append(format_count(row["cells"], "cell"))
    if row["length"]:
        facts.append(f"length {row['length']:,.0f} {format_unit(row['unit'])}")
    return " · ".join(facts)


def _serialise_table(table: pd.DataFrame) -> dict[str, object]:
    """`table` for JSON: the `titles` and the `columns` that are not empty, with numbers to five digits."""

    def serialise_column(column: pd.Series) -> list[object]:
        column = column.replace([math.inf, -math.inf], math.nan)
        values = column.astype(object).where(column.notna(), None).tolist()
        return [float(f"{value:.5g}") if isinstance(value, float) else value for value in values]

    titles = [name for name in table if (table[name].notna() & (table[name] != "")).any()]
    return {"titles": titles, "columns": [serialise_column(table[name]) for name in titles]}
