"""Reading a trace or a mask as the ground truth of an image."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.image import Image
from lightning_tracker.io.images import list_images
from lightning_tracker.io.masks import read_mask, skeleton_graph
from lightning_tracker.io.traces import TRACE_SUFFIXES, check_size, list_traces, read_trace
from lightning_tracker.traces import SOMA, Trace

# A label's contrast is how far the median under its points lies from the image's, in standard deviations of the image.
MIN_CONTRAST = 0.15  # with less, it lies on the background
MIN_CONTRAST_IN_MICRONS = 0.5  # with less, there is no sign that its unit is µm
OUTSIDE_IMAGE = -1.0  # stands for the contrast of a label that does not lie on the image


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
        if mask.ndim > dims:
            mask = np.logical_or.reduce(mask)
        if mask.shape != tuple(shape):
            raise InputError(f"{path} has the shape {mask.shape}, but {image.name} has {image.data.shape}.")
        return Label(*skeleton_graph(mask), is_tree=False)
    trace = read_trace(path)
    if trace.dims < dims:
        raise InputError(f"{path} is flat, but {image.name} is a stack. Use its projection (project: true).")
    points, radius = place_on_image(image, trace, path)
    points = points[:, -dims:]
    if len(points):
        check_fit(path, image, points, unit_known=bool(trace.unit))
    is_fibre = trace.kinds != SOMA
    children = np.flatnonzero((trace.parents >= 0) & is_fibre & is_fibre[trace.parents])
    return Label(points, radius, np.column_stack([trace.parents[children], children]), is_tree=True)


def place_on_image(image: Image, trace: Trace, path: Path) -> tuple[Array, Array]:
    """The points and radii of the `trace` from `path` in the pixels of `image`, in the axes that both have."""
    dims = min(image.dims, trace.dims)
    points = trace.points[:, -dims:]
    radius = trace.radius
    if trace.unit == "um" and image.unit == "um":
        points = trace.positions[:, -dims:] / image.spacing[-dims:]
        radius = radius * trace.spacing[-1] / image.spacing[-1]
    elif trace.unit == "um" and trace.spacing[-1] == 1:
        raise InputError(
            f"{path} is in µm, but {image.name} has no pixel size. Calibrate the image, or save the trace in pixels."
        )
    check_size(path, trace, points)
    return points, radius


class UnstatedMicronsError(InputError):
    """A trace that states no unit fits its image only as micrometres."""


def check_fit(path: Path, image: Image, points: Array, unit_known: bool) -> None:
    """Refuse the label at `path` unless its `points` (n, dims), in pixels, lie on the fibres of `image`.

    A file that does not state its unit is read as pixels. Raises `UnstatedMicronsError` if it fits far better as
    micrometres.
    """
    projection = np.nan_to_num(np.asarray(image.projected().data, np.float32))
    shape = np.array(projection.shape)
    background = np.median(projection)
    deviation = projection.std() or 1.0

    def measure_contrast(pixels: Array) -> float:
        inside = ((pixels > -3) & (pixels < shape + 2)).all(1)
        if not inside.mean() > 0.9:
            return OUTSIDE_IMAGE
        index = np.rint(pixels[inside]).astype(int).clip(0, shape - 1)
        return abs(float(np.median(projection[tuple(index.T)]) - background)) / deviation

    as_pixels = measure_contrast(points[:, -2:])
    if not unit_known and image.unit == "um":
        as_microns = measure_contrast(points[:, -2:] / image.spacing[-2:])
        if as_microns > max(3 * as_pixels, MIN_CONTRAST_IN_MICRONS):
            raise UnstatedMicronsError(
                f"{path} fits {image.name} only if it is in µm. Say so with a first line `# unit: um`."
            )
    if as_pixels < MIN_CONTRAST:
        fault = "lies outside" if as_pixels == OUTSIDE_IMAGE else "lies on the background of"
        raise InputError(
            f"{path} {fault} {image.name}. If it is in µm, calibrate the image and add a first line `# unit: um`."
        )


def pair_files(images: Path, labels: Path) -> list[tuple[Path, Path]]:
    """Each image with the trace or mask of the same name. Warns with the names of the files left over."""
    for folder in (images, labels):
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder. Put the images in images/ and their labels in labels/.")
    traces = list_traces(labels)
    masks = [] if labels.resolve() == images.resolve() else list_images(labels)
    image_files = _index_by_stem(list_images(images))
    label_files = _index_by_stem(traces + masks)
    pairs = [(path, label_files[stem]) for stem, path in image_files.items() if stem in label_files]
    if not pairs:
        raise InputError(f"No image in {images} has a label of the same name in {labels}.")
    for files, partners, missing in ((image_files, label_files, "a label"), (label_files, image_files, "an image")):
        if unpaired := [path.name for stem, path in files.items() if stem not in partners]:
            warnings.warn(f"left out for want of {missing}: {', '.join(unpaired)}", TracingWarning, stacklevel=2)
    return pairs


def _index_by_stem(paths: list[Path]) -> dict[str, Path]:
    """`paths` by their stems, whatever the letter case. Refuses two with the same stem."""
    files: dict[str, Path] = {}
    for path in paths:
        namesake = files.setdefault(stem_of(path).casefold(), path)
        if namesake != path:
            raise InputError(f"{namesake} and {path} have the same name, so they cannot be paired. Rename one.")
    return files
