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

from lightning_tracker.errors import InputError, TracingWarning, note
from lightning_tracker.formats.images import OPENERS, opener_for
from lightning_tracker.formats.images.ome_zarr import is_zarr
from lightning_tracker.formats.images.source import Source, unnamed_axes
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.provenance import Provenance, full_path
from lightning_tracker.image import Image
from lightning_tracker.io.axes import Hyperstack, reading
from lightning_tracker.io.choices import channel_number, choose
from lightning_tracker.io.colours import is_merge, without_colour
from lightning_tracker.io.folders import grid_of, images_in, members_of, stacked

__all__ = ["ImageFile", "Reading", "as_image", "images_in", "read_colours", "read_image", "sections_of"]

SECTIONS_LIMIT = 400_000_000  # pixels of a stack that is segmented, which happens in memory
MERGE = "its colours show different things, as several stains do, and are mixed into one grey."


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
        interleaved: how many channels take turns among its planes, if it does not say so.

    Warns:
        TracingWarning: to say what was chosen where the file left a choice.
    """
    return ImageFile(Path(path), series, axes, spacing, raw, interleaved).read(channel, time)


class ImageFile:
    """A file or a folder that is opened once, for any of its channels and frames. The arguments are `read_image`'s.

    Attributes:
        stack: its pixels; of a folder, those of its first file.
        files: of a folder, (frames, slices, channels); else None.
        size: of each axis, by its letter.
        channels: a name for each, which may be empty. Red, green and blue count as channels.
        series: likewise.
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
        self.path, self.spacing, self.raw, self.files = path, spacing, raw, None
        self._open = lru_cache(1)(partial(_open, raw=raw))  # a folder's first file is asked for three times
        members = members_of(path) if path.is_dir() and not is_zarr(path) else None
        source = self._open(members[0] if members else path, series) if members != [] else None
        # The first file of an OME-TIFF set leads to all the others.
        if source and not (members and source.files < max(len(members), 2)):
            self.series = source.series
            series = choose(path, "series", series, source.series, "separate images", source.chosen)
            self.stack = Hyperstack(path, source, axes, interleaved, raw)
            self.size, self.channels = self.stack.size, self.stack.channels
        else:
            grid = grid_of(path, members or [], (axes or "").upper(), interleaved)
            self.series = grid.names["P"]
            self.files = grid.files[series := choose(path, "series", series, self.series, "positions")]
            with warnings.catch_warnings(action="ignore", category=TracingWarning):  # reading it will give them
                self.stack = self._member(self.files.flat[0])
            outer = {axis: size for axis, size in zip("TZC", self.files.shape, strict=True) if size > 1}
            self.size = self.stack.size | outer
            self.channels = grid.names["C"] if "C" in outer else self.stack.channels
        for text in self.stack.source.notes:
            note(path, text)
        self.provenance = Provenance(full_path(path), series=series, axes=(axes or "").upper(), interleaved=interleaved)

    @classmethod
    def as_traced(cls, path: Path, known: Provenance) -> Self:
        """The file at `path`, opened as it was for a trace of which this is `known`."""
        return cls(path, known.series, known.axes or None, interleaved=known.interleaved)

    @property
    def frames(self) -> int:
        """How many time points it has."""
        return self.size.get("T", 1)

    def channel_number(self, channel: int | str | None) -> int | None:
        """That of a `channel`, which may be a name."""
        return channel_number(self.path, channel, self.channels)

    def read(self, channel: int | str | None = None, time: int | None = None) -> Image:
        """One channel at one time point."""
        channel, source = self.channel_number(channel), self.stack.source
        if self.files is None:
            data, channel = self.stack.grey(channel, time)
            self._warn_of_merge(self.stack, channel, time)
        else:
            data, channel, source = self._from_folder(self.files, channel, time)
        image = _calibrated(self.path, data if is_large(data) else data[:], source, self.spacing)
        interval = source.sizes.get("T", 0) * (self.stack.size.get("T", 1) > 1)
        origin = None if source.origin is None else tuple(round(source.origin.get(axis, 0), 4) + 0.0 for axis in "ZYX")
        image.provenance = replace(
            self.provenance,
            channel=channel,
            frame=time or 0,
            seconds=float(f"{(time or 0) * interval:.9g}") if 0 < interval < math.inf else None,
            shape=data.shape,
            origin=origin and origin[-data.ndim :] * any(origin[-data.ndim :]),
        )
        return image

    def _member(self, file: Path, as_channels: bool | None = None) -> Hyperstack:
        source = self._open(file, None)
        choose(file, "series", None, source.series, "separate images", source.chosen)
        return Hyperstack(file, source, None, None, self.raw, as_channels)

    def _from_folder(self, files: NDArray, channel: int | None, time: int | None) -> tuple[Any, int | None, Source]:
        """The grey values, their channel, and the first file. What the names leave open is chosen within each file."""
        frame = column = 0
        if len(files) > 1:
            frame, time = choose(self.path, "time", time, [""] * len(files), "time points"), None
        if files.shape[2] > 1:
            column, channel = choose(self.path, "channel", channel, self.channels, "channels"), None
        slices = files[frame, :, column].tolist()
        first = middle = self._member(slices[0])
        # A stack's first slice is often blank, and says nothing about what its samples are.
        if first.is_colour and len(slices) > 1:
            with warnings.catch_warnings(action="ignore", category=TracingWarning):
                middle = self._member(slices[len(slices) // 2])
            first = self._member(slices[0], True) if middle.as_channels else first
        (data, inner), source = first.grey(channel, time), first.source
        if len(slices) > 1:
            note(self.path, f"taking {len(slices)} images as the slices of one stack, {slices[0].name} first.")
            data = stacked(
                slices, data[:], lambda file: self._member(file, first.as_channels).grey(channel, time)[0][:]
            )
            source = replace(source, sizes=source.sizes | {"Z": 0})  # a flat file's own depth says nothing of that
        if files.shape[2] > 1:
            return data, column, source
        self._warn_of_merge(middle, inner, time)
        return data, inner, source

    def _warn_of_merge(self, stack: Hyperstack, channel: int | None, time: int | None) -> None:
        if channel is None and not self.raw and stack.is_merge(time or 0):
            note(self.path, f"{MERGE} Choose one with --channel red, green or blue.")


def read_colours(path: Path) -> list[Image]:
    """The red, green and blue of a flat image; a grey one three times over. The file is decoded once."""
    file = ImageFile(path, 0)
    if file.size.get("Z", 1) > 1:
        raise InputError(f"{path} is a stack. Give each section as a file of its own.")
    return [file.read(channel) for channel in (range(3) if len(file.channels) >= 3 else [None] * 3)]


def sections_of(image: Image) -> NDArray:
    """All of `image` in memory, as (sections, y, x)."""
    if math.prod(image.data.shape) > SECTIONS_LIMIT:
        raise InputError(f"{image.name} has over {SECTIONS_LIMIT:,} pixels. Split it into smaller stacks or sections.")
    return np.asarray(image.data).reshape(-1, *image.data.shape[-2:])


def as_image(image: str | Path | Image | ArrayLike) -> Image:
    """A file or an array as an image. An array's last axis is colour if it is 3 or 4 long."""
    if isinstance(image, str | Path | Image):
        return image if isinstance(image, Image) else read_image(image)
    array = np.asarray(image)
    if not unnamed_axes(array.shape).endswith("S"):
        return Image(array)
    grey = Image(without_colour(array, whole=True))
    if is_merge(array):
        note(grey.name, f"{MERGE} Give one of them, such as image[..., 1].")
    return grey


@dataclass
class Reading:
    """The options of `read_image` that commands have, with `spacing` as on the command line: `x(, y(, z))`."""

    channel: int | str | None = None
    time: int | Literal["all"] | None = None
    series: int | None = None
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    interleaved: int | None = field(default=None, kw_only=True)

    def open(self, path: Path) -> ImageFile:
        """The file at `path`."""
        spacing = self.spacing and (*self.spacing, *self.spacing[:1] * (len(self.spacing) == 1))[::-1]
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
    with reading(path):
        return opener(path, series, raw)


def _calibrated(path: Path, pixels: Any, source: Source, spacing: Sequence[float] | None) -> Image:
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
        note(path, "the distance between slices is not stated, so results are in pixels. Pass --spacing X,Y,Z.")
        return Image(pixels, name=str(path))
    if not source.unitless:
        return Image(pixels, sizes, "um", str(path))
    stated = ",".join(f"{size:g}" for size in sizes[::-1])
    note(path, f"its pixel size has no unit, so results are in pixel widths. If it is in µm, pass --spacing {stated}.")
    return Image(pixels, tuple(size / sizes[-1] for size in sizes), "px", str(path))
