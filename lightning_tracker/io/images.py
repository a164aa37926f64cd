"""Reading micrographs: from whatever axes a file has, to one grey `Image`."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lightning_tracker.errors import InputError, TracingWarning, one_line
from lightning_tracker.formats.lazy import Box, LazyArray, is_large
from lightning_tracker.formats.others import open_npy, open_picture, open_zarr, unnamed_axes
from lightning_tracker.formats.source import Source
from lightning_tracker.formats.tiff import LUMINANCE, open_tiff
from lightning_tracker.formats.vendors import open_czi, open_lif, open_nd2
from lightning_tracker.image import Image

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
    path = Path(path)
    if path.is_dir() and not is_zarr(path):
        data, sizes = _slices(path, partial(read_image, channel=channel, time=time, raw=raw))
    else:
        source = _open(path, series or 0, raw)
        _choose(path, "series", series, source.series, "separate images")
        data, sizes = _grey(path, source, _axes(path, source, axes), channel, time), source.sizes
    if spacing is None:
        return _calibrated(path, data, sizes)
    if len(spacing) > 3:
        raise InputError(f"{path}: the spacing has at most three numbers, not {len(spacing)}.")
    if len(spacing) < data.ndim:
        raise InputError(f"{path} is a stack, so --spacing needs three numbers: X,Y,Z.")
    return Image(data if is_large(data) else data[:], tuple(spacing[-data.ndim :]), "um", str(path))


def read_colours(path: Path) -> list[Image]:
    """The red, green and blue of a flat image; a grey one three times over. The file is decoded once."""
    source = _open(path, 0, raw=False)
    axes = _axes(path, source, None)
    size = dict(zip(axes, source.array.shape, strict=True))
    if size.get("Z", 1) > 1:
        raise InputError(f"{path} is a stack. Give each section as a file of its own.")
    channels = range(3) if size.get("C", size.get("S", 1)) >= 3 else [None] * 3
    return [_calibrated(path, _grey(path, source, axes, channel, None), source.sizes) for channel in channels]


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
    return Image(_without_colour(array, whole=True) if unnamed_axes(array.shape).endswith("S") else array)


@dataclass
class Reading:
    """The options of `read_image` that commands have, with `spacing` as on the command line: `x(, y(, z))`."""

    channel: int | None = None
    time: int | None = None
    series: int | None = None
    axes: str | None = None
    spacing: tuple[float, ...] | None = None

    def read(self, path: Path) -> Image:
        """The image at `path`."""
        spacing = self.spacing and (*self.spacing, *self.spacing[:1] * (len(self.spacing) == 1))[::-1]
        return read_image(path, self.channel, time=self.time, series=self.series, axes=self.axes, spacing=spacing)


def images_in(folder: Path) -> list[Path]:
    """The images in `folder`, by name, with numbers in their order: 2 before 10. Hidden files are left out."""
    visible = (path for path in folder.iterdir() if path.name[0] != ".")
    found = [path for path in visible if path.suffix.lower() in OPENERS or is_zarr(path)]
    return sorted(found, key=lambda path: (re.sub(r"\d+", lambda n: n[0].zfill(20), path.name.casefold()), path.name))


def is_zarr(path: Path) -> bool:
    """Whether `path` is a Zarr store, whatever it is called."""
    return any((path / marker).exists() for marker in (".zattrs", ".zarray", "zarr.json"))


def _open(path: Path, series: int, raw: bool) -> Source:
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    opener = open_zarr if is_zarr(path) else OPENERS.get(path.suffix.lower())
    if opener is None:
        raise InputError(f"{path}: not a known kind of image. These are read: {' '.join(OPENERS)}.")
    with _reading(path):
        return opener(path, series, raw)


def _calibrated(path: Path, data: LazyArray, sizes: dict[str, float]) -> Image:
    pixels = data if is_large(data) else data[:]
    known = {axis: size for axis, size in sizes.items() if 0 < size < math.inf}
    if "X" not in known:
        return Image(pixels, name=str(path))
    if data.ndim == 3 and "Z" not in known:
        _note(path, "the distance between slices is not stated, so results are in pixels. Pass --spacing X,Y,Z.")
        return Image(pixels, name=str(path))
    return Image(pixels, tuple(known.get(axis, known["X"]) for axis in "ZYX"[-data.ndim :]), "um", str(path))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # every codec has errors of its own
        cause = one_line(error, 120) or type(error).__name__
        raise InputError(f"{path} cannot be read as an image ({cause}). If it was copied, copy it again.") from error


def _note(path: Path, text: str) -> None:
    warnings.warn(f"{path}: {text}", TracingWarning, stacklevel=3)


def _choose(path: Path, flag: str, given: int | None, count: int, things: str) -> int:
    if given is None and count > 1:
        _note(path, f"using the first of its {count} {things}. Choose with --{flag} 0 to {count - 1}.")
    if not 0 <= (given or 0) < count:
        raise InputError(f"{path}: there is no {flag} {given}. It has {count}, counted from 0.")
    return given or 0


def _axes(path: Path, source: Source, given: str | None) -> str:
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
        _note(path, f"taking its {shape[axis]} planes as depth. If they are channels or time, pass --axes CYX or TYX.")
    return "".join(letters)


def _grey(path: Path, source: Source, axes: str, channel: int | None, time: int | None) -> LazyArray:
    size = dict(zip(axes, source.array.shape, strict=True))
    picks = {"Q": 0, "T": _choose(path, "time", time, size.get("T", 1), "time points")}
    if "S" in size and "C" not in size and (channel is not None or size["S"] > 4):
        picks["S"] = _choose(path, "channel", channel, size["S"], "channels")
    elif "S" not in size or "C" in size:
        picks["C"] = _choose(path, "channel", channel, size.get("C", 1), "channels")
    spatial = [axis for axis in "ZYX" if axis != "Z" or size.get("Z", 1) > 1]
    picks |= {} if "Z" in spatial else {"Z": 0}
    kept = [axis for axis in axes if axis not in picks]
    shape = tuple(size[axis] for axis in spatial)

    def read(box: Box) -> NDArray:
        wanted = picks | dict(zip(spatial, box, strict=True))
        with _reading(path):
            block = np.asarray(source.array[tuple(wanted.get(axis, slice(None)) for axis in axes)])
        block = block.transpose([kept.index(axis) for axis in (*spatial, "S") if axis in kept])
        block = source.values(block) if source.values else block
        block = _without_colour(block, whole=block.shape[:-1] == shape) if "S" in kept else block
        return block.astype(block.dtype.newbyteorder("="), copy=False)

    return LazyArray(shape, read(tuple(slice(0, 1) for _ in shape)).dtype, read)


def _without_colour(samples: NDArray, whole: bool) -> NDArray:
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


def _slices(folder: Path, read_one: Callable[[Path], Image]) -> tuple[LazyArray, dict[str, float]]:
    """A folder of numbered images as a stack."""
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
    first = read_one(files[0])
    _note(folder, f"taking its {len(files)} images as the slices of one stack, {files[0].name} first.")

    @lru_cache(max(1, 200_000_000 // (first.data.size * first.data.dtype.itemsize)))
    def plane(index: int) -> NDArray:
        with warnings.catch_warnings(action="ignore", category=TracingWarning):  # the first slice has said it
            data = read_one(files[index]).data
        if data.ndim != 2 or data.shape != first.data.shape:
            raise InputError(f"{files[index]} has the shape {data.shape}; slices must be flat and alike.")
        return data

    def read(box: Box) -> NDArray:
        return np.stack([plane(index)[box[1:]] for index in range(box[0].start, box[0].stop)])

    sizes = dict(zip("YX", first.spacing, strict=False)) if first.unit == "um" else {}
    return LazyArray((len(files), *plane(0).shape), first.data.dtype, read), sizes
