"""Ridges and possible somata in a stack, a tile at a time."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.agent import Pyramid
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.agglomeration import groups
from lightning_tracker.geometry.tiles import Tile, Tiling
from lightning_tracker.networks import StackSurvey
from lightning_tracker.networks.survey import Maps
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.survey.levels import THIN, Level, Ridges
from lightning_tracker.tracing.survey.occupancy import CELL, occupied_cells
from lightning_tracker.tracing.survey.ridges import FAINTEST
from lightning_tracker.tracing.survey.somata import LIKELY, find_solid_somata

# Set by hand, on simulated scenes and the sets of docs/results.md.
MARGIN = 16  # pixels around a tile that the network sees too
SMALL = 1_500_000  # voxels of a tile that is surveyed whole, whatever it seems to hold
WIDE = (0.0, 6.0, 12.0, 24.0)  # the radius, in pixels, from which a fibre is best seen at each level
LARGE = (0.0, 12.0, 24.0, 48.0)  # and a soma
SPECK = 1.5  # a lone ridge whose probabilities over `FAINTEST` add up to less is noise, and would only take time
LONG = 1.5  # in its radii: the least expected length of a wide fibre, since a clump looks like a short one
DISTINCT = (
    0.4  # a thin ridge that is over this probability, on the whole, is no part of a wide fibre or a soma candidate
)


class StackMap:
    """What `SurveyMap` is for a flat image. Each part is taken from the resolution that suits its width.

    Args:
        survey: the network.
        pyramid: the stack, bright on dark.
        side: of a tile, in pixels and slices; a multiple of 32.
        low_precision: whether the network runs in bfloat16.

    Attributes:
        voxels: (n, 3), the image's at each point of the skeleton.
        codes: (n,), rising numbers for those points, the same in any map of the image.
    """

    def __init__(self, survey: StackSurvey, pyramid: Pyramid, side: int, low_precision: bool = False) -> None:
        self.levels = [Level(survey, pyramid, level, low_precision) for level in range(len(WIDE))]
        self.spacing: Array = pyramid.spacing[0].cpu().double().numpy()
        self.shape = np.rint(pyramid.extent[0].cpu().numpy() / self.spacing).astype(int) + 1
        self.tiling = Tiling(tuple(self.shape), side, tuple(self.spacing))
        self.z_scale = self.levels[0].z_scale
        self.surveyed: set[Tile] = set()
        self._wide: list[tuple[int, KDTree, Array]] = []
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
        values, source = self.levels[0].at(places), self._level_at(places)
        for number, level in enumerate(self.levels[1:], 1):
            values[source == number] = level.at(places[source == number])
        return Maps(*values.T.reshape(len(Maps._fields), *points.shape[:-1]))

    def extend(self, tiles: Iterable[Tile]) -> None:
        """Survey `tiles` too."""
        for tile in tiles:
            self.surveyed.add(tile)
            low, high = self.tiling.corners(tile)
            occupied = self.occupied(low, high, MARGIN) if np.prod(high - low) > SMALL else None
            self.survey(low, high, occupied, MARGIN)
        self.assemble()

    def occupied(self, low: Indices, high: Indices, margin: int) -> Array:
        """The points (n, 3) that stand out from the voxel `low` up to `high`, or within `margin` pixels of there."""
        points = []
        for level in self.levels[1:3]:
            (first, last), more = level.box(low, high), np.ceil(margin / level.spacing / CELL).astype(int) * CELL
            first, last = (first - more).clip(min=0), np.minimum(last + more, level.shape)
            points.append(
                level.places(first + occupied_cells(level.slabs(first, last)) + np.array([0, 1, 1]) * CELL / 2)
            )
        return np.vstack(points)

    def survey(self, low: Indices, high: Indices, occupied: Array | None, margin: int) -> None:
        """Give the levels their marks from the voxel `low` up to `high`: all over, or around the `occupied` points.

        The network sees `margin` pixels further.
        """
        fine, middle, coarse, coarsest = self.levels
        fine.extend(low, high, occupied, margin)
        coarse.extend(low, high, occupied, margin)
        # That level is cheap, and says where the two beside it might find something wide.
        maps = coarse.maps
        for level in (middle, coarsest):
            is_wide = (maps.centre > FAINTEST) & (maps.log_radius > np.log(0.7 * WIDE[level.level]))
            level.extend(low, high, coarse.places(coarse.voxels[is_wide | (maps.soma > LIKELY)]), margin)

    @property
    def wide(self) -> Array:
        """(n, 5), for each point of a wide fibre: its level, its place, and how far the fibre reaches from there."""
        rows = (
            np.column_stack([np.full(len(reach), level), finder.data, reach]) for level, finder, reach in self._wide
        )
        return np.vstack([np.empty((0, 5)), *rows])

    @wide.setter
    def wide(self, table: Array) -> None:
        parts = ((level, table[table[:, 0] == level]) for level in reversed(range(len(WIDE))))
        self._wide = [(level, KDTree(rows[:, 1:4]), rows[:, 4]) for level, rows in parts if len(rows)]

    def assemble(self) -> None:
        """Take soma candidates and ridges from the coarsest level first; a finer one adds what lies outside those."""
        self.soma_candidates: list[SomaCandidate] = []
        for level, least in zip(self.levels[::-1], LARGE[::-1], strict=True):
            for rows in level.regions(level.maps.soma > LIKELY):
                found = find_solid_somata(
                    level.voxels[rows], level.maps.soma[rows], level.spacing, level.places(np.zeros(3))
                )
                self.soma_candidates += [
                    candidate
                    for candidate in found
                    if candidate.radius > least
                    and not any(known.holds(candidate.centre) for known in self.soma_candidates)
                ]
        ridges = [level.skeleton(level.maps.soma < LIKELY) for level in self.levels]
        self._join(ridges, np.zeros(len(ridges[0].points), bool))
        # Glowing tissue looks wide too, and must not hide the fibres that run through it.
        points, pairs, chance, radius, _ = ridges[0]
        is_thin, distinct = _along(pairs, radius) < THIN, np.zeros(len(points), bool)
        for _ in self.levels[1:]:  # a wide ridge that goes may uncover another
            hidden = is_thin & self._is_covered(points) & ~distinct
            hidden &= _part_sums(pairs, chance - DISTINCT, hidden) > SPECK
            if not hidden.any():
                break
            distinct |= hidden
            self._join(ridges, distinct)

    def _join(self, ridges: list[Ridges], distinct: Mask) -> None:
        """One skeleton of each level's `ridges`. The finest's `distinct` points stay; nothing wide may hold them."""
        self._points, self._pairs = np.empty((0, 3)), np.empty((0, 2), np.int64)
        self.voxels, self.codes, self._wide = np.empty((0, 3), np.int64), np.empty(0, np.int64), []
        finder = KDTree(ridges[0].points[distinct])
        for number, (points, pairs, chance, radius, voxel) in reversed(list(enumerate(ridges))):
            kept = ~self._is_covered(points) & (_along(pairs, radius) > WIDE[number])
            kept = kept & (finder.query(points)[0] > radius) if number else kept | distinct
            kept &= _part_sums(pairs, chance - FAINTEST, kept) > SPECK
            if number:
                kept &= _part_sums(pairs, chance * 2**number / radius, kept) > LONG
                # Beyond a wide fibre's end, a finer level takes it up.
                is_end = np.bincount(pairs[kept[pairs].all(1)].ravel(), minlength=len(kept)) < 2
                reach = np.where(is_end, 2.0**number, radius)
                self._wide += [(number, KDTree(points[kept]), reach[kept])] * bool(kept.any())
            place = len(self._points) + kept.cumsum() - 1
            self._pairs = np.vstack([self._pairs, place[pairs[kept[pairs].all(1)]]])
            self._points = np.vstack([self._points, points[kept]])
            self.voxels = np.vstack([self.voxels, voxels := voxel[kept] * self.levels[number].shrink])
            codes = np.ravel_multi_index(tuple(voxels.T), self.shape) + (len(ridges) - number) * self.shape.prod()
            self.codes = np.r_[self.codes, codes]

    def _is_covered(self, points: Array) -> Mask:
        """Which of `points` (n, 3) lie in a wide fibre or a soma candidate."""
        covered = self._level_at(points) > 0
        for candidate in self.soma_candidates:
            near = np.flatnonzero(np.linalg.norm(points - candidate.centre, axis=1) < candidate.radius)
            covered[near] |= np.array([candidate.holds(point) for point in points[near]], bool)
        return np.asarray(covered)

    def _level_at(self, points: Array) -> Indices:
        """The level of the wide fibre that each of `points` (n, 3) lies in, or 0."""
        source, nearest = np.zeros(len(points), int), np.full(len(points), np.inf)
        for number, finder, radius in self._wide:
            gap, node = finder.query(points, distance_upper_bound=radius.max())
            inside = (gap < np.append(radius, 0)[node]) & (gap < nearest)
            source[inside], nearest[inside] = number, gap[inside]
        return source


def _along(pairs: Indices, values: Array) -> Array:
    """The nodes' `values` (n,), smoothed over a few steps along their skeleton."""
    tail, head = np.vstack([pairs, pairs[:, ::-1]]).T
    for _ in range(20):
        values = (values + np.bincount(head, values[tail], len(values))) / (1 + np.bincount(head, None, len(values)))
    return values


def _part_sums(pairs: Indices, values: Array, among: Mask) -> Array:
    """For each node, the sum of `values` (n,) over all that it is connected to `among` (n,) the nodes."""
    parts = groups(pairs[among[pairs].all(1)], len(values))
    return np.asarray(np.bincount(parts, values * among)[parts], float)
