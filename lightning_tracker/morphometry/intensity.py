"""The brightness of any channel along a trace, and that of the background beside it."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lightning_tracker.errors import InputError, format_shape
from lightning_tracker.geometry import Array, Columns, Indices, Mask, is_in_box
from lightning_tracker.geometry.trees import sum_from_roots
from lightning_tracker.image import Image
from lightning_tracker.morphometry.measures import weighted_means
from lightning_tracker.traces import SOMA, Trace, branch_chains

if TYPE_CHECKING:
    import pandas

SAMPLES_PER_NODE = 64  # in its disc, and again in each ring
MIN_BACKGROUND_SAMPLES = 8  # of a ring, that must lie clear of everything traced
RING_SCALES = (1, 2, 4)  # each ring's size over the first's; a larger one serves where the smaller are crowded
BLOCK_SIDE = 256  # pixels; the image is read once for all the nodes in a block
GOLDEN_TURN = 3 - np.sqrt(5)  # the golden angle, in units of π


def measure_intensity(
    trace: Trace, image: str | Path | Image | ArrayLike, branches: bool = False
) -> "pandas.DataFrame":
    """The `intensity` in `image` of each node, or of each of the `branches`, its `background`, and the `net` of both.

    `image` is any channel of the field that was traced. A flat trace is laid on a stack's maximum projection.
    """
    import pandas

    from lightning_tracker.io.images import as_image

    nodes = tabulate_node_intensity(trace, as_image(image), Path("The trace"))
    return pandas.DataFrame(tabulate_branch_intensity(trace, nodes) if branches else nodes)


def tabulate_node_intensity(trace: Trace, image: Image, path: Path) -> Columns:
    """A row for each node of the `trace` from `path`: the mean within its radius, and the median of a ring around."""
    from lightning_tracker.io.label_maps import footprint

    if trace.dims == 2:
        image = image.projected()
    placed = _place_on_image(trace, image, path)
    aspect = np.array(image.aspect)
    radius = placed.radius.clip(0.5)
    # At this distance a fibre's Gaussian profile has all but vanished. A soma's edge is sharper.
    clearance = np.where(trace.kinds == SOMA, 1.5 * radius + 3, 2.5 * radius + 1.5)
    traced_pixels = footprint(placed, clearance, image.data.shape, image.aspect)[0]

    # Samples lie in the node's slice, on a sunflower spiral, which fills a disc or a ring evenly.
    area_share = (np.arange(SAMPLES_PER_NODE) + 0.5) / SAMPLES_PER_NODE
    angles = np.arange(SAMPLES_PER_NODE) * np.pi * GOLDEN_TURN
    rays = np.column_stack([np.zeros_like(angles), np.sin(angles), np.cos(angles)])[:, -image.dims :] / aspect

    intensity, background = np.full((2, len(trace)), np.nan)
    _, node_blocks = np.unique(placed.points * aspect // BLOCK_SIDE, axis=0, return_inverse=True)
    nodes_by_block = np.split(np.argsort(node_blocks), np.cumsum(np.bincount(node_blocks)))[:-1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # The mean of no samples is rightly NaN.
        for nodes in nodes_by_block:
            distances = radius[nodes, None] * np.sqrt(area_share)
            discs = placed.points[nodes, None] + distances[..., None] * rays
            intensity[nodes] = np.nanmean(_sample_image(image, discs), axis=1)
            for scale in RING_SCALES:
                distances = scale * (clearance[nodes, None] + 1) * np.sqrt(1 + 2 * area_share)
                rings = np.rint(placed.points[nodes, None] + distances[..., None] * rays)
                coordinates = tuple(np.moveaxis(rings.astype(int), -1, 0))
                pixels = np.ravel_multi_index(coordinates, image.data.shape, mode="clip")
                values = np.where(_is_among(pixels, traced_pixels), np.nan, _sample_image(image, rings))
                has_background = np.isfinite(values).sum(1) >= MIN_BACKGROUND_SAMPLES
                background[nodes[has_background]] = np.nanmedian(values[has_background], axis=1)
                nodes = nodes[~has_background]
                if not len(nodes):
                    break
    return {
        "id": np.arange(len(trace)) + 1,
        "cell": trace.cells,
        "distance": sum_from_roots(trace.parents, trace.steps),
        "intensity": intensity,
        "background": background,
        "net": intensity - background,
    }


def tabulate_branch_intensity(trace: Trace, nodes: Columns) -> Columns:
    """A row for each branch, from the table of its `nodes`. Means are weighted by length."""
    chains = branch_chains(trace)
    steps = trace.steps
    table = {"branch": np.arange(len(chains)) + 1, "cell": trace.cells[chains.first], "length": chains.sum(steps)}
    for name in ("intensity", "background", "net"):
        table[name] = weighted_means(chains.owner, len(chains), nodes[name][chains.nodes], steps[chains.nodes])
    return table


def _place_on_image(trace: Trace, image: Image, path: Path) -> Trace:
    """`trace` in the pixels of `image`."""
    from lightning_tracker.io.labels import place_on_image
    from lightning_tracker.io.traces import check_size

    if traced_shape := trace.provenance.shape[-trace.dims :]:
        if traced_shape != image.data.shape:
            raise InputError(
                f"{path} is of an image that measures {format_shape(traced_shape)},"
                f" but {image.name} measures {format_shape(image.data.shape)}."
            )
        check_size(path, trace, trace.points)
        return trace
    if not trace.unit and set(image.spacing) != {1}:
        raise InputError(
            f"{path} does not state its unit, and {image.name} is calibrated. Pass --unit um or --unit px."
        )
    points, radius = place_on_image(image, trace, path)
    if len(trace) and is_in_box(points, np.array(image.data.shape) - 1, 3).mean() < 0.9:
        raise InputError(f"{path} lies outside {image.name}. Check that they belong together, and --unit.")
    return replace(trace, points=points, radius=radius, spacing=())


def _is_among(values: Indices, sorted_values: Indices) -> Mask:
    """`np.isin` for `values` that are not negative, without sorting `sorted_values` again."""
    return np.asarray(np.append(sorted_values, -1)[np.searchsorted(sorted_values, values)] == values)


def _sample_image(image: Image, positions: Array) -> Array:
    """The values (n, k) of `image` at `positions` (n, k, dims), interpolated linearly; NaN outside it."""
    from scipy.ndimage import map_coordinates

    last_pixel = np.array(image.data.shape) - 1
    points = positions.reshape(-1, image.dims)
    low = np.floor(points.min(0)).astype(int).clip(0, last_pixel)
    high = np.floor(points.max(0) + 1).astype(int).clip(0, last_pixel)
    box = tuple(map(slice, low.tolist(), (high + 1).tolist()))
    block = np.asarray(image.data[box], np.float32)
    values = map_coordinates(block, (points - low).T, np.float64, order=1, mode="nearest")
    return np.where(is_in_box(points, last_pixel, 0.5), values, np.nan).reshape(positions.shape[:-1])
