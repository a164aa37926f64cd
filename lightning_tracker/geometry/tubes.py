"""The pixels that a forest of tubes covers, without an array of the image's size."""

import numpy as np

from lightning_tracker.geometry.arrays import Array, Indices

AT_ONCE = 2_000_000  # pixels that are tested


def covered(
    points: Array, radius: Array, above: Indices, shape: tuple[int, ...], aspect: Array
) -> tuple[Indices, Indices]:
    """The flat indices, rising, of the pixels within the tubes, and for each the node in whose tube it lies deepest.

    A tube leads from each of `points` (n, dims), in pixels and slices, to the one `above` it, which may be itself.
    `radius` (n,) is in pixel widths, and `aspect` (dims,) the size of a pixel in those. The pixels through which a
    tube's axis passes are always covered, however thin it is.
    """
    start, along = points[above], points - points[above]
    spacing = np.maximum(0.5, np.minimum(radius, radius[above]) / 3)
    counts = np.ceil(np.linalg.norm(along * np.maximum(aspect, 1), axis=1) / spacing).astype(int) + 1
    node = np.arange(len(points)).repeat(counts)
    share = (np.arange(len(node)) - (np.cumsum(counts) - counts)[node] + 1) / counts[node]
    centres = start[node] + share[:, None] * along[node]
    radii = radius[above][node] + share * (radius - radius[above])[node]
    found: list[tuple[Indices, Array, Indices]] = [(np.empty(0, int), np.empty(0), np.empty(0, int))]
    for size in np.unique(np.ceil(radii)):
        reach = np.minimum(np.floor(size / aspect + 0.5).astype(int), shape)
        around = np.argwhere(np.ones(2 * reach + 1)) - reach
        alike = np.flatnonzero(np.ceil(radii) == size)
        for balls in np.array_split(alike, min(len(alike), 1 + len(alike) * len(around) // AT_ONCE)):
            pixels = np.rint(centres[balls, None]).astype(int) + around
            height = np.linalg.norm((pixels - centres[balls, None]) * aspect, axis=2) - radii[balls, None]
            inside = ((height <= 0) | ~around.any(1)) & ((pixels >= 0) & (pixels < shape)).all(2)
            flat = np.ravel_multi_index(tuple(pixels[inside].T), shape)
            found.append(_deepest(flat, height[inside], node[balls][np.nonzero(inside)[0]]))
    flat, _, owner = _deepest(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
    return flat, owner


def _deepest(flat: Indices, height: Array, node: Indices) -> tuple[Indices, Array, Indices]:
    order = np.lexsort((height, flat))
    order = order[np.diff(flat[order], prepend=-1) > 0]
    return flat[order], height[order], node[order]
