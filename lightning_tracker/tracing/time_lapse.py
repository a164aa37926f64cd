"""Keeping a cell's number from one frame to the next."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array
from lightning_tracker.traces import SOMA, Trace

# Set by hand, on drawn time-lapses.
NEAR = 6.0  # pixels between two frames' nodes that count as the same stretch of fibre
STRIDE = 4.0  # in its radii, how far a soma moves between two frames at most
SOMA_WEIGHT = 2.0  # of the somata's nearness, against the arbors' overlap
ALIKE = 0.2  # the least likeness of a cell to itself
MEMORY, FADING = 5, 0.8  # the frames for which a lost cell is looked for, and what each leaves of its likeness
GRID = 512  # cells a side, at most, of the pictures that give the drift


class _Seen(NamedTuple):
    """A tree as it was last seen, `age` frames ago. `points` are y and x from its root on; `soma` is a radius, or 0."""

    number: int
    points: Array
    soma: float
    age: int = 0


class CellNumbers:
    """Call it with the trace of each frame in turn. A number is never given to a second cell."""

    def __init__(self) -> None:
        self.known: list[_Seen] = []
        self.last = 0

    def __call__(self, trace: Trace) -> Trace:
        """`trace` with its trees numbered. Numbers that it has already, from an earlier run, stay."""
        trees, radius = trace.trees, np.where(trace.kinds == SOMA, trace.radius.clip(1), 0)
        seen = [
            _Seen(trace.numbered.get(root, 0), trace.points[trees == tree, -2:], float(radius[root]))
            for tree, root in enumerate(trace.roots.tolist())
        ]
        if seen and self.known:
            shifts = np.zeros(2), _drift(self.known, seen)
            tried = [[old._replace(points=old.points + shift) for old in self.known] for shift in shifts]
            self.known, (_, pairs) = max(((known, _matched(known, seen)) for known in tried), key=lambda t: t[1][0])
            for old, new in pairs if not trace.numbered else ():
                seen[new] = seen[new]._replace(number=self.known[old].number)
        self.last = max([self.last, *(tree.number for tree in seen)])
        for index in [index for index, tree in enumerate(seen) if not tree.number]:
            self.last += 1
            seen[index] = seen[index]._replace(number=self.last)
        numbers = [tree.number for tree in seen]
        lost = [old._replace(age=old.age + 1) for old in self.known if old.number not in numbers and old.age < MEMORY]
        self.known = seen + lost
        return replace(trace, numbered=dict(zip(trace.roots.tolist(), numbers, strict=True)))


def _drift(before: list[_Seen], after: list[_Seen]) -> Array:
    """The shift (2,) that lays most of the nodes `before` on those `after`, by cross-correlation."""
    youngest = min(tree.age for tree in before)
    clouds = [np.vstack([t.points for t in trees if t.age <= youngest]) for trees in (before, after)]
    low, span = np.vstack(clouds).min(0), np.ptp(np.vstack(clouds), axis=0)
    cell = max(NEAR / 3, span.max() / GRID)
    size = 2 * (span / cell).astype(int) + 8
    edges = [start + cell * np.arange(count + 1) for start, count in zip(low, size, strict=True)]
    first, second = (np.fft.rfft2(np.histogramdd(cloud, edges)[0].clip(max=1)) for cloud in clouds)
    match = gaussian_filter(np.fft.irfft2(second * first.conj(), tuple(size)), 1, mode="wrap")
    return cell * ((np.array(np.unravel_index(match.argmax(), match.shape)) + size // 2) % size - size // 2)


def _matched(before: list[_Seen], after: list[_Seen]) -> tuple[float, list[tuple[int, int]]]:
    """The greatest sum of likenesses over pairs of trees, and those pairs."""
    places = ([tree.points[0] for tree in trees] for trees in (before, after))
    old, new = np.array([tree.soma for tree in before])[:, None], np.array([tree.soma for tree in after])
    nearness = (1 - cdist(*places) / (STRIDE * np.maximum(old, new).clip(1))).clip(0) * (old * new > 0)
    overlap = (_overlap(before, after) + _overlap(after, before).T) / 2
    likeness = (SOMA_WEIGHT * nearness + overlap) * FADING ** np.array([tree.age for tree in before])[:, None]
    likeness[likeness < ALIKE] = 0
    from scipy.optimize import linear_sum_assignment  # which would add to every start

    pairs = [(int(a), int(b)) for a, b in zip(*linear_sum_assignment(-likeness), strict=True) if likeness[a, b]]
    return float(sum(likeness[pair] for pair in pairs)), pairs


def _overlap(ones: list[_Seen], others: list[_Seen]) -> Array:
    """(ones, others), the share of each one's nodes whose nearest, within `NEAR`, is each other's."""
    owner = np.arange(len(others)).repeat([len(tree.points) for tree in others])
    search, owner = KDTree(np.vstack([tree.points for tree in others])), np.append(owner, len(others))
    nearest = (owner[search.query(tree.points, distance_upper_bound=NEAR)[1]] for tree in ones)
    return np.array([np.bincount(found, minlength=len(others) + 1)[:-1] / len(found) for found in nearest])
