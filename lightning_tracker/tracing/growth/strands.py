"""Following fibres, and polishing the result to a fraction of a pixel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lightning_tracker.agent.walk import Way
from lightning_tracker.geometry import Array, arc_length, resample_with, tangents
from lightning_tracker.geometry.curves import smooth
from lightning_tracker.tracing.growth.stitching import Line, stitched
from lightning_tracker.tracing.growth.visited import VisitedCells
from lightning_tracker.tracing.predictor import Predictor, Starts, scale_of, sigmoid

NODE_SPACING = 1.5  # in units of the agent's scale
SMOOTHING = 1.5  # the σ, in nodes, of the local quadratic fit to the centreline
STRETCH = np.exp(-0.5 * (np.arange(-18, 19) / 6) ** 2)  # the weights of the nodes that bear on one's confidence


@dataclass
class Strand:
    """One unbranched fibre, followed both ways from a start. Lengths are in pixels.

    Attributes:
        points: (n, dims).
        radius: (n,).
        stops: why following stopped at the first and at the last point.
        confidence: (n,).
        entropy: (n,).
        contrast: (n,), the fibre's height over its surroundings.
        spokes: (n, k, dims), places around each node.
        neighbour: (n, k), the probability of another fibre at each.
        kin: (n, k), the probability that such a fibre belongs to the same tree.
    """

    points: Array
    radius: Array
    stops: tuple[str, str]
    confidence: Array
    entropy: Array
    contrast: Array
    spokes: Array
    neighbour: Array
    kin: Array

    @property
    def length(self) -> float:
        """Along its points."""
        return float(arc_length(self.points)[-1])

    @property
    def evidence(self) -> float:
        """How much speaks for its being a fibre: the sum of its nodes' log-odds."""
        return float(weigh(self.confidence).sum())

    def __getitem__(self, index: slice) -> "Strand":
        start, stop, _ = index.indices(len(self.points))
        stops = self.stops[0] if start == 0 else "joined", self.stops[1] if stop == len(self.points) else "joined"
        return replace(
            self, stops=stops, **{name: value[index] for name, value in vars(self).items() if name != "stops"}
        )


def weigh(confidence: Array) -> Array:
    """Log-odds, limited so that no single node outweighs a stretch."""
    return np.log(confidence.clip(0.05, 0.998) / (1 - confidence.clip(0.05, 0.998)))


def _respace(points: Array, radius: Array) -> tuple[Array, Array]:
    """Nodes at even steps of the agent's scale."""
    scale = scale_of(radius)
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1) / scale[1:])]
    return resample_with(points, radius, NODE_SPACING, along)


def follow(predictor: Predictor, starts: Starts, sensitivity: float, visited: VisitedCells) -> list[Strand]:
    """The strands through `starts`, best first. Each stops where it runs along a way that `visited` knows."""
    visited.begin()
    # No fibre is as long as this; it only bounds the time that a fault could take.
    limit = int(20 * predictor.extent.sum())
    strands = strands_of(
        predictor, predictor.walk(starts, max_steps=limit, threshold=0.75 - 0.5 * sensitivity, meeting=visited)
    )
    return sorted(strands, key=lambda strand: -strand.evidence)


def strands_of(predictor: Predictor, ways: list[Way]) -> list[Strand]:
    """Join the pairs of `ways` that `Predictor.walk` gives, and polish them."""
    count, lines = len(ways) // 2, []
    for ahead, back in zip(ways[:count], ways[count:], strict=True):
        points, radius = np.vstack([back.points[:0:-1], ahead.points]), np.r_[back.radius[:0:-1], ahead.radius]
        if arc_length(points)[-1] >= 2:
            lines.append(Line(*_respace(points, radius), (back.stop, ahead.stop)))
    return polish(predictor, stitched(lines))


def polish(predictor: Predictor, lines: Sequence[Line]) -> list[Strand]:
    """Look at every node of `lines` again, both ways along the now known direction."""
    if not lines:
        return []
    points = np.vstack([smooth(line.points, SMOOTHING) for line in lines])
    radius = np.concatenate([smooth(np.log(line.radius)[:, None], 3)[:, 0] for line in lines])
    along = np.vstack([tangents(line.points, 2) for line in lines])
    ahead, back = (predictor.predict(points, side * along, np.exp(radius)) for side in (1, -1))
    shift = (ahead.centre + back.centre) / 2 - points
    points = points + shift - along * (shift * along).sum(1, keepdims=True)
    radius = np.log(ahead.radius * back.radius)[:, None] / 2
    spokes, neighbour, kin = (np.hstack([getattr(ahead, n), getattr(back, n)]) for n in ("spokes", "neighbour", "kin"))
    whole = Strand(
        points, radius, ("", ""), (ahead.logit + back.logit) / 2, (ahead.entropy + back.entropy) / 2,
        predictor.contrast(points, np.exp(radius[:, 0])), spokes, neighbour, kin,
    )  # fmt: skip
    strands = []
    for (start, stop), line in zip(pairwise(np.cumsum([0] + [len(line.points) for line in lines])), lines, strict=True):
        part = {name: value[start:stop] for name, value in vars(whole).items() if name != "stops"}
        depth, flat = part["points"][:, :-2], part["points"][:, -2:]  # depth is the least certain, so is smoothed most
        part["points"] = np.hstack([smooth(depth, 2 * SMOOTHING), smooth(flat, SMOOTHING)]).clip(
            -0.5, predictor.extent + 0.5
        )
        part["radius"] = np.exp(smooth(part["radius"], SMOOTHING)[:, 0])
        # A speck can look like a fibre from one place, so no node is surer than the stretch around it.
        odds = part["confidence"]
        around = np.convolve(np.pad(odds, len(STRETCH) // 2, "symmetric"), STRETCH / STRETCH.sum(), "valid")
        part["confidence"] = sigmoid(np.minimum(odds, around))
        strands.append(replace(whole, stops=line.stops, **part))
    return strands
