"""The list of edits: a user can read it, strike rows from it, and have it applied."""

import csv
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path

from lightning_tracker.errors import InputError
from lightning_tracker.formats.text import read_lines
from lightning_tracker.io.tables import write_table

KINDS = ("merge", "merge_stack", "split")


@dataclass(frozen=True)
class Edit:
    """One edit. It is applied by its places, so it stays valid when other edits are struck from the list.

    Attributes:
        kind: `merge` gives the segment at the first place the id of the one at the second, in section z;
            `merge_stack` does so for that id in every section; `split` parts the two places along the watershed
            between them, and gives the first one's side a new id.
        x: the first place's column.
        y: its row.
        z: the section, from 0.
        other_x: the second place's column.
        other_y: its row.
        id: the id that the first place had before.
        new_id: the id that it gets.
        confidence: the agent's probability that the edit is right.
    """

    kind: str
    x: int
    y: int
    z: int
    other_x: int
    other_y: int
    id: int
    new_id: int
    confidence: float


def write_edits(edits: Sequence[Edit], path: Path) -> None:
    """One row an edit, in the order in which they are applied."""
    write_table(path, [field.name for field in fields(Edit)], map(astuple, edits))


def read_edits(path: str | Path) -> list[Edit]:
    """Read such a list, also after a spreadsheet has saved it."""
    lines = read_lines(path := Path(path))
    rows = csv.DictReader(lines, delimiter=max(",;\t", key=lines[0].count), skipinitialspace=True)
    names = [field.name for field in fields(Edit)]
    if missing := [name for name in names if name not in (rows.fieldnames or ())]:
        raise InputError(f"{path}: not a list of edits; it lacks the columns {', '.join(missing)}.")
    edits = []
    for row in (row for row in rows if any(row[name] for name in names)):
        try:
            if row["kind"].strip() not in KINDS:
                raise ValueError(f"the kind must be one of {', '.join(KINDS)}")
            numbers = [int(row[name]) for name in names[1:-1]]
            confidence = float((row["confidence"] or "nan").replace(",", "."))
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path}, line {rows.line_num}: {error}. Places and ids must stay whole numbers."
            ) from error
        edits.append(Edit(row["kind"].strip(), *numbers, confidence))  # type: ignore[call-arg,arg-type]
    return edits
