"""The pixels that a forest of tubes covers, without an array of the image's size."""

import numpy as np

from lightning_tracker.geometry.arrays import Array, Indices

BATCH_PIXELS = 2_000_000  # how many are tested at once


def rasterise_tubes(
    points: Array, radius: Array, above: Indices, shape: tuple[int, ...], aspect: Array
) -> tuple[Indices, Indices]:
    """The flat indices, rising, of the pixels within the tubes, and for each the node in whose tube it lies deepest.

    A tube leads from each of `points` (n, dims), in pixels and slices, to the one `above` it, which may be itself.
    `radius` (n,) is in pixel widths, and `aspect` (dims,) the size of a pixel in those. The pixels through which a
    tube's axis passes are always covered, however thin it is.
    """
    # Each tube is a row of overlapping balls.
    start = points[above]
    axis = points - start
    spacing = np.maximum(0.5, np.minimum(radius, radius[above]) / 3)
    counts = np.ceil(np.linalg.norm(axis * np.maximum(aspect, 1), axis=1) / spacing).astype(int) + 1
    node = np.arange(len(points)).repeat(counts)
    first_ball = np.cumsum(counts) - counts
    share = (np.arange(len(node)) - first_ball[node] + 1) / counts[node]
    centres = start[node] + share[:, None] * axis[node]
    radii = radius[above][node] + share * (radius - radius[above])[node]

    found: list[tuple[Indices, Array, Indices]] = [(np.empty(0, int), np.empty(0), np.empty(0, int))]
    for size in np.unique(np.ceil(radii)):
        reach = np.minimum(np.floor(size / aspect + 0.5).astype(int), shape)
        offsets = np.argwhere(np.ones(2 * reach + 1)) - reach
        is_centre = ~offsets.any(1)
        of_this_size = np.flatnonzero(np.ceil(radii) == size)
        batch_count = min(len(of_this_size), 1 + len(of_this_size) * len(offsets) // BATCH_PIXELS)
        for balls in np.array_split(of_this_size, batch_count):
            pixels = np.rint(centres[balls, None]).astype(int) + offsets
            signed_distance = np.linalg.norm((pixels - centres[balls, None]) * aspect, axis=2) - radii[balls, None]
            in_image = ((pixels >= 0) & (pixels < shape)).all(2)
            inside = ((signed_distance <= 0) | is_centre) & in_image
            flat = np.ravel_multi_index(tuple(pixels[inside].T), shape)
            ball_rows, _ = np.nonzero(inside)
            found.append(_keep_deepest(flat, signed_distance[inside], node[balls][ball_rows]))
    flat, _, owner = _keep_deepest(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
    return flat, owner


def _keep_deepest(flat: Indices, signed_distance: Array, node: Indices) -> tuple[Indices, Array, Indices]:
    """The three columns with one row for each pixel in `flat`: that of the least distance, which is negative inside."""
    order = np.lexsort((signed_distance, flat))
    order = order[np.diff(flat[order], prepend=-1) > 0]
    return flat[order], signed_distance[order], node[order]
