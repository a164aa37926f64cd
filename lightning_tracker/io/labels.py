"""A trace or a mask as the truth about an image."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.image import Image
from lightning_tracker.io.images import images_in
from lightning_tracker.io.masks import read_mask, skeleton_graph
from lightning_tracker.io.traces import TRACE_SUFFIXES, check_size, read_trace, trace_files
from lightning_tracker.traces import SOMA, Trace


class Label(NamedTuple):
    """Centrelines as a graph.

    Attributes:
        points: (n, dims), in pixels and slices.
        radius: (n,), in pixels.
        pairs: (m, 2), the linked points.
        is_tree: whether links mean anatomy; in a mask, fibres that merely cross are linked too.
    """

    points: Array
    radius: Array
    pairs: Indices
    is_tree: bool


def read_label(path: Path, image: Image, dims: int) -> Label:
    """The label at `path` for `image`, in its last `dims` axes. Refuses one that does not lie on the image."""
    shape = np.array(image.data.shape[-dims:])
    if path.suffix.lower() not in TRACE_SUFFIXES:
        mask = read_mask(path)
        mask = np.logical_or.reduce(mask) if mask.ndim > dims else mask
        if mask.shape != tuple(shape):
            raise InputError(f"{path} has the shape {mask.shape}, but {image.name} has {image.data.shape}.")
        return Label(*skeleton_graph(mask), is_tree=False)
    trace = read_trace(path)
    if trace.dims < dims:
        raise InputError(f"{path} is flat, but {image.name} is a stack. Use its projection (project: true).")
    points, radius = placed_on(image, trace, path)
    points = points[:, -dims:]
    if len(points):
        check_fit(path, image, points, unit_known=bool(trace.unit))
    child = np.flatnonzero((trace.parents >= 0) & (trace.kinds != SOMA) & (trace.kinds[trace.parents] != SOMA))
    return Label(points, radius, np.column_stack([trace.parents[child], child]), is_tree=True)


def placed_on(image: Image, trace: Trace, path: Path) -> tuple[Array, Array]:
    """The points and radii of the `trace` from `path` in the pixels of `image`, in the axes that both have."""
    dims = min(image.dims, trace.dims)
    points, radius = trace.points[:, -dims:], trace.radius
    if trace.unit == "um" and image.unit == "um":
        points = trace.positions[:, -dims:] / image.spacing[-dims:]
        radius = radius * trace.spacing[-1] / image.spacing[-1]
    elif trace.unit == "um" and trace.spacing[-1] == 1:
        raise InputError(
            f"{path} is in µm, but {image.name} has no pixel size. Calibrate the image, or save the trace in pixels."
        )
    check_size(path, trace, points)
    return points, radius


class InMicrons(InputError):
    """A trace that states no unit fits its image only as micrometres."""


def check_fit(path: Path, image: Image, points: Array, unit_known: bool) -> None:
    """A file that does not state its unit is read as pixels; notice when it was micrometres."""
    flat = np.nan_to_num(np.asarray(image.projected().data, np.float32))
    typical, spread = np.median(flat), flat.std() or 1.0

    def fit(pixels: Array) -> float:
        """How far, in deviations of the image, the places stand out; −1 if they are not on it."""
        inside = ((pixels > -3) & (pixels < np.array(flat.shape) + 2)).all(1)
        index = np.rint(pixels[inside]).astype(int).clip(0, np.array(flat.shape) - 1)
        return abs(float(np.median(flat[tuple(index.T)]) - typical)) / spread if inside.mean() > 0.9 else -1.0

    as_pixels = fit(points[:, -2:])
    if not unit_known and image.unit == "um" and fit(points[:, -2:] / image.spacing[-2:]) > max(3 * as_pixels, 0.5):
        raise InMicrons(f"{path} fits {image.name} only if it is in µm. Say so with a first line `# unit: um`.")
    if as_pixels < 0.15:
        fault = "lies outside" if as_pixels < 0 else "lies on the background of"
        raise InputError(
            f"{path} {fault} {image.name}. If it is in µm, calibrate the image and add a first line `# unit: um`."
        )


def pair_files(images: Path, labels: Path) -> list[tuple[Path, Path]]:
    """Each image with the trace or mask of the same name. Warns with the names of the files left over."""
    for folder in (images, labels):
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder. Put the images in images/ and their labels in labels/.")
    traces = trace_files(labels)
    masks = [] if labels.resolve() == images.resolve() else images_in(labels)
    named: tuple[dict[str, Path], dict[str, Path]] = ({}, {})
    for found, paths in zip(named, (images_in(images), traces + masks), strict=True):
        for path in paths:
            if (twin := found.setdefault(stem_of(path).casefold(), path)) != path:
                raise InputError(f"{twin} and {path} have the same name, so they cannot be paired. Rename one.")
    pairs = [(path, named[1][name]) for name, path in named[0].items() if name in named[1]]
    if not pairs:
        raise InputError(f"No image in {images} has a label of the same name in {labels}.")
    for own, other, lacking in ((*named, "a label"), (*named[::-1], "an image")):
        if alone := [path.name for name, path in own.items() if name not in other]:
            warnings.warn(f"left out for want of {lacking}: {', '.join(alone)}", TracingWarning, stacklevel=2)
    return pairs
