"""Segmentations to practise on, and the truth about every edit in them."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import entr
from skimage.measure import label
from skimage.segmentation import expand_labels, watershed

from lightning_tracker.em.boundaries.fragments import INTERIOR, fragments_of, measured, supervoxels
from lightning_tracker.em.boundaries.linking import OPEN, agglomerated
from lightning_tracker.em.boundaries.look import ISOTROPIC, Look
from lightning_tracker.em.proofreading.workspace import Kind, Workspace
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.contacts import contacts
from lightning_tracker.metrics.segmentation import PartitionScore, score_overlaps
from lightning_tracker.simulation import Canvas, log_uniform

SMALLEST = 60  # pixels of a segment that is worth cutting
STRICTNESS = 3
FEW = 8  # merges


class Scene(NamedTuple):
    """A standardised `image`, its `membrane` map and its true `cells`, all (sections, y, x), and its `look`."""

    image: Array
    membrane: Array
    cells: NDArray
    look: Look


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
    touching = contacts(ids).pairs
    # The errors that matter are those between large cells, and they are drawn first more often.
    touching = touching[np.argsort(rng.exponential(size=len(touching)) / np.bincount(ids.ravel())[touching].min(1))]
    spoilt: set[int] = set()
    for first, second in touching.tolist():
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


def darkness(rng: np.random.Generator, scene: Scene) -> Array:
    """A membrane map that knows no organelles."""
    sigma = rng.uniform(0.8, 2) * np.array([scene.look.isotropic, 1, 1]) / scene.look.scale
    return (0.2 - 0.5 * ndimage.gaussian_filter(scene.image, sigma)).clip(0, 1)


def automatic(rng: np.random.Generator, scene: Scene) -> NDArray:
    """What a segmenter makes of `scene`: `boundaries`, or a watershed at some level of a map that is partly the image.

    Half the time, most cells have since been put right, so that the errors left are few.
    """
    membrane, whole, interior, threshold = scene.membrane, np.ones(scene.image.shape, np.uint8), INTERIOR, OPEN
    look = scene.look
    if rng.random() < 0.75:
        if len(membrane) > 1 and rng.random() < 0.5:  # many segmenters flood serial sections as a volume
            look = replace(look, aspect=min(look.aspect, ISOTROPIC))
        membrane = membrane + rng.uniform(0.2, 1) * (darkness(rng, scene) - membrane)
        interior, threshold = log_uniform(rng, 0.02, 0.25), rng.uniform(0.1, 0.75)
    pieces = supervoxels(membrane, whole, look, interior)
    found = agglomerated(measured(pieces, whole, scene.image, membrane, look), threshold).astype(int)
    if rng.random() < 0.5:
        overlap = _overlap(pieces, scene.cells)
        totals = np.zeros((found.max() + 1, overlap.shape[1]))
        np.add.at(totals, found, overlap)
        cell, owner, numbers = overlap.argmax(1), totals.argmax(1), np.arange(len(totals))
        names = np.where(totals.argmax(0)[owner] == numbers, owner, totals.shape[1] + numbers)
        found = 1 + np.where((rng.random(totals.shape[1]) < rng.uniform(0.5, 0.97))[cell], cell, names[found])
    return found[pieces]


def correct(rng: np.random.Generator, scene: Scene) -> NDArray:
    """The true cells as someone might draw them: without lines between them, and not quite on the membranes."""
    ids = np.stack([expand_labels(plane, max(plane.shape)) for plane in scene.cells])
    canvas = Canvas(ids.shape, (min(scene.look.aspect, 9.0), 1.0, 1.0))
    shake, grain = rng.uniform(0, 1.5) / scene.look.scale, log_uniform(rng, 2, 9)
    moves = np.stack([canvas.field(rng, grain) * shake * moving for moving in (scene.look.isotropic, 1, 1)])
    return ndimage.map_coordinates(ids, np.indices(ids.shape, np.float32) + moves, order=0, mode="nearest")


def _overlap(pieces: NDArray, cells: NDArray) -> Array:
    """(pieces + 1, cells), the pixels that they share."""
    shape = pieces.max() + 1, max(2, cells.max() + 1)
    return (
        np.bincount((pieces.astype(int) * shape[1] + cells).ravel(), minlength=np.prod(shape)).reshape(shape)[:, 1:]
        * 1.0
    )


class Exercise(Workspace):
    """A workspace on the labels `ids` of a `scene`, which knows its true cells."""

    def __init__(self, scene: Scene, ids: NDArray) -> None:
        super().__init__(fragments_of(ids, scene.image, scene.membrane, scene.look), scene.image)
        self.overlap = _overlap(self.fragments.map, scene.cells)
        self._entries = np.nonzero(self.overlap)

    def score(self) -> PartitionScore:
        """As the segments are now."""
        fragments, cells = self._entries
        return score_overlaps(cells, self.segment[fragments], self.overlap[self._entries])

    def advanced(self, rng: np.random.Generator) -> Self | None:
        """A copy in which some of the right merges are made, the plainer first; None if there are few."""
        rows = self.offers("merge")
        if len(rows := rows[self.gains("merge", rows) > 0]) < FEW:
            return None
        work = self.copy()
        order = np.argsort(self.features["merge"][rows, 0] + rng.normal(0, 0.4, len(rows)))
        for first, second in self.fragments.pairs[rows[order[: int(rng.uniform(0.3, 0.8) * len(rows))]]].tolist():
            work.make(work.least_change("merge", first, second))
        return work

    def gains(self, kind: Kind, rows: Indices) -> Array:
        """By how much the edit on offer at each of `rows` would lower the variation of information, in bits.

        A cut through one cell may part two others along with it, but a cleaner cut would do so better. So what a cut
        costs counts `STRICTNESS` times.
        """
        one, other = (side @ self.overlap for side in self.sides(kind, rows))

        def mixing(first: Array, second: Array) -> Array:
            return entr(first) + entr(second) - entr(first + second)

        parted, both = mixing(one, other).sum(1), mixing(one.sum(1), other.sum(1))
        gains = 2 * parted - both if kind == "merge" else both - (1 + STRICTNESS) * parted
        return np.asarray(gains / np.log(2) / max(1, self.overlap.sum()))
