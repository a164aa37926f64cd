"""Cutting segments along membranes into fragments, and measuring those and their contacts.

Linking and proofreading then only regroup fragments. Sizes are in pixels of `PIXEL_SIZE`, whatever the image's own.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.measure import label
from skimage.segmentation import expand_labels

from lightning_tracker.em.boundaries.acquisition import Acquisition
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.contacts import find_contacts
from lightning_tracker.geometry.flooding import flood

# Set by hand. The bundled `proofreader` has learned with these, so a change needs it trained again.
CERTAIN_PROBABILITY = 0.8  # above this, a membrane is beyond doubt
MARKED_PROBABILITY = 0.5  # above this, a membrane is seen
BLANK_PROBABILITY = 0.2  # below this, there is no membrane
INTERIOR_PROBABILITY = 0.12  # where the blurred probability is below this, a pixel is well inside a cell
BLUR_SIGMA = 2.0  # pixels: this closes holes in a membrane, so that no fragment passes through one
MAX_LINE_REACH = 3  # pixels: background up to this far from a segment may be a drawn boundary line, and is bridged
ACROSS_WEIGHT = 0.05  # how much a contact between serial sections counts beside a membrane that can be seen
ACROSS_WEIGHT_IN_LINKING = 0.5  # how much such a contact counts while the profiles are still to be linked
MAX_SECTION_THICKNESS = 8.0  # pixels: no section counts as thicker


class RegionSums(NamedTuple):
    """Sums over the pixels of n regions, (n,) each: of 1, the membrane probability, the grey value, and its square."""

    area: Array
    membrane: Array
    grey: Array
    grey_squared: Array


class BorderSums(NamedTuple):
    """Sums along n borders, (n,) each.

    No membrane shows between serial sections. There, how little two profiles overlap stands in for its probability.

    Attributes:
        length: the size of the border.
        membrane: the sum of the membrane probability.
        root_membrane: the sum of that probability's square root.
        marked: the size of the part that is above `MARKED_PROBABILITY`.
        blank: the size of the part that is below `BLANK_PROBABILITY`.
        darkest: the sum of the darkest grey near by.
        certain: the size of the part that is above `CERTAIN_PROBABILITY`.
        across: the size of the part that lies between serial sections.
        mismatch: the sum of the probability over the part `across`.
        overhang: the sum, over the part `across`, of the share of the smaller profile that the larger does not cover.
    """

    length: Array
    membrane: Array
    root_membrane: Array
    marked: Array
    blank: Array
    darkest: Array
    certain: Array
    across: Array
    mismatch: Array
    overhang: Array

    def weigh_for_linking(self) -> tuple[Array, Array]:
        """`length` and `membrane`, with more weight on what lies between serial sections."""
        extra = ACROSS_WEIGHT_IN_LINKING / ACROSS_WEIGHT - 1
        return self.length + extra * self.across, self.membrane + extra * self.mismatch


@dataclass
class Fragments:
    """The fragments of a section or a stack, numbered from 1; 0 is background.

    Attributes:
        map: (sections, y, x), the fragment of each pixel.
        segment: (fragments + 1,), the segment that each lies in.
        anchor: (fragments + 1, 3), a pixel inside each, as far from membranes as any.
        regions: the sums over each of the fragments + 1.
        pairs: (m, 2), fragments that touch.
        borders: the sums along the border between each of the `pairs`.
        acquisition: the image's scale, polarity and distance between sections.
    """

    map: NDArray[np.int32]
    segment: Indices
    anchor: Indices
    regions: RegionSums
    pairs: Indices
    borders: BorderSums
    acquisition: Acquisition


def cut_into_fragments(
    ids: NDArray, greys: Array, membrane: Array, acquisition: Acquisition, apart: Iterable[Indices] = ()
) -> Fragments:
    """The fragments of the label map `ids`, given standardised `greys` and the `membrane` map, all (sections, y, x).

    In a stack, a segment is all of an id; in a single section, one connected part of it. Each pair of pixels (2, 3)
    in `apart` will lie in two fragments.
    """
    segments = _number_segments(ids, acquisition)
    fragment_map = flood_supervoxels(membrane, segments, acquisition)
    labelled = ids != 0
    if not labelled.all():
        # A fragment that lies wholly in a bridged line has no pixel by which an edit could name it.
        kept = np.bincount(fragment_map[labelled], minlength=fragment_map.max() + 1) > 0
        fragment_map = (kept.cumsum() * kept).astype(np.int32)[fragment_map]
    for pixels in apart:
        _separate(fragment_map, membrane, pixels)
    return measure_fragments(fragment_map, segments, greys, membrane, acquisition, labelled)


def _number_segments(ids: NDArray, acquisition: Acquisition) -> NDArray[np.int32]:
    """The segments (sections, y, x) of `ids`, numbered from 1, and grown over drawn boundary lines."""
    distinct_ids = np.unique(np.concatenate([np.unique(plane) for plane in ids]))
    segments = np.empty(ids.shape, np.int32)
    for z, plane in enumerate(ids):
        numbers = (np.searchsorted(distinct_ids, plane) + 1) * (plane != 0)
        if not numbers.all():
            numbers = expand_labels(numbers, max(1, MAX_LINE_REACH / acquisition.scale))
        segments[z] = numbers if len(ids) > 1 else label(numbers, connectivity=1)
    return segments


def _separate(fragment_map: NDArray, membrane: Array, pixels: Indices) -> None:
    """If both `pixels` (2, 3) lie in one fragment, cut that in place along the watershed between them."""
    first, second = fragment_map[*pixels.T]
    if first != second or first == 0:
        return
    inside = fragment_map == first
    box = ndimage.find_objects(inside.view(np.uint8))[0]
    seeds = np.zeros(fragment_map.shape, np.int8)
    seeds[*pixels.T] = 1, 2
    first_side = flood(membrane[box], seeds[box], inside[box]) == 1
    fragment_map[box][first_side] = fragment_map.max() + 1


def flood_supervoxels(
    membrane: Array, segments: NDArray, acquisition: Acquisition, interior: float = INTERIOR_PROBABILITY
) -> NDArray[np.int32]:
    """A watershed of `membrane` (sections, y, x) within `segments`: in 3D, or section by section if they are serial."""
    sigma = BLUR_SIGMA / acquisition.scale
    if acquisition.isotropic:
        return _flood_basins(membrane, segments, sigma / np.array([acquisition.aspect, 1, 1]), interior)
    supervoxels = np.zeros(membrane.shape, np.int32)
    count = 0
    for z in range(len(membrane)):
        basins = _flood_basins(membrane[z], segments[z], sigma, interior)
        supervoxels[z] = (basins + count) * (basins > 0)
        count += int(basins.max())
    return supervoxels


def _flood_basins(membrane: Array, segments: NDArray, sigma: Array | float, interior: float) -> NDArray[np.int32]:
    """The basins of `membrane`, in 2D or 3D, numbered from 1. None crosses a border of `segments`."""
    height = ndimage.gaussian_filter(membrane, sigma, truncate=3)
    # A thin process has no pixel that is well inside, but it has a lowest one.
    cores = (height <= ndimage.minimum_filter(height, 3)) & (membrane < MARKED_PROBABILITY)
    cores |= height < interior
    height += membrane
    height /= 2
    basins = flood(height, label(segments * cores, connectivity=1), segments)
    unreached = (basins == 0) & (segments != 0)
    if unreached.any():
        basins[unreached] = label(segments * unreached, connectivity=1)[unreached] + basins.max()
    return np.ascontiguousarray(basins)


def measure_fragments(
    fragment_map: NDArray,
    segments: NDArray,
    greys: Array,
    membrane: Array,
    acquisition: Acquisition,
    labelled: Mask | None = None,
) -> Fragments:
    """The fragments of `fragment_map`, with their sums. All arrays are (sections, y, x); anchors are `labelled`."""
    count = int(fragment_map.max()) + 1
    scale = acquisition.scale
    thickness = 1.0
    if len(fragment_map) > 1:
        thickness = scale * min(acquisition.aspect, MAX_SECTION_THICKNESS / scale)

    segment = np.zeros(count, int)
    sums = np.zeros((len(RegionSums._fields), count))
    for z, section in enumerate(fragment_map):
        fragment = section.ravel()
        grey = greys[z].ravel()
        segment[fragment] = segments[z].ravel()
        sums += [np.bincount(fragment, values, count) for values in (None, membrane[z].ravel(), grey, grey**2)]
    segment[0] = 0
    regions = RegionSums(*sums * thickness * scale**2)
    anchors = _find_anchors(fragment_map, count, membrane, labelled)

    by_plane = list(_measure_borders(fragment_map, greys, membrane, acquisition, thickness, areas=sums[0]))
    pairs, borders = _add_up_borders(by_plane, count)
    return Fragments(fragment_map, segment, anchors, regions, pairs, borders, acquisition)


def _find_anchors(fragment_map: NDArray, count: int, membrane: Array, labelled: Mask | None) -> Indices:
    """For each of `count` fragments, its pixel (count, 3) with the least membrane and border around it."""
    best_codes = np.full(count, np.iinfo(np.int64).max)
    for z, section in enumerate(fragment_map):
        on_border = ndimage.morphological_gradient(section, 3) > 0
        penalty = ndimage.uniform_filter(membrane[z] + on_border, 7)
        if labelled is not None:
            penalty = penalty + 3 * ~labelled[z]
        # A code sorts by its pixel's penalty, and holds that pixel's flat index as a remainder.
        flat_indices = z * section.size + np.arange(section.size)
        codes = (1000 * penalty).astype(np.int64).ravel() * fragment_map.size + flat_indices
        np.minimum.at(best_codes, section.ravel(), codes)
    return np.column_stack(np.unravel_index(best_codes % fragment_map.size, fragment_map.shape))


def _measure_borders(
    fragment_map: NDArray, greys: Array, membrane: Array, acquisition: Acquisition, thickness: float, areas: Array
) -> Iterator[tuple[Indices, Array]]:
    """The pairs (m, 2) and their `BorderSums` (10, m): within each section, then between it and the one before."""
    scale = acquisition.scale
    previous: tuple[Array, Array] | None = None
    for z, section in enumerate(fragment_map):
        # A drawn border may lie a pixel or two beside the membrane that it follows.
        ridge = ndimage.maximum_filter(membrane[z], 2 * round(1 / scale - 0.2) + 1)
        dark = ndimage.minimum_filter(ndimage.gaussian_filter(greys[z], 1 / scale), 3)
        sides, pairs, border = find_contacts(section)
        sums = _sum_along_borders(border, ridge.take(sides).max(0), dark.take(sides[0]))
        yield pairs, sums * scale * thickness

        if previous is not None:
            previous_ridge, previous_dark = previous
            sides, pairs, border = find_contacts(fragment_map[z - 1 : z + 1], axes=[0])
            pixels = sides[0]
            darkest = np.minimum(previous_dark, dark).take(pixels)
            if acquisition.isotropic:
                probability = np.maximum(previous_ridge.take(pixels), ridge.take(pixels))
                yield pairs, _sum_along_borders(border, probability, darkest) * scale**2
            else:
                yield pairs, _sum_across_sections(border, areas[pairs], darkest) * scale**2 * ACROSS_WEIGHT
        previous = ridge, dark


def _sum_along_borders(border: Indices, probability: Array, darkest: Array) -> Array:
    """`BorderSums` (10, m) of values (k,) at contacts, each on the `border` of that row. The last three are 0."""
    summands = (
        None,
        probability,
        np.sqrt(probability),
        probability > MARKED_PROBABILITY,
        probability < BLANK_PROBABILITY,
        darkest,
        probability > CERTAIN_PROBABILITY,
    )
    sums = np.array([np.bincount(border, values) for values in summands], float)
    return np.pad(sums, ((0, len(BorderSums._fields) - len(sums)), (0, 0)))


def _sum_across_sections(border: Indices, areas: Array, darkest: Array) -> Array:
    """`BorderSums` (10, m) between serial sections, for pairs of profiles with these `areas` (m, 2)."""
    shared = np.bincount(border, minlength=len(areas))
    mismatch = 1 - shared / np.sqrt(areas.prod(1))
    overhang = 1 - shared / areas.min(1)
    sums = _sum_along_borders(border, mismatch[border], darkest)
    sums[-3:] = shared, shared * mismatch, shared * overhang
    return sums


def _add_up_borders(by_plane: list[tuple[Indices, Array]], count: int) -> tuple[Indices, BorderSums]:
    """Each pair (m, 2) of `count` fragments once, with its sums over all that `_measure_borders` gave."""
    codes = np.vstack([pairs for pairs, _ in by_plane]) @ (count, 1)
    codes, row = np.unique(codes, return_inverse=True)
    fields = np.hstack([sums for _, sums in by_plane])
    borders = BorderSums(*(np.bincount(row, values, len(codes)).astype(float) for values in fields))
    return np.column_stack(np.divmod(codes, count)), borders
