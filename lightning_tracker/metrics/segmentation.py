"""How well a segmentation matches the truth. Pixels that are 0 in the truth never count."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.geometry import Array, Indices, Mask

# In 3D objects at least this share of pixels keeps its id in the next section, even of thick ones. Set by hand.
MIN_LINKED_SHARE = 0.25
# The offsets of a pixel's eight neighbours, clockwise. Those at odd indices share an edge with it.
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
    sizes = [np.bincount(objects, counts) for objects in (pairs, truth, proposal)]
    total = counts.sum()
    joint_entropy, true_entropy, proposed_entropy = (_entropy(size[size > 0] / total) for size in sizes)
    split = max(0.0, joint_entropy - true_entropy)
    merge = max(0.0, joint_entropy - proposed_entropy)
    # Rand's score counts the ordered pairs of pixels that lie in one object.
    shared_pairs, true_pairs, proposed_pairs = (float(size @ (size - 1)) for size in sizes)
    all_pairs = true_pairs + proposed_pairs
    rand = max(0.0, 1 - 2 * shared_pairs / all_pairs) if all_pairs else 0.0
    return PartitionScore(split, merge, rand, float(np.sqrt((split + merge) * rand)))


def _entropy(shares: Array) -> float:
    """In bits."""
    return -float(shares @ np.log2(shares))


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
    return len(labels) == 1 or bool(kept >= MIN_LINKED_SHARE * np.count_nonzero(labels[:-1]))


def rand_error(membrane: Mask, true_membrane: Mask) -> float:
    """1 − the Rand F-score on the true cells' pixels; each proposed `membrane` pixel is an object of its own."""
    cells, count = ndimage.label(~membrane)
    cells[membrane] = count + 1 + np.arange(membrane.sum())
    truth = ndimage.label(~true_membrane)[0]
    is_cell = truth > 0
    return score_overlaps(truth[is_cell].astype(int), cells[is_cell], np.ones(is_cell.sum())).adapted_rand_error


@cache
def _count_ring_components() -> tuple[Indices, Indices]:
    """For each pattern of cell pixels in `RING`: how many cell parts touch the centre, and how many membrane parts."""
    cells, membranes = np.zeros((2, 256), int)
    for pattern in range(256):
        patch = np.zeros((3, 3), bool)
        patch[tuple(np.array(RING).T + 1)] = pattern >> np.arange(8) & 1
        edge_neighbours = ndimage.label(patch)[0].ravel()[1::2]
        cells[pattern] = len(set(edge_neighbours) - {0})
        patch[1, 1] = True
        membranes[pattern] = ndimage.label(~patch, np.ones((3, 3)))[1]
    return cells, membranes


def _read_rings(image: NDArray, pixels: Indices) -> NDArray:
    """The values (n, 8) of `image` in the `RING` around each of `pixels` (n, 2)."""
    return np.stack([image[pixels[:, 0] + dy, pixels[:, 1] + dx] for dy, dx in RING], axis=1)


def _read_ring_patterns(mask: Mask, pixels: Indices) -> Indices:
    """For each of `pixels` (n, 2), a number from 0 to 255 whose bits are `mask` in the `RING` around it."""
    return _read_rings(mask, pixels) @ (1 << np.arange(8))


def warping_error(membrane: Mask, true_membrane: Mask) -> float:
    """The share of pixels that still split or merge objects once the truth is warped to the proposed `membrane`."""
    cell_parts, membrane_parts = _count_ring_components()
    warped = np.pad(~true_membrane, 1)
    differing = np.argwhere(membrane != true_membrane) + 1
    while True:
        remaining = []
        # Pixels of one parity are never neighbours, so they can all be flipped at once.
        for parity in range(4):
            pixels = differing[(differing % 2) @ (2, 1) == parity]
            pattern = _read_ring_patterns(warped, pixels)
            keeps_topology = (cell_parts[pattern] == 1) & (membrane_parts[pattern] == 1)
            warped[tuple(pixels[keeps_topology].T)] ^= True
            remaining.append(pixels[~keeps_topology])
        if sum(map(len, remaining)) == len(differing):
            break
        differing = np.vstack(remaining)
    is_cell = warped[tuple(differing.T)]
    splits = is_cell & (cell_parts[_read_ring_patterns(warped, differing)] > 1)
    neighbours = _read_rings(ndimage.label(warped)[0], differing)[:, 1::2]
    touches_two_cells = ((neighbours > 0) & (neighbours < neighbours.max(1, keepdims=True))).any(1)
    merges = ~is_cell & touches_two_cells
    return float((splits | merges).sum() / membrane.size)


def score_boundaries(membrane: Mask, true_membrane: Mask) -> BoundaryScore:
    """Score a map of membranes against the true one."""
    shared_membrane = int((membrane & true_membrane).sum())
    shared_interior = int((~membrane & ~true_membrane).sum())
    return BoundaryScore(
        precision=shared_membrane / max(int(membrane.sum()), 1),
        recall=shared_membrane / max(int(true_membrane.sum()), 1),
        pixel_error=1 - 2 * shared_interior / max(int((~membrane).sum() + (~true_membrane).sum()), 1),
        rand_error=rand_error(membrane, true_membrane),
        warping_error=warping_error(membrane, true_membrane),
    )
