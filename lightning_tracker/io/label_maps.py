"""Images whose pixels are ids, and pictures of them."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import ArrayLike, NDArray
from PIL import Image as Pillow
from PIL import ImageColor
from PIL.PngImagePlugin import PngInfo

from lightning_tracker.errors import InputError, TracingWarning, extent
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.lazy import Box, LazyArray, is_large
from lightning_tracker.formats.naming import HEADER
from lightning_tracker.formats.provenance import Provenance, full_path
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.tubes import covered
from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image
from lightning_tracker.io.overlay import to_grey
from lightning_tracker.traces import SOMA, Trace

TILE = 512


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
        sizes = (extent(shape) for shape in (ids.shape, image.data.shape))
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


def cell_labels(trace: Trace, image: Image) -> LazyArray:
    """A label map of `image`, in the axes of `trace`: each tree's number within its radius, and 0 elsewhere."""
    shape = image.data.shape[-trace.dims :]
    flat, node = footprint(trace, trace.radius, shape, image.aspect)
    pixels, numbers = np.column_stack(np.unravel_index(flat, shape)), trace.cells[node]
    dtype = np.promote_types(np.uint16, np.min_scalar_type(numbers.max(initial=0)))

    def read(box: Box) -> NDArray:
        low, high = np.array([(part.start, part.stop) for part in box]).T
        between = slice(*np.searchsorted(flat, np.ravel_multi_index(np.array([low, high - 1]).T, shape) + np.arange(2)))
        block, inside = np.zeros(high - low, dtype), ((pixels[between] >= low) & (pixels[between] < high)).all(1)
        block[tuple((pixels[between][inside] - low).T)] = numbers[between][inside]
        return block

    return LazyArray(shape, dtype, read)


def footprint(trace: Trace, radius: Array, shape: tuple[int, ...], aspect: Sequence[float]) -> tuple[Indices, Indices]:
    """The flat indices of the pixels that `trace` covers if its nodes have this `radius`, and the node of each."""
    # A stem leaves a soma with its own width, from the centre of the ball.
    stems = np.flatnonzero((trace.parents >= 0) & (trace.kinds != SOMA) & (trace.kinds[trace.parents] == SOMA))
    above = np.r_[np.where(trace.parents < 0, np.arange(len(trace)), trace.parents), len(trace) + np.arange(len(stems))]
    above[stems] = above[len(trace) :]
    points, nodes = np.vstack([trace.points, trace.points[trace.parents[stems]]]), np.r_[np.arange(len(trace)), stems]
    flat, owner = covered(points, radius[nodes], above, shape, np.array(aspect[-trace.dims :]))
    return flat, nodes[owner]


def write_label_map(path: Path, ids: NDArray | LazyArray, image: Image) -> None:
    """A compressed TIFF file of the same type as `ids`, with `image`'s pixel size. A large lazy one is tiled."""
    tiled = isinstance(ids, LazyArray) and is_large(ids)
    resolution = (1e4 / image.spacing[-1], 1e4 / image.spacing[-2]) if image.unit == "um" else None
    with atomic(path) as draft:
        tifffile.imwrite(
            draft,
            _tiles(ids) if tiled else np.asarray(ids),
            shape=ids.shape,
            dtype=ids.dtype,
            tile=(TILE, TILE) if tiled else None,
            bigtiff=tiled or None,
            photometric="minisblack",
            compression="zlib",
            resolution=resolution,
            resolutionunit="centimeter" if resolution else None,
            metadata={"axes": "ZYX"[-ids.ndim :]},
        )


def _tiles(ids: NDArray | LazyArray) -> Iterator[NDArray]:
    sides = (1, TILE, TILE)[-ids.ndim :]
    for corner in product(*map(range, [0] * ids.ndim, ids.shape, sides)):
        tile = ids[tuple(slice(start, start + side) for start, side in zip(corner, sides, strict=True))]
        yield tile.reshape(tile.shape[-2:])


def tinted(section: NDArray, layers: Sequence[tuple[NDArray, str, float]]) -> Pillow.Image:
    """`section` in grey under `layers` of (mask, colour, opacity), magnified if it is small."""
    picture = np.asarray(to_grey(section), np.float32)
    for mask, colour, opacity in layers:
        picture[mask] += opacity * (np.array(ImageColor.getrgb(colour)) - picture[mask])
    zoom = max(1, 800 // max(section.shape))
    result = Pillow.fromarray(picture.astype(np.uint8))
    return result.resize((zoom * result.width, zoom * result.height), Pillow.Resampling.NEAREST)


def write_picture(path: Path, picture: Pillow.Image, longest: int = 4000, image: Path | None = None) -> None:
    """A PNG file, shrunk to `longest` pixels a side. It names the `image` that it is of, as an SWC file would."""
    picture.thumbnail((longest, longest))
    header = PngInfo()
    header.add_text(HEADER, "\n".join(Provenance(full_path(image) if image else "").lines(path.parent)))
    with atomic(path) as draft:
        picture.save(draft, compress_level=1, pnginfo=header)
