"""Reading micrographs: from a file or a folder to a grey `Image`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lightning_tracker.errors import InputError, TracingWarning, warn_about
from lightning_tracker.formats.images import OPENERS, opener_for
from lightning_tracker.formats.images.ome_zarr import is_zarr
from lightning_tracker.formats.images.source import Source, guess_axes
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.provenance import Provenance, full_path
from lightning_tracker.image import Image
from lightning_tracker.io.axes import Hyperstack, explain_read_errors
from lightning_tracker.io.choices import choose_index, find_channel
from lightning_tracker.io.colours import convert_to_grey, is_merge
from lightning_tracker.io.folders import arrange_files, list_images, list_members, stack_files

__all__ = ["ImageFile", "ReadOptions", "as_image", "list_images", "load_sections", "read_colours", "read_image"]

MAX_SECTIONS_PIXELS = 400_000_000  # of a stack that is segmented, which happens in memory
MERGE_WARNING = "its colours show different things, as several stains do, and are mixed into one grey."


def read_image(
    path: str | Path,
    channel: int | str | None = None,
    *,
    time: int | None = None,
    series: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    raw: bool = False,
    interleaved: int | None = None,
) -> Image:
    """Read an image file, or a folder of numbered slices. A very large image is left on disk and read as needed.

    Args:
        path: see docs/files.md for the formats.
        channel: from 0, or its name. By default colour becomes luminance, and of other channels the first is taken.
        time: the time point, from 0.
        series: which of the file's separate images, from 0.
        axes: the file's axes, such as `"ZCYX"`, if it names them wrongly or not at all. S is colour.
        spacing: `(z,) y, x` in µm, in place of the file's pixel size.
        raw: give the stored numbers, without applying a palette or MinIsWhite.
        interleaved: how many channels alternate among its planes, if it does not say so.

    Warns:
        TracingWarning: to say what was chosen where the file left a choice.
    """
    return ImageFile(Path(path), series, axes, spacing, raw, interleaved).read(channel, time)


class ImageFile:
    """A file or a folder that is opened once, for any of its channels and frames. The arguments are `read_image`'s.

    Attributes:
        stack: its pixels; of a folder, those of its first file.
        files: a folder's files, (frames, slices, channels); None for a single file.
        size: the length of each axis, by its letter.
        channels: a name for each channel, which may be empty. Red, green and blue count as channels.
        series: a name for each separate image, which may be empty.
    """

    def __init__(
        self,
        path: Path,
        series: int | None = None,
        axes: str | None = None,
        spacing: Sequence[float] | None = None,
        raw: bool = False,
        interleaved: int | None = None,
    ) -> None:
        self.path = path
        self.spacing = spacing
        self.raw = raw
        self.files: NDArray | None = None
        self._open = lru_cache(1)(partial(_open, raw=raw))  # a folder's first file is asked for three times
        is_folder = path.is_dir() and not is_zarr(path)
        members = list_members(path) if is_folder else []
        source = self._open_file_set(members, series) if is_folder else self._open(path, series)
        if source:
            self.series = source.series
            series = choose_index(path, "series", series, source.series, "separate images", source.series_index)
            self.stack = Hyperstack(path, source, axes, interleaved, raw)
            self.size = self.stack.size
            self.channels = self.stack.channels
        else:
            grid = arrange_files(path, members, (axes or "").upper(), interleaved)
            self.series = grid.names["P"]
            series = choose_index(path, "series", series, self.series, "positions")
            self.files = files = grid.files[series]
            with warnings.catch_warnings(action="ignore", category=TracingWarning):  # reading it will give them
                self.stack = self._open_member(files.flat[0])
            across_files = {axis: size for axis, size in zip("TZC", files.shape, strict=True) if size > 1}
            self.size = self.stack.size | across_files
            self.channels = grid.names["C"] if "C" in across_files else self.stack.channels
        for text in self.stack.source.notes:
            warn_about(path, text)
        self.provenance = Provenance(full_path(path), series=series, axes=(axes or "").upper(), interleaved=interleaved)

    @classmethod
    def as_traced(cls, path: Path, known: Provenance) -> Self:
        """The file at `path`, opened as it was for the trace whose provenance is `known`."""
        return cls(path, known.series, known.axes or None, interleaved=known.interleaved)

    @property
    def frames(self) -> int:
        """How many time points it has."""
        return self.size.get("T", 1)

    def channel_number(self, channel: int | str | None) -> int | None:
        """The number of a `channel`, which may be given by its name."""
        return find_channel(self.path, channel, self.channels)

    def read(self, channel: int | str | None = None, time: int | None = None) -> Image:
        """One channel at one time point."""
        channel = self.channel_number(channel)
        if self.files is None:
            source = self.stack.source
            data, channel = self.stack.read_grey(channel, time)
            self._warn_of_merge(self.stack, channel, time)
        else:
            data, channel, source = self._read_from_folder(self.files, channel, time)
        image = _calibrate(self.path, data if is_large(data) else data[:], source, self.spacing)
        interval = source.sizes.get("T", 0) if self.stack.size.get("T", 1) > 1 else 0
        image.provenance = replace(
            self.provenance,
            channel=channel,
            frame=time or 0,
            seconds=float(f"{(time or 0) * interval:.9g}") if 0 < interval < math.inf else None,
            shape=data.shape,
            origin=_round_origin(source.origin, data.ndim),
        )
        return image

    def _open_file_set(self, members: list[Path], series: int | None) -> Source | None:
        """The image that a folder's `members` hold if the first leads to all the others, as in OME-TIFF; else None."""
        if not members:
            return None
        source = self._open(members[0], series)
        return source if source.file_count >= max(len(members), 2) else None

    def _open_member(self, file: Path, as_channels: bool | None = None) -> Hyperstack:
        """One `file` of a folder."""
        source = self._open(file, None)
        choose_index(file, "series", None, source.series, "separate images", source.series_index)
        return Hyperstack(file, source, None, None, self.raw, as_channels)

    def _read_from_folder(
        self, files: NDArray, channel: int | None, time: int | None
    ) -> tuple[Any, int | None, Source]:
        """The grey values, their channel, and the first file. What the names leave open is chosen within each file."""
        frames, _, channels = files.shape
        frame_index = channel_index = 0
        if frames > 1:
            frame_index = choose_index(self.path, "time", time, [""] * frames, "time points")
            time = None
        if channels > 1:
            channel_index = choose_index(self.path, "channel", channel, self.channels, "channels")
            channel = None
        slices = files[frame_index, :, channel_index].tolist()
        first = middle = self._open_member(slices[0])
        # A stack's first slice is often blank, and says nothing about what its samples are.
        if first.is_colour and len(slices) > 1:
            with warnings.catch_warnings(action="ignore", category=TracingWarning):
                middle = self._open_member(slices[len(slices) // 2])
            if middle.as_channels:
                first = self._open_member(slices[0], as_channels=True)

        def read_slice(file: Path) -> NDArray:
            grey, _ = self._open_member(file, first.as_channels).read_grey(channel, time)
            return grey[:]

        data, channel_in_file = first.read_grey(channel, time)
        source = first.source
        if len(slices) > 1:
            warn_about(self.path, f"taking {len(slices)} images as the slices of one stack, {slices[0].name} first.")
            data = stack_files(slices, data[:], read_slice)
            # The depth that a flat file states is not the distance between the files.
            source = replace(source, sizes=source.sizes | {"Z": 0})
        if channels > 1:
            return data, channel_index, source
        self._warn_of_merge(middle, channel_in_file, time)
        return data, channel_in_file, source

    def _warn_of_merge(self, stack: Hyperstack, channel: int | None, time: int | None) -> None:
        if channel is None and not self.raw and stack.is_merge(time or 0):
            warn_about(self.path, f"{MERGE_WARNING} Choose one with --channel red, green or blue.")


def read_colours(path: Path) -> list[Image]:
    """The red, green and blue of a flat image; a grey one three times over. The file is decoded once."""
    file = ImageFile(path, 0)
    if file.size.get("Z", 1) > 1:
        raise InputError(f"{path} is a stack. Give each section as a file of its own.")
    return [file.read(channel) for channel in (range(3) if len(file.channels) >= 3 else [None] * 3)]


def load_sections(image: Image) -> NDArray:
    """All of `image` in memory, as (sections, y, x)."""
    if math.prod(image.data.shape) > MAX_SECTIONS_PIXELS:
        raise InputError(
            f"{image.name} has over {MAX_SECTIONS_PIXELS:,} pixels. Split it into smaller stacks or sections."
        )
    return np.asarray(image.data).reshape(-1, *image.data.shape[-2:])


def as_image(image: str | Path | Image | ArrayLike) -> Image:
    """A file or an array as an image. An array's last axis is colour if it is 3 or 4 long."""
    if isinstance(image, Image):
        return image
    if isinstance(image, str | Path):
        return read_image(image)
    array = np.asarray(image)
    if not guess_axes(array.shape).endswith("S"):
        return Image(array)
    grey = Image(convert_to_grey(array, whole=True))
    if is_merge(array):
        warn_about(grey.name, f"{MERGE_WARNING} Give one of them, such as image[..., 1].")
    return grey


@dataclass
class ReadOptions:
    """The options of `read_image` that commands have, with `spacing` as on the command line: `x(, y(, z))`."""

    channel: int | str | None = None
    time: int | Literal["all"] | None = None
    series: int | None = None
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    interleaved: int | None = field(default=None, kw_only=True)

    def open(self, path: Path) -> ImageFile:
        """The file at `path`."""
        spacing = self.spacing
        if spacing:
            spacing = (spacing[0], spacing[0]) if len(spacing) == 1 else tuple(spacing[::-1])
        return ImageFile(path, self.series, self.axes, spacing, interleaved=self.interleaved)

    def read(self, path: Path) -> Image:
        """The image at `path`."""
        if self.time == "all":
            raise InputError(f"{path}: one time point is needed here, not all.")
        return self.open(path).read(self.channel, self.time)


def _open(path: Path, series: int | None, raw: bool) -> Source:
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    if not (opener := opener_for(path)):
        raise InputError(f"{path}: not a known kind of image. These are read: {' '.join(OPENERS)}.")
    with explain_read_errors(path):
        return opener(path, series, raw)


def _round_origin(origin: dict[str, float] | None, dims: int) -> tuple[float, ...] | None:
    """A `Source`'s `origin` as a `Provenance` holds it: `(z,) y, x`, and empty if it is the first pixel."""
    if origin is None:
        return None
    point = tuple(round(origin.get(axis, 0), 4) + 0.0 for axis in "ZYX"[-dims:])  # adding 0.0 turns −0.0 into 0.0
    return point if any(point) else ()


def _calibrate(path: Path, pixels: Any, source: Source, spacing: Sequence[float] | None) -> Image:
    """`pixels` as an image with the user's `spacing` or, without one, with the sizes that `source` states."""
    if spacing is not None:
        if len(spacing) > 3:
            raise InputError(f"{path}: the spacing has at most three numbers, not {len(spacing)}.")
        if len(spacing) < pixels.ndim:
            raise InputError(f"{path} is a stack, so --spacing needs three numbers: X,Y,Z.")
        return Image(pixels, tuple(spacing[-pixels.ndim :]), "um", str(path))
    known = {axis: size for axis, size in source.sizes.items() if 0 < size < math.inf}
    sizes = tuple(known.get(axis, known.get("X", 1)) for axis in "ZYX"[-pixels.ndim :])
    if "X" not in known or (source.unitless and set(sizes) == {1}):
        return Image(pixels, name=str(path))
    if pixels.ndim == 3 and "Z" not in known:
        warn_about(path, "the distance between slices is not stated, so results are in pixels. Pass --spacing X,Y,Z.")
        return Image(pixels, name=str(path))
    if not source.unitless:
        return Image(pixels, sizes, "um", str(path))
    stated = ",".join(f"{size:g}" for size in sizes[::-1])
    warn_about(
        path, f"its pixel size has no unit, so results are in pixel widths. If it is in µm, pass --spacing {stated}."
    )
    return Image(pixels, tuple(size / sizes[-1] for size in sizes), "px", str(path))
