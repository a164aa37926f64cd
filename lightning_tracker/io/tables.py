"""The CSV files that go with a trace."""

import csv
import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from lightning_tracker.io.atomic import atomic
from lightning_tracker.traces import Branch, Trace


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
    table = np.zeros((len(trace), 6))
    table[:, : trace.dims] = trace.positions[:, ::-1]
    table[:, 3:] = np.column_stack([trace.radius * trace.spacing[-1], trace.confidence, trace.entropy])
    parents = np.where(trace.parents < 0, -1, trace.parents + 1).tolist()
    rows = ([*row, node + 1, parents[node], trace.unit] for node, row in enumerate(table.tolist()))
    write_table(path, ["x", "y", "z", "radius", "confidence", "entropy", "id", "parent", "unit"], rows)


def write_branches(trace: Trace, path: Path) -> None:
    """One row a branch; branches, trees and nodes count from 1."""
    measures = [field.name for field in dataclasses.fields(Branch)][3:]
    rows = []
    for index, branch in enumerate(trace.branches):
        ids = [index + 1, branch.tree + 1, branch.parent + 1 or -1, branch.nodes[0] + 1, branch.nodes[-1] + 1]
        rows.append([*ids, *(getattr(branch, name) for name in measures), trace.unit])
    write_table(path, ["branch", "tree", "parent", "first_node", "last_node", *measures, "unit"], rows)
