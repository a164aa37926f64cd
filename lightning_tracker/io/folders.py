"""A folder as one image, with a file for each slice, channel, time point or position."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, TracingWarning, note
from lightning_tracker.formats.images import opener_for, suffix_of
from lightning_tracker.formats.lazy import Box, LazyArray
from lightning_tracker.formats.naming import by_name
from lightning_tracker.io.axes import check_interleaved

AXES = "PTZC"
# What stands before a number in a name, as in s_z00_ch01.tif.
LABELS = {
    "P": "s|p|m|xy|pos|position|tile",
    "T": "t|tp|time|frame",
    "Z": "z|zs|slice|plane|sec|section",
    "C": "c|w|ch|chn|chan|channel",
}
CHANNEL = "ch|chn|chan|channel"  # and before the only number that changes, which is otherwise the slice's


class Grid(NamedTuple):
    """The `files` of a folder along `AXES`, and the `names` that they have along each of those."""

    files: NDArray
    names: dict[str, list[str]]


class _Part(NamedTuple):
    """A part of the names that changes: the letters before it, and its value in each name."""

    label: str
    values: Sequence[int] | Sequence[str]


def images_in(folder: Path) -> list[Path]:
    """The images in `folder`, `by_name`. Hidden files are left out."""
    return by_name(path for path in folder.iterdir() if path.name[0] != "." and opener_for(path))


def members_of(folder: Path) -> list[Path]:
    """The images in `folder` without strays: those of another kind than two thirds of them are."""
    files = images_in(folder)
    kinds = Counter(map(suffix_of, files))
    members = [file for file in files if 3 * kinds[suffix_of(file)] >= 2 * len(files)] or files
    if len(members) < len(files):
        strays = [file.name for file in files if suffix_of(file) != suffix_of(members[0])]
        shown = ", ".join(strays[:3]) + " …" * (len(strays) > 3)
        note(folder, f"leaving out what is of another kind than most: {shown}.")
    return members


def grid_of(folder: Path, files: list[Path], axes: str, interleaved: int | None) -> Grid:
    """Arrange `files` by what changes in their names. `axes` may say what each such part is, in their order."""
    parts = _changing([file.name for file in files])
    letters = re.sub("[YXS]", "", axes)
    if len(letters) != len(parts) or len(set(letters)) < len(letters) or not {*letters} <= {*"ZCT"}:
        letters = _guessed(parts)
    if not letters:
        hint = f" If they are, pass --axes with a letter for each, such as {'TCZ'[-len(parts) :]}YX."
        raise InputError(
            f"{folder}: a folder is read as one image, so its images' names may differ only in slice, channel and time,"
            f" as in z1_ch0.tif.{hint * (0 < len(parts) < 4)} To trace them one by one, name them: {folder / '*'}"
        )
    columns = dict(zip(letters, parts, strict=True))
    rows = list(zip(*(columns[axis].values if axis in columns else [0] * len(files) for axis in AXES), strict=True))
    steps = [sorted(set(column)) for column in zip(*rows, strict=True)]
    named = dict(zip(rows, files, strict=True))
    if len(named) < len(files):
        twin, other = next((file, named[row]) for row, file in zip(rows, files, strict=True) if named[row] != file)
        raise InputError(f"{folder}: {twin.name} and {other.name} have the same numbers. Move one away.")
    for axis, thing in ((1, "time point"), (2, "slice")):
        if isinstance(steps[axis][0], int) and len(set(gaps := np.diff(steps[axis]))) > 1:
            last = next(file for row, file in named.items() if row[axis] == steps[axis][gaps.argmax()])
            raise InputError(f"{folder}: a {thing} is missing after {last.name}.")
    names = {
        axis: [f"{columns[axis].label}{step}" if axis in columns else "" for step in values]
        for axis, values in zip(AXES, steps, strict=True)
    }
    for place in product(*(range(len(values)) for values in steps)):
        if tuple(values[index] for values, index in zip(steps, place, strict=True)) not in named:
            lacking = (names[axis][index] for axis, index in zip(AXES, place, strict=True) if axis in columns)
            raise InputError(f"{folder}: the file for {' and '.join(lacking)} is missing.")
    grid = np.array([named[row] for row in product(*steps)], object).reshape(list(map(len, steps)))
    if interleaved and interleaved != grid.shape[3]:
        if letters not in ("Z", "T"):
            raise InputError(f"{folder} is not one row of planes, so --interleaved cannot apply. Leave it out.")
        check_interleaved(folder, len(files), interleaved)
        grid = grid.reshape(1, *((-1, 1) if letters == "T" else (1, -1)), interleaved)
        names["C"] = [""] * interleaved
    return Grid(grid, names)


def _changing(names: list[str]) -> list[_Part]:
    """Nothing, if the names are not built alike."""
    fields = [re.split(r"[-_. ]", name) for name in names]
    if len(set(map(len, fields))) != 1 or len({words[-1] for words in fields}) > 1:
        return []
    parts, before = [], ""
    for column in zip(*fields, strict=True):
        pieces = list(zip(*(re.split(r"(\d+)", word) for word in column), strict=False))
        if len({re.sub(r"\d+", "0", word) for word in column}) > 1:
            parts.append(_Part("", column))
        else:
            for text, numbers in zip(pieces[::2], pieces[1::2], strict=False):
                if len(set(numbers)) > 1:
                    parts.append(_Part(text[0] or before, [int(number) for number in numbers]))
        before = column[0] if len(set(column)) == 1 and column[0].isalpha() else ""
    return parts


def _guessed(parts: list[_Part]) -> str:
    """A letter for each of `parts`; none, if they are in doubt."""
    is_text = [isinstance(part.values[0], str) for part in parts]
    if is_text == [False]:
        return "C" if re.fullmatch(CHANNEL, parts[0].label, re.IGNORECASE) else "Z"
    letters = [
        next((axis for axis, labels in LABELS.items() if re.fullmatch(labels, part.label, re.IGNORECASE)), "")
        for part in parts
    ]
    # Words name channels only beside a number that is known, or control_1 and treated_1 would.
    guesses = [letter or ("C" if text else "Z") for letter, text in zip(letters, is_text, strict=True)]
    return "".join(guesses) if any(letters) and len(set(guesses)) == len(guesses) else ""


def stacked(files: Sequence[Path], first: NDArray, read_one: Callable[[Path], NDArray]) -> LazyArray:
    """`files` as the slices of a stack. The `first` has been read, and has given whatever warnings they share."""

    @lru_cache(max(1, 200_000_000 // (first.size * first.dtype.itemsize)))
    def plane(index: int) -> NDArray:
        with warnings.catch_warnings(action="ignore", category=TracingWarning):
            data = read_one(files[index]) if index else first
        if data.ndim != 2 or data.shape != first.shape:
            raise InputError(f"{files[index]} has the shape {data.shape}; slices must be flat and alike.")
        return data

    def read(box: Box) -> NDArray:
        return np.stack([plane(index)[box[1:]] for index in range(box[0].start, box[0].stop)])

    return LazyArray((len(files), *plane(0).shape), first.dtype, read)
