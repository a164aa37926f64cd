"""From whatever axes a file has to the grey values of one channel and time point."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, TracingWarning, one_line
from lightning_tracker.formats.lazy import Box, LazyArray
from lightning_tracker.formats.source import Source
from lightning_tracker.formats.tiff import LUMINANCE


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises into a message about `path`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # every codec has errors of its own
        cause = one_line(error, 120) or type(error).__name__
        raise InputError(f"{path} cannot be read as an image ({cause}). If it was copied, copy it again.") from error


def note(path: Path, text: str) -> None:
    """Say what was chosen."""
    warnings.warn(f"{path}: {text}", TracingWarning, stacklevel=3)


def choose(path: Path, flag: str, given: int | None, count: int, things: str) -> int:
    """The index that the option `flag` has `given`, or else the first of `count` `things`."""
    if given is None and count > 1:
        note(path, f"using the first of its {count} {things}. Choose with --{flag} 0 to {count - 1}.")
    if not 0 <= (given or 0) < count:
        raise InputError(f"{path}: there is no {flag} {given}. It has {count}, counted from 0.")
    return given or 0


def axes_of(path: Path, source: Source, given: str | None) -> str:
    """A letter for each axis, with Q left only on those of length 1."""
    shape = source.array.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    sizes = " × ".join(str(shape[axis]) for axis in long)
    letters = list(source.axes)
    if given:
        given = given.upper()
        if (
            len(given) not in (len(long), len(shape))
            or len(set(given)) < len(given)
            or not {*"XY"} <= {*given} <= {*"XYZCST"}
        ):
            raise InputError(f"{path} measures {sizes}: --axes needs one of X, Y, Z, C, S and T for each, not {given}.")
        named = dict(zip(long if len(given) == len(long) else range(len(shape)), given, strict=True))
        return "".join(named.get(axis, "Q") for axis in range(len(shape)))
    if source.doubt:
        raise InputError(f"{path} measures {sizes}, and {source.doubt}. Pass --axes ZYX for a stack or SYX for colour.")
    letters = [letter if axis in long or letter in "XY" else "Q" for axis, letter in enumerate(letters)]
    unknown = [axis for axis in long if letters[axis] == "Q"]
    if len(unknown) + ("Z" in letters) > 1 or not {*"XY"} <= {*letters}:
        raise InputError(f"{path} measures {sizes} and does not say what those axes are. Pass --axes, such as ZCYX.")
    for axis in unknown:
        letters[axis] = "Z"
        note(path, f"taking its {shape[axis]} planes as depth. If they are channels or time, pass --axes CYX or TYX.")
    return "".join(letters)


def grey_of(
    path: Path, source: Source, axes: str, channel: int | None, time: int | None
) -> tuple[LazyArray, int | None]:
    """The grey values `(z,) y, x` of one channel and time point, and which channel that is; None for luminance."""
    size = dict(zip(axes, source.array.shape, strict=True))
    picks = {"Q": 0, "T": choose(path, "time", time, size.get("T", 1), "time points")}
    if "S" in size and "C" not in size and (channel is not None or size["S"] > 4):
        picks["S"] = choose(path, "channel", channel, size["S"], "channels")
    elif "S" not in size or "C" in size:
        picks["C"] = choose(path, "channel", channel, size.get("C", 1), "channels")
    spatial = [axis for axis in "ZYX" if axis != "Z" or size.get("Z", 1) > 1]
    picks |= {} if "Z" in spatial else {"Z": 0}
    kept = [axis for axis in axes if axis not in picks]
    shape = tuple(size[axis] for axis in spatial)

    def read(box: Box) -> NDArray:
        wanted = picks | dict(zip(spatial, box, strict=True))
        with reading(path):
            block = np.asarray(source.array[tuple(wanted.get(axis, slice(None)) for axis in axes)])
        block = block.transpose([kept.index(axis) for axis in (*spatial, "S") if axis in kept])
        block = source.values(block) if source.values else block
        block = without_colour(block, whole=block.shape[:-1] == shape) if "S" in kept else block
        return block.astype(block.dtype.newbyteorder("="), copy=False)

    return LazyArray(shape, read(tuple(slice(0, 1) for _ in shape)).dtype, read), picks.get("S", picks.get("C"))


def without_colour(samples: NDArray, whole: bool) -> NDArray:
    """Grey values from (..., samples): grey or RGB, each with or without alpha."""
    count = samples.shape[-1]
    is_grey = count < 3 or (whole and (samples[..., 1:3] == samples[..., :1]).all())
    grey = samples[..., 0] if is_grey else samples[..., :3] @ LUMINANCE
    if count % 2 or not whole or (samples[..., -1] == samples[..., -1].flat[0]).all():
        return grey
    # What is transparent becomes the opposite of what is drawn.
    opacity = samples[..., -1] / np.float32(samples[..., -1].max())
    white = float(np.iinfo(samples.dtype).max) if samples.dtype.kind in "ui" else 1.0
    paper = white if opacity.mean() < 0.5 and np.average(grey, weights=opacity) < white / 4 else 0.0
    return grey * opacity + paper * (1 - opacity)
