"""The package's error and warning, the wording of their messages, and checks of numeric arguments."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TORCH_OUT_OF_MEMORY = re.compile("allocate memory|(out of|not enough) memory|bad_alloc")  # in a RuntimeError


class InputError(ValueError):
    """A file or an argument that cannot be used. The message names the cause and the way out."""


class TracingWarning(UserWarning):
    """The trace is valid but probably not what was hoped for: a seed on background, say."""


def warn_about(path: Path | str, text: str) -> None:
    """Issue a `TracingWarning` about the file at `path`, such as to say what was chosen where it left a choice."""
    warnings.warn(f"{path}: {text}", TracingWarning, stacklevel=3)


def format_error(error: Exception, limit: int = 400) -> str:
    """A library's message on one line, of at most `limit` characters."""
    return " ".join(str(error).split())[:limit]


@contextmanager
def report_out_of_memory(name: object = "") -> Iterator[None]:
    """Turn a lack of memory into an `InputError` about the file of this `name`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not TORCH_OUT_OF_MEMORY.search(str(error)):
            raise
        prefix = f"{name}: " if name else ""
        cause = f" ({format_error(error, 100)})" if str(error) else ""
        raise InputError(f"{prefix}out of memory{cause}. Crop the image, or use a machine with more.") from error


def format_shape(shape: Sequence[int]) -> str:
    """An array's `shape` as messages give it, x first: `640 × 480`."""
    return " × ".join(map(str, shape[::-1]))


def format_point(point: Any) -> str:
    """A `point`, which is `(z,) y, x`, as messages give it: `x = 3, y = 4`."""
    return ", ".join(f"{axis} = {value:g}" for axis, value in zip("xyz", point[::-1], strict=False))


def check_within(minimum: float, maximum: float = math.inf, /, **values: float) -> None:
    """Refuse any of `values`, by its name, that is not a finite number from `minimum` to `maximum`."""
    for name, value in values.items():
        if not (minimum <= value <= maximum and math.isfinite(value)):
            bounds = f"lie between {minimum:g} and {maximum:g}"
            if maximum == math.inf:
                bounds = f"be at least {minimum:g}"
            raise InputError(f"{name} must {bounds}, not {value}.")


def check_positive(**values: float) -> None:
    """Refuse any of `values`, by its name, that is not above 0."""
    for name, value in values.items():
        if not value > 0:
            raise InputError(f"{name} must be above 0, not {value}.")


def check_ranges(**ranges: Sequence[float]) -> None:
    """Refuse any of `ranges`, by its name, that is not a pair of positive numbers, the lesser first."""
    for name, pair in ranges.items():
        if len(pair) != 2 or not 0 < pair[0] <= pair[1] < math.inf:
            raise InputError(f"{name} must be two positive numbers, the lesser first, not {list(pair)}.")
