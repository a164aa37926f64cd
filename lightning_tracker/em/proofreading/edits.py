"""The list of edits: a user can read it, strike rows from it, and have it applied."""

import csv
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.text import read_lines
from lightning_tracker.geometry import Indices
from lightning_tracker.io.tables import write_table

KINDS = ("merge", "merge_stack", "split", "split_stack")


@dataclass(frozen=True)
class Edit:
    """One edit. It is applied by its places, so it stays valid when other edits are struck from the list.

    Attributes:
        kind: `merge` gives the segment at the first place the id of the one at the second, in section z;
            `split` parts the two places there along the watershed between them, and gives the first one's side a new
            id. `merge_stack` and `split_stack` do the same to whole objects, through all sections.
        x: the first place's column.
        y: its row.
        z: the section, from 0.
        other_x: the second place's column.
        other_y: its row.
        id: the id that the first place had before.
        new_id: the id that it gets.
        confidence: the agent's probability that the edit helps.
        other_z: the second place's section; by default z.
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
    other_z: int | None = None

    @property
    def places(self) -> Indices:
        """(2, 3), both places as z, y, x."""
        other_z = self.z if self.other_z is None else self.other_z
        return np.array([(self.z, self.y, self.x), (other_z, self.other_y, self.other_x)])


def write_edits(edits: Sequence[Edit], path: Path) -> None:
    """Write a table with one row an edit, in the order in which they are applied."""
    write_table(path, [field.name for field in fields(Edit)], map(astuple, edits))


def read_edits(path: str | Path) -> list[Edit]:
    """The edits in a table that `proofread` wrote, also after a spreadsheet has saved it."""
    path = Path(path)
    lines = read_lines(path)
    delimiter = max(",;\t", key=lines[0].count)
    rows = csv.DictReader(lines, delimiter=delimiter, skipinitialspace=True)
    names = [field.name for field in fields(Edit)][:-1]  # lists of the first release lack `other_z`
    if missing := [name for name in names if name not in (rows.fieldnames or ())]:
        raise InputError(f"{path}: not a list of edits; it lacks the columns {', '.join(missing)}.")
    edits = []
    for row in rows:
        if not any(row[name] for name in names):
            continue
        try:
            if row["kind"].strip() not in KINDS:
                raise ValueError(f"the kind must be one of {', '.join(KINDS)}")
            numbers = [int(row[name]) for name in names[1:-1]]
            other_z = int(row["other_z"]) if row.get("other_z") else None
            confidence = float((row["confidence"] or "nan").replace(",", "."))
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path}, line {rows.line_num}: {error}. Places and ids must stay whole numbers."
            ) from error
        edits.append(Edit(row["kind"].strip(), *numbers, confidence, other_z))  # type: ignore[call-arg,arg-type]
    return edits
