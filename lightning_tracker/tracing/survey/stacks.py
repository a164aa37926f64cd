"""The survey of a stack, a tile at a time: its maps, its skeleton and its soma candidates."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.agent import Pyramid
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.agglomeration import label_groups
from lightning_tracker.geometry.tiles import Tile, Tiling
from lightning_tracker.networks import StackSurvey
from lightning_tracker.networks.survey import Maps
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.survey.levels import Level, Ridges
from lightning_tracker.tracing.survey.occupancy import PATCH_SIDE, find_occupied_patches
from lightning_tracker.tracing.survey.ridges import MIN_RIDGE_PROBABILITY
from lightning_tracker.tracing.survey.somata import MIN_SOMA_PROBABILITY, find_stack_somata

# Set by hand, on simulated scenes and the sets of docs/results.md. Level k has 1 / 2^k of the full resolution.
TILE_MARGIN = 16  # the network sees so many pixels around a tile
MAX_DENSE_TILE_SIZE = 1_500_000  # a tile of up to so many voxels is surveyed whole, whatever it seems to hold
MIN_VESSEL_RADII = (0.0, 6.0, 12.0, 24.0)  # for each level, the radius in pixels from which it sees a vessel best
MIN_NEURITE_RADII = (0.0, 6.0, 30.0, 60.0)  # the same for neurites; at a coarse level glowing tissue passes for one
MIN_SOMA_RADII = (0.0, 12.0, 24.0, 48.0)  # for each level, the radius in pixels from which it sees a soma best
MIN_RIDGE_EVIDENCE = 1.5  # a lone ridge is noise if its probabilities above the threshold add up to less
MIN_WIDE_LENGTH = 1.5  # a wide fibre's expected length is at least so many radii, since a clump looks like a short one


class _WideFibres(NamedTuple):
    """The fibres of one coarse `level`: a `finder` of their points, and how far (n,) they `reach` from each."""

    level: int
    finder: KDTree
    reach: Array


class StackMap:
    """What `SurveyMap` is for a flat image. Each part is taken from the resolution that suits its width.

    Args:
        survey: the network.
        pyramid: the stack, bright on dark.
        side: of a tile, in pixels and slices; a multiple of 32.
        low_precision: whether the network runs in bfloat16.
        vessels: whether the fibres are vessels, and not neurites.

    Attributes:
        voxels: (n, 3), the image's voxel at each point of the skeleton.
        codes: (n,), rising numbers for those points, the same in any map of the image.
    """

    def __init__(
        self, survey: StackSurvey, pyramid: Pyramid, side: int, low_precision: bool = False, vessels: bool = False
    ) -> None:
        self._min_radii = MIN_VESSEL_RADII if vessels else MIN_NEURITE_RADII
        self.levels = [Level(survey, pyramid, level, low_precision) for level in range(len(self._min_radii))]
        self.spacing: Array = pyramid.spacing[0].cpu().double().numpy()
        self.shape = np.rint(pyramid.extent[0].cpu().numpy() / self.spacing).astype(int) + 1
        self.tiling = Tiling(tuple(self.shape), side, tuple(self.spacing))
        self.z_scale = self.levels[0].z_scale
        self.surveyed: set[Tile] = set()
        self._wide: list[_WideFibres] = []
        self.assemble()

    def tiles_near(self, points: Array, distance: float) -> set[Tile]:
        """The tiles within `distance` pixel widths of `points` (n, 3)."""
        return self.tiling.near(points, distance)

    def skeleton(self) -> tuple[Array, Indices]:
        """The points (n, 3) of the centrelines' skeleton, and the pairs (m, 2) of them that touch."""
        return self._points, self._pairs

    def at(self, points: Array) -> Maps[Array]:
        """The maps at `points` (..., 3), as arrays of probabilities and of the log radius; 0 where nothing is."""
        places = points.reshape(-1, 3)
        values = self.levels[0].at(places)
        source = self._level_at(places)
        for number, level in enumerate(self.levels[1:], 1):
            values[source == number] = level.at(places[source == number])
        return Maps(*values.T.reshape(len(Maps._fields), *points.shape[:-1]))

    def extend(self, tiles: Iterable[Tile]) -> None:
        """Survey `tiles` too."""
        for tile in tiles:
            self.surveyed.add(tile)
            low, high = self.tiling.corners(tile)
            is_sparse = np.prod(high - low) > MAX_DENSE_TILE_SIZE
            occupied = self.find_occupied(low, high, TILE_MARGIN) if is_sparse else None
            self.survey(low, high, occupied, TILE_MARGIN)
        self.assemble()

    def find_occupied(self, low: Indices, high: Indices, margin: int) -> Array:
        """The points (n, 3) that stand out from the voxel `low` up to `high`, or within `margin` pixels of there."""
        points = []
        for level in self.levels[1:3]:
            first, last = level.box(low, high)
            padding = np.ceil(margin / level.spacing / PATCH_SIDE).astype(int) * PATCH_SIDE
            first = (first - padding).clip(min=0)
            last = np.minimum(last + padding, level.shape)
            corners = first + find_occupied_patches(level.slabs(first, last))
            points.append(level.places(corners + np.array([0, 1, 1]) * PATCH_SIDE / 2))
        return np.vstack(points)

    def survey(self, low: Indices, high: Indices, occupied: Array | None, margin: int) -> None:
        """Run the network at each level from the voxel `low` up to `high`: all over, or around the `occupied` points.

        The network sees `margin` pixels further.
        """
        fine, middle, coarse, coarsest = self.levels
        fine.extend(low, high, occupied, margin)
        coarse.extend(low, high, occupied, margin)
        # The coarse level is cheap, and says where the two levels beside it might find something wide.
        maps = coarse.maps
        is_soma = maps.soma > MIN_SOMA_PROBABILITY
        for level in (middle, coarsest):
            min_log_radius = np.log(0.7 * self._min_radii[level.level])
            is_wide = (maps.centre > MIN_RIDGE_PROBABILITY) & (maps.log_radius > min_log_radius)
            level.extend(low, high, coarse.places(coarse.voxels[is_wide | is_soma]), margin)

    @property
    def wide(self) -> Array:
        """(n, 5), for each point of a wide fibre: its level, its position, and how far the fibre reaches from there."""
        rows = (
            np.column_stack([np.full(len(reach), level), finder.data, reach]) for level, finder, reach in self._wide
        )
        return np.vstack([np.empty((0, 5)), *rows])

    @wide.setter
    def wide(self, table: Array) -> None:
        self._wide = []
        for level in reversed(range(len(self.levels))):
            rows = table[table[:, 0] == level]
            if len(rows):
                self._wide.append(_WideFibres(level, KDTree(rows[:, 1:4]), rows[:, 4]))

    def assemble(self) -> None:
        """Find the soma candidates and the skeleton. The coarsest level goes first, and finer ones add the rest."""
        self.soma_candidates = self._find_somata()
        self._points = np.empty((0, 3))
        self._pairs = np.empty((0, 2), np.int64)
        self._wide = []
        self.voxels = np.empty((0, 3), np.int64)
        self.codes = np.empty(0, np.int64)
        for level in reversed(self.levels):
            self._add_ridges(level.level, level.skeleton(level.maps.soma < MIN_SOMA_PROBABILITY))

    def _find_somata(self) -> list[SomaCandidate]:
        somata: list[SomaCandidate] = []
        for level, min_radius in zip(self.levels[::-1], MIN_SOMA_RADII[::-1], strict=True):
            origin = level.places(np.zeros(3))
            for rows in level.regions(level.maps.soma > MIN_SOMA_PROBABILITY):
                found = find_stack_somata(level.voxels[rows], level.maps.soma[rows], level.spacing, origin)
                large = [soma for soma in found if soma.radius > min_radius]
                somata += [soma for soma in large if not any(known.holds(soma.centre) for known in somata)]
        return somata

    def _add_ridges(self, level: int, ridges: Ridges) -> None:
        """Add those `ridges` of one `level` that are of its width, and that lie in nothing wider."""
        points, pairs, probability, radius, _ = ridges
        kept = ~self._is_covered(points) & (_smooth_along(pairs, radius) > self._min_radii[level])
        kept &= _component_sums(pairs, probability - MIN_RIDGE_PROBABILITY, kept) > MIN_RIDGE_EVIDENCE
        if level:
            kept &= _component_sums(pairs, probability * 2**level / radius, kept) > MIN_WIDE_LENGTH
        if level and kept.any():
            # A wide fibre covers only one voxel beyond its end, so that a finer level can take it up there.
            is_end = np.bincount(pairs[kept[pairs].all(1)].ravel(), minlength=len(kept)) < 2
            reach = np.where(is_end, 2.0**level, radius)
            self._wide.append(_WideFibres(level, KDTree(points[kept]), reach[kept]))
        self._append(level, ridges, kept)

    def _append(self, level: int, ridges: Ridges, kept: Mask) -> None:
        """Add the `kept` points of one `level`'s `ridges` to the skeleton."""
        points, pairs, _, _, level_voxels = ridges
        new_index = len(self._points) + kept.cumsum() - 1
        self._pairs = np.vstack([self._pairs, new_index[pairs[kept[pairs].all(1)]]])
        self._points = np.vstack([self._points, points[kept]])
        voxels = level_voxels[kept] * self.levels[level].shrink
        self.voxels = np.vstack([self.voxels, voxels])
        first_code = (len(self.levels) - level) * self.shape.prod()
        self.codes = np.r_[self.codes, np.ravel_multi_index(tuple(voxels.T), self.shape) + first_code]

    def _is_covered(self, points: Array) -> Mask:
        """Which of `points` (n, 3) lie in a wide fibre or a soma candidate."""
        covered = self._level_at(points) > 0
        for candidate in self.soma_candidates:
            near = np.flatnonzero(np.linalg.norm(points - candidate.centre, axis=1) < candidate.radius)
            covered[near] |= np.array([candidate.holds(point) for point in points[near]], bool)
        return np.asarray(covered)

    def _level_at(self, points: Array) -> Indices:
        """The level (n,) of the wide fibre that each of `points` (n, 3) lies in, or 0."""
        levels = np.zeros(len(points), int)
        nearest = np.full(len(points), np.inf)
        for level, finder, reach in self._wide:
            gap, node = finder.query(points, distance_upper_bound=reach.max())
            inside = (gap < np.append(reach, 0)[node]) & (gap < nearest)
            levels[inside] = level
            nearest[inside] = gap[inside]
        return levels


def _smooth_along(pairs: Indices, values: Array) -> Array:
    """The `values` (n,) of a skeleton's points, smoothed over a few steps along its `pairs` (m, 2)."""
    tail, head = np.vstack([pairs, pairs[:, ::-1]]).T
    neighbours = np.bincount(head, minlength=len(values))
    for _ in range(20):
        values = (values + np.bincount(head, values[tail], len(values))) / (1 + neighbours)
    return values


def _component_sums(pairs: Indices, values: Array, among: Mask) -> Array:
    """For each point, the sum (n,) of `values` (n,) over its connected component `among` (n,) the points."""
    components = label_groups(pairs[among[pairs].all(1)], len(values))
    return np.asarray(np.bincount(components, values * among)[components], float)
