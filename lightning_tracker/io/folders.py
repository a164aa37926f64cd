"""A folder as one image, with a file for each slice, channel, time point or position."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, TracingWarning, warn_about
from lightning_tracker.formats.images import image_suffix, opener_for
from lightning_tracker.formats.lazy import Box, LazyArray
from lightning_tracker.formats.naming import sort_by_name
from lightning_tracker.io.axes import check_interleaved

GRID_AXES = "PTZC"
# The letters before a number in a name that say which axis it counts, as in s_z00_ch01.tif.
AXIS_LABELS = {
    "P": "s|p|m|xy|pos|position|tile",
    "T": "t|tp|time|frame",
    "Z": "z|zs|slice|plane|sec|section",
    "C": "c|w|ch|chn|chan|channel",
}
# Where only one number varies, it counts slices unless one of these stands before it.
SOLE_CHANNEL_LABELS = "ch|chn|chan|channel"
SLICE_CACHE_BYTES = 200_000_000


class Grid(NamedTuple):
    """The `files` of a folder along `GRID_AXES`, and the `names` of the steps along each of those axes."""

    files: NDArray
    names: dict[str, list[str]]


class _NamePart(NamedTuple):
    """A part of the names that varies: the letters before it, and its value in each name."""

    label: str
    values: Sequence[int] | Sequence[str]


def list_images(folder: Path) -> list[Path]:
    """The images in `folder`, in the order of `sort_by_name`. Hidden files are left out."""
    return sort_by_name(path for path in folder.iterdir() if path.name[0] != "." and opener_for(path))


def list_members(folder: Path) -> list[Path]:
    """The images that make up `folder`. If two thirds of them share an extension, the others are left out."""
    files = list_images(folder)
    counts = Counter(map(image_suffix, files))
    members = [file for file in files if 3 * counts[image_suffix(file)] >= 2 * len(files)] or files
    if len(members) < len(files):
        strays = [file.name for file in files if image_suffix(file) != image_suffix(members[0])]
        more = " …" if len(strays) > 3 else ""
        warn_about(folder, f"leaving out what is of another kind than most: {', '.join(strays[:3])}{more}.")
    return members


def arrange_files(folder: Path, files: list[Path], axes: str, interleaved: int | None) -> Grid:
    """Arrange `files` by the parts that vary in their names. `axes` may say what each part is, in their order."""
    parts = _assign_axes(folder, _find_varying_parts([file.name for file in files]), axes)
    # A file's key holds its value along each of `GRID_AXES`, and `steps` holds the distinct values along each.
    columns: list[Sequence[Any]] = [parts[axis].values if axis in parts else [0] * len(files) for axis in GRID_AXES]
    keys = list(zip(*columns, strict=True))
    steps = {axis: sorted(set(column)) for axis, column in zip(GRID_AXES, columns, strict=True)}
    file_at = dict(zip(keys, files, strict=True))
    for key, file in zip(keys, files, strict=True):
        if file_at[key] != file:
            raise InputError(f"{folder}: {file.name} and {file_at[key].name} have the same numbers. Move one away.")
    _check_evenly_numbered(folder, file_at, steps)

    def name_step(axis: str, step: object) -> str:
        return f"{parts[axis].label}{step}" if axis in parts else ""

    ordered = []
    for key in product(*steps.values()):
        if key not in file_at:
            missing = (name_step(axis, step) for axis, step in zip(GRID_AXES, key, strict=True) if axis in parts)
            raise InputError(f"{folder}: the file for {' and '.join(missing)} is missing.")
        ordered.append(file_at[key])
    grid = np.array(ordered, object).reshape([len(values) for values in steps.values()])
    names = {axis: [name_step(axis, step) for step in values] for axis, values in steps.items()}
    if interleaved and interleaved != len(steps["C"]):
        if list(parts) not in (["Z"], ["T"]):
            raise InputError(f"{folder} is not one row of planes, so --interleaved cannot apply. Leave it out.")
        check_interleaved(folder, len(files), interleaved)
        grid = grid.reshape((1, -1, 1, interleaved) if "T" in parts else (1, 1, -1, interleaved))
        names["C"] = [""] * interleaved
    return Grid(grid, names)


def _check_evenly_numbered(folder: Path, file_at: dict[tuple[Any, ...], Path], steps: dict[str, list[Any]]) -> None:
    """Refuse time points or slices whose numbers have a gap."""
    for axis, noun in (("T", "time point"), ("Z", "slice")):
        if not isinstance(steps[axis][0], int):
            continue
        gaps = np.diff(steps[axis])
        if len(set(gaps)) > 1:
            before_gap = steps[axis][gaps.argmax()]
            last = next(file for key, file in file_at.items() if key[GRID_AXES.index(axis)] == before_gap)
            raise InputError(f"{folder}: a {noun} is missing after {last.name}.")


def _find_varying_parts(names: list[str]) -> list[_NamePart]:
    """The numbers and words that vary between `names`, from left to right; none if the names are not built alike."""
    split_names = [re.split(r"[-_. ]", name) for name in names]
    extensions = {words[-1] for words in split_names}
    if len(set(map(len, split_names))) != 1 or len(extensions) > 1:
        return []
    parts = []
    word_before = ""  # labels a bare number, as in slice_001.tif
    for words in zip(*split_names, strict=True):
        differ_in_letters = len({re.sub(r"\d+", "0", word) for word in words}) > 1
        if differ_in_letters:
            parts.append(_NamePart("", words))
        else:
            # Splitting a word at its numbers gives text and numbers in turn.
            tokens = list(zip(*(re.split(r"(\d+)", word) for word in words), strict=False))
            for texts, numbers in zip(tokens[::2], tokens[1::2], strict=False):
                if len(set(numbers)) > 1:
                    parts.append(_NamePart(texts[0] or word_before, [int(number) for number in numbers]))
        word_before = words[0] if len(set(words)) == 1 and words[0].isalpha() else ""
    return parts


def _assign_axes(folder: Path, parts: list[_NamePart], axes: str) -> dict[str, _NamePart]:
    """`parts` by the letter of their axis: as the user's `axes` say if those fit, and else by a guess."""
    letters = re.sub("[YXS]", "", axes)
    if len(letters) != len(parts) or len(set(letters)) < len(letters) or not set(letters) <= set("ZCT"):
        letters = _guess_letters(parts)
    if not letters:
        hint = ""
        if 0 < len(parts) < 4:
            hint = f" If they are, pass --axes with a letter for each, such as {'TCZ'[-len(parts) :]}YX."
        raise InputError(
            f"{folder}: a folder is read as one image, so its images' names may differ only in slice, channel and time,"
            f" as in z1_ch0.tif.{hint} To trace them one by one, name them: {folder / '*'}"
        )
    return dict(zip(letters, parts, strict=True))


def _guess_letters(parts: list[_NamePart]) -> str:
    """The letter of an axis for each of `parts`; none at all if that is unclear."""
    is_word = [isinstance(part.values[0], str) for part in parts]
    if len(parts) == 1 and not is_word[0]:
        return "C" if re.fullmatch(SOLE_CHANNEL_LABELS, parts[0].label, re.IGNORECASE) else "Z"
    labelled = [
        next((axis for axis, labels in AXIS_LABELS.items() if re.fullmatch(labels, part.label, re.IGNORECASE)), "")
        for part in parts
    ]
    # Words name channels only beside a labelled number. Otherwise control_1 and treated_1 would be one image.
    if not any(labelled):
        return ""
    letters = [letter or ("C" if word else "Z") for letter, word in zip(labelled, is_word, strict=True)]
    return "".join(letters) if len(set(letters)) == len(letters) else ""


def stack_files(files: Sequence[Path], first: NDArray, read_one: Callable[[Path], NDArray]) -> LazyArray:
    """`files` as the slices of a stack. The `first` has been read, and has given whatever warnings they share."""

    @lru_cache(max(1, SLICE_CACHE_BYTES // (first.size * first.dtype.itemsize)))
    def plane(index: int) -> NDArray:
        with warnings.catch_warnings(action="ignore", category=TracingWarning):
            data = read_one(files[index]) if index else first
        if data.ndim != 2 or data.shape != first.shape:
            raise InputError(f"{files[index]} has the shape {data.shape}; slices must be flat and alike.")
        return data

    def read(box: Box) -> NDArray:
        return np.stack([plane(index)[box[1:]] for index in range(box[0].start, box[0].stop)])

    return LazyArray((len(files), *plane(0).shape), first.dtype, read)
