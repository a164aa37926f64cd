"""Cutting segments along membranes into fragments, and measuring those and their contacts.

Linking and proofreading then only regroup fragments. Sizes are in pixels of `PIXEL_SIZE`, whatever the image's own.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.measure import label
from skimage.segmentation import expand_labels

from lightning_tracker.em.boundaries.look import Look
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.contacts import contacts
from lightning_tracker.geometry.flooding import flood

# Set by hand. The bundled `proofreader` has learned with these, so a change needs it trained again.
PLAIN, MARKED, BLANK = 0.8, 0.5, 0.2  # membrane probabilities at which a border is beyond doubt, seen, or absent
BLUR = 2.0  # pixels: this closes holes in a membrane, so that no fragment passes through one
INTERIOR = 0.12  # the blurred probability below which a pixel is well inside a cell
LINE = 3  # pixels: background up to this far from a segment may be a drawn boundary line, and is bridged
ACROSS = 0.05  # how much overlap between serial sections counts beside a membrane that can be seen
ACROSS_IN_LINKING = 0.5  # the same where the profiles are still to be linked
THICKEST = 8.0  # pixels: no section counts as thicker


class Bulk(NamedTuple):
    """Sums over n regions, (n,) each: of 1, the membrane probability, the image, and its square."""

    area: Array
    membrane: Array
    grey: Array
    square: Array


class Borders(NamedTuple):
    """Sums along n borders, (n,) each.

    No membrane shows between serial sections. There, how little two profiles overlap stands in for its probability.

    Attributes:
        length: of 1.
        membrane: of the membrane probability.
        root: of its square root.
        marked: of where it is above `MARKED`.
        blank: of where it is below `BLANK`.
        darkest: of the darkest grey near by.
        plain: of where it is above `PLAIN`.
        across: of where the border lies between serial sections.
        mismatch: of the probability there.
        overhang: of the share of the smaller profile there that the larger does not cover.
    """

    length: Array
    membrane: Array
    root: Array
    marked: Array
    blank: Array
    darkest: Array
    plain: Array
    across: Array
    mismatch: Array
    overhang: Array

    def in_linking(self) -> tuple[Array, Array]:
        """`length` and `membrane`, with more weight on what lies between serial sections."""
        more = ACROSS_IN_LINKING / ACROSS - 1
        return self.length + more * self.across, self.membrane + more * self.mismatch


@dataclass
class Fragments:
    """The fragments of a section or a stack, numbered from 1; 0 is background.

    Attributes:
        map: (sections, y, x), the fragment of each pixel.
        segment: (fragments + 1,), the segment that each lies in.
        place: (fragments + 1, 3), a pixel inside each, as far from membranes as any.
        bulk: of each of the fragments + 1.
        pairs: (m, 2), fragments that touch.
        borders: between each of those.
        look: of the image.
    """

    map: NDArray[np.int32]
    segment: Indices
    place: Indices
    bulk: Bulk
    pairs: Indices
    borders: Borders
    look: Look


def fragments_of(ids: NDArray, greys: Array, membrane: Array, look: Look, apart: Iterable[Indices] = ()) -> Fragments:
    """The fragments of the label map `ids`, given standardised `greys` and the `membrane` map, all (sections, y, x).

    In a stack, a segment is all of an id; in a single section, one connected piece of it. Each pair of places (2, 3)
    in `apart` will lie in two fragments.
    """
    names, segments = np.unique(np.concatenate([np.unique(plane) for plane in ids])), np.empty(ids.shape, np.int32)
    for z, plane in enumerate(ids):
        numbers = (np.searchsorted(names, plane) + 1) * (plane != 0)
        numbers = numbers if numbers.all() else expand_labels(numbers, max(1, LINE / look.scale))
        segments[z] = numbers if len(ids) > 1 else label(numbers, connectivity=1)
    pieces = supervoxels(membrane, segments, look)
    if not (labelled := ids != 0).all():  # a fragment that lies wholly in a bridged line has no place to be named by
        kept = np.bincount(pieces[labelled], minlength=pieces.max() + 1) > 0
        pieces = (kept.cumsum() * kept).astype(np.int32)[pieces]
    for places in apart:
        if (both := pieces[*places.T])[0] == both[1] > 0:
            inside = pieces == both[0]
            box, seeds = ndimage.find_objects(inside.view(np.uint8))[0], np.zeros(ids.shape, np.int8)
            seeds[*places.T] = 1, 2
            pieces[box][flood(membrane[box], seeds[box], inside[box]) == 1] = pieces.max() + 1
    return measured(pieces, segments, greys, membrane, look, labelled)


def supervoxels(membrane: Array, segments: NDArray, look: Look, interior: float = INTERIOR) -> NDArray[np.int32]:
    """A watershed of `membrane` (sections, y, x) within `segments`: in 3D, or section by section if they are serial."""
    if look.isotropic:
        return _basins(membrane, segments, BLUR / look.scale / np.array([look.aspect, 1, 1]), interior)
    result, count = np.zeros(membrane.shape, np.int32), 0
    for z, planes in enumerate(zip(membrane, segments, strict=True)):
        basins = _basins(*planes, BLUR / look.scale, interior)
        result[z], count = (basins + count) * (basins > 0), count + int(basins.max())
    return result


def _basins(membrane: Array, segments: NDArray, sigma: Array | float, interior: float) -> NDArray[np.int32]:
    height = ndimage.gaussian_filter(membrane, sigma, truncate=3)
    # A thin process has no pixel that is well inside, but it has a lowest one.
    cores = (height < interior) | ((height <= ndimage.minimum_filter(height, 3)) & (membrane < MARKED))
    height += membrane
    height /= 2
    basins = flood(height, label(segments * cores, connectivity=1), segments)
    if (dry := (basins == 0) & (segments != 0)).any():
        basins[dry] = label(segments * dry, connectivity=1)[dry] + basins.max()
    return np.ascontiguousarray(basins)


def measured(
    pieces: NDArray, segments: NDArray, greys: Array, membrane: Array, look: Look, labelled: Mask | None = None
) -> Fragments:
    """The `pieces` of `segments`, with the arrays of `fragments_of`. Places are on `labelled` pixels."""
    count, plane = int(pieces.max()) + 1, pieces[0].size
    depth = look.scale * min(look.aspect, THICKEST / look.scale) if len(pieces) > 1 else 1.0
    sums, segment = np.zeros((len(Bulk._fields), count)), np.zeros(count, int)
    lowest = np.full(count, np.iinfo(np.int64).max)
    for z, flat in enumerate(pieces.reshape(len(pieces), -1)):
        grey, segment[flat] = greys[z].ravel(), segments[z].ravel()
        sums += [np.bincount(flat, values, count) for values in (None, membrane[z].ravel(), grey, grey**2)]
        exposed = ndimage.uniform_filter(membrane[z] + (ndimage.morphological_gradient(pieces[z], 3) > 0), 7)
        exposed = exposed + (0 if labelled is None else 3 * ~labelled[z])
        np.minimum.at(
            lowest, flat, (1000 * exposed).astype(np.int64).ravel() * pieces.size + z * plane + np.arange(plane)
        )
    segment[0] = 0
    place = np.column_stack(np.unravel_index(lowest % pieces.size, pieces.shape))

    found = list(_faces(pieces, greys, membrane, look, depth, sums[0]))
    codes, row = np.unique(np.vstack([pairs for pairs, _ in found]) @ (count, 1), return_inverse=True)
    borders = Borders(*(np.bincount(row, field, len(codes)) * 1.0 for field in np.hstack([part for _, part in found])))
    bulk = Bulk(*sums * depth * look.scale**2)
    return Fragments(pieces, segment, place, bulk, np.column_stack(np.divmod(codes, count)), borders, look)


def _faces(
    pieces: NDArray, greys: Array, membrane: Array, look: Look, depth: float, areas: Array
) -> Iterator[tuple[Indices, Array]]:
    """The pairs and `Borders` within each section, and between it and the one before."""
    before: Sequence[Array] = ()
    for z, section in enumerate(pieces):
        # A drawn border may lie a pixel or two beside the membrane that it follows.
        near = ndimage.maximum_filter(membrane[z], 2 * round(1 / look.scale - 0.2) + 1)
        dark = ndimage.minimum_filter(ndimage.gaussian_filter(greys[z], 1 / look.scale), 3)
        sides, pairs, border = contacts(section)
        yield pairs, _summed(border, near.take(sides).max(0), dark.take(sides[0])) * look.scale * depth
        if before:
            sides, pairs, border = contacts(pieces[z - 1 : z + 1], axes=[0])
            here = sides[0]
            chance, darkest = np.maximum(before[0].take(here), near.take(here)), np.minimum(before[1], dark).take(here)
            if look.isotropic:
                yield pairs, _summed(border, chance, darkest) * look.scale**2
            else:
                shared = np.bincount(border, minlength=len(pairs))
                mismatch, overhang = 1 - shared / np.sqrt(areas[pairs].prod(1)), 1 - shared / areas[pairs].min(1)
                sums = _summed(border, mismatch[border], darkest)
                sums[-3:] = shared, shared * mismatch, shared * overhang
                yield pairs, sums * look.scale**2 * ACROSS
        before = near, dark


def _summed(border: Indices, chance: Array, darkest: Array) -> Array:
    values = None, chance, np.sqrt(chance), chance > MARKED, chance < BLANK, darkest, chance > PLAIN
    sums = np.array([np.bincount(border, field) for field in values], float)
    return np.pad(sums, ((0, len(Borders._fields) - len(sums)), (0, 0)))
