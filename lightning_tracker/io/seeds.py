"""Reading seed points from tables and from the files of ImageJ, napari, SNT and Vaa3D."""

import csv
import math
import re
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from lightning_tracker.errors import InputError, note, position
from lightning_tracker.formats.text import read_lines
from lightning_tracker.formats.units import microns
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image

SeedUnits = Literal["pixel", "physical"]
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
COMMENT = re.compile(r"\s*#(?![A-Z]+(/[A0]|[!?]))")  # but not a spreadsheet's #N/A, #DIV/0! or #VALUE!
COLUMN = re.compile(
    r"(?:(?:position|pos|centroid|center|centre)[ _.]?)?([xyz])m?(?:[ _]*[(\[]?\s*([^\s()\[\]]+)\s*[)\]]?)?"
)
# What spreadsheets and ImageJ's Summarize call the rows that they add, in a few languages.
SUMMARY = re.compile(
    r"((.*\s|sub)?totale?|sum|summe|somme|suma|gesamt|mean|average|avg|median|mittelwert|moyenne|promedio|media"
    r"|min(imum)?|max(imum)?|s\.?d|s\.?e\.?m|st\.?d?[ .]*(dev)?|standard (deviation|error)|variance|count"
    r"|[合总總][计計]|平均值?)[.:\s]*(\(.*\))?",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    """What a table's header says.

    Attributes:
        columns: where x, y and perhaps z are.
        unit: in µm, 0 for pixels, or None if it does not say.
        doubt: the program whose files may be in either unit, if this looks like one of them.
        slices: whether the third column is ImageJ's slice number, from 1.
    """

    columns: list[int]
    unit: float | None = None
    doubt: str = ""
    slices: bool = False


def read_seeds(path: Path, image: Image, units: SeedUnits | None = None, beside: tuple[int, int] = (1, 1)) -> Array:
    """The seeds (n, dims) for `image`, `(z,) y, x` in pixels; z is NaN where the file has none.

    `units` says what a table's numbers are, in place of what its header says. `beside` is how many channels and
    frames the image's file has.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such seed file.")
    hint = ""
    if path.suffix.lower() in (".roi", ".zip"):
        from lightning_tracker.io.rois import read_roi_points

        points, places = read_roi_points(path, (beside[0], math.prod(image.data.shape[:-2]), beside[1]))
    elif path.suffix.lower() == ".marker":
        points, places, _ = _table(path, Layout([0, 1, 2]))
        points -= 1  # Vaa3D counts from 1
    else:
        points, places, layout = _table(path)
        hint = _to_pixels(path, points, layout, image, units)
    size = image.data.shape[::-1]
    for point, place in zip(points, places, strict=True):
        for axis, value, count in zip("xyz", point, size, strict=False):
            if value < -1 or value > count:
                raise InputError(
                    f"{path}, {place}: {axis} = {value:g} lies outside the {' × '.join(map(str, size))} image.{hint}"
                )
    return points[:, : image.dims].clip(-0.5, np.array(size) - 0.5)[:, ::-1]


def _to_pixels(path: Path, points: Array, layout: Layout, image: Image, units: SeedUnits | None) -> str:
    """Convert a table's `points` (n, 3) in place. Gives what to tell the user if one then lies outside."""
    origin, is_unstated = image.provenance.origin, units is None and layout.unit is None
    if is_unstated and layout.doubt and image.unit == "um" and (set(image.spacing) != {1} or origin != ()):
        raise InputError(
            f"{path} looks like a table from {layout.doubt}, which may be in pixels or, as {image.name} is"
            " calibrated, in µm. Pass --seed-units pixel or --seed-units physical."
        )
    unit = 0 if units == "pixel" else layout.unit or float(units == "physical")
    if unit and image.unit != "um":
        raise InputError(f"{path} is in physical units, but {image.name} has no pixel size. Pass --spacing.")
    scaled = 2 if layout.slices else image.dims
    points[:, :scaled] *= unit / np.array(image.spacing[::-1][:scaled]) if unit else 1
    points[:, 2] -= layout.slices
    # ImageJ counts from the origin even where its unit is the pixel.
    if origin == () or not (unit or (is_unstated and layout.doubt == "ImageJ")):
        return "" if unit else " Seeds are read as pixels; if these are µm, pass --seed-units physical."
    if origin is None:
        raise InputError(
            f"{path} cannot be placed on {image.name}, whose own coordinates are mirrored, turned or in doubt."
            " Give seeds in pixels, with --seed-units pixel."
        )
    points[:, :scaled] += origin[::-1][:scaled]
    place = position(origin)
    note(path, f"seeds count from the origin of {image.name}, the pixel {place}. Results count from its first pixel.")
    return " If they count from its first pixel, give them in pixels."


def _table(path: Path, layout: Layout | None = None) -> tuple[Array, list[str], Layout]:
    """The points (n, 3) as `x, y, z`, the line of each, and the table's layout."""
    lines = [(number, line) for number, line in enumerate(read_lines(path), 1) if line.strip(' \t,;"')]
    body = [line for _, line in lines if not COMMENT.match(line) and re.search(r"\d", line)][-20:]
    # A comma comes last because it may be a decimal mark.
    fits = (
        mark
        for mark in "\t;|,"
        if body and sum(mark in line.strip() for line in body) > len(body) / 2 - 0.5 * (len(body) == 2)
    )
    mark = next(fits, " ")
    if mark == "," and re.fullmatch(r"(\s*\d+,\d+)(\s+\d+,\d+)+\s*", body[-1]):
        mark = " "
    points: list[list[float]] = []
    places, summaries = [], []
    for number, line in lines:
        text = line.strip().lstrip("#") if COMMENT.match(line) else line
        cells = text.split() if mark == " " else next(csv.reader([text], delimiter=mark, skipinitialspace=True))
        cells = [cell.strip(" \t'\"") for cell in cells]
        if not points and (header := _header([cell.casefold() for cell in cells], path)):
            layout = header if layout is None or layout.unit is not None or layout.columns != [0, 1, 2] else layout
            width = len(cells)
            continue
        if points and text is line and (title := next(filter(SUMMARY.fullmatch, cells), None)):
            summaries.append(f"{title} in line {number}")
            continue
        if text is not line or (
            layout is None and not (len(cells) > 1 and sum(map(bool, map(NUMBER.fullmatch, cells))) > 1)
        ):
            if text is line and any(NUMBER.fullmatch(cell) for cell in cells[:2]) and len(cells) > 1:
                raise InputError(f"{path}, line {number}: expected x and y, not {line.strip()[:60]!r}.")
            continue  # a comment or a title
        if layout is None:
            width = len("".join(map(lambda cell: "x" if cell else " ", cells)).rstrip())
            if width > 3:
                raise InputError(f"{path}, line {number}: {width} columns and no header. Add one that names x and y.")
            layout = Layout(list(range(width)))
        elif not points and path.suffix.lower() == ".marker":
            width = len(line)
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {number}: more columns than before. With decimal commas, separate by semicolons."
            )
        point = [np.nan] * 3
        for axis, column in enumerate(layout.columns):
            cell = cells[column] if column < len(cells) else ""
            if NUMBER.fullmatch(cell) and not (mark == "," and re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell)):
                point[axis] = float(cell.replace(",", "."))
            elif cell or axis < 2:
                raise InputError(f"{path}, line {number}: {'xyz'[axis]} must be a plain number, not {cell!r}.")
        points.append(point)
        places.append(f"line {number}")
    if not points or layout is None:
        raise InputError(f"{path} holds no seeds. It needs rows of x, y and perhaps z.")
    if summaries:
        more = f" and {len(summaries) - 4} more" * (len(summaries) > 4)
        note(path, f"rows that sum up others are no seeds, and are left out: {', '.join(summaries[:4])}{more}.")
    return np.array(points), places, layout


def _header(names: list[str], path: Path) -> Layout | None:
    if napari := [column for column, name in enumerate(names) if re.fullmatch(r"axis-\d+", name)]:
        return Layout(napari[::-1][:3], 0) if len(napari) > 1 else None
    found: dict[str, int] = {}
    units: set[Any] = set()
    for column, name in enumerate(names):
        match = COLUMN.fullmatch(name)
        unit = match and match[2] and (0 if re.fullmatch("px|pixels?|voxels?|slices?", match[2]) else microns(match[2]))
        if match and (not match[2] or unit is not None) and found.setdefault(match[1], column) == column:
            units |= {unit} if match[2] else set()
    if not {"x", "y"} <= set(found):
        return None
    if len(units) > 1:
        raise InputError(f"{path}: its columns are in different units. Give all in pixels or all in µm.")
    slices = "z" not in found and "slice" in names
    columns = [found["x"], found["y"], *([found["z"]] if "z" in found else [names.index("slice")] if slices else [])]
    is_imagej = slices or {"area", "mean"} <= set(names) or "xm" in names
    doubt = "SNT" if {"confidence", "radius"} <= set(names) else "ImageJ" if is_imagej or names[0] == "" else ""
    return Layout(columns, units.pop() if units else None, doubt, slices)
