"""Images whose pixels are ids, and pictures of them."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import ArrayLike, NDArray
from PIL import Image as Pillow
from PIL import ImageColor

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image
from lightning_tracker.io.overlay import to_grey


def read_label_map(labels: str | Path | ArrayLike, image: Image | None = None) -> NDArray:
    """The ids in a file or an array, exactly as stored. They must have the shape of `image`, if that is given."""
    name = labels if isinstance(labels, str | Path) else "labels"
    if isinstance(labels, str | Path):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(as depth|between slices)", TracingWarning)
            stacked = image is not None and image.dims == 3 and Path(labels).suffix.lower() in (".tif", ".tiff")
            labels = read_image(labels, axes="ZYX" if stacked and _is_stack(Path(labels)) else None, raw=True).data
    ids = np.asarray(labels)
    if ids.dtype.kind not in "bui" and (ids.dtype.kind != "f" or not np.array_equal(ids, np.rint(ids))):
        raise InputError(f"{name} is not a label map: its pixels must be whole numbers, not colours or fractions.")
    if image is not None and ids.shape != image.data.shape:
        sizes = (" × ".join(map(str, shape[::-1])) for shape in (ids.shape, image.data.shape))
        raise InputError(
            "{} measures {}, but {} measures {}. They must match.".format(name, next(sizes), image.name, *sizes)
        )
    return ids


def _is_stack(path: Path) -> bool:
    try:
        with tifffile.TiffFile(path) as file:
            return file.series[0].ndim == 3 and file.series[0].axes.endswith("YX")
    except (OSError, ValueError, IndexError):  # `read_image` will say what is wrong
        return False


def write_label_map(path: Path, ids: NDArray, image: Image) -> None:
    """A compressed TIFF file of the same type as `ids`, with `image`'s pixel size."""
    resolution = (1e4 / image.spacing[-1], 1e4 / image.spacing[-2]) if image.unit == "um" else None
    with atomic(path) as draft:
        tifffile.imwrite(
            draft,
            ids,
            photometric="minisblack",
            compression="zlib",
            resolution=resolution,
            resolutionunit="centimeter" if resolution else None,
            metadata={"axes": "ZYX"[-ids.ndim :]},
        )


def tinted(section: NDArray, layers: Sequence[tuple[NDArray, str, float]]) -> Pillow.Image:
    """`section` in grey under `layers` of (mask, colour, opacity), magnified if it is small."""
    picture = np.asarray(to_grey(section), np.float32)
    for mask, colour, opacity in layers:
        picture[mask] += opacity * (np.array(ImageColor.getrgb(colour)) - picture[mask])
    zoom = max(1, 800 // max(section.shape))
    result = Pillow.fromarray(picture.astype(np.uint8))
    return result.resize((zoom * result.width, zoom * result.height), Pillow.Resampling.NEAREST)


def write_picture(path: Path, picture: Pillow.Image, longest: int = 4000) -> None:
    """A PNG file, shrunk to `longest` pixels a side."""
    picture.thumbnail((longest, longest))
    with atomic(path) as draft:
        picture.save(draft, compress_level=1)
