"""Reading micrographs: from a file or a folder to a grey `Image`."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.lazy import Box, LazyArray, is_large
from lightning_tracker.formats.others import open_npy, open_picture, open_zarr, unnamed_axes
from lightning_tracker.formats.provenance import Provenance, full_path
from lightning_tracker.formats.source import Source
from lightning_tracker.formats.tiff import open_tiff
from lightning_tracker.formats.vendors import open_czi, open_lif, open_nd2
from lightning_tracker.image import Image
from lightning_tracker.io.axes import axes_of, choose, grey_of, note, reading, without_colour
from lightning_tracker.io.batch import by_name

SECTIONS_LIMIT = 400_000_000  # pixels of a stack that is segmented, which happens in memory
OPENERS: dict[str, Callable[[Path, int, bool], Source]] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm"), open_tiff),
    **dict.fromkeys((".png", ".jpg", ".jpeg"), open_picture),
    **{".npy": open_npy, ".zarr": open_zarr, ".czi": open_czi, ".nd2": open_nd2, ".lif": open_lif},
}


def read_image(
    path: str | Path,
    channel: int | None = None,
    *,
    time: int | None = None,
    series: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    raw: bool = False,
) -> Image:
    """Read an image file, or a folder of numbered slices. A very large image is left on disk and read as needed.

    Args:
        path: see docs/files.md for the formats.
        channel: from 0. By default colour becomes luminance, and of other channels the first is taken.
        time: the time point, from 0.
        series: which of the file's separate images, from 0.
        axes: the file's axes, such as `"ZCYX"`, if it names them wrongly or not at all. S is colour.
        spacing: `(z,) y, x` in µm, in place of the file's calibration.
        raw: give the stored numbers, without applying a palette or MinIsWhite.

    Warns:
        TracingWarning: to say what was chosen where the file left a choice.
    """
    return ImageFile(Path(path), series, axes, spacing, raw).read(channel, time)


class ImageFile:
    """A file or a folder that is opened once, for any of its channels and frames. The arguments are `read_image`'s.

    Attributes:
        size: of each axis, by its letter.
        sizes: as a `Source` has them.
    """

    def __init__(
        self,
        path: Path,
        series: int | None = None,
        axes: str | None = None,
        spacing: Sequence[float] | None = None,
        raw: bool = False,
    ) -> None:
        self.path, self.spacing, self.raw = path, spacing, raw
        self.provenance = Provenance(full_path(path), series=series or 0, axes=(axes or "").upper())
        self.files = _numbered(path) if path.is_dir() and not is_zarr(path) else []
        if self.files:
            self.size, self.sizes = {"T" if self.provenance.axes == "TYX" else "Z": len(self.files)}, {}
            return
        self.source = _open(path, series or 0, raw)
        choose(path, "series", series, self.source.series, "separate images")
        self.axes, self.sizes = axes_of(path, self.source, axes), self.source.sizes
        self.size = dict(zip(self.axes, self.source.array.shape, strict=True))

    @property
    def frames(self) -> int:
        """How many time points it has."""
        return self.size.get("T", 1)

    def read(self, channel: int | None = None, time: int | None = None) -> Image:
        """One channel at one time point."""
        if not self.files:
            (data, channel), sizes = grey_of(self.path, self.source, self.axes, channel, time), self.sizes
        elif "Z" in self.size:
            data, first = _slices(self.path, self.files, partial(read_image, channel=channel, time=time, raw=self.raw))
            sizes, channel = _sizes(first), first.provenance.channel
        else:
            file = self.files[choose(self.path, "time", time, self.frames, "time points")]
            frame = read_image(file, channel, raw=self.raw)
            data, sizes, channel = frame.data, _sizes(frame), frame.provenance.channel
        image = _calibrated(self.path, data if is_large(data) else data[:], sizes, self.spacing)
        interval = self.sizes.get("T", 0) * (self.frames > 1)
        seconds = float(f"{(time or 0) * interval:.9g}") if 0 < interval < math.inf else None
        image.provenance = replace(self.provenance, channel=channel, frame=time or 0, seconds=seconds, shape=data.shape)
        return image


def read_colours(path: Path) -> list[Image]:
    """The red, green and blue of a flat image; a grey one three times over. The file is decoded once."""
    file = ImageFile(path, 0)
    if file.size.get("Z", 1) > 1:
        raise InputError(f"{path} is a stack. Give each section as a file of its own.")
    channels = range(3) if file.size.get("C", file.size.get("S", 1)) >= 3 else [None] * 3
    return [file.read(channel) for channel in channels]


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
    return Image(without_colour(array, whole=True) if unnamed_axes(array.shape).endswith("S") else array)


@dataclass
class Reading:
    """The options of `read_image` that commands have, with `spacing` as on the command line: `x(, y(, z))`."""

    channel: int | None = None
    time: int | Literal["all"] | None = None
    series: int | None = None
    axes: str | None = None
    spacing: tuple[float, ...] | None = None

    def open(self, path: Path) -> ImageFile:
        """The file at `path`."""
        spacing = self.spacing and (*self.spacing, *self.spacing[:1] * (len(self.spacing) == 1))[::-1]
        return ImageFile(path, self.series, self.axes, spacing)

    def read(self, path: Path) -> Image:
        """The image at `path`."""
        if self.time == "all":
            raise InputError(f"{path}: one time point is needed here, not all.")
        return self.open(path).read(self.channel, self.time)


def images_in(folder: Path) -> list[Path]:
    """The images in `folder`, `by_name`. Hidden files are left out."""
    visible = (path for path in folder.iterdir() if path.name[0] != ".")
    found = [path for path in visible if path.suffix.lower() in OPENERS or is_zarr(path)]
    return by_name(found)


def is_zarr(path: Path) -> bool:
    """Whether `path` is a Zarr store, whatever it is called."""
    return any((path / marker).exists() for marker in (".zattrs", ".zarray", "zarr.json"))


def _open(path: Path, series: int, raw: bool) -> Source:
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    opener = open_zarr if is_zarr(path) else OPENERS.get(path.suffix.lower())
    if opener is None:
        raise InputError(f"{path}: not a known kind of image. These are read: {' '.join(OPENERS)}.")
    with reading(path):
        return opener(path, series, raw)


def _calibrated(path: Path, pixels: Any, sizes: dict[str, float], spacing: Sequence[float] | None) -> Image:
    if spacing is not None:
        if len(spacing) > 3:
            raise InputError(f"{path}: the spacing has at most three numbers, not {len(spacing)}.")
        if len(spacing) < pixels.ndim:
            raise InputError(f"{path} is a stack, so --spacing needs three numbers: X,Y,Z.")
        return Image(pixels, tuple(spacing[-pixels.ndim :]), "um", str(path))
    known = {axis: size for axis, size in sizes.items() if 0 < size < math.inf}
    if "X" not in known:
        return Image(pixels, name=str(path))
    if pixels.ndim == 3 and "Z" not in known:
        note(path, "the distance between slices is not stated, so results are in pixels. Pass --spacing X,Y,Z.")
        return Image(pixels, name=str(path))
    return Image(pixels, tuple(known.get(axis, known["X"]) for axis in "ZYX"[-pixels.ndim :]), "um", str(path))


def _sizes(image: Image) -> dict[str, float]:
    return dict(zip("XYZ", image.spacing[::-1], strict=False)) if image.unit == "um" else {}


def _numbered(folder: Path) -> list[Path]:
    """The images of a folder that is one stack or one time-lapse."""
    files = images_in(folder)
    parts = [re.split(r"(\d+)", file.name) for file in files]
    varying = [column for column in zip(*parts, strict=False) if len(set(column)) > 1]
    if (
        len(files) < 2
        or len({len(part) for part in parts}) > 1
        or len(varying) != 1
        or not "".join(varying[0]).isdigit()
    ):
        raise InputError(
            f"{folder}: a folder is read as one stack, so its images' names may differ only in one number."
            f" To trace them one by one, name them: {folder / '*'}"
        )
    numbers = [int(number) for number in varying[0]]
    if len(set(np.diff(numbers))) > 1:
        raise InputError(f"{folder}: a slice is missing after {files[int(np.diff(numbers).argmax())].name}.")
    return files


def _slices(folder: Path, files: list[Path], read_one: Callable[[Path], Image]) -> tuple[LazyArray, Image]:
    """`files` as a stack, and the first of them."""
    first = read_one(files[0])
    note(folder, f"taking its {len(files)} images as the slices of one stack, {files[0].name} first.")

    @lru_cache(max(1, 200_000_000 // (first.data.size * first.data.dtype.itemsize)))
    def plane(index: int) -> NDArray:
        with warnings.catch_warnings(action="ignore", category=TracingWarning):  # the first slice has said it
            data = read_one(files[index]).data
        if data.ndim != 2 or data.shape != first.data.shape:
            raise InputError(f"{files[index]} has the shape {data.shape}; slices must be flat and alike.")
        return data

    def read(box: Box) -> NDArray:
        return np.stack([plane(index)[box[1:]] for index in range(box[0].start, box[0].stop)])

    return LazyArray((len(files), *plane(0).shape), first.data.dtype, read), first
