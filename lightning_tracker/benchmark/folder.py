"""Finding the images of a labelled folder, and the label, the seeds and other programs' traces of each."""

import warnings
from collections.abc import Iterable, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.naming import expand_pattern, stem_of
from lightning_tracker.io.images import list_images
from lightning_tracker.io.traces import list_traces

MAX_NAMES_SHOWN = 5  # in a message about several files


class LabelledImage(NamedTuple):
    """The `path` of an image, and that of its `label`, which is a trace or a mask."""

    path: Path
    label: Path

    @property
    def stem(self) -> str:
        """The image's name without its extension."""
        return stem_of(self.path)


def find_labelled_images(folder: Path, only: str = "*", skip_missing: bool = False) -> list[LabelledImage]:
    """The images in `folder`/images whose names match `only`, each with its namesake in `folder`/labels.

    An image without a label is refused or, with `skip_missing`, left out with a warning.
    """
    image_folder = folder / "images"
    label_folder = folder / "labels"
    for part in (image_folder, label_folder):
        if not part.is_dir():
            raise InputError(f"{part}: no such folder. Put the images in images/ and their labels in labels/.")
    every_image = _index_by_stem(list_images(image_folder))
    if not every_image:
        raise InputError(f"{image_folder}: there are no images in this folder.")
    paths = [path for path in every_image.values() if fnmatch(path.name, only) or fnmatch(stem_of(path), only)]
    if not paths:
        raise InputError(f"--only {only}: no name in {image_folder} matches that pattern.")

    labels = _index_by_stem(list_traces(label_folder) + list_images(label_folder))
    found = {path: labels[_key(path)] for path in paths if _key(path) in labels}
    _report_missing(paths, found, f"{label_folder} has no label", skip_missing)
    if unused := [label for key, label in labels.items() if key not in every_image]:
        warnings.warn(f"{image_folder} has no image for {_list_names(unused)}.", TracingWarning, stacklevel=2)
    return [LabelledImage(path, label) for path, label in found.items()]


def find_traces(place: str, paths: Sequence[Path], skip_missing: bool = False) -> dict[Path, Path]:
    """The trace of each image in `paths`: its namesake in the folder `place`, or `place` with its `{stem}` put in."""
    if "{stem}" in place:
        found = {path: expand_pattern(place, path) for path in paths if expand_pattern(place, path).is_file()}
    elif Path(place).is_dir():
        traces = _index_by_stem(list_traces(Path(place)))
        found = {path: traces[_key(path)] for path in paths if _key(path) in traces}
    else:
        raise InputError(f"--traces {place}: no such folder. Name one, or files as in app2/{{stem}}_app2.swc.")
    _report_missing(paths, found, f"{place} has no trace", skip_missing)
    return found


def locate(pattern: str, folder: Path, paths: Sequence[Path]) -> str:
    """An option's file `pattern`, taken from within `folder` if it names a file there for any of the images `paths`."""
    within = str(folder / pattern)
    if "{folder}" not in pattern and any(expand_pattern(within, path).exists() for path in paths):
        return within
    return pattern


def _key(path: Path) -> str:
    return stem_of(path).casefold()


def _index_by_stem(paths: Iterable[Path]) -> dict[str, Path]:
    """`paths` by their stems in lower case, without hidden files."""
    index: dict[str, Path] = {}
    for path in paths:
        if path.name.startswith("."):
            continue
        first = index.setdefault(_key(path), path)
        if first != path:
            raise InputError(f"{first} and {path} have the same name, so they cannot be paired. Rename one.")
    return index


def _report_missing(paths: Sequence[Path], found: dict[Path, Path], lack: str, skip_missing: bool) -> None:
    """Refuse, or warn of, the images among `paths` for which nothing was `found`. `lack` begins the message."""
    missing = [path for path in paths if path not in found]
    if not missing:
        return
    fault = f"{lack} for {_list_names(missing)}"
    if not found:
        raise InputError(f"{fault}. Give each image one of the same name.")
    if not skip_missing:
        raise InputError(f"{fault}. Give each image one of the same name, or pass --skip-missing.")
    warnings.warn(f"{fault}; {len(found)} of {len(paths)} images are kept.", TracingWarning, stacklevel=3)


def _list_names(paths: Sequence[Path]) -> str:
    names = ", ".join(path.name for path in paths[:MAX_NAMES_SHOWN])
    more = len(paths) - MAX_NAMES_SHOWN
    return f"{names} and {more} more" if more > 0 else names
