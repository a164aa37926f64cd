"""Many polylines in one array, so that thousands are worked on without a loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask, normalise


@dataclass(frozen=True)
class Curves:
    """Curve c runs through `points[bounds[c] : bounds[c + 1]]`. Its ends have the numbers 2c and 2c + 1."""

    points: Array
    bounds: Indices

    @classmethod
    def through(cls, points: Array, chains: Sequence[Sequence[int]]) -> tuple[Self, Indices]:
        """A curve for each of `chains` of indices into `points`, and the index of each of their nodes."""
        index = np.array([node for chain in chains for node in chain], int)
        return cls(points[index].astype(float), np.cumsum([0, *map(len, chains)])), index

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def select(self, curves: Indices) -> tuple[Self, Indices]:
        """Only these `curves`, in this order, and the index that each of their nodes has here."""
        counts = self.bounds[curves + 1] - self.bounds[curves]
        bounds = np.r_[0, counts.cumsum()]
        index = np.arange(bounds[-1]) + np.repeat(self.bounds[curves] - bounds[:-1], counts)
        return type(self)(self.points[index], bounds), index

    @staticmethod
    def ends_of(curves: Indices) -> Indices:
        """The numbers of both ends of each of `curves`."""
        return (2 * curves[:, None] + np.arange(2)).ravel()

    @cached_property
    def owner(self) -> Indices:
        """(n,), each node's curve."""
        return np.repeat(np.arange(len(self)), np.diff(self.bounds))

    @cached_property
    def ends(self) -> Indices:
        """(2c,), the node at each end."""
        return np.column_stack([self.bounds[:-1], self.bounds[1:] - 1]).ravel()

    @cached_property
    def along(self) -> Array:
        """(n,), the arc length, which runs on from one curve to the next with a step of 1."""
        steps = np.linalg.norm(np.diff(self.points, axis=0, prepend=self.points[:1]), axis=1) + 1e-9
        steps[self.bounds[:-1]] = 1
        return np.cumsum(steps)

    @cached_property
    def lengths(self) -> Array:
        """(c,), the arc length of each curve."""
        return np.diff(self.along[self.ends])[::2]

    def inward(self, depth: Array | float) -> Array:
        """(2c,), the arc length at `depth` from each end, or at the other end if that comes first."""
        return self.along[self.ends] + np.tile([1, -1], len(self)) * np.minimum(depth, self.lengths.repeat(2))

    def at(self, along: Array, values: Array | None = None) -> Array:
        """The points, or else the nodes' `values` (n,), at these arc lengths."""
        if values is not None:
            return np.interp(along, self.along, values)
        return np.stack([np.interp(along, self.along, column) for column in self.points.T], -1)

    def outward(self, depth: Array | float) -> Array:
        """(2c, dims), the direction in which each end points, taken over `depth`."""
        return normalise(self.points[self.ends] - self.at(self.inward(depth)))

    def mean(self, values: Array | Mask) -> Array:
        """(c,), the mean of the nodes' `values` on each curve."""
        return np.bincount(self.owner, values, len(self)) / np.diff(self.bounds)

    def tangents(self, span: int) -> Array:
        """(n, dims), the direction between the nodes `span` before and after each."""
        index = np.arange(len(self.points))
        first = self.bounds[self.owner]
        last = self.bounds[self.owner + 1] - 1
        return normalise(self.points[np.minimum(index + span, last)] - self.points[np.maximum(index - span, first)])

    def respace(self, step: Array, trim: Array) -> tuple[Self, Array]:
        """Nodes at even steps of about `step` (c,), without `trim` (2c,) at each end; and their old arc lengths."""
        first, last = self.inward(trim).reshape(-1, 2).T
        counts = np.maximum(2, np.rint((last - first) / step).astype(int) + 1)
        bounds = np.cumsum([0, *counts])
        owner = np.repeat(np.arange(len(self)), counts)
        index_in_curve = np.arange(bounds[-1]) - bounds[owner]
        along = first[owner] + (last - first)[owner] * index_in_curve / (counts[owner] - 1)
        return type(self)(self.at(along), bounds), along

    def smooth(self, values: Array, sigma: float) -> Array:
        """The nodes' `values` (n, k), smoothed within each curve by the function `smooth`."""
        return smooth(values, sigma, self.bounds[self.owner], self.bounds[self.owner + 1])


def smooth(values: Array, sigma: float, start: Indices | None = None, stop: Indices | None = None) -> Array:
    """Fit a quadratic to each row's neighbours in `values` (n, k), with Gaussian weights of `sigma` rows.

    Unlike a blur, this neither cuts bends nor pulls the ends in. Row i draws only on `start[i]` up to `stop[i]`.
    """
    rows = np.arange(len(values))
    span = int(3 * sigma) + 1
    before = np.minimum(span, rows - (0 if start is None else start))
    after = np.minimum(span, (len(values) if stop is None else stop) - 1 - rows)
    shift = np.arange(-span, span + 1)
    # There is a kernel for each number of rows that are available before a row, and each number after it.
    available = np.arange(span + 1)
    is_available = (-shift <= available[:, None, None]) & (shift <= available[:, None])
    weight = np.exp(-0.5 * (shift / sigma) ** 2) * is_available
    basis = shift[:, None] ** np.arange(3)
    normal = np.einsum("baw,wi,wj->baij", weight, basis, basis)
    kernels = weight * (np.linalg.pinv(normal, hermitian=True)[..., 0, :] @ basis.T)
    windows = values[(rows[:, None] + shift).clip(0, len(values) - 1)]
    return np.einsum("nw,nwk->nk", kernels[before, after], windows)


def project(points: Array, lines: Array) -> tuple[Array, Array]:
    """Project each of `points` (n, dims) onto its own one of the polylines `lines` (n, k, dims).

    Returns the distance (n,) to the line, and the position (n,) along it as a fractional node index.
    """
    steps = np.diff(lines, axis=1)
    offsets = points[:, None] - lines[:, :-1]
    share = ((offsets * steps).sum(-1) / np.maximum((steps**2).sum(-1), 1e-9)).clip(0, 1)
    distances = np.linalg.norm(offsets - share[..., None] * steps, axis=-1)
    rows = np.arange(len(points))
    nearest = distances.argmin(1)
    return distances[rows, nearest], nearest + share[rows, nearest]
