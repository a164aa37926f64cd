"""Closing the gaps in a boundary along the way that its curves were going."""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from skimage.morphology import remove_small_objects, skeletonize

from lightning_tracker.em.boundaries.curves import MOVES, continuations, open_ends
from lightning_tracker.em.boundaries.walker import LENGTHS, Walker
from lightning_tracker.geometry import Array, Indices, Mask

BATCH = 128  # ends that are walked at once


@dataclass(frozen=True)
class Amendment:
    """The rewards that stand in for the paper's equation 31.

    Attributes:
        gain: for reaching a marked pixel. A blank one costs 1, so this is also the longest plain gap that is closed.
        end_gain: the same for another open end, which is far more likely to be the other side of a gap.
        deviation: the further cost of a blank pixel for each pixel that it lies off the fitted curve.
        radius: how far from an end the walker may go, in pixels.
        tail: how many pixels before an end are fitted.
        shortest: the fewest pixels before an end; a shorter twig is an artefact of thinning or a vesicle.
        speck: the area of the largest isolated piece of boundary that is ignored.
        sure: the `support` at which a blank pixel costs only a tenth.
        walker: the learner.
    """

    gain: float = 7.0
    end_gain: float = 18.0
    deviation: float = 0.4
    radius: int = 22
    tail: int = 14
    shortest: int = 7
    speck: int = 200
    sure: float = 0.5
    walker: Walker = field(default_factory=Walker)

    def __call__(self, boundary: Mask, support: Array | None = None) -> Mask:
        """The pixels that close gaps in `boundary`. Where `support`, from 0 to 1, is high, a blank pixel costs less."""
        skeleton = skeletonize(remove_small_objects(boundary, max_size=self.speck, connectivity=2))
        tails, exists = open_ends(skeleton, self.tail, self.shortest)
        prize = np.float32(self.gain) * skeleton
        prize[*tails[:, :2].reshape(-1, 2).T] = self.end_gain
        support = np.zeros_like(prize) if support is None else (support / self.sure).clip(0, 1) ** 2
        support = np.maximum(support, boundary)  # thinning pulls the ends back, but that stretch is marked already
        marked, cheap = (
            sliding_window_view(np.pad(image, self.radius), (2 * self.radius + 1,) * 2) for image in (prize, support)
        )
        added = np.zeros_like(boundary)
        for start in range(0, len(tails), BATCH):
            tail, real = tails[start : start + BATCH], exists[start : start + BATCH]
            at = tuple(tail[:, 0].T)
            for end, (way, earned) in zip(tail[:, 0], self._walk(tail, real, marked[at], cheap[at]), strict=True):
                if earned > 0:
                    added[tuple((end + way).clip(0, np.array(added.shape) - 1).T)] = True
        return added & ~boundary

    def _walk(self, tail: Indices, exists: Mask, prize: Array, support: Array) -> list[tuple[Indices, float]]:
        marked = prize > 0
        radius, rows = self.radius, np.arange(len(tail))[:, None]
        guide = continuations(tail, exists, radius).astype(np.float32)
        y, x = np.indices(marked.shape[1:], np.float32)[..., None] - radius
        squares = (y - guide[:, None, None, :, 0]) ** 2 + (x - guide[:, None, None, :, 1]) ** 2
        off_course, along = np.sqrt(squares.min(-1)), squares.argmin(-1)
        cost = (1 + self.deviation * (off_course - 0.5).clip(min=0) * (1 + 2 * (along == 0))) * (1 - 0.9 * support)
        # Stepping back onto its own tail, the start included, ends a walk with a loss: the first stop condition.
        own, final = np.zeros_like(marked), marked.copy()
        own[rows, *(tail - tail[:, :1] + radius).clip(0, 2 * radius).transpose(2, 0, 1)] = True
        own[:, [0, -1]] = own[:, :, [0, -1]] = True
        final |= own
        reward = np.where(own, -self.gain, np.where(marked, prize - cost, -cost)).astype(float)
        # The paper starts from arbitrary values. Ours are each move's own reward, and a little for going on along
        # the fit, so that the first walks follow it and a few episodes are enough.
        values = np.stack([np.roll(reward, -move, (1, 2)) for move in MOVES], -1)
        onward = np.stack([np.roll(along, -move, (1, 2)) - along for move in MOVES], -1).clip(-1, 1)
        values = np.where(values < 0, values * LENGTHS, values) + 0.6 * (onward - 1)
        first = self.walker.best_ways(reward, final, values)
        learned = self.walker.best_ways(reward, final, self.walker.learn(reward, final, values))
        # Learning finds targets that the fit misses, but its noise can spoil a way that was the best already.
        return [max(pair, key=lambda way: way[1]) for pair in zip(first, learned, strict=True)]
