"""The user's table of files and their groups."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from lightning_tracker.errors import InputError
from lightning_tracker.formats.spreadsheets import read_candidate_tables
from lightning_tracker.morphometry.wording import Warn

# The titles that each column may have. The first that a table has is taken, and "id", "name" or "number" may follow it.
COLUMN_TITLES = {
    "file": ("file", "image", "trace", "path", "folder"),
    "group": ("group", "condition", "treatment", "genotype"),
    "animal": ("animal", "mouse", "rat", "subject", "donor", "patient"),
    "well": ("well", "coverslip", "dish"),
    "replicate": ("replicate", "biologicalreplicate"),
    "plate": ("plate", "experiment"),
}
REPLICATE_KINDS = ("animal", "well", "replicate")  # the first that is filled in is the unit of replication
MISSING_PATTERN = re.compile(r"|n/?a|nan|#.*[!?]|#n/a", re.IGNORECASE)
MAX_HEADER_LINE = 20  # the header is sought only so far down


class Member(NamedTuple):
    """A trace's `group`, and its `replicate` within that."""

    group: str
    replicate: str


class Row(NamedTuple):
    """What the table says on one `line` about `file`, which may also be a folder or a pattern."""

    line: int
    file: str
    member: Member


def read_rows(path: Path, warn: Warn) -> tuple[list[Row], str]:
    """The rows under the first header that names a file and a group, and the unit of replication."""
    sheet, header_index, columns = _find_header(path)
    header = sheet[header_index]
    factors = [header[column] for column in columns["group"]]
    if len(factors) > 1:
        warn(f"{path}: groups are by {factors[0]} alone. To part them by {factors[1]} too, join both in one column")
    records = {}
    for line, cells in enumerate(sheet[header_index + 1 :], header_index + 2):
        record = {name: cells[column] if column < len(cells) else "" for name, (column, *_) in columns.items()}
        if record["file"] and cells != header:  # Tables that were pasted together repeat their header.
            records[line] = record
    if not records:
        raise InputError(f"{path} names no file under its titles.")

    def is_filled_in(name: str) -> bool:
        return any(not MISSING_PATTERN.fullmatch(record.get(name, "")) for record in records.values())

    replicate_kind = next(filter(is_filled_in, REPLICATE_KINDS), "image")
    return [_parse_row(path, line, record, replicate_kind) for line, record in records.items()], replicate_kind


def _find_header(path: Path) -> tuple[list[list[str]], int, dict[str, list[int]]]:
    """The first sheet of the file that has a header, the index of that row, and the columns that it names."""
    for sheet in read_candidate_tables(path):
        for index, cells in enumerate(sheet[:MAX_HEADER_LINE]):
            columns = _find_columns(cells)
            if "file" in columns and "group" in columns:
                return sheet, index, columns
    raise InputError(f"{path} needs a row with the titles file and group, and perhaps animal or well.")


def _parse_row(path: Path, line: int, record: dict[str, str], replicate_kind: str) -> Row:
    """The row for `record`, which has a line's cells by the keys of `COLUMN_TITLES`."""
    for name in ("group", replicate_kind):
        if name not in record:
            continue
        # NA is a missing animal, but may well be a treatment.
        may_be_treatment = name == "group" and record[name].isalpha()
        if MISSING_PATTERN.fullmatch(record[name]) and not may_be_treatment:
            raise InputError(f"{path}, row {line}: {record['file']} has no {name}. Fill it in on every row.")
    # Every plate has a well A1, so a well's name includes those of its replicate and its plate.
    name_parts = ("replicate", "plate", "well") if replicate_kind == "well" else (replicate_kind,)
    replicate = "/".join(record[name] for name in name_parts if record.get(name))
    member = Member(unicodedata.normalize("NFC", record["group"]), unicodedata.normalize("NFC", replicate))
    return Row(line, record["file"], member)


def _find_columns(cells: list[str]) -> dict[str, list[int]]:
    """For each key of `COLUMN_TITLES` that the header `cells` have, the indices of its columns, the best first."""
    letters = [re.sub(r"\(.*\)|[^a-z]", "", cell.casefold()) for cell in cells]
    titles = [re.sub(r"(?<=.)(id|name|number|no|nr|path)?s?$", "", word) for word in letters]
    found = {name: [titles.index(word) for word in words if word in titles] for name, words in COLUMN_TITLES.items()}
    return {name: columns for name, columns in found.items() if columns}
