"""Reading seed points from tables and from the files of ImageJ, napari, SNT and Vaa3D."""

import csv
import math
import re
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from lightning_tracker.errors import InputError, format_point, format_shape, warn_about
from lightning_tracker.formats.text import read_lines
from lightning_tracker.formats.units import microns
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image

SeedUnits = Literal["pixel", "physical"]
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
COMMENT = re.compile(r"\s*#(?![A-Z]+(/[A0]|[!?]))")  # but not a spreadsheet's #N/A, #DIV/0! or #VALUE!
# The title of a column such as `x`, `centroid_x` or `x (µm)`. The groups are the axis and the unit.
COORDINATE_COLUMN = re.compile(
    r"(?:(?:position|pos|centroid|center|centre)[ _.]?)?([xyz])m?(?:[ _]*[(\[]?\s*([^\s()\[\]]+)\s*[)\]]?)?"
)
# What spreadsheets and ImageJ's Summarize call the rows that they add, in a few languages.
SUMMARY_LABEL = re.compile(
    r"((.*\s|sub)?totale?|sum|summe|somme|suma|gesamt|mean|average|avg|median|mittelwert|moyenne|promedio|media"
    r"|min(imum)?|max(imum)?|s\.?d|s\.?e\.?m|st\.?d?[ .]*(dev)?|standard (deviation|error)|variance|count"
    r"|[合总總][计計]|平均值?)[.:\s]*(\(.*\))?",
    re.IGNORECASE,
)
THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")  # where commas separate columns, 1,234 may be a decimal or an integer
PIXELS = 0.0  # stands for the unit of a table in pixels
MAX_LISTED_SUMMARIES = 4  # in a message


class Layout(NamedTuple):
    """What a table's header says.

    Attributes:
        columns: where x, y and perhaps z are.
        unit: its size in µm, `PIXELS`, or None if it does not say.
        program: the program whose files may be in either unit, if this looks like one of them.
        has_slice_numbers: whether the third column is ImageJ's slice number, from 1.
    """

    columns: list[int]
    unit: float | None = None
    program: str = ""
    has_slice_numbers: bool = False


def read_seeds(
    path: Path, image: Image, units: SeedUnits | None = None, channels_and_frames: tuple[int, int] = (1, 1)
) -> Array:
    """The seeds (n, dims) for `image`, `(z,) y, x` in pixels; z is NaN where the file has none.

    `units` says what a table's numbers are, in place of what its header says. `channels_and_frames` counts those
    of the image's file.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such seed file.")
    hint = ""
    if path.suffix.lower() in (".roi", ".zip"):
        from lightning_tracker.io.rois import read_roi_points

        channels, frames = channels_and_frames
        slices = math.prod(image.data.shape[:-2])
        points, places = read_roi_points(path, (channels, slices, frames))
    elif path.suffix.lower() == ".marker":
        points, places, _ = _read_table(path, Layout([0, 1, 2]))
        points -= 1  # Vaa3D counts from 1
    else:
        points, places, layout = _read_table(path)
        hint = _convert_to_pixels(path, points, layout, image, units)
    size = image.data.shape[::-1]
    for point, place in zip(points, places, strict=True):
        for axis, value, count in zip("xyz", point, size, strict=False):
            if value < -1 or value > count:
                raise InputError(
                    f"{path}, {place}: {axis} = {value:g} lies outside the {format_shape(image.data.shape)} image."
                    f"{hint}"
                )
    return points[:, : image.dims].clip(-0.5, np.array(size) - 0.5)[:, ::-1]


def _convert_to_pixels(path: Path, points: Array, layout: Layout, image: Image, units: SeedUnits | None) -> str:
    """Convert a table's `points` (n, 3) in place. Returns the hint to give if one then lies outside the image."""
    origin = image.provenance.origin
    is_unstated = units is None and layout.unit is None
    unit_matters = image.unit == "um" and (set(image.spacing) != {1} or origin != ())
    if is_unstated and layout.program and unit_matters:
        raise InputError(
            f"{path} looks like a table from {layout.program}, which may be in pixels or, as {image.name} is"
            " calibrated, in µm. Pass --seed-units pixel or --seed-units physical."
        )
    if units == "pixel":
        unit = PIXELS
    elif units == "physical":
        unit = layout.unit or 1.0
    else:
        unit = layout.unit or PIXELS
    is_physical = unit != PIXELS
    if is_physical and image.unit != "um":
        raise InputError(f"{path} is in physical units, but {image.name} has no pixel size. Pass --spacing.")
    dims = 2 if layout.has_slice_numbers else image.dims  # how many columns are coordinates
    if is_physical:
        points[:, :dims] *= unit / np.array(image.spacing[::-1][:dims])
    if layout.has_slice_numbers:
        points[:, 2] -= 1
    # ImageJ counts from the origin even where its unit is the pixel.
    counts_from_origin = is_physical or (is_unstated and layout.program == "ImageJ")
    if origin == () or not counts_from_origin:
        return "" if is_physical else " Seeds are read as pixels; if these are µm, pass --seed-units physical."
    if origin is None:
        raise InputError(
            f"{path} cannot be placed on {image.name}, whose own coordinates are mirrored, turned or in doubt."
            " Give seeds in pixels, with --seed-units pixel."
        )
    points[:, :dims] += origin[::-1][:dims]
    place = format_point(origin)
    warn_about(
        path, f"seeds count from the origin of {image.name}, the pixel {place}. Results count from its first pixel."
    )
    return " If they count from its first pixel, give them in pixels."


def _read_table(path: Path, fixed_layout: Layout | None = None) -> tuple[Array, list[str], Layout]:
    """The points (n, 3) as `x, y, z`, the line of each, and the table's layout, which its format may have fixed."""
    layout = fixed_layout
    lines = [(number, line) for number, line in enumerate(read_lines(path), 1) if line.strip(' \t,;"')]
    delimiter = _detect_delimiter([line for _, line in lines])
    points: list[list[float]] = []
    places = []
    summaries = []
    for number, line in lines:
        is_comment = COMMENT.match(line)
        cells = _split_cells(line.strip().lstrip("#") if is_comment else line, delimiter)
        # A header may be written as a comment.
        header = None if points else _parse_header([cell.casefold() for cell in cells], path)
        if header:
            # The last header counts, unless the format has a layout of its own.
            layout = fixed_layout or header
            width = len(cells)
            continue
        if is_comment:
            continue
        summary = next(filter(SUMMARY_LABEL.fullmatch, cells), None) if points else None
        if summary:
            summaries.append(f"{summary} in line {number}")
            continue
        where = f"{path}, line {number}"
        if layout is None:
            is_number = [bool(NUMBER.fullmatch(cell)) for cell in cells]
            if sum(is_number) < 2:
                if len(cells) > 1 and any(is_number[:2]):
                    raise InputError(f"{where}: expected x and y, not {line.strip()[:60]!r}.")
                continue  # a title
            width = max(column for column, cell in enumerate(cells, 1) if cell)
            if width > 3:
                raise InputError(f"{where}: {width} columns and no header. Add one that names x and y.")
            layout = Layout(list(range(width)))
        elif not points and fixed_layout:
            width = len(line)  # a marker has more columns than its header names, so this sets no real limit
        if any(cells[width:]):
            raise InputError(f"{where}: more columns than before. With decimal commas, separate by semicolons.")
        points.append(_parse_point(cells, layout.columns, delimiter, where))
        places.append(f"line {number}")
    if not points or layout is None:
        raise InputError(f"{path} holds no seeds. It needs rows of x, y and perhaps z.")
    if summaries:
        listed = ", ".join(summaries[:MAX_LISTED_SUMMARIES])
        if len(summaries) > MAX_LISTED_SUMMARIES:
            listed += f" and {len(summaries) - MAX_LISTED_SUMMARIES} more"
        warn_about(path, f"rows that sum up others are no seeds, and are left out: {listed}.")
    return np.array(points), places, layout


def _detect_delimiter(lines: list[str]) -> str:
    """What separates the columns in most of the last rows of numbers; a space stands for any whitespace."""
    rows = [line for line in lines if not COMMENT.match(line) and re.search(r"\d", line)][-20:]
    majority = 1 if len(rows) == 2 else len(rows) // 2 + 1  # of two rows, one may be a title
    # A comma comes last because it may be a decimal mark.
    for delimiter in "\t;|,":
        if sum(delimiter in row.strip() for row in rows) >= majority:
            is_decimal_mark = delimiter == "," and re.fullmatch(r"(\s*\d+,\d+)(\s+\d+,\d+)+\s*", rows[-1])
            return " " if is_decimal_mark else delimiter
    return " "


def _split_cells(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip(" \t'\"") for cell in cells]


def _parse_point(cells: list[str], columns: list[int], delimiter: str, where: str) -> list[float]:
    """`x, y, z` from these `columns` of a row; z is NaN if it is missing. `where` names the file and the line."""
    point = [np.nan] * 3
    for axis, column in enumerate(columns):
        cell = cells[column] if column < len(cells) else ""
        if NUMBER.fullmatch(cell) and not (delimiter == "," and THOUSANDS.fullmatch(cell)):
            point[axis] = float(cell.replace(",", "."))
        elif cell or axis < 2:
            raise InputError(f"{where}: {'xyz'[axis]} must be a plain number, not {cell!r}.")
    return point


def _parse_header(titles: list[str], path: Path) -> Layout | None:
    """The layout that a row of `titles` in lower case gives, or None if that row is no header."""
    if napari_columns := [column for column, title in enumerate(titles) if re.fullmatch(r"axis-\d+", title)]:
        return Layout(napari_columns[::-1][:3], PIXELS) if len(napari_columns) > 1 else None
    column_of: dict[str, int] = {}
    units = set()
    for column, title in enumerate(titles):
        match = COORDINATE_COLUMN.fullmatch(title)
        if not match or match[1] in column_of:
            continue
        axis, unit_name = match.groups()
        if unit_name:
            unit = PIXELS if re.fullmatch("px|pixels?|voxels?|slices?", unit_name) else microns(unit_name)
            if unit is None:
                continue  # another quantity, such as `x_error`
            units.add(unit)
        column_of[axis] = column
    if "x" not in column_of or "y" not in column_of:
        return None
    if len(units) > 1:
        raise InputError(f"{path}: its columns are in different units. Give all in pixels or all in µm.")
    columns = [column_of[axis] for axis in "xyz" if axis in column_of]
    has_slice_numbers = "z" not in column_of and "slice" in titles
    if has_slice_numbers:
        columns.append(titles.index("slice"))
    program = ""
    if {"confidence", "radius"} <= set(titles):
        program = "SNT"
    elif has_slice_numbers or {"area", "mean"} <= set(titles) or "xm" in titles or titles[0] == "":
        program = "ImageJ"
    return Layout(columns, units.pop() if units else None, program, has_slice_numbers)
