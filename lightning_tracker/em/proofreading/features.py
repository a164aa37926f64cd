"""What the agents know of an edit: measures of the whole contact between two parts, and of the parts."""

import numpy as np
from torch import Tensor

from lightning_tracker.em.boundaries.fragments import (
    BLANK_PROBABILITY,
    MARKED_PROBABILITY,
    BorderSums,
    Fragments,
    RegionSums,
)
from lightning_tracker.geometry import Array

FEATURE_COUNT = 27
FORMAT_1_FEATURE_COUNT = 14  # models of format 1 know only so many, which come first
CONTEXT_FEATURE_COUNT = 3  # so many are of the whole segmentation, and come last
MEAN_MEMBRANE_COLUMN = 0
SMALLER_AREA_COLUMN = 6


def describe_context(fragments: Fragments, outer: BorderSums) -> Array:
    """Features (3,) of how a whole segmentation sits on the membranes, given the `outer` borders between its segments.

    The same doubtful border is likelier wrong in a watershed than in labels that someone has checked.
    """
    visible_length = outer.length - outer.across
    mean = (outer.membrane - outer.mismatch) / np.maximum(visible_length, 1e-6)
    weight = visible_length / (visible_length.sum() + 100)
    segments = fragments.segment[fragments.pairs]
    is_inner = segments[:, 0] == segments[:, 1]
    missed_length = (fragments.borders.certain * (fragments.borders.across == 0))[is_inner].sum()
    shares = [
        weight @ (mean < BLANK_PROBABILITY),
        weight @ (mean < MARKED_PROBABILITY),
        missed_length / (missed_length + outer.certain.sum() + 100),
    ]
    return np.log(np.array(shares) + 0.005) / 1.5 + 2


def mean_membrane(features: Array) -> Array:
    """The mean membrane probability (n,) along the contacts with these `features` (n, FEATURE_COUNT)."""
    return (features[:, MEAN_MEMBRANE_COLUMN] + 2) / 4


def is_large(features: Tensor) -> Tensor:
    """Whether even the smaller part is over 0.43 µm a side."""
    return features[..., SMALLER_AREA_COLUMN] > 1.2


def weigh_edits(features: Array) -> Array:
    """How much (n,) edits with these `features` count in training: more, the larger the smaller part."""
    return np.exp(0.75 * features[:, SMALLER_AREA_COLUMN]).clip(0.1, 3)


def describe_edits(
    border: BorderSums, one: RegionSums, other: RegionSums, perimeters: Array, context: Array, dims: int
) -> Array:
    """Features (n, FEATURE_COUNT) of the `border` between the parts `one` and `other`, each scaled to about ±1.

    `perimeters` (2, n) are the sizes of all their borders. The smaller part comes first, whichever it is. In three
    `dims`, sizes are those of a typical cut through the border or the part, so that they mean what they do in two.
    """
    swap = one.area > other.area
    small = RegionSums(*np.where(swap, other, one))
    large = RegionSums(*np.where(swap, one, other))
    perimeters = np.where(swap, perimeters[::-1], perimeters)
    small_mean = _average_over_area(small)
    large_mean = _average_over_area(large)
    size = np.maximum(border.length, 1e-3)
    mean = BorderSums(*(np.array(border) / size))
    perimeter_shares = size / np.maximum(perimeters, size)
    length = np.maximum(size, 1) ** (1 / (dims - 1))
    areas = np.maximum([small.area, large.area], 1) ** (2 / dims)
    visible_share = np.maximum(1 - mean.across, 0) + 1e-6
    across_share = mean.across + 1e-6
    # A mean over only a part of the border fades to 0 as that part becomes too small to tell.
    visible_weight = np.tanh(visible_share * size / 20)
    across_weight = np.tanh(across_share * size / 2)
    features = [
        4 * mean.membrane - 2,
        4 * mean.root_membrane - 2,
        4 * mean.marked - 2,
        4 * mean.blank - 2,
        mean.darkest - large_mean.grey,
        np.log(length) - 3,
        *(np.log(areas) / 1.5 - 4.5),
        *(4 * perimeter_shares - 1),
        4 * small_mean.membrane - 1,
        small_mean.grey,
        small_mean.grey - large_mean.grey,
        length / np.sqrt(areas[0]) - 1,
        4 * mean.certain - 2,
        4 * large_mean.membrane - 1,
        2 * _grey_deviation(small_mean) - 1.5,
        2 * _grey_deviation(large_mean) - 1.5,
        mean.darkest - small_mean.grey,
        2 * mean.across,
        (4 * (mean.membrane - mean.mismatch) / visible_share - 2) * visible_weight,
        (4 * mean.mismatch / across_share - 2) * across_weight,
        (4 * mean.overhang / across_share - 2) * across_weight,
        -np.log(1.01 - mean.membrane) - 1.5,
        *np.tile(context[:, None], len(size)),
    ]
    return np.column_stack(features).clip(-5, 5)


def _average_over_area(sums: RegionSums) -> RegionSums:
    return RegionSums(*(np.array(sums) / np.maximum(sums.area, 1e-3)))


def _grey_deviation(mean: RegionSums) -> Array:
    return np.sqrt(np.maximum(mean.grey_squared - mean.grey**2, 0))
