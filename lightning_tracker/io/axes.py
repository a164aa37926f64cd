"""From whatever axes a file has to the grey values of one channel and time point."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError, format_error, warn_about
from lightning_tracker.formats.images.source import Source, unfold_axis
from lightning_tracker.formats.lazy import Box, LazyArray, box_around, is_large
from lightning_tracker.io.choices import choose_index
from lightning_tracker.io.colours import COLOUR_NAMES, are_class_probabilities, convert_to_grey, is_merge

# Colours are judged by a sample: this many planes and, of a large image, a square of this side in pixels.
SAMPLE_PLANES = 9
SAMPLE_SIDE = 2048


@contextmanager
def explain_read_errors(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises into an `InputError` about `path`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except NotImplementedError as error:  # the file is intact, but of a kind that is not read
        raise InputError(
            f"{path} cannot be read as an image: {format_error(error) or 'its kind is unknown'}."
        ) from error
    except Exception as error:  # every codec has errors of its own
        cause = format_error(error, 120) or type(error).__name__
        raise InputError(f"{path} cannot be read as an image ({cause}). If it was copied, copy it again.") from error


class Hyperstack:
    """The `source` from `path`, with a meaning for each axis. `axes`, `interleaved` and `raw` are `read_image`'s.

    `as_channels` says whether samples are channels rather than a colour. By default the pixels decide.

    Attributes:
        source: in which only axes of length 1 are still unnamed (Q).
        size: the length of each axis, by its letter.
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
        source = _apply_given_axes(path, source, axes.upper()) if axes else _apply_stated_axes(path, source)
        if interleaved:
            source = _deinterleave(path, source, interleaved)
        if not axes:
            source = _take_unnamed_as_depth(path, source)
        self._set_source(source)
        if as_channels is None:
            as_channels = self.is_colour and (self.size["S"] > 4 or (not axes and self._are_samples_channels(raw)))
        self.as_channels = as_channels
        if as_channels and self.is_colour:
            self._set_source(replace(self.source, axes=self.source.axes.replace("S", "C")))

    def _set_source(self, source: Source) -> None:
        self.source = source
        # Several axes may share a letter, and then count as one.
        self._lengths: dict[str, list[int]] = {}
        for letter, length in zip(source.axes, source.array.shape, strict=True):
            self._lengths.setdefault(letter, []).append(length)
        self.size = {letter: math.prod(lengths) for letter, lengths in self._lengths.items()}

    def _are_samples_channels(self, raw: bool) -> bool:
        """Whether what is stored as a colour is really channels: it has an extra that is not alpha, or is classes."""
        samples = self._sample_colours(time=0)
        has_extra = not self.source.may_have_alpha and self.size["S"] in (2, 4)
        if has_extra and np.ptp(samples[..., -1].astype(float)) > 0:
            return True
        return not raw and are_class_probabilities(samples)

    @property
    def is_colour(self) -> bool:
        """Whether its channels are the samples of a colour."""
        return "S" in self.size and "C" not in self.size

    @property
    def channels(self) -> list[str]:
        """A name for each channel, which may be empty."""
        if self.is_colour:
            count = self.size["S"]
            return list(COLOUR_NAMES[:count]) if count > 2 else ["grey", "alpha"][:count]
        count = self.size.get("C", 1)
        names = self.source.channels
        return [str(name).strip() for name in names] if len(names) == count else [""] * count

    def read_grey(self, channel: int | None, time: int | None) -> tuple[LazyArray, int | None]:
        """The grey values `(z,) y, x` of one channel and time point, and which channel that is; None for luminance."""
        indices = {"T": choose_index(self.path, "time", time, [""] * self.size.get("T", 1), "time points")}
        if channel is not None or not self.is_colour:
            channel = choose_index(self.path, "channel", channel, self.channels, "channels")
            indices["S" if self.is_colour else "C"] = channel
        spatial = "ZYX" if self.size.get("Z", 1) > 1 else "YX"
        shape = tuple(self.size[letter] for letter in spatial)

        def read(box: Box) -> NDArray:
            block = self._read_block(indices | dict(zip(spatial, box, strict=True)))
            if self.source.to_grey:
                block = self.source.to_grey(block)
            if block.ndim > len(shape):
                block = convert_to_grey(block, whole=block.shape[:-1] == shape)
            return block.astype(block.dtype.newbyteorder("="), copy=False)

        first_pixel = read(tuple(slice(0, 1) for _ in shape))
        return LazyArray(shape, first_pixel.dtype, read), channel

    def is_merge(self, time: int) -> bool:
        """Whether it is in colour, and the colours show different things."""
        if not self.is_colour:
            return False
        samples = self._sample_colours(time)
        is_untagged = not self.source.may_have_alpha and self.size["S"] == 3  # three samples that are not tagged RGB
        return bool((samples != samples[..., :1]).any()) if is_untagged else is_merge(samples)

    def _sample_colours(self, time: int) -> NDArray:
        """(planes, y, x, samples) from evenly spaced depths. Of a large image, only the middle of each plane."""
        radius = SAMPLE_SIDE // 2 if is_large(self.source.array) else max(self.size.values())
        plane = (self.size["Y"], self.size["X"])
        rows, columns = box_around([size // 2 for size in plane], plane, radius)
        midpoints = np.linspace(0, self.size.get("Z", 1), 2 * SAMPLE_PLANES + 1)[1::2]
        depths = np.unique(midpoints.astype(int)).tolist()
        return np.stack([self._read_block({"T": time, "Z": z, "Y": rows, "X": columns}) for z in depths])

    def _read_block(self, indices: dict[str, int | slice]) -> NDArray:
        """The stored values at `indices`, which are by letter. The axes that remain are in the order z, y, x, samples.

        By default it takes the source's own position, all samples, and index 0 of any other axis.
        """
        indices = {"P": self.source.position, "S": slice(None), **indices}
        entries: dict[str, list[int | slice]] = {}
        for letter, lengths in self._lengths.items():
            index = indices.get(letter, 0)
            entries[letter] = [index] if isinstance(index, slice) else list(map(int, np.unravel_index(index, lengths)))
        key = tuple(entries[letter].pop(0) for letter in self.source.axes)
        remaining = [letter for letter, entry in zip(self.source.axes, key, strict=True) if isinstance(entry, slice)]
        order = [remaining.index(letter) for letter in "ZYXS" if letter in remaining]
        with explain_read_errors(self.path):
            return np.asarray(self.source.array[key]).transpose(order)


def _format_shape(source: Source) -> str:
    return " × ".join(str(size) for size in source.array.shape if size > 1)


def _apply_given_axes(path: Path, source: Source, given: str) -> Source:
    """`source` with the axes that the user has `given`.

    The letters may be for the axes longer than 1, for all axes, or for the long axes of one stage position.
    """
    all_axes = list(range(len(source.array.shape)))
    long_axes = [axis for axis in all_axes if source.array.shape[axis] > 1]
    axes_of_position = [axis for axis in long_axes if source.axes[axis] != "P"]
    meant = next((axes for axes in (long_axes, all_axes, axes_of_position) if len(axes) == len(given)), None)
    if meant is None or len(set(given)) < len(given) or not set("XY") <= set(given) <= set("XYZCST"):
        raise InputError(
            f"{path} measures {_format_shape(source)}: --axes needs one of X, Y, Z, C, S and T for each, not {given}."
        )
    letters = ["P" if axis in long_axes else "Q" for axis in all_axes]
    for axis, letter in zip(meant, given, strict=True):
        letters[axis] = letter
    if len(source.series) > 1 and "P" not in letters and source.position:
        raise InputError(f"{path}: --axes {given} takes its positions for an axis, so --series cannot choose one.")
    return replace(source, axes="".join(letters))


def _apply_stated_axes(path: Path, source: Source) -> Source:
    """`source` with the file's own axes. A vertical section becomes a flat image, with depth as the axis it lacks."""
    if source.axes_ambiguity:
        raise InputError(
            f"{path} measures {_format_shape(source)}, and {source.axes_ambiguity}."
            " Pass --axes ZYX for a stack or SYX for colour."
        )
    axes = list(zip(source.axes, source.array.shape, strict=True))
    long_letters = {letter for letter, size in axes if size > 1}
    missing = set("XY") - long_letters
    is_vertical_section = "Z" in long_letters and len(missing) == 1
    if not is_vertical_section:
        return replace(source, axes="".join(letter if size > 1 or letter in "XY" else "Q" for letter, size in axes))
    depth = missing.pop()
    return replace(
        source,
        axes="".join("Q" if size == 1 else letter.replace("Z", depth) for letter, size in axes),
        sizes={**source.sizes, depth: source.sizes.get("Z", math.nan)},
        origin=source.origin and {**source.origin, depth: source.origin.get("Z", 0)},
        notes=[*source.notes, f"it is a vertical section, and is read as a flat image with depth as {depth.lower()}."],
    )


def _deinterleave(path: Path, source: Source, count: int) -> Source:
    """`source`, whose planes lie along one axis and cycle through `count` channels, with an axis for those."""
    shape = source.array.shape
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    stated = math.prod(shape[axis] for axis in long_axes if source.axes[axis] == "C")
    if count == stated:
        return source
    plane_axes = [axis for axis in long_axes if source.axes[axis] in "ZTQ"]
    if stated > 1 or len(plane_axes) != 1:
        cause = f"says that it has {stated} channels" if stated > 1 else "is not one row of planes"
        raise InputError(f"{path} {cause}, so --interleaved {count} cannot apply. Leave it out.")
    (axis,) = plane_axes
    check_interleaved(path, shape[axis], count)
    array = unfold_axis(source.array, axis, np.arange(shape[axis]).reshape(-1, count))
    others = (source.axes[:axis] + source.axes[axis + 1 :]).replace("C", "Q")
    return replace(source, array=array, axes=f"{source.axes[axis]}C{others}", channels=())


def check_interleaved(path: Path, planes: int, count: int) -> None:
    """Refuse a `count` of interleaved channels that does not divide the number of `planes`."""
    if count < 1 or planes % count:
        raise InputError(f"{path} has {planes} planes, which cannot be {count} channels by turns. Check --interleaved.")


def _take_unnamed_as_depth(path: Path, source: Source) -> Source:
    """`source` with its one unnamed axis, if it has one, as depth. Refuses axes that remain unclear."""
    letters = list(source.axes)
    shape = source.array.shape
    unknown = [axis for axis, letter in enumerate(letters) if letter == "Q" and shape[axis] > 1]
    has_plane = "X" in letters and "Y" in letters
    if not unknown and not has_plane:
        raise InputError(
            f"{path} measures {_format_shape(source)} along {source.axes.replace('Q', '')}, as a line scan does."
            " An image needs two axes in space."
        )
    if len(unknown) > 1 or (unknown and "Z" in letters) or not has_plane:
        raise InputError(
            f"{path} measures {_format_shape(source)} and does not say what those axes are. Pass --axes, such as ZCYX."
        )
    for axis in unknown:
        letters[axis] = "Z"
        warn_about(
            path, f"taking its {shape[axis]} planes as depth. If they are channels or time, pass --axes CYX or TYX."
        )
    return replace(source, axes="".join(letters))
