"""What the package raises and warns with, and helpers for raising it."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """A file or an argument that cannot be used. The message names the cause and the way out."""


class TracingWarning(UserWarning):
    """The trace is valid but probably not what was hoped for: a seed on background, say."""


def note(path: Path | str, text: str) -> None:
    """Say what was chosen."""
    warnings.warn(f"{path}: {text}", TracingWarning, stacklevel=3)


def one_line(error: Exception, limit: int = 400) -> str:
    """A library's message on one line, of at most `limit` characters."""
    return " ".join(str(error).split())[:limit]


@contextmanager
def memory_reported(name: object = "") -> Iterator[None]:
    """Turn a lack of memory into an `InputError` about the file of this `name`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:  # torch raises the latter
        if not isinstance(error, MemoryError) and not re.search(
            "allocate memory|(out of|not enough) memory|bad_alloc", str(error)
        ):
            raise
        cause = f" ({one_line(error, 100)})" * bool(str(error))
        raise InputError(
            f"{name}{': ' * bool(name)}out of memory{cause}. Crop the image, or use a machine with more."
        ) from error


def extent(shape: Sequence[int]) -> str:
    """An array's `shape` as messages give it, x first: `640 × 480`."""
    return " × ".join(map(str, shape[::-1]))


def position(point: Any) -> str:
    """A `point`, which is `(z,) y, x`, as messages give it: `x = 3, y = 4`."""
    return ", ".join(f"{axis} = {value:g}" for axis, value in zip("xyz", point[::-1], strict=False))


def check_within(least: float, most: float = math.inf, /, **values: float) -> None:
    """Refuse any of `values`, by its name, that is not a finite number from `least` to `most`."""
    for name, value in values.items():
        if not (least <= value <= most and math.isfinite(value)):
            bounds = f"be at least {least:g}" if most == math.inf else f"lie between {least:g} and {most:g}"
            raise InputError(f"{name} must {bounds}, not {value}.")


def check_positive(**values: float) -> None:
    """Refuse any of `values`, by its name, that is not above 0."""
    for name, value in values.items():
        if not value > 0:
            raise InputError(f"{name} must be above 0, not {value}.")


def check_ranges(**ranges: Sequence[float]) -> None:
    """Refuse any of `ranges`, by its name, that is not a least and a greatest positive number."""
    for name, pair in ranges.items():
        if len(pair) != 2 or not 0 < pair[0] <= pair[1] < math.inf:
            raise InputError(f"{name} must be two positive numbers, the lesser first, not {list(pair)}.")
