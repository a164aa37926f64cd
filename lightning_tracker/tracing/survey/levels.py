"""The survey's maps of a stack at one resolution, kept only where they show something."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor

from lightning_tracker.agent import Pyramid
from lightning_tracker.agent.pyramid import halvings, shrunk
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.agglomeration import groups
from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.geometry.spurs import remove_spurs
from lightning_tracker.geometry.thinning import STEPS, neighbours_of, thinned
from lightning_tracker.networks import StackSurvey
from lightning_tracker.networks.filters import SLAB
from lightning_tracker.networks.sparse_survey import BLOCK, CONTEXT, GRID, marks_in
from lightning_tracker.networks.survey import Maps
from lightning_tracker.runtime.progress import report
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.survey.maps import MIN_KEPT_PROBABILITY
from lightning_tracker.tracing.survey.ridges import MIN_RIDGE_PROBABILITY
from lightning_tracker.tracing.survey.segments import MIN_SEGMENT_LENGTH

# Set by hand, on simulated scenes and the sets of docs/results.md.
BESIDE = STEPS[np.abs(STEPS).sum(1) <= 2]  # the blocks that are surveyed with an occupied one
DEPTH = 6.0  # and how far above and below it they reach, in pixels, where slices are close
LARGEST = 1_200_000  # voxels that are surveyed at once
ROWS = 8192  # and that are smoothed at once
SMOOTHING = 0.2  # the σ by which a ridge is blurred before it is thinned, in radii of its fibre
STAGES = np.linspace(MIN_RIDGE_PROBABILITY, 1, 49)[
    1:-1
]  # of thinning: fixed, so that a block is thinned as the whole would be
CREST = 0.5  # a voxel of a crest has this share of the highest probability beside it
TIP = 0.6  # and one at which a ridge may end, this share; a spur runs downhill
LOOP = 14.0  # in units of the agent's scale: a shorter loop has no hole to go round
PITCH = 2.0  # in a skeleton, a step to the next slice counts for this many pixels at most
THIN = 4.0  # the radius, in pixels, under which a fibre is thin


class Ridges(NamedTuple):
    """A skeleton's `points` (n, 3), the `pairs` (m, 2) that touch, and each point's `chance`, `radius` and `voxel`."""

    points: Array
    pairs: Indices
    chance: Array
    radius: Array
    voxel: Indices


class Level:
    """The first image of `pyramid` with pixels 2^`level` wide, and slices that are further apart than those.

    Attributes:
        spacing: (3,), of its voxels, in the image's pixel widths.
        voxels: (n, 3), those with a mark, in reading order.
        maps: their probabilities (n,), and the log radius in the image's pixels.
    """

    def __init__(self, survey: StackSurvey, pyramid: Pyramid, level: int, low_precision: bool) -> None:
        self.survey, self.pyramid, self.level, self.low_precision = survey, pyramid, level, low_precision
        self._given: Array = pyramid.spacing[0].cpu().double().numpy()
        times = np.array(halvings(self._given.tolist(), level))
        self._further = np.array([halvings(self._given.tolist(), level + 1)[0] - times[0], 0, 0])
        self.shrink = 2 ** (times + self._further)
        self.spacing = self._given * self.shrink
        self.z_scale = z_scale_of(self.spacing[0], level)
        self.shape = np.rint(pyramid.extent[0].cpu().numpy() / self._given).astype(int) // self.shrink + 1
        more = max(0, round(DEPTH * 2**level / self.spacing[0] / BLOCK[0]) - 1)
        self._beside = np.unique(np.vstack([BESIDE + np.array([z, 0, 0]) for z in range(-more, more + 1)]), axis=0)
        self.voxels: Indices = np.empty((0, 3), np.int64)
        self._codes, self._values = np.empty(0, np.int64), np.empty((0, len(Maps._fields)), np.float32)

    @property
    def maps(self) -> Maps[Array]:
        """At `voxels`."""
        return Maps(*self._values.T)

    def places(self, voxels: Array | Indices) -> Array:
        """Where `voxels` (..., 3) are, in the image's pixel widths."""
        return voxels * self.spacing + (self.spacing - self._given) / 2

    def nearest(self, points: Array) -> Indices:
        """The voxels at `points` (..., 3)."""
        return np.rint((points - self.places(np.zeros(3))) / self.spacing).astype(int).clip(0, self.shape - 1)

    def at(self, points: Array) -> Array:
        """The maps (n, 5) at `points` (n, 3); 0 where nothing is."""
        codes = np.ravel_multi_index(tuple(self.nearest(points).T), self.shape)
        index = np.searchsorted(self._codes, codes)
        values, is_marked = np.zeros((len(points), len(Maps._fields))), np.append(self._codes, -1)[index] == codes
        values[is_marked] = self._values[index[is_marked]]
        return values

    def box(self, low: Indices, high: Indices) -> tuple[Indices, Indices]:
        """The first of its voxels and the one after the last, for those of the image."""
        return low // self.shrink, -(-high // self.shrink)

    def read(self, low: Indices, high: Indices) -> Tensor:
        """The voxels from `low` up to `high`."""
        region = tuple(map(slice, (low * self.shrink).tolist(), (high * self.shrink).tolist()))
        plane, first, _ = self.pyramid.plane(self.level, region)
        start, stop = (corner * 2**self._further - first.long().cpu().numpy() for corner in (low, high))
        return shrunk(plane[tuple(map(slice, start, stop))], self._further)

    def slabs(self, low: Indices, high: Indices) -> Iterator[Tensor]:
        """The same, a few slices at a time."""
        depth = max(1, SLAB // int(np.prod((high - low)[1:])))
        for start in range(low[0], high[0], depth):
            yield self.read(np.r_[start, low[1:]], np.r_[min(start + depth, high[0]), high[1:]])

    def extend(self, low: Indices, high: Indices, near: Array | None, margin: int) -> None:
        """Survey from the image's voxel `low` up to `high`: all of them, or those around the points `near` (n, 3).

        The network also sees `margin` of the image's pixel widths around them.
        """
        blocks = None if near is None else np.unique(self.nearest(near) // BLOCK, axis=0)
        found = list(self._survey(*self.box(low, high), blocks, margin))
        self.add(
            np.vstack([self.voxels[:0], *(v for v, _ in found)]), np.vstack([self._values[:0], *(m for _, m in found)])
        )

    def add(self, voxels: Indices, values: Array) -> None:
        """Take in the marks (n, 5) at `voxels` (n, 3)."""
        voxels, values = np.vstack([self.voxels, voxels]), np.vstack([self._values, values])
        self._codes, order = np.unique(np.ravel_multi_index(tuple(voxels.T), self.shape), return_index=True)
        self.voxels, self._values = voxels[order], values[order]

    def _survey(
        self, low: Indices, high: Indices, near: Indices | None, margin: int
    ) -> Iterator[tuple[Indices, Array]]:
        reach = np.maximum(np.ceil(margin / self.spacing).astype(int), BLOCK)
        start, stop = (low - reach).clip(min=0) // GRID * GRID, np.minimum(high + reach, self.shape)
        wanted = np.full(-(-(stop - start) // BLOCK), near is None)
        if near is not None:
            for blocks in (near - start // BLOCK + step for step in self._beside):
                wanted[*blocks[((blocks >= 0) & (blocks < wanted.shape)).all(1)].T] = True
        if not wanted[tuple(map(slice, (low - start) // BLOCK, -(-(high - start) // BLOCK)))].any():
            return
        if wanted.sum() * BLOCK.prod() > LARGEST and ((high - low) > reach).any():
            half = (high - low) // 2 * (np.arange(3) == ((high - low) / reach).argmax())
            yield from self._survey(low, high - half, near, margin)
            yield from self._survey(low + (high - low - half) * (half > 0), high, near, margin)
            return
        report("surveying")
        used = np.argwhere(wanted) * BLOCK
        first, last = (used.min(0) - CONTEXT).clip(min=0) // GRID * GRID, used.max(0) + BLOCK + CONTEXT
        wanted = wanted[tuple(map(slice, first // BLOCK, last // BLOCK))]
        start, stop = start + first, np.minimum(start + last, stop)

        def read(slices: slice) -> Tensor:
            return self.read(np.r_[start[0] + slices.start, start[1:]], np.r_[start[0] + slices.stop, stop[1:]])

        pitch, least = self.spacing[0] / 2**self.level, float(logit(MIN_KEPT_PROBABILITY))
        voxels, logits, is_filling = marks_in(self.survey, read, stop - start, wanted, pitch, least, self.low_precision)
        marks = Maps(*(layer.sigmoid() for layer in logits))
        marks = marks._replace(log_radius=logits.log_radius + self.level * np.log(2))
        # A thin ridge may cross a clipped background, where its fibre fades.
        is_thin = (logits.log_radius.cpu().numpy() < np.log(THIN)) & (self.level == 0)
        kept = (is_thin | ~is_filling) & ((voxels >= low - start) & (voxels < high - start)).all(1)
        yield voxels[kept] + start, torch.stack(marks, 1).cpu().numpy()[kept]

    def skeleton(self, among: Mask) -> Ridges:
        """Of the ridges `among` the voxels."""
        rows = np.flatnonzero(among & (self.maps.centre > MIN_RIDGE_PROBABILITY))
        voxels, height = self.voxels[rows], self.maps.centre[rows]
        neighbours = neighbours_of(voxels)
        sigma = SMOOTHING * np.exp(self.maps.log_radius[rows]) / 2**self.level
        edge, mirrored = np.flatnonzero((voxels[:, 1:] % (self.shape[1:] - 1).clip(1) == 0).any(1)), neighbours.copy()
        beyond = ((voxels[edge, None, 1:] + STEPS[:, 1:]) % (self.shape[1:] + 1) == self.shape[1:]).any(2)
        mirrored[edge] = np.where(beyond, edge[:, None], neighbours[edge])  # a ridge goes on past the edge
        height = _smoothed(height, mirrored, sigma, self.spacing[0] / 2**self.level)
        del mirrored
        padded = np.append(height, np.float32(0))
        highest = _most(padded, neighbours)
        kept = thinned(voxels, neighbours, height, height > CREST * highest, height > TIP * highest, STAGES)
        weights = padded[neighbours[kept]] ** 2
        points = self.places(voxels[kept] + weights @ STEPS / weights.sum(1, keepdims=True))
        radius = np.exp((weights * self.maps.log_radius[rows][neighbours[kept]]).sum(1) / weights.sum(1))
        unit = np.maximum(scale_of(radius), 2**self.level)
        pairs = remove_spurs(
            points * self.z_scale, touching_pairs(voxels[kept]), height[kept], LOOP * unit, MIN_SEGMENT_LENGTH * unit
        )
        used, pairs = np.unique(pairs, return_inverse=True)
        return Ridges(
            points[used], pairs.reshape(-1, 2), self.maps.centre[rows[kept][used]], radius[used], voxels[kept][used]
        )

    def regions(self, among: Mask) -> Iterator[Indices]:
        """The rows of `voxels` in each connected part of those `among` them."""
        rows = np.flatnonzero(among)
        labels = groups(touching_pairs(self.voxels[rows]), len(rows))
        return iter(np.split(rows[labels.argsort(kind="stable")], np.bincount(labels).cumsum())[:-1])


def z_scale_of(pitch: float, level: int) -> Array:
    """(3,), the factors by which steps are shortened in a skeleton at this `level`, whose slices are `pitch` apart."""
    return np.array([min(1, PITCH * 2**level / pitch), 1, 1])


def _most(values: Array, neighbours: Indices) -> Array:
    """The greatest of `values` in each row of `neighbours` (n, k)."""
    return reduce(np.maximum, (values.take(column) for column in neighbours.T))


def _smoothed(height: Array, neighbours: Indices, sigma: Array, pitch: float) -> Array:
    """`height` (n,) blurred over `sigma` (n,) pixels: a wide fibre's ridge is broad and rippled.

    `neighbours` is overwritten.
    """
    height, sigma = np.append(height, np.float32(0)), np.append(sigma.clip(max=3), np.float32(0))
    for _ in range(3):  # a ridge's flanks are blurred as much as its middle, or its crest would shift to them
        sigma[:-1] = _most(sigma, neighbours[:, 9:18])
    passes = 1.5 * sigma[:-1] ** 2  # each has a variance of 2/3
    weights = np.where(STEPS[:, 0], pitch**-2, 1).astype(np.float32)
    # What lies above or below a ridge counts as its own height, or a flat one would sag in its middle.
    for part in np.split(neighbours, range(ROWS, len(neighbours), ROWS)):
        np.copyto(part, np.tile(part[:, 9:18], 3), where=part < 0)
    for done in range(int(np.ceil(passes.max(initial=0)))):
        rows = np.flatnonzero(passes > done)
        sums = [height.take(neighbours[some]) @ weights for some in np.split(rows, range(ROWS, len(rows), ROWS))]
        height[rows] += (passes[rows] - done).clip(max=1) * (np.concatenate(sums) / weights.sum() - height[rows])
    return height[:-1]
