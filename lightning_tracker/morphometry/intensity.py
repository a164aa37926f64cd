"""The brightness of any channel along a trace, and that of the background beside it."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lightning_tracker.errors import InputError, extent
from lightning_tracker.geometry import Array, Columns, Indices, Mask, within
from lightning_tracker.geometry.trees import from_roots
from lightning_tracker.image import Image
from lightning_tracker.morphometry.measures import means_by
from lightning_tracker.traces import SOMA, Trace, branch_chains

if TYPE_CHECKING:
    import pandas

SAMPLES = 64  # in each disc and each ring
FEWEST = 8  # free samples that give a background
RINGS = (1, 2, 4)  # how much further out than the first each is; a further one serves where the nearer are crowded
BLOCK = 256  # pixels; the nodes in each are read together


def measure_intensity(
    trace: Trace, image: str | Path | Image | ArrayLike, branches: bool = False
) -> "pandas.DataFrame":
    """The `intensity` in `image` of each node, or of each of the `branches`, its `background`, and the `net` of both.

    `image` is any channel of the field that was traced. A flat trace is laid on a stack's maximum projection.
    """
    import pandas

    from lightning_tracker.io.images import as_image

    nodes = node_intensity(trace, as_image(image), Path("The trace"))
    return pandas.DataFrame(branch_intensity(trace, nodes) if branches else nodes)


def node_intensity(trace: Trace, image: Image, path: Path) -> Columns:
    """A row for each node of the `trace` from `path`: the mean within its radius, and the median of a ring around."""
    from lightning_tracker.io.label_maps import footprint

    image = image.projected() if trace.dims == 2 else image
    placed, shape, aspect = _placed(trace, image, path), image.data.shape, np.array(image.aspect)
    radius = placed.radius.clip(0.5)
    # A fibre's Gaussian profile has all but vanished there. A soma's edge is sharper.
    clear = np.where(trace.kinds == SOMA, 1.5 * radius + 3, 2.5 * radius + 1.5)
    taken = footprint(placed, clear, shape, image.aspect)[0]
    # A sunflower's seeds, which fill a disc or a ring evenly. They lie in the node's slice.
    share, angle = (np.arange(SAMPLES) + 0.5) / SAMPLES, np.arange(SAMPLES) * np.pi * (3 - np.sqrt(5))
    rays = np.pad(np.column_stack([np.sin(angle), np.cos(angle)]), ((0, 0), (image.dims - 2, 0))) / aspect
    intensity, background = np.full((2, len(trace)), np.nan)
    block = np.unique(placed.points * aspect // BLOCK, axis=0, return_inverse=True)[1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where nothing is known, NaN is right
        for nodes in np.split(np.argsort(block), np.cumsum(np.bincount(block)))[:-1]:
            disc = placed.points[nodes, None] + (radius[nodes, None] * np.sqrt(share))[..., None] * rays
            intensity[nodes] = np.nanmean(_sampled(image, disc), axis=1)
            for further in RINGS:
                distance = further * (clear[nodes, None] + 1) * np.sqrt(1 + 2 * share)
                ring = np.rint(placed.points[nodes, None] + distance[..., None] * rays)
                flat = np.ravel_multi_index(tuple(np.moveaxis(ring.astype(int), -1, 0)), shape, mode="clip")
                values = np.where(_among(flat, taken), np.nan, _sampled(image, ring))
                is_known = np.isfinite(values).sum(1) >= FEWEST
                background[nodes[is_known]] = np.nanmedian(values[is_known], axis=1)
                if not len(nodes := nodes[~is_known]):
                    break
    return {
        "id": np.arange(len(trace)) + 1,
        "cell": trace.cells,
        "distance": from_roots(trace.parents, trace.steps),
        "intensity": intensity,
        "background": background,
        "net": intensity - background,
    }


def branch_intensity(trace: Trace, nodes: Columns) -> Columns:
    """A row for each branch, from the table of its `nodes`. Means are weighted by length."""
    chains, steps = branch_chains(trace), trace.steps
    table = {"branch": np.arange(len(chains)) + 1, "cell": trace.cells[chains.first], "length": chains.sum(steps)}
    for name in ("intensity", "background", "net"):
        table[name] = means_by(chains.owner, len(chains), nodes[name][chains.nodes], steps[chains.nodes])
    return table


def _placed(trace: Trace, image: Image, path: Path) -> Trace:
    """`trace` in the pixels of `image`."""
    from lightning_tracker.io.labels import placed_on
    from lightning_tracker.io.traces import check_size

    if traced := trace.provenance.shape[-trace.dims :]:
        if traced != image.data.shape:
            sizes = [extent(shape) for shape in (traced, image.data.shape)]
            raise InputError(f"{path} is of an image that measures {sizes[0]}, but {image.name} measures {sizes[1]}.")
        check_size(path, trace, trace.points)
        return trace
    if not trace.unit and set(image.spacing) != {1}:
        raise InputError(
            f"{path} does not state its unit, and {image.name} is calibrated. Pass --unit um or --unit px."
        )
    points, radius = placed_on(image, trace, path)
    if len(trace) and within(points, np.array(image.data.shape) - 1, 3).mean() < 0.9:
        raise InputError(f"{path} lies outside {image.name}. Check that they belong together, and --unit.")
    return replace(trace, points=points, radius=radius, spacing=())


def _among(values: Indices, rising: Indices) -> Mask:
    return np.asarray(np.append(rising, -1)[np.searchsorted(rising, values)] == values)


def _sampled(image: Image, places: Array) -> Array:
    """`image` at `places` (n, k, dims), interpolated linearly; NaN outside it."""
    from scipy.ndimage import map_coordinates

    last, points = np.array(image.data.shape) - 1, places.reshape(-1, image.dims)
    low, high = (np.floor(end).astype(int).clip(0, last) for end in (points.min(0), points.max(0) + 1))
    block = np.asarray(image.data[tuple(map(slice, low.tolist(), (high + 1).tolist()))], np.float32)
    values = map_coordinates(block, (points - low).T, np.float64, order=1, mode="nearest")
    return np.where(within(points, last, 0.5), values, np.nan).reshape(places.shape[:-1])
