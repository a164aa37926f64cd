"""Segmentations to practise on, and the truth about every edit in them."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import entr
from skimage.measure import label
from skimage.segmentation import expand_labels, watershed

from lightning_tracker.em.boundaries.acquisition import MAX_ISOTROPIC_ASPECT, Acquisition
from lightning_tracker.em.boundaries.fragments import (
    INTERIOR_PROBABILITY,
    cut_into_fragments,
    flood_supervoxels,
    measure_fragments,
)
from lightning_tracker.em.boundaries.linking import MERGE_THRESHOLD, merge_fragments
from lightning_tracker.em.proofreading.features import MEAN_MEMBRANE_COLUMN
from lightning_tracker.em.proofreading.workspace import Kind, Workspace
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.contacts import find_contacts
from lightning_tracker.metrics.segmentation import PartitionScore, score_overlaps
from lightning_tracker.simulation import Canvas, log_uniform

MIN_CUT_AREA = 60  # pixels of a segment that is worth cutting
CUT_COST_FACTOR = 3  # how many times the harm of cutting through a true cell counts
MIN_HELPFUL_MERGES = 8  # that an exercise must offer, for a partly merged copy of it to be made
MAX_FIELD_ASPECT = 9.0  # pixels: in a random field, no two sections lie further apart


class Scene(NamedTuple):
    """A standardised `image`, its `membrane` map and its true `cells`, all (sections, y, x), and its `acquisition`."""

    image: Array
    membrane: Array
    cells: NDArray
    acquisition: Acquisition

    @property
    def canvas(self) -> Canvas:
        """What draws random fields of this scene's shape."""
        return Canvas(self.image.shape, (min(self.acquisition.aspect, MAX_FIELD_ASPECT), 1.0, 1.0))


def add_errors(
    rng: np.random.Generator, image: Array, cells: NDArray, merges: int, splits: int, jitter: float = 0.0
) -> NDArray:
    """`cells` (y, x) with neighbours merged, segments cut by a watershed, and borders moved by about `jitter` pixels.

    The boundary lines are filled and the ids shuffled, because either would give the errors away.
    """
    ids = label(expand_labels(cells, max(cells.shape)), connectivity=1)
    if jitter:
        canvas = Canvas(ids.shape, (1.0, 1.0))
        points = np.indices(ids.shape) + jitter * np.stack([canvas.field(rng, 7) for _ in "yx"])
        ids = ndimage.map_coordinates(ids, points, order=0, mode="nearest")
    merged = _merge_neighbours(rng, ids, merges)
    for _ in range(splits):
        areas = np.bincount(ids.ravel())
        weights = np.sqrt(areas) * (areas >= MIN_CUT_AREA)
        weights[[number for number in merged if number < len(areas)]] = 0
        if not weights.any():
            break
        number = rng.choice(len(areas), p=weights / weights.sum())
        _cut_segment(rng, image, ids, number, new_number=len(areas))
    return (rng.permutation(ids.max() + 1) + 1)[ids]


def _merge_neighbours(rng: np.random.Generator, ids: NDArray, count: int) -> set[int]:
    """Merge up to `count` separate pairs of `ids` in place, and return the ids that took part."""
    pairs = find_contacts(ids).pairs
    # The errors that matter are those between large cells, and they are drawn first more often.
    smaller_areas = np.bincount(ids.ravel())[pairs].min(1)
    order = np.argsort(rng.exponential(size=len(pairs)) / smaller_areas)
    merged: set[int] = set()
    for first, second in pairs[order].tolist():
        if len(merged) < 2 * count and not merged & {first, second}:
            merged |= {first, second}
            ids[ids == second] = first
    return merged


def _cut_segment(rng: np.random.Generator, image: Array, ids: NDArray, number: int, new_number: int) -> None:
    """Give a part of the segment `number` the `new_number`, in place, by a watershed from two random pixels."""
    inside = ids == number
    box = ndimage.find_objects(inside.astype(np.uint8))[0]
    markers = np.zeros(inside[box].shape, int)
    seeds = rng.choice(np.argwhere(inside[box]), 2, replace=False)
    markers[*seeds.T] = 1, 2
    # Cuts follow what is dark, as an automatic segmentation's do, to a varying degree.
    darkness = -ndimage.gaussian_filter(image[box], rng.uniform(1, 3))
    flooded = watershed(darkness, markers, mask=inside[box], compactness=log_uniform(rng, 1e-4, 0.03))
    ids[box][flooded == 2] = new_number


def map_darkness(rng: np.random.Generator, scene: Scene) -> Array:
    """A membrane map (sections, y, x) that takes all that is dark for membrane, organelles too."""
    sigma = rng.uniform(0.8, 2) * np.array([scene.acquisition.isotropic, 1, 1]) / scene.acquisition.scale
    return (0.2 - 0.5 * ndimage.gaussian_filter(scene.image, sigma)).clip(0, 1)


def segment_automatically(rng: np.random.Generator, scene: Scene) -> NDArray:
    """What a segmenter makes of `scene`: `boundaries`, or a watershed at some level of a map that is partly the image.

    Half the time, most cells have since been put right, so that the errors left are few.
    """
    membrane = scene.membrane
    acquisition = scene.acquisition
    interior = INTERIOR_PROBABILITY
    threshold = MERGE_THRESHOLD
    if rng.random() < 0.75:
        if len(membrane) > 1 and rng.random() < 0.5:  # many segmenters flood serial sections as a volume
            acquisition = replace(acquisition, aspect=min(acquisition.aspect, MAX_ISOTROPIC_ASPECT))
        membrane = membrane + rng.uniform(0.2, 1) * (map_darkness(rng, scene) - membrane)
        interior = log_uniform(rng, 0.02, 0.25)
        threshold = rng.uniform(0.1, 0.75)
    one_segment = np.ones(scene.image.shape, np.uint8)
    supervoxels = flood_supervoxels(membrane, one_segment, acquisition, interior)
    fragments = measure_fragments(supervoxels, one_segment, scene.image, membrane, acquisition)
    segment = merge_fragments(fragments, threshold).astype(int)
    if rng.random() < 0.5:
        segment = _correct_most_cells(rng, segment, _count_overlap(supervoxels, scene.cells))
    return segment[supervoxels]


def _correct_most_cells(rng: np.random.Generator, segment: Indices, overlap: Array) -> Indices:
    """The `segment` (n,) of each fragment, once those that lie in most true cells have that cell's id instead."""
    cell_count: int = overlap.shape[1]
    segment_overlap = np.zeros((segment.max() + 1, cell_count))
    np.add.at(segment_overlap, segment, overlap)
    # A segment that is the best match of its own best match has that cell's id. The others are numbered after those.
    numbers = np.arange(len(segment_overlap))
    best_cell = segment_overlap.argmax(1)
    is_mutual = segment_overlap.argmax(0)[best_cell] == numbers
    segment_ids = np.where(is_mutual, best_cell, cell_count + numbers)
    is_corrected = rng.random(cell_count) < rng.uniform(0.5, 0.97)
    cell = overlap.argmax(1)
    return 1 + np.where(is_corrected[cell], cell, segment_ids[segment])


def redraw_true_cells(rng: np.random.Generator, scene: Scene) -> NDArray:
    """The true cells as someone might draw them: without lines between them, and not quite on the membranes."""
    ids = np.stack([expand_labels(plane, max(plane.shape)) for plane in scene.cells])
    jitter = rng.uniform(0, 1.5) / scene.acquisition.scale
    correlation = log_uniform(rng, 2, 9)
    shifts = np.stack([scene.canvas.field(rng, correlation) * jitter for _ in "zyx"])
    if not scene.acquisition.isotropic:
        shifts[0] = 0
    return ndimage.map_coordinates(ids, np.indices(ids.shape, np.float32) + shifts, order=0, mode="nearest")


def _count_overlap(fragment_map: NDArray, cells: NDArray) -> Array:
    """(fragments + 1, cells), the pixels that each fragment shares with each true cell."""
    rows = fragment_map.max() + 1
    columns = max(2, cells.max() + 1)
    codes = fragment_map.astype(int) * columns + cells
    counts = np.bincount(codes.ravel(), minlength=int(rows) * int(columns)).reshape(rows, columns)
    return counts[:, 1:].astype(float)


def _mixing_entropy(first: Array, second: Array) -> Array:
    """The information, in nats times pixels, that is lost when `first` and `second` pixels are counted as one."""
    return entr(first) + entr(second) - entr(first + second)


class Exercise(Workspace):
    """A workspace on the labels `ids` of a `scene`, which knows its true cells."""

    def __init__(self, scene: Scene, ids: NDArray) -> None:
        super().__init__(cut_into_fragments(ids, scene.image, scene.membrane, scene.acquisition), scene.image)
        self.overlap = _count_overlap(self.fragments.map, scene.cells)
        self._overlapping = np.nonzero(self.overlap)

    def score(self) -> PartitionScore:
        """How well the segments, as they are now, match the true cells."""
        fragments, cells = self._overlapping
        return score_overlaps(cells, self.segment[fragments], self.overlap[self._overlapping])

    def merge_partly(self, rng: np.random.Generator) -> Self | None:
        """A copy in which some of the right merges are made, the plainer first; None if there are few."""
        rows = self.offers("merge")
        rows = rows[self.gains("merge", rows) > 0]
        if len(rows) < MIN_HELPFUL_MERGES:
            return None
        order = np.argsort(self.features["merge"][rows, MEAN_MEMBRANE_COLUMN] + rng.normal(0, 0.4, len(rows)))
        count = int(rng.uniform(0.3, 0.8) * len(rows))
        merged = self.copy()
        for first, second in self.fragments.pairs[rows[order[:count]]].tolist():
            merged.make(merged.plan_smaller_change("merge", first, second))
        return merged

    def gains(self, kind: Kind, rows: Indices) -> Array:
        """By how much the edit on offer at each of `rows` would lower the variation of information, in bits.

        A cut through one cell may part two others along with it, but a cleaner cut would do so better. So what a cut
        costs counts `CUT_COST_FACTOR` times.
        """
        one, other = (side @ self.overlap for side in self.sides(kind, rows))
        within_cells = _mixing_entropy(one, other).sum(1)
        overall = _mixing_entropy(one.sum(1), other.sum(1))
        gains = 2 * within_cells - overall if kind == "merge" else overall - (1 + CUT_COST_FACTOR) * within_cells
        return np.asarray(gains / np.log(2) / max(1, self.overlap.sum()))
