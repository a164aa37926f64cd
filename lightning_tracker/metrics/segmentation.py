"""How well a segmentation matches the truth. Pixels that are 0 in the truth never count."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.geometry import Array, Indices, Mask

LINKED = 0.25  # the share of pixels that do so in even the thickest sections; set by hand
RING = [(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)]


class PartitionScore(NamedTuple):
    """The variation of information in bits, in its two parts; 1 − the Rand F-score; and CREMI's mean of the two."""

    voi_split: float
    voi_merge: float
    adapted_rand_error: float
    cremi_score: float


class BoundaryScore(NamedTuple):
    """The scores of the ISBI 2012 challenge; objects are 4-connected.

    Attributes:
        precision: the share of the proposed membrane pixels that are membrane.
        recall: the share of the membrane pixels that are proposed.
        pixel_error: 1 − F1, with the cells' interior as the positive class.
        rand_error: 1 − the Rand F-score on true cell pixels; a proposed membrane pixel is an object of its own.
        warping_error: the share of pixels that still split or merge objects once the truth is warped to the proposal.
    """

    precision: float
    recall: float
    pixel_error: float
    rand_error: float
    warping_error: float


def score_overlaps(truth: Indices, proposal: Indices, counts: Array) -> PartitionScore:
    """The score for `counts` pixels in pairs of `truth` and `proposal` objects, numbered from 0; pairs may repeat."""
    if not counts.sum():
        return PartitionScore(0.0, 0.0, 0.0, 0.0)
    pairs = np.unique(truth * (int(proposal.max()) + 1) + proposal, return_inverse=True)[1]
    sizes = [np.bincount(which, counts) for which in (pairs, truth, proposal)]
    total = counts.sum()
    joint, true, proposed = (-float((s[s > 0] / total) @ np.log2(s[s > 0] / total)) for s in sizes)
    agreed, *claimed = (float(s @ (s - 1)) for s in sizes)
    split, merge = max(0.0, joint - true), max(0.0, joint - proposed)
    rand = max(0.0, 1 - 2 * agreed / sum(claimed)) if sum(claimed) else 0.0
    return PartitionScore(split, merge, rand, float(np.sqrt((split + merge) * rand)))


def score_partition(labels: NDArray, truth: NDArray) -> PartitionScore:
    """Score the ids in `labels` against those in `truth`."""
    true, proposed = (np.unique(ids[truth != 0], return_inverse=True)[1] for ids in (truth, labels))
    return score_overlaps(true, proposed, np.ones(len(true)))


def membranes_of(labels: NDArray) -> Mask:
    """The pixels that are 0, and one side of every place where two other ids touch."""
    membrane = labels == 0
    membrane[:-1] |= (labels[:-1] != labels[1:]) & (labels[1:] != 0)
    membrane[:, :-1] |= (labels[:, :-1] != labels[:, 1:]) & (labels[:, 1:] != 0)
    return membrane


def is_membrane_map(labels: NDArray) -> bool:
    """Whether `labels` only tell cell from membrane (0)."""
    return bool(labels.min() == 0 and np.isin(labels, (0, labels.max())).all())


def objects_of(labels: NDArray) -> NDArray:
    """`labels` as they are or, if they are a membrane map, the cells whose pixels share faces."""
    return ndimage.label(labels)[0] if is_membrane_map(labels) else labels


def is_linked(labels: NDArray) -> bool:
    """Whether the ids in `labels` (sections, y, x) are of 3D objects: many pixels keep theirs in the next section."""
    kept = sum(np.count_nonzero((one == other) & (one != 0)) for one, other in pairwise(labels))
    return len(labels) == 1 or bool(kept >= LINKED * np.count_nonzero(labels[:-1]))


def rand_error(membrane: Mask, true_membrane: Mask) -> float:
    """See `BoundaryScore`."""
    cells, count = ndimage.label(~membrane)
    cells[membrane] = count + 1 + np.arange(membrane.sum())
    truth = ndimage.label(~true_membrane)[0]
    return score_overlaps(
        truth[truth > 0].astype(int), cells[truth > 0], np.ones(np.count_nonzero(truth))
    ).adapted_rand_error


@cache
def _topology() -> tuple[Indices, Indices]:
    """For each pattern of cell pixels in `RING`: how many cell parts touch the centre, and how many membrane parts."""
    cells, membranes = np.zeros((2, 256), int)
    for code in range(256):
        patch = np.zeros((3, 3), bool)
        patch[tuple(np.array(RING).T + 1)] = code >> np.arange(8) & 1
        cells[code] = len(set(ndimage.label(patch)[0].ravel()[1::2]) - {0})
        patch[1, 1] = True
        membranes[code] = ndimage.label(~patch, np.ones((3, 3)))[1]
    return cells, membranes


def warping_error(membrane: Mask, true_membrane: Mask) -> float:
    """See `BoundaryScore`."""
    warped, (cell_parts, membrane_parts) = np.pad(~true_membrane, 1), _topology()
    places = np.argwhere(membrane != true_membrane) + 1

    def ring(image: NDArray, at: Indices) -> NDArray:
        return np.stack([image[at[:, 0] + dy, at[:, 1] + dx] for dy, dx in RING], axis=1)

    while True:
        left = []
        # Pixels of one parity are never neighbours, so they can all be flipped at once.
        for parity in range(4):
            at = places[(places % 2) @ (2, 1) == parity]
            code = ring(warped, at) @ (1 << np.arange(8))
            simple = (cell_parts[code] == 1) & (membrane_parts[code] == 1)
            warped[tuple(at[simple].T)] ^= True
            left.append(at[~simple])
        if sum(map(len, left)) == len(places):
            break
        places = np.vstack(left)
    is_cell, objects = warped[tuple(places.T)], ring(ndimage.label(warped)[0], places)[:, 1::2]
    splits = is_cell & (cell_parts[ring(warped, places) @ (1 << np.arange(8))] > 1)
    merges = ~is_cell & ((objects > 0) & (objects < objects.max(1, keepdims=True))).any(1)
    return float((splits | merges).sum() / membrane.size)


def score_boundaries(membrane: Mask, true_membrane: Mask) -> BoundaryScore:
    """Score a map of membranes against the true one."""
    hits, inside = int((membrane & true_membrane).sum()), int((~membrane & ~true_membrane).sum())
    return BoundaryScore(
        hits / max(int(membrane.sum()), 1),
        hits / max(int(true_membrane.sum()), 1),
        1 - 2 * inside / max(int((~membrane).sum() + (~true_membrane).sum()), 1),
        rand_error(membrane, true_membrane),
        warping_error(membrane, true_membrane),
    )
