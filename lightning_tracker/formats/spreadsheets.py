"""Tables of text, as Excel, LibreOffice, Numbers and R save them."""

import csv
import re
from pathlib import Path

from lightning_tracker.errors import InputError, format_error
from lightning_tracker.formats.text import read_lines

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
DELIMITERS = "\t;,| "
Rows = list[list[str]]


def read_candidate_tables(path: Path) -> list[Rows]:
    """The ways to read a file as rows of cells: one for each sheet of a workbook, or each separator of a text.

    The caller knows which has the header that it wants. Row i is line i + 1 of the sheet.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        return _read_sheets(path)
    lines = [f"{line}\n" for line in read_lines(path)]
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    delimiters = stated[1] if stated else DELIMITERS
    try:
        readings = [list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True)) for delimiter in delimiters]
    except csv.Error as error:
        raise InputError(f"{path} is no table ({error}).") from error
    return [[[_format_cell(cell) for cell in row] for row in rows] for rows in readings]


def _read_sheets(path: Path) -> list[Rows]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with CalamineWorkbook.from_path(path) as book:
            sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    except (CalamineError, OSError) as error:
        raise InputError(f"{path} cannot be read as a workbook ({format_error(error)}). Save it as CSV.") from error
    readings = []
    for sheet in sheets:
        rows = [[_format_cell(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
        # Merged cells show one value beside several rows, and store it in the first.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
            if not rows or left >= len(rows[0]):
                continue
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
        readings.append(rows)
    return readings


def _format_cell(cell: object) -> str:
    """A cell as text, without the `.0` of a whole number or the apostrophe that kept it from being a formula."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = str(cell).replace("\xa0", " ").strip()
    return re.sub(r"^'(?=[=+@-])", "", text)
