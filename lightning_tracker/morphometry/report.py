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
from lightning_tracker.morphometry.wording import counted, unit_name

TITLES = {
    "comparison": "Groups",
    "replicates": "Replicates",
    "summary": "Images",
    "cells": "Cells",
    "networks": "Networks",
    "time": "Length against time",
}
PIXELS = 100_000_000  # of all thumbnails together, which keeps the file to a few tens of MB
SIDES = (200, 1100)  # the least and greatest of one


def thumbnail_side(count: int) -> int:
    """How large each of `count` overlays may be."""
    return min(max(math.isqrt(PIXELS // max(count, 1)), SIDES[0]), SIDES[1])


def overlay_of(path: Path, known: Provenance) -> Path | None:
    """The picture that `trace` left beside the trace at `path`. Beside another program's, it may be anything."""
    return picture if known.version and (picture := path.with_suffix(".png")).is_file() else None


def write_report(
    path: Path,
    methods: str,
    notes: Sequence[str],
    tables: Mapping[str, pd.DataFrame],
    plots: Sequence[Plot],
    pictures: Sequence[tuple[Sample, bytes]],
) -> None:
    """Names reach the page as escaped text or as JSON, and its script puts them nowhere but in text nodes."""
    groups = dict(zip(tables["summary"].file, tables["summary"].get("group", ()), strict=False))
    overlays = []
    for sample, jpeg in sorted(pictures, key=lambda pair: _sureness(pair[0])):
        overlay, file = overlay_of(sample.path, sample.provenance), str(sample.path)
        link = overlay and "./" + quote(relative_path(Path(full_path(overlay)), path.parent), errors="replace")
        caption = _caption(sample, groups.get(file))
        overlays.append({"name": file, "caption": caption, "link": link, "jpeg": b64encode(jpeg).decode()})
    shown = {name: tables[name] for name in TITLES if name in tables and len(tables[name])}
    template = jinja2.Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    page = template.render(
        methods=methods,
        notes=notes,
        titles={name: TITLES[name] for name in shown},
        plots=[plot._replace(svg=b64encode(plot.svg)) for plot in plots],
        data={"tables": {name: _plain(table) for name, table in shown.items()}, "overlays": overlays},
    )
    with atomic(path) as draft:
        draft.write_text(page, "utf-8", "backslashreplace")


def _sureness(sample: Sample) -> tuple[float, float]:
    """An empty trace is the most doubtful of all, and one that has no confidences the least."""
    doubt, confidence = (sample.summary[name] for name in ("doubtful", "confidence"))
    if not sample.summary["length"]:
        return -2, 0
    return 1 if math.isnan(doubt) else -doubt, 1 if math.isnan(confidence) else confidence


def _caption(sample: Sample, group: object) -> str:
    row = sample.summary
    facts = (
        (isinstance(group, str), f"{group}"),
        (not row["length"], "no fibre"),
        (not math.isnan(row["doubtful"]), f"{row['doubtful']:.1%} doubtful"),
        (row["cells"], counted(row["cells"], "cell")),
        (row["length"], f"length {row['length']:,.0f} {unit_name(row['unit'])}"),
    )
    return " · ".join(text for applies, text in facts if applies)


def _plain(table: pd.DataFrame) -> dict[str, object]:
    """Column by column, without the empty ones, and with five digits."""

    def values(column: pd.Series) -> list[object]:
        cells = column.astype(object).where(column.notna(), None).tolist()
        return [float(f"{cell:.5g}") if isinstance(cell, float) else cell for cell in cells]

    kept = [name for name in table if (table[name].notna() & (table[name] != "")).any()]
    return {"titles": kept, "columns": [values(table[name].replace([math.inf, -math.inf], math.nan)) for name in kept]}
