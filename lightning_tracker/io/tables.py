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


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    # Spreadsheets run text that starts like a formula; the apostrophe keeps it text.
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def print_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV to an open `file`. NaN becomes an empty cell."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_cell(value) for value in row] for row in rows)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file."""
    with _writing(path) as file:
        print_table(file, header, rows)


def write_columns(path: Path, columns: Columns) -> None:
    """Write a CSV file from its columns, which is far quicker for a long one."""

    def cells(column: NDArray) -> list[object]:
        if column.dtype.kind == "f":
            return [f"{value:.7g}" if value == value else "" for value in column.tolist()]
        return column.tolist() if column.dtype.kind in "iu" else list(map(cache(_cell), column.tolist()))

    with _writing(path) as file:
        csv.writer(file, lineterminator="\n").writerows([columns, *zip(*map(cells, columns.values()), strict=True)])


@contextmanager
def _writing(path: Path) -> Iterator[TextIO]:
    # A file's name need not be Unicode.
    with atomic(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        yield file


def write_nodes(trace: Trace, path: Path) -> None:
    """One row a node."""
    write_columns(path, node_table(trace))


def write_branches(trace: Trace, path: Path) -> None:
    """One row a branch."""
    write_columns(path, branch_table(trace))


def write_doubts(trace: Trace, path: Path) -> None:
    """One row a doubtful decision, ranked from 1 as on the overlay."""
    rows = []
    for rank, doubt in enumerate(trace.doubts, 1):
        place = as_xyz(doubt.point[None] * trace.spacing)[0].tolist()
        decision, length = "kept" if doubt.kept else "dropped", doubt.length * trace.spacing[-1]
        rows.append([rank, *place, decision, doubt.probability, length, trace.unit])
    write_table(path, ["rank", "x", "y", "z", "link", "doubt", "length", "unit"], rows)
