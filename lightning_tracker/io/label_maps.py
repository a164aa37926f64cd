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

from lightning_tracker.errors import InputError, TracingWarning, format_shape
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.lazy import Box, LazyArray, is_large
from lightning_tracker.formats.naming import PNG_PROVENANCE_KEY
from lightning_tracker.formats.provenance import Provenance, full_path
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.tubes import rasterise_tubes
from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image
from lightning_tracker.io.overlay import to_grey
from lightning_tracker.traces import SOMA, Trace

TIFF_TILE_SIDE = 512  # pixels a side


def read_label_map(labels: str | Path | ArrayLike, image: Image | None = None) -> NDArray:
    """The ids in a file or an array, exactly as stored. They must have the shape of `image`, if that is given."""
    name = labels if isinstance(labels, str | Path) else "labels"
    if isinstance(labels, str | Path):
        path = Path(labels)
        is_stack = image is not None and image.dims == 3 and _is_tiff_stack(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(as depth|between slices)", TracingWarning)
            labels = read_image(path, axes="ZYX" if is_stack else None, raw=True).data
    ids = np.asarray(labels)
    are_whole = ids.dtype.kind in "bui" or (ids.dtype.kind == "f" and np.array_equal(ids, np.rint(ids)))
    if not are_whole:
        raise InputError(f"{name} is not a label map: its pixels must be whole numbers, not colours or fractions.")
    if image is not None and ids.shape != image.data.shape:
        raise InputError(
            f"{name} measures {format_shape(ids.shape)}, but {image.name} measures {format_shape(image.data.shape)}."
            " They must match."
        )
    return ids


def _is_tiff_stack(path: Path) -> bool:
    """Whether `path` is a TIFF file with one axis before y and x, whatever it calls that axis."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return False
    try:
        with tifffile.TiffFile(path) as file:
            return file.series[0].ndim == 3 and file.series[0].axes.endswith("YX")
    except (OSError, ValueError, IndexError):  # `read_image` will say what is wrong
        return False


def rasterise_cells(trace: Trace, image: Image) -> LazyArray:
    """A label map of `image`, in the axes of `trace`: each tree's number within its radius, and 0 elsewhere."""
    shape = image.data.shape[-trace.dims :]
    indices, nodes = footprint(trace, trace.radius, shape, image.aspect)
    pixels = np.column_stack(np.unravel_index(indices, shape))
    numbers = trace.cells[nodes]
    dtype = np.promote_types(np.uint16, np.min_scalar_type(numbers.max(initial=0)))

    def read(box: Box) -> NDArray:
        low, high = np.array([(part.start, part.stop) for part in box]).T
        # The indices are sorted, so only those from the box's first pixel to its last can lie in it.
        first, last = np.ravel_multi_index(np.column_stack([low, high - 1]), shape)
        rows = slice(*np.searchsorted(indices, [first, last + 1]))
        inside = ((pixels[rows] >= low) & (pixels[rows] < high)).all(1)
        block = np.zeros(high - low, dtype)
        block[tuple((pixels[rows][inside] - low).T)] = numbers[rows][inside]
        return block

    return LazyArray(shape, dtype, read)


def footprint(trace: Trace, radius: Array, shape: tuple[int, ...], aspect: Sequence[float]) -> tuple[Indices, Indices]:
    """The sorted flat indices of the pixels that `trace` covers with this `radius` (n,), and the node of each."""
    # A stem keeps its own width all the way to the soma's centre. So a copy of its first node is put there, to be
    # its parent in place of the soma.
    is_soma = trace.kinds == SOMA
    stems = np.flatnonzero((trace.parents >= 0) & ~is_soma & is_soma[trace.parents])
    copies = len(trace) + np.arange(len(stems))
    points = np.vstack([trace.points, trace.points[trace.parents[stems]]])
    nodes = np.r_[np.arange(len(trace)), stems]
    # `covered` wants a root to be its own parent.
    parents = np.r_[np.where(trace.parents < 0, np.arange(len(trace)), trace.parents), copies]
    parents[stems] = copies
    indices, owners = rasterise_tubes(points, radius[nodes], parents, shape, np.array(aspect[-trace.dims :]))
    return indices, nodes[owners]


def write_label_map(path: Path, ids: NDArray | LazyArray, image: Image) -> None:
    """Write a compressed TIFF file of the type of `ids`, with `image`'s pixel size. A large lazy one is tiled."""
    tiled = isinstance(ids, LazyArray) and is_large(ids)
    resolution = (1e4 / image.spacing[-1], 1e4 / image.spacing[-2]) if image.unit == "um" else None
    with atomic(path) as draft:
        tifffile.imwrite(
            draft,
            _iterate_tiles(ids) if tiled else np.asarray(ids),
            shape=ids.shape,
            dtype=ids.dtype,
            tile=(TIFF_TILE_SIDE, TIFF_TILE_SIDE) if tiled else None,
            bigtiff=tiled or None,
            photometric="minisblack",
            compression="zlib",
            resolution=resolution,
            resolutionunit="centimeter" if resolution else None,
            metadata={"axes": "ZYX"[-ids.ndim :]},
        )


def _iterate_tiles(ids: NDArray | LazyArray) -> Iterator[NDArray]:
    sides = (1, TIFF_TILE_SIDE, TIFF_TILE_SIDE)[-ids.ndim :]
    starts = [range(0, size, side) for size, side in zip(ids.shape, sides, strict=True)]
    for corner in product(*starts):
        tile = ids[tuple(slice(start, start + side) for start, side in zip(corner, sides, strict=True))]
        yield tile.reshape(tile.shape[-2:])


def tint_section(section: NDArray, layers: Sequence[tuple[NDArray, str, float]]) -> Pillow.Image:
    """`section` in grey under `layers` of (mask, colour, opacity), magnified if it is small."""
    picture = np.asarray(to_grey(section), np.float32)
    for mask, colour, opacity in layers:
        picture[mask] += opacity * (np.array(ImageColor.getrgb(colour)) - picture[mask])
    zoom = max(1, 800 // max(section.shape))
    result = Pillow.fromarray(picture.astype(np.uint8))
    return result.resize((zoom * result.width, zoom * result.height), Pillow.Resampling.NEAREST)


def write_picture(path: Path, picture: Pillow.Image, longest: int = 4000, image: Path | None = None) -> None:
    """Write a PNG file, shrunk to `longest` pixels a side. It names the `image` that it is of, as an SWC file would."""
    picture.thumbnail((longest, longest))
    provenance = Provenance(image=full_path(image) if image else "")
    header = PngInfo()
    header.add_text(PNG_PROVENANCE_KEY, "\n".join(provenance.lines(path.parent)))
    with atomic(path) as draft:
        picture.save(draft, compress_level=1, pnginfo=header)
