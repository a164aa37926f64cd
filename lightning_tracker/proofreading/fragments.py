"""Cutting a section's segments along membranes into fragments, so that every edit only regroups fragments."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.measure import label
from skimage.segmentation import expand_labels, watershed

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.contacts import contacts

# Set by hand. The bundled `proofreader` has learned with these, so a change needs it trained again.
MARKED, BLANK = 0.5, 0.2  # the membrane probabilities above and below which a border is plain to see, or absent
INTERIOR = 0.3  # the membrane probability below which a pixel is inside a cell
SMALLEST = 20  # pixels: a smaller interior is no fragment of its own
LINE = 3  # pixels: background up to this far from a segment may be a drawn boundary line, and is bridged


class Bulk(NamedTuple):
    """Sums over the pixels of n regions, (n,) each: of 1, of the membrane probability, and of the image."""

    area: Array
    membrane: Array
    grey: Array


class Borders(NamedTuple):
    """Sums along n borders, (n,) each.

    Attributes:
        length: of 1.
        membrane: of the membrane probability.
        root: of its square root.
        marked: of where it is above `MARKED`.
        blank: of where it is below `BLANK`.
        darkest: of the darkest grey near by.
    """

    length: Array
    membrane: Array
    root: Array
    marked: Array
    blank: Array
    darkest: Array


@dataclass
class Fragments:
    """The fragments of one section, numbered from 1; 0 is background.

    Attributes:
        map: (h, w), the fragment of each pixel.
        segment: (fragments + 1,), the connected piece of one id that each lies in, numbered from 1.
        place: (fragments + 1, 2), a labelled pixel deep inside each.
        bulk: of each of the fragments + 1.
        pairs: (m, 2), fragments that touch.
        borders: between each of those.
    """

    map: NDArray[np.int32]
    segment: Indices
    place: Indices
    bulk: Bulk
    pairs: Indices
    borders: Borders


def fragment(image: Array, membrane: Array, ids: NDArray) -> Fragments:
    """The fragments of the label map `ids`, given the standardised `image` and its `membrane` probability."""
    numbers = (np.unique(ids, return_inverse=True)[1].reshape(ids.shape) + 1) * (ids != 0)
    segments = label(numbers if numbers.all() else expand_labels(numbers, LINE), connectivity=1).astype(np.int32)
    cores = label(segments * (membrane < INTERIOR) * (ids != 0), connectivity=1)
    cores *= (np.bincount(cores.ravel()) >= SMALLEST)[cores]
    pieces, owners = np.zeros_like(segments), [0]
    for number, box in enumerate(ndimage.find_objects(segments), 1):
        inside = segments[box] == number
        kept, markers = np.unique(np.r_[0, (cores[box] * inside).ravel()], return_inverse=True)
        flooded = watershed(membrane[box], markers[1:].reshape(inside.shape), mask=inside) if len(kept) > 2 else inside
        pieces[box][inside] = flooded[inside] + len(owners) - 1
        owners += [number] * max(1, len(kept) - 1)
    count, flat = len(owners), pieces.ravel()
    bulk = Bulk(*(np.bincount(flat, values, count) * 1.0 for values in (None, membrane.ravel(), image.ravel())))

    # A drawn border may lie a pixel or two beside the membrane that it follows.
    near, dark = ndimage.maximum_filter(membrane, 3), ndimage.minimum_filter(ndimage.gaussian_filter(image, 1), 3)
    sides, pairs, border = contacts(pieces)
    chance = near.take(sides).max(axis=0)
    values = None, chance, np.sqrt(chance), chance > MARKED, chance < BLANK, dark.take(sides[0])
    borders = Borders(*(np.bincount(border, field, len(pairs)) * 1.0 for field in values))

    rim = np.zeros(pieces.shape, bool)
    rim.put(sides[0], True)
    depth = ndimage.distance_transform_cdt(np.pad(~rim & (ids != 0), 1))[1:-1, 1:-1] + (ids != 0)
    deepest = np.zeros(count, np.int64)
    np.maximum.at(deepest, flat, depth.ravel().astype(np.int64) * flat.size + np.arange(flat.size))
    place = np.column_stack(np.unravel_index(deepest % flat.size, pieces.shape))
    return Fragments(pieces, np.array(owners), place, bulk, pairs, borders)
