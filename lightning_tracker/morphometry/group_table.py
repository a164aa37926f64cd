"""The user's table of files and their groups."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from lightning_tracker.errors import InputError
from lightning_tracker.formats.spreadsheets import readings_of
from lightning_tracker.morphometry.wording import Warn

# The first of these that a table has is taken. "id", "name" or "number" may follow.
TITLES = {
    "file": ("file", "image", "trace", "path", "folder"),
    "group": ("group", "condition", "treatment", "genotype"),
    "animal": ("animal", "mouse", "rat", "subject", "donor", "patient"),
    "well": ("well", "coverslip", "dish"),
    "replicate": ("replicate", "biologicalreplicate"),
    "plate": ("plate", "experiment"),
}
REPLICATES = ("animal", "well", "replicate")  # the first that is filled in is the unit of replication
MISSING = re.compile(r"|n/?a|nan|#.*[!?]|#n/a", re.IGNORECASE)
TITLE_ROWS = 20  # above the header, at most


class Member(NamedTuple):
    """A trace's `group`, and its `replicate` within that."""

    group: str
    replicate: str


class Row(NamedTuple):
    """What the table says on one `line`, of a `file`, a folder or a pattern."""

    line: int
    file: str
    member: Member


def read_rows(path: Path, warn: Warn) -> tuple[list[Row], str]:
    """The rows under the first header that names a file and a group, and the unit of replication."""
    headers = (
        (rows, line, columns)
        for rows in readings_of(path)
        for line, cells in enumerate(rows[:TITLE_ROWS])
        if (columns := _columns(cells)).keys() >= {"file", "group"}
    )
    if not (header := next(headers, None)):
        raise InputError(f"{path} needs a row with the titles file and group, and perhaps animal or well.")
    rows, start, columns = header
    if len(factors := [rows[start][column] for column in columns["group"]]) > 1:
        warn(f"{path}: groups are by {factors[0]} alone. To part them by {factors[1]} too, join both in one column")
    body = {}
    for line, cells in enumerate(rows[start + 1 :], start + 2):
        row = {name: "".join(cells[found[0] : found[0] + 1]) for name, found in columns.items()}
        if row["file"] and cells != rows[start]:  # tables that were pasted together repeat their header
            body[line] = row
    if not body:
        raise InputError(f"{path} names no file under its titles.")
    given = (name for name in REPLICATES if any(not MISSING.fullmatch(row.get(name, "")) for row in body.values()))
    unit = next(given, "image")
    return [_row(path, line, row, unit) for line, row in body.items()], unit


def _row(path: Path, line: int, cells: dict[str, str], unit: str) -> Row:
    for name in ("group", unit):
        # NA is a missing animal, but may well be a treatment.
        if name in cells and MISSING.fullmatch(cells[name]) and not (name == "group" and cells[name].isalpha()):
            raise InputError(f"{path}, row {line}: {cells['file']} has no {name}. Fill it in on every row.")
    # Every plate has a well A1.
    parts = ("replicate", "plate", "well") if unit == "well" else (unit,)
    names = cells["group"], "/".join(filter(None, map(cells.get, parts)))
    return Row(line, cells["file"], Member(*(unicodedata.normalize("NFC", name) for name in names)))


def _columns(cells: list[str]) -> dict[str, list[int]]:
    """For each of `TITLES`, which of `cells` mean it."""
    letters = [re.sub(r"\(.*\)|[^a-z]", "", cell.casefold()) for cell in cells]
    titles = [re.sub(r"(?<=.)(id|name|number|no|nr|path)?s?$", "", word) for word in letters]
    found = {name: [titles.index(word) for word in words if word in titles] for name, words in TITLES.items()}
    return {name: columns for name, columns in found.items() if columns}
