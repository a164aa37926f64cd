"""Sections with errors made on purpose, and the truth about every edit in them."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.measure import label
from skimage.segmentation import expand_labels, watershed

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.metrics.segmentation import score_overlaps
from lightning_tracker.proofreading.workspace import Offers, Workspace
from lightning_tracker.simulation import Canvas, log_uniform

SMALLEST = 60  # pixels of a segment that is worth cutting


def with_errors(
    rng: np.random.Generator, image: Array, cells: NDArray, merges: int, splits: int, shake: float = 0.0
) -> NDArray:
    """`cells` with neighbours merged and segments cut by a watershed, their borders moved by about `shake` pixels.

    The boundary lines are filled and the ids shuffled, because either would give the errors away.
    """
    ids = label(expand_labels(cells, max(cells.shape)), connectivity=1)
    if shake:
        canvas = Canvas(ids.shape, (1.0, 1.0))
        places = np.indices(ids.shape) + shake * np.stack([canvas.field(rng, 7) for _ in "yx"])
        ids = ndimage.map_coordinates(ids, places, order=0, mode="nearest")
    touching = np.unique(
        np.sort(np.column_stack([ids[:-1].ravel(), ids[1:].ravel()])[(ids[:-1] != ids[1:]).ravel()]), axis=0
    )
    spoilt: set[int] = set()
    for first, second in rng.permutation(touching).tolist():
        if len(spoilt) < 2 * merges and not spoilt & {first, second}:
            spoilt |= {first, second}
            ids[ids == second] = first
    for _ in range(splits):
        sizes = np.bincount(ids.ravel())
        weight = np.sqrt(sizes) * (sizes >= SMALLEST)
        weight[list(spoilt & set(range(len(sizes))))] = 0
        if not weight.any():
            break
        inside = ids == rng.choice(len(sizes), p=weight / weight.sum())
        box = ndimage.find_objects(inside.astype(np.uint8))[0]
        markers = np.zeros(inside[box].shape, int)
        markers[tuple(rng.choice(np.argwhere(inside[box]), 2, replace=False).T)] = 1, 2
        # Cuts follow what is dark, as an automatic segmentation's do, to a varying degree.
        darkness = -ndimage.gaussian_filter(image[box], rng.uniform(1, 3))
        flooded = watershed(darkness, markers, mask=inside[box], compactness=log_uniform(rng, 1e-4, 0.03))
        ids[box][flooded == 2] = len(sizes)
    return (rng.permutation(ids.max() + 1) + 1)[ids]


class Exercise(Workspace):
    """A workspace that knows the true `cells`."""

    def __init__(self, image: Array, membrane: Array, ids: NDArray, cells: NDArray) -> None:
        super().__init__(image, membrane, ids)
        true = label(cells, connectivity=1)
        shape = len(self.segment), true.max() + 1
        self.overlap = np.bincount((self.fragments.map * shape[1] + true).ravel(), minlength=np.prod(shape)).reshape(
            shape
        )[:, 1:]
        self._entries = np.nonzero(self.overlap)

    def score(self) -> float:
        """The CREMI score now."""
        fragments, cells = self._entries
        return score_overlaps(cells, self.segment[fragments], self.overlap[self._entries].astype(float)).cremi_score

    def right(self, offers: Offers, kind: str) -> Mask:
        """For each fragment, whether the `merge` or `split` on offer puts more pairs of pixels right than wrong."""
        totals = np.zeros((self.segment.max() + 1, self.overlap.shape[1]))
        np.add.at(totals, self.segment, self.overlap)
        offered = np.flatnonzero(offers.other)
        one, other = totals[self.segment[offered]], totals[self.segment[offers.other[offered]]]
        if kind == "split":
            basins = {
                group: self.overlap[self._basin_of(group, offers.other)].sum(0)
                for group in set(offers.group[offered].tolist())
            }
            one = np.array([basins[group] for group in offers.group[offered].tolist()]).reshape(one.shape)
            other = other - one
        together, pairs = (one * other).sum(1), one.sum(1) * other.sum(1)
        result = np.zeros(len(self.segment), bool)
        result[offered] = 2 * together > pairs if kind == "merge" else 2 * together < pairs
        return result

    def _basin_of(self, fragment: int, other: Indices) -> list[int]:
        return self.basin(fragment, int(other[fragment]))
