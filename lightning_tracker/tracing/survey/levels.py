"""The survey's maps of a stack at one resolution, kept only where they show something."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor

from lightning_tracker.agent import Pyramid
from lightning_tracker.agent.pyramid import count_halvings, downsample
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.agglomeration import label_groups
from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.geometry.spurs import remove_spurs
from lightning_tracker.geometry.thinning import NEIGHBOUR_OFFSETS, neighbours_of, thin
from lightning_tracker.networks import StackSurvey
from lightning_tracker.networks.filters import SLAB
from lightning_tracker.networks.sparse_survey import BLOCK, CONTEXT, GRID, runs_sparsely, survey_blocks
from lightning_tracker.networks.survey import Maps
from lightning_tracker.runtime.progress import report
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.survey.maps import MIN_KEPT_PROBABILITY
from lightning_tracker.tracing.survey.ridges import MIN_RIDGE_PROBABILITY
from lightning_tracker.tracing.survey.segments import MIN_SEGMENT_LENGTH

# Set by hand, on simulated scenes and the sets of docs/results.md.
NEIGHBOUR_BLOCKS = NEIGHBOUR_OFFSETS[
    np.abs(NEIGHBOUR_OFFSETS).sum(1) <= 2
]  # the blocks that are surveyed with an occupied one
NEIGHBOUR_DEPTH = 6.0  # in pixels: how far above and below it those blocks reach, where slices are close
MAX_SPARSE_SHARE = 1 / 3  # of the blocks; where more are wanted, the rest hold fainter fibres and are surveyed too
MAX_SPARSE_VOXELS = 1_200_000  # in the blocks that are surveyed at once
MAX_DENSE_VOXELS = 2_500_000  # in the box that a subclass of the survey is run on at once
SMOOTHED_AT_ONCE = 8192  # voxels
RIDGE_SIGMA = 0.2  # a ridge is blurred by this before it is thinned, in radii of its fibre
# The heights at which thinning proceeds. They are fixed, so that a block is thinned as the whole would be.
THINNING_STAGES = np.linspace(MIN_RIDGE_PROBABILITY, 1, 49)[1:-1]
MIN_CREST_SHARE = 0.5  # a voxel of a crest has this share of the highest probability beside it
MIN_TIP_SHARE = 0.6  # the same for a voxel at which a ridge may end; a spur runs downhill, and has less
MIN_LOOP_LENGTH = 14.0  # in units of the agent's scale: a shorter loop has no hole to go round
MAX_Z_STEP = 2.0  # in a skeleton, a step to the next slice counts for this many pixels at most
IN_SLICE = slice(9, 18)  # those of `NEIGHBOUR_OFFSETS` that stay in their slice


class Ridges(NamedTuple):
    """A skeleton's `points` (n, 3), the `pairs` (m, 2) that touch, and each one's `probability`, `radius`, `voxel`."""

    points: Array
    pairs: Indices
    probability: Array
    radius: Array
    voxel: Indices


class Level:
    """The first image of `pyramid` with pixels 2^`level` wide, and slices that are further apart than those.

    Attributes:
        spacing: (3,), of its voxels, in the image's pixel widths.
        voxels: (n, 3), those that may lie on a centreline or in a soma, in reading order.
        maps: their probabilities (n,), and the log radius in the image's pixels.
    """

    def __init__(self, survey: StackSurvey, pyramid: Pyramid, level: int, low_precision: bool) -> None:
        self.survey, self.pyramid, self.level, self.low_precision = survey, pyramid, level, low_precision
        self._image_spacing: Array = pyramid.spacing[0].cpu().double().numpy()
        times = np.array(count_survey_halvings(self._image_spacing.tolist(), level))
        self._extra_halvings = times - count_halvings(self._image_spacing.tolist(), level)
        self.shrink = 2**times
        self.spacing = self._image_spacing * self.shrink
        self.z_scale = z_scale_of(self.spacing[0], level)
        self.shape = np.rint(pyramid.extent[0].cpu().numpy() / self._image_spacing).astype(int) // self.shrink + 1
        z_reach = max(0, round(NEIGHBOUR_DEPTH * 2**level / self.spacing[0] / BLOCK[0]) - 1)  # in blocks
        steps = [NEIGHBOUR_BLOCKS + np.array([z, 0, 0]) for z in range(-z_reach, z_reach + 1)]
        self._neighbour_blocks = np.unique(np.vstack(steps), axis=0)
        self.voxels: Indices = np.empty((0, 3), np.int64)
        self._codes = np.empty(0, np.int64)  # the flat index of each of `voxels`
        self._values = np.empty((0, len(Maps._fields)), np.float32)

    @property
    def maps(self) -> Maps[Array]:
        """The maps (n,) at `voxels`."""
        return Maps(*self._values.T)

    def places(self, voxels: Array | Indices) -> Array:
        """Where `voxels` (..., 3) are, in the image's pixel widths."""
        return voxels * self.spacing + (self.spacing - self._image_spacing) / 2

    def nearest(self, points: Array) -> Indices:
        """The voxels at `points` (..., 3)."""
        return np.rint((points - self.places(np.zeros(3))) / self.spacing).astype(int).clip(0, self.shape - 1)

    def at(self, points: Array) -> Array:
        """The maps (n, 5) at `points` (n, 3); 0 where nothing is."""
        codes = np.ravel_multi_index(tuple(self.nearest(points).T), self.shape)
        index = np.searchsorted(self._codes, codes)
        is_marked = np.append(self._codes, -1)[index] == codes
        values = np.zeros((len(points), len(Maps._fields)))
        values[is_marked] = self._values[index[is_marked]]
        return values

    def box(self, low: Indices, high: Indices) -> tuple[Indices, Indices]:
        """The box of this level's voxels that covers the image's voxels from `low` up to `high`."""
        return low // self.shrink, -(-high // self.shrink)

    def read(self, low: Indices, high: Indices) -> Tensor:
        """The voxels from `low` up to `high`."""
        region = tuple(map(slice, (low * self.shrink).tolist(), (high * self.shrink).tolist()))
        plane, first, _ = self.pyramid.plane(self.level, region)
        start, stop = (corner * 2**self._extra_halvings - first.long().cpu().numpy() for corner in (low, high))
        return downsample(plane[tuple(map(slice, start, stop))], self._extra_halvings)

    def slabs(self, low: Indices, high: Indices) -> Iterator[Tensor]:
        """What `read` gives, a few slices at a time."""
        depth = max(1, SLAB // int(np.prod((high - low)[1:])))
        for start in range(low[0], high[0], depth):
            yield self.read(np.r_[start, low[1:]], np.r_[min(start + depth, high[0]), high[1:]])

    def extend(self, low: Indices, high: Indices, near: Array | None, margin: int) -> None:
        """Survey from the image's voxel `low` up to `high`: all of them, or those around the points `near` (n, 3).

        The network also sees `margin` of the image's pixel widths around them.
        """
        blocks = None if near is None else np.unique(self.nearest(near) // BLOCK, axis=0)
        found_voxels, found_values = [self.voxels[:0]], [self._values[:0]]
        for voxels, values in self._survey(*self.box(low, high), blocks, margin):
            found_voxels.append(voxels)
            found_values.append(values)
        self.add(np.vstack(found_voxels), np.vstack(found_values))

    def add(self, voxels: Indices, values: Array) -> None:
        """Take in the maps' `values` (n, 5) at `voxels` (n, 3). A voxel that is known keeps its values."""
        voxels = np.vstack([self.voxels, voxels])
        values = np.vstack([self._values, values])
        self._codes, order = np.unique(np.ravel_multi_index(tuple(voxels.T), self.shape), return_index=True)
        self.voxels = voxels[order]
        self._values = values[order]

    def _survey(
        self, low: Indices, high: Indices, near: Indices | None, margin: int
    ) -> Iterator[tuple[Indices, Array]]:
        """Voxels (n, 3) and their maps (n, 5) from `low` up to `high`, in parts that fit in memory."""
        reach = np.maximum(np.ceil(margin / self.spacing).astype(int), BLOCK)
        start = (low - reach).clip(min=0) // GRID * GRID
        stop = np.minimum(high + reach, self.shape)
        wanted = self._wanted_blocks(start, stop, near)
        own_blocks = tuple(map(slice, (low - start) // BLOCK, -(-(high - start) // BLOCK)))
        if not wanted[own_blocks].any():
            return
        if runs_sparsely(self.survey):
            is_too_large = wanted.sum() * BLOCK.prod() > MAX_SPARSE_VOXELS
        else:
            is_too_large = wanted.size * BLOCK.prod() > MAX_DENSE_VOXELS
        if is_too_large and (high - low > reach).any():
            axis = ((high - low) / reach).argmax()
            first_high, second_low = high.copy(), low.copy()
            first_high[axis] = second_low[axis] = high[axis] - (high[axis] - low[axis]) // 2
            yield from self._survey(low, first_high, near, margin)
            yield from self._survey(second_low, high, near, margin)
            return
        voxels, values = self._run_network(start, stop, wanted)
        is_own = ((voxels >= low) & (voxels < high)).all(1)
        yield voxels[is_own], values[is_own]

    def _wanted_blocks(self, start: Indices, stop: Indices, near: Indices | None) -> Mask:
        """Which blocks from the voxel `start` up to `stop` to survey: all, or those beside `near` (n, 3)."""
        shape = -(-(stop - start) // BLOCK)
        if near is None:
            return np.ones(shape, bool)
        wanted = np.zeros(shape, bool)
        for step in self._neighbour_blocks:
            blocks = near - start // BLOCK + step
            inside = ((blocks >= 0) & (blocks < shape)).all(1)
            wanted[*blocks[inside].T] = True
        return wanted | (wanted.mean() > MAX_SPARSE_SHARE)

    def _run_network(self, start: Indices, stop: Indices, wanted: Mask) -> tuple[Indices, Array]:
        """Voxels (n, 3) and their maps (n, 5) in the `wanted` blocks of the box from `start` up to `stop`."""
        report("surveying")
        corners = np.argwhere(wanted) * BLOCK
        first = (corners.min(0) - CONTEXT).clip(min=0) // GRID * GRID
        last = corners.max(0) + BLOCK + CONTEXT
        wanted = wanted[tuple(map(slice, first // BLOCK, last // BLOCK))]
        stop = np.minimum(start + last, stop)
        start = start + first

        def read(slices: slice) -> Tensor:
            return self.read(np.r_[start[0] + slices.start, start[1:]], np.r_[start[0] + slices.stop, stop[1:]])

        pitch = self.spacing[0] / 2**self.level
        min_logit = float(logit(MIN_KEPT_PROBABILITY))
        voxels, logits = survey_blocks(self.survey, read, stop - start, wanted, pitch, min_logit, self.low_precision)
        maps = Maps(*(layer.sigmoid() for layer in logits))
        maps = maps._replace(log_radius=logits.log_radius + self.level * np.log(2))
        return voxels + start, torch.stack(maps, 1).cpu().numpy()

    def skeleton(self, among: Mask) -> Ridges:
        """The skeleton of the centreline map, within the voxels that `among` (n,) selects."""
        rows = np.flatnonzero(among & (self.maps.centre > MIN_RIDGE_PROBABILITY))
        voxels = self.voxels[rows]
        probability = self.maps.centre[rows]
        log_radius = self.maps.log_radius[rows]
        neighbours = neighbours_of(voxels)
        sigma = RIDGE_SIGMA * np.exp(log_radius) / 2**self.level
        pitch = self.spacing[0] / 2**self.level
        height = _smooth_ridges(probability, self._extend_past_edges(voxels, neighbours), sigma, pitch)

        padded = np.append(height, np.float32(0))  # a missing neighbour has the index −1
        highest = _max_over_neighbours(padded, neighbours)
        is_crest = height > MIN_CREST_SHARE * highest
        may_be_tip = height > MIN_TIP_SHARE * highest
        kept = thin(voxels, neighbours, height, is_crest, may_be_tip, THINNING_STAGES)

        # Each point's position and radius are weighted means over its voxel's neighbourhood.
        weights = padded[neighbours[kept]] ** 2
        points = self.places(voxels[kept] + weights @ NEIGHBOUR_OFFSETS / weights.sum(1, keepdims=True))
        radius = np.exp((weights * log_radius[neighbours[kept]]).sum(1) / weights.sum(1))

        scale = np.maximum(scale_of(radius), 2**self.level)
        pairs = touching_pairs(voxels[kept])
        pairs = remove_spurs(
            points * self.z_scale, pairs, height[kept], MIN_LOOP_LENGTH * scale, MIN_SEGMENT_LENGTH * scale
        )
        used, pairs = np.unique(pairs, return_inverse=True)
        return Ridges(points[used], pairs.reshape(-1, 2), probability[kept][used], radius[used], voxels[kept][used])

    def _extend_past_edges(self, voxels: Indices, neighbours: Indices) -> Indices:
        """A copy of `neighbours` (n, 27) in which a voxel stands in for those beyond the image's edge in y or x."""
        sides = self.shape[1:]
        at_edge = np.flatnonzero((voxels[:, 1:] % (sides - 1).clip(1) == 0).any(1))
        is_beyond = ((voxels[at_edge, None, 1:] + NEIGHBOUR_OFFSETS[:, 1:]) % (sides + 1) == sides).any(2)
        extended = neighbours.copy()
        extended[at_edge] = np.where(is_beyond, at_edge[:, None], neighbours[at_edge])
        return extended

    def regions(self, among: Mask) -> Iterator[Indices]:
        """The rows of `voxels` in each connected part of those that `among` (n,) selects."""
        rows = np.flatnonzero(among)
        labels = label_groups(touching_pairs(self.voxels[rows]), len(rows))
        return iter(np.split(rows[labels.argsort(kind="stable")], np.bincount(labels).cumsum())[:-1])


def count_survey_halvings(spacing: Sequence[float], level: int) -> list[int]:
    """How often each axis of a stack is halved at the survey's `level`: z as at the pyramid's next, to save time."""
    return [count_halvings(spacing, level + 1)[0], *count_halvings(spacing, level)[1:]]


def z_scale_of(pitch: float, level: int) -> Array:
    """(3,), the factors by which steps are shortened in a skeleton at this `level`, whose slices are `pitch` apart."""
    return np.array([min(1, MAX_Z_STEP * 2**level / pitch), 1, 1])


def _max_over_neighbours(values: Array, neighbours: Indices) -> Array:
    """The greatest of `values` in each row of `neighbours` (n, k)."""
    return reduce(np.maximum, (values.take(column) for column in neighbours.T))


def _smooth_ridges(height: Array, neighbours: Indices, sigma: Array, pitch: float) -> Array:
    """`height` (n,) blurred over `sigma` (n,) pixels: a wide fibre's ridge is broad and rippled.

    `neighbours` is overwritten.
    """
    height = np.append(height, np.float32(0))
    sigma = np.append(sigma.clip(max=3), np.float32(0))
    for _ in range(3):  # a ridge's flanks are blurred as much as its middle, or its crest would shift to them
        sigma[:-1] = _max_over_neighbours(sigma, neighbours[:, IN_SLICE])
    passes = 1.5 * sigma[:-1] ** 2  # each pass of the box filter adds a variance of 2/3
    weights = np.where(NEIGHBOUR_OFFSETS[:, 0], pitch**-2, 1).astype(np.float32)
    # What lies above or below a ridge counts as its own height, or a flat one would sag in its middle.
    for part in np.split(neighbours, range(SMOOTHED_AT_ONCE, len(neighbours), SMOOTHED_AT_ONCE)):
        np.copyto(part, np.tile(part[:, IN_SLICE], 3), where=part < 0)
    for done in range(int(np.ceil(passes.max(initial=0)))):
        rows = np.flatnonzero(passes > done)
        batches = np.split(rows, range(SMOOTHED_AT_ONCE, len(rows), SMOOTHED_AT_ONCE))
        sums = [height.take(neighbours[batch]) @ weights for batch in batches]
        height[rows] += (passes[rows] - done).clip(max=1) * (np.concatenate(sums) / weights.sum() - height[rows])
    return height[:-1]
