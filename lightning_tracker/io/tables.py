"""The CSV files that go with a trace."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TextIO

from numpy.typing import NDArray

from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.swc import as_xyz
from lightning_tracker.geometry import Columns
from lightning_tracker.traces import Trace, branch_table, node_table


def _format_cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    # Spreadsheets run text that starts like a formula; the apostrophe keeps it text.
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def print_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV to an open `file`. NaN becomes an empty cell."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_format_cell(value) for value in row] for row in rows)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file."""
    with _open_for_writing(path) as file:
        print_table(file, header, rows)


def write_columns(path: Path, columns: Columns) -> None:
    """Write a CSV file from its columns, which is far quicker for a long one."""
    cells = [_format_column(column) for column in columns.values()]
    with _open_for_writing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns.keys())
        writer.writerows(zip(*cells, strict=True))


def _format_column(column: NDArray) -> list[object]:
    """What `_format_cell` gives for each value of `column`."""
    values = column.tolist()
    if column.dtype.kind == "f":
        return ["" if math.isnan(value) else f"{value:.7g}" for value in values]
    if column.dtype.kind in "iu":
        return list(values)
    return list(map(cache(_format_cell), values))


@contextmanager
def _open_for_writing(path: Path) -> Iterator[TextIO]:
    # A cell may hold a file's name, which need not be valid Unicode.
    with atomic(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        yield file


def write_nodes(trace: Trace, path: Path) -> None:
    """Write a table with a row for each node."""
    write_columns(path, node_table(trace))


def write_branches(trace: Trace, path: Path) -> None:
    """Write a table with a row for each branch."""
    write_columns(path, branch_table(trace))


def write_doubts(trace: Trace, path: Path) -> None:
    """Write a table with a row for each doubtful decision, ranked from 1 as on the overlay."""
    rows = []
    for rank, doubt in enumerate(trace.doubts, 1):
        xyz = as_xyz(doubt.point[None] * trace.spacing)[0].tolist()
        decision = "kept" if doubt.kept else "dropped"
        length = doubt.length * trace.spacing[-1]
        rows.append([rank, *xyz, decision, doubt.probability, length, trace.unit])
    write_table(path, ["rank", "x", "y", "z", "link", "doubt", "length", "unit"], rows)
