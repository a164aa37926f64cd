"""What the agents know of an edit: measures of the whole contact between two parts, and of the parts."""

import numpy as np
from torch import Tensor

from lightning_tracker.em.boundaries.fragments import BLANK, MARKED, Borders, Bulk, Fragments
from lightning_tracker.geometry import Array

FEATURES = 27
FIRST_FEATURES = 14  # those that models of format 1 know, which come first
SMALLER = 6  # the one that is the size of the smaller part
CONTEXT = 3  # those that are of the whole segmentation, which come last


def context_of(fragments: Fragments, outer: Borders) -> Array:
    """How the segmentation as a whole sits on the membranes, given the borders between its segments.

    The same doubtful border is likelier wrong in a watershed than in labels that someone has checked.
    """
    seen, inner = outer.length - outer.across, np.diff(fragments.segment[fragments.pairs])[:, 0] == 0
    mean, weight = (outer.membrane - outer.mismatch) / np.maximum(seen, 1e-6), seen / (seen.sum() + 100)
    missed = (fragments.borders.plain * (fragments.borders.across == 0))[inner].sum()
    shares = [weight @ (mean < BLANK), weight @ (mean < MARKED), missed / (missed + outer.plain.sum() + 100)]
    return np.log(np.array(shares) + 0.005) / 1.5 + 2


def mean_membrane(features: Array) -> Array:
    """The mean membrane probability along the contacts with these `features`."""
    return (features[:, 0] + 2) / 4


def is_large(features: Tensor) -> Tensor:
    """Whether even the smaller part is over 0.43 µm a side."""
    return features[..., SMALLER] > 1.2


def stakes(features: Array) -> Array:
    """How much edits with these `features` count in training: more, the larger the smaller part."""
    return np.exp(0.75 * features[:, SMALLER]).clip(0.1, 3)


def describe(border: Borders, one: Bulk, other: Bulk, perimeters: Array, context: Array, dims: int) -> Array:
    """Features (n, FEATURES) of the `border` between the parts `one` and `other`, each scaled to about ±1.

    `perimeters` (2, n) are the sizes of all their borders. The smaller part comes first, whichever it is. In three
    `dims`, sizes are those of a typical cut through the border or the part, so that they mean what they do in two.
    """
    swap = one.area > other.area
    small, large = Bulk(*np.where(swap, other, one)), Bulk(*np.where(swap, one, other))
    inner, outer = (Bulk(*(np.array(bulk) / np.maximum(bulk.area, 1e-3))) for bulk in (small, large))
    size = np.maximum(border.length, 1e-3)
    mean, shares = (
        Borders(*(np.array(border) / size)),
        size / np.maximum(np.where(swap, perimeters[::-1], perimeters), size),
    )
    length, areas = np.maximum(size, 1) ** (1 / (dims - 1)), np.maximum([small.area, large.area], 1) ** (2 / dims)
    seen, across = np.maximum(1 - mean.across, 0) + 1e-6, mean.across + 1e-6
    features = [
        *(4 * share - 2 for share in (mean.membrane, mean.root, mean.marked, mean.blank)),
        mean.darkest - outer.grey,
        np.log(length) - 3,
        *(np.log(areas) / 1.5 - 4.5),
        *(4 * shares - 1),
        4 * inner.membrane - 1,
        inner.grey,
        inner.grey - outer.grey,
        length / np.sqrt(areas[0]) - 1,
        4 * mean.plain - 2,
        4 * outer.membrane - 1,
        *(2 * np.sqrt(np.maximum(part.square - part.grey**2, 0)) - 1.5 for part in (inner, outer)),
        mean.darkest - inner.grey,
        2 * mean.across,
        (4 * (mean.membrane - mean.mismatch) / seen - 2) * np.tanh(seen * size / 20),
        *((4 * share / across - 2) * np.tanh(across * size / 2) for share in (mean.mismatch, mean.overhang)),
        -np.log(1.01 - mean.membrane) - 1.5,
        *np.tile(context[:, None], len(size)),
    ]
    return np.column_stack(features).clip(-5, 5)
