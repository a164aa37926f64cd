"""From whatever axes a file has to the grey values of one channel and time point."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, note, one_line
from lightning_tracker.formats.images.source import Source, unfolded
from lightning_tracker.formats.lazy import Box, LazyArray, is_large
from lightning_tracker.io.choices import choose
from lightning_tracker.io.colours import COLOURS, are_classes, is_merge, without_colour

GLANCE, GLANCED = 2048, 9  # the side of the part of a large plane that colours are judged by, and how many planes


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises into a message about `path`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except NotImplementedError as error:  # the file is sound
        raise InputError(f"{path} cannot be read as an image: {one_line(error) or 'its kind is unknown'}.") from error
    except Exception as error:  # every codec has errors of its own
        cause = one_line(error, 120) or type(error).__name__
        raise InputError(f"{path} cannot be read as an image ({cause}). If it was copied, copy it again.") from error


class Hyperstack:
    """The `source` from `path`, with a meaning for each axis. The next arguments are `read_image`'s.

    `as_channels` says whether samples are channels rather than a colour, where that is not to be judged by the pixels.

    Attributes:
        source: with Q left only on axes of length 1.
        size: along each letter.
        as_channels: as it was given or judged.
    """

    def __init__(
        self,
        path: Path,
        source: Source,
        axes: str | None,
        interleaved: int | None,
        raw: bool,
        as_channels: bool | None = None,
    ) -> None:
        self.path = path
        source = _named(path, source, axes.upper()) if axes else _as_stated(path, source)
        source = _parted(path, source, interleaved) if interleaved else source
        self._adopt(source if axes else _settled(path, source))
        if as_channels is None:
            as_channels = self.is_colour and (self.size["S"] > 4 or (not axes and self._has_channels(raw)))
        self.as_channels = as_channels
        if as_channels and self.is_colour:
            self._adopt(replace(self.source, axes=self.source.axes.replace("S", "C")))

    def _adopt(self, source: Source) -> None:
        self.source, sizes = source, list(zip(source.axes, source.array.shape, strict=True))
        self._sides = {axis: [size for letter, size in sizes if letter == axis] for axis in source.axes}
        self.size = {axis: math.prod(sides) for axis, sides in self._sides.items()}

    def _has_channels(self, raw: bool) -> bool:
        """Whether what is stored as a colour is none."""
        samples = self._glance({})
        has_extra = not self.source.alpha and self.size["S"] in (2, 4) and np.ptp(samples[..., -1].astype(float)) > 0
        return has_extra or (not raw and are_classes(samples))

    @property
    def is_colour(self) -> bool:
        """Whether its channels are the samples of a colour."""
        return "S" in self.size and "C" not in self.size

    @property
    def channels(self) -> list[str]:
        """A name for each, which may be empty."""
        count, names = self.size.get("S" if self.is_colour else "C", 1), self.source.channels
        if self.is_colour:
            return list(COLOURS[:count]) if count > 2 else ["grey", "alpha"][:count]
        return [str(name).strip() for name in names] if len(names) == count else [""] * count

    def grey(self, channel: int | None, time: int | None) -> tuple[LazyArray, int | None]:
        """The grey values `(z,) y, x` of one channel and time point, and which channel that is; None for luminance."""
        picks = {"T": choose(self.path, "time", time, [""] * self.size.get("T", 1), "time points")}
        if channel is not None or not self.is_colour:
            channel = choose(self.path, "channel", channel, self.channels, "channels")
            picks["S" if self.is_colour else "C"] = channel
        spatial = [axis for axis in "ZYX" if axis != "Z" or self.size.get("Z", 1) > 1]
        shape = tuple(self.size[axis] for axis in spatial)

        def read(box: Box) -> NDArray:
            block = self._block(picks | dict(zip(spatial, box, strict=True)))
            block = self.source.values(block) if self.source.values else block
            block = without_colour(block, whole=block.shape[:-1] == shape) if block.ndim > len(shape) else block
            return block.astype(block.dtype.newbyteorder("="), copy=False)

        return LazyArray(shape, read(tuple(slice(0, 1) for _ in shape)).dtype, read), channel

    def is_merge(self, time: int) -> bool:
        """Whether it is in colour, and the colours show different things."""
        if not self.is_colour:
            return False
        samples = self._glance({"T": time})
        is_untagged = not self.source.alpha and self.size["S"] == 3  # three samples that do not claim to be RGB
        return bool((samples != samples[..., :1]).any()) if is_untagged else is_merge(samples)

    def _glance(self, picks: dict[str, int]) -> NDArray:
        """(planes, y, x, samples) from all through the image, or from the middle of a large one."""
        reach = GLANCE // 2 if is_large(self.source.array) else max(self.size.values())
        box = {a: slice(max(0, self.size[a] // 2 - reach), min(self.size[a], self.size[a] // 2 + reach)) for a in "YX"}
        depths = np.unique(np.linspace(0, self.size.get("Z", 1), 2 * GLANCED + 1)[1::2].astype(int)).tolist()
        return np.stack([self._block({**picks, **box, "Z": z}) for z in depths])

    def _block(self, wanted: dict[str, int | slice]) -> NDArray:
        """The stored values, with those of z, y, x and the samples that are left, in that order."""
        wanted, entries = {"P": self.source.position, "S": slice(None), **wanted}, {}
        for axis, sides in self._sides.items():
            at = wanted.get(axis, 0)
            entries[axis] = [at] if isinstance(at, slice) else [int(i) for i in np.unravel_index(at, sides)]
        key = tuple(entries[axis].pop(0) for axis in self.source.axes)
        kept = [axis for axis, entry in zip(self.source.axes, key, strict=True) if isinstance(entry, slice)]
        with reading(self.path):
            return np.asarray(self.source.array[key]).transpose([kept.index(axis) for axis in "ZYXS" if axis in kept])


def _measures(source: Source) -> str:
    return " × ".join(str(size) for size in source.array.shape if size > 1)


def _named(path: Path, source: Source, given: str) -> Source:
    """With the axes that the user has `given`: for all, for those longer than 1, or for those of one position."""
    shape = source.array.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    choices = long, list(range(len(shape))), [axis for axis in long if source.axes[axis] != "P"]
    meant = next((axes for axes in choices if len(axes) == len(given)), None)
    if meant is None or len(set(given)) < len(given) or not {*"XY"} <= {*given} <= {*"XYZCST"}:
        raise InputError(
            f"{path} measures {_measures(source)}: --axes needs one of X, Y, Z, C, S and T for each, not {given}."
        )
    named = dict(zip(meant, given, strict=True))
    source = replace(source, axes="".join(named.get(axis, "QP"[axis in long]) for axis in range(len(shape))))
    if len(source.series) > 1 and "P" not in source.axes and source.position:
        raise InputError(f"{path}: --axes {given} takes its positions for an axis, so --series cannot choose one.")
    return source


def _as_stated(path: Path, source: Source) -> Source:
    """With the file's own axes. A vertical section is a flat image, with depth as its y."""
    if source.doubt:
        raise InputError(
            f"{path} measures {_measures(source)}, and {source.doubt}. Pass --axes ZYX for a stack or SYX for colour."
        )
    letters = list(zip(source.axes, source.array.shape, strict=True))
    long = {letter for letter, size in letters if size > 1}
    if "Z" not in long or len(lacking := {*"XY"} - long) != 1:
        return replace(source, axes="".join(letter if size > 1 or letter in "XY" else "Q" for letter, size in letters))
    (flat,), origin = lacking, source.origin
    return replace(
        source,
        axes="".join("Q" if size == 1 else letter.replace("Z", flat) for letter, size in letters),
        sizes={**source.sizes, flat: source.sizes.get("Z", math.nan)},
        origin=origin and {**origin, flat: origin.get("Z", 0)},
        notes=[*source.notes, f"it is a vertical section, and is read as a flat image with depth as {flat.lower()}."],
    )


def _parted(path: Path, source: Source, count: int) -> Source:
    """With `count` channels that took turns along its one row of planes."""
    long = [(axis, letter) for axis, letter in enumerate(source.axes) if source.array.shape[axis] > 1]
    stated = math.prod(source.array.shape[axis] for axis, letter in long if letter == "C")
    if count == stated:
        return source
    rows = [(axis, letter) for axis, letter in long if letter in "ZTQ"]
    if stated > 1 or len(rows) != 1:
        has = f"says that it has {stated} channels" if stated > 1 else "is not one row of planes"
        raise InputError(f"{path} {has}, so --interleaved {count} cannot apply. Leave it out.")
    (axis, letter), planes = rows[0], source.array.shape[rows[0][0]]
    check_interleaved(path, planes, count)
    array = unfolded(source.array, axis, np.arange(planes).reshape(-1, count))
    others = (source.axes[:axis] + source.axes[axis + 1 :]).replace("C", "Q")
    return replace(source, array=array, axes=f"{letter}C{others}", channels=())


def check_interleaved(path: Path, planes: int, count: int) -> None:
    """Refuse a `count` of channels that its `planes` cannot be shared between."""
    if count < 1 or planes % count:
        raise InputError(f"{path} has {planes} planes, which cannot be {count} channels by turns. Check --interleaved.")


def _settled(path: Path, source: Source) -> Source:
    """With one unnamed axis as depth."""
    letters, shape = list(source.axes), source.array.shape
    unknown = [axis for axis, letter in enumerate(letters) if letter == "Q" and shape[axis] > 1]
    if not unknown and not {*"XY"} <= {*letters}:
        raise InputError(
            f"{path} measures {_measures(source)} along {source.axes.replace('Q', '')}, as a line scan does."
            " An image needs two axes in space."
        )
    if len(unknown) + ("Z" in letters) > 1 or not {*"XY"} <= {*letters}:
        raise InputError(
            f"{path} measures {_measures(source)} and does not say what those axes are. Pass --axes, such as ZCYX."
        )
    for axis in unknown:
        letters[axis] = "Z"
        note(path, f"taking its {shape[axis]} planes as depth. If they are channels or time, pass --axes CYX or TYX.")
    return replace(source, axes="".join(letters))
