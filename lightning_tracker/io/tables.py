"""The CSV files that go with a trace."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.swc import as_xyz
from lightning_tracker.traces import Trace


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.7g}"
    # Spreadsheets run text that starts like a formula; the apostrophe keeps it text.
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def print_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV to an open `file`. NaN becomes an empty cell."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_cell(value) for value in row] for row in rows)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file."""
    with atomic(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        print_table(file, header, rows)


def write_nodes(trace: Trace, path: Path) -> None:
    """One row a node, with the ids of the SWC file."""
    columns = dict(zip("xyz", as_xyz(trace.positions).T, strict=True)) | {
        "radius": trace.radius * trace.spacing[-1],
        "confidence": trace.confidence,
        "entropy": trace.entropy,
        "id": np.arange(len(trace)) + 1,
        "parent": np.where(trace.parents < 0, -1, trace.parents + 1),
        "unit": np.full(len(trace), trace.unit),
        "belonging": trace.belonging,
    }
    write_table(path, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True))


def write_branches(trace: Trace, path: Path) -> None:
    """One row a branch; branches, trees and nodes count from 1."""
    measures = ["order", "length", "tortuosity", "mean_radius", "confidence", "start", "stop"]
    rows = []
    for index, branch in enumerate(trace.branches):
        ids = [index + 1, branch.tree + 1, branch.parent + 1 or -1, branch.nodes[0] + 1, branch.nodes[-1] + 1]
        rows.append([*ids, *(getattr(branch, name) for name in measures), trace.unit, branch.belonging])
    write_table(path, ["branch", "tree", "parent", "first_node", "last_node", *measures, "unit", "belonging"], rows)


def write_doubts(trace: Trace, path: Path) -> None:
    """One row a doubtful decision, ranked from 1 as on the overlay."""
    rows = []
    for rank, doubt in enumerate(trace.doubts, 1):
        place = as_xyz(doubt.point[None] * trace.spacing)[0].tolist()
        decision, length = "kept" if doubt.kept else "dropped", doubt.length * trace.spacing[-1]
        rows.append([rank, *place, decision, doubt.probability, length, trace.unit])
    write_table(path, ["rank", "x", "y", "z", "link", "doubt", "length", "unit"], rows)
