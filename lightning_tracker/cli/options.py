"""What several commands' parsers share.

The functions that parse a value are nouns, since argparse puts their names into its messages.
"""

import argparse
import glob
import importlib
import os
import re
import sys
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from lightning_tracker.errors import InputError

Options = TypeVar("Options")


def spacing(text: str) -> tuple[float, ...]:
    """`X[,Y[,Z]]` as numbers."""
    sizes = tuple(map(float, text.split(",")))
    if len(sizes) > 3 or not all(0 < size < float("inf") for size in sizes):
        raise ValueError(text)
    return sizes


def frame(text: str) -> int | str:
    """A time point, or `all`."""
    return text if text == "all" else int(text)


def channel(text: str) -> int | str:
    """A channel's number, or its name."""
    return int(text) if re.fullmatch(r"\s*[+-]?\d+\s*", text) else text


def count(text: str) -> int:
    """A whole number above 0."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def fill_dataclass(kind: type[Options], options: argparse.Namespace) -> Options:
    """The dataclass `kind`, filled from the `options` of the same names. Fields without one keep their default."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: getattr(options, name) for name in names if name in options})


def expand_wildcards(names: Iterable[str]) -> list[Path]:
    """`names` with `*` and `?` expanded, which Windows' shells leave to us. One that matches nothing stays."""
    paths: list[Path] = []
    for name in names:
        found = [] if os.path.lexists(name) else sorted(glob.glob(name.replace("[", "[[]")))  # noqa: PTH207
        paths += map(Path, found or [name])
    return paths


class Files(argparse.Action):
    """A list of paths, with wildcards."""

    def __call__(self, parser: object, namespace: object, values: Any, option: str | None = None) -> None:
        setattr(namespace, self.dest, expand_wildcards(values))


class Parser(argparse.ArgumentParser):
    """A parser for one command that reports a mistake in one line."""

    def __init__(self, command: str, description: str | None, add_help: bool = True) -> None:
        super().__init__(f"lightning-tracker {command}", description=description, allow_abbrev=False, add_help=add_help)

    def add_batch_arguments(self, metavar: str = "IMAGE") -> None:
        """Add the images, `--out`, and what to do about earlier results."""
        self.add_argument("images", nargs="+", action=Files, metavar=metavar)
        self.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
        self.add_existing_arguments()

    def add_existing_arguments(self) -> None:
        """Add the flags that say what to do about earlier results."""
        existing = self.add_mutually_exclusive_group()
        for flag, value, text in (
            ("--overwrite", "overwrite", "replace earlier results"),
            ("--skip-existing", "skip", "leave out the images that are done, to resume a batch"),
        ):
            existing.add_argument(flag, dest="existing", action="store_const", const=value, default="refuse", help=text)

    def add_reading_arguments(self, all_frames: bool = False) -> None:
        """Add the options of `io.images.ReadOptions`, for a command that may take `all_frames` of a file."""
        group = self.add_argument_group("reading images")
        group.add_argument("--channel", type=channel, help="from 0, or its name; by default colour becomes luminance")
        group.add_argument("--interleaved", type=count, metavar="N", help="the planes are N channels by turns")
        time_help = "the time point, from 0"
        if all_frames:
            time_help += "; or all, for <stem>.t000.swc and so on"
        group.add_argument("--time", type=frame if all_frames else int, metavar="N", help=time_help)
        group.add_argument("--series", type=int, metavar="N", help="which of a file's separate images, from 0")
        group.add_argument("--axes", help="the file's axes, such as ZCYX, if it names them wrongly; S is colour")
        group.add_argument("--spacing", type=spacing, metavar="X[,Y[,Z]]", help="the pixel size in µm")

    def error(self, message: str) -> NoReturn:
        """Exit with status 2."""
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def find_user_modules() -> None:
    """Let Python files in the current folder be imported, as `python script.py` would, but after all packages."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def import_modules(names: list[str]) -> None:
    """Import the modules that the user has named with `--import`."""
    for name in names:
        find_user_modules()
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise InputError(f"--import {name}: {error}.") from error
