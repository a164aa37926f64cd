"""From a click, which may be a few pixels off, to a place on the graph."""

from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Array
from lightning_tracker.tracing.graph import Graph, Odds

# Set by hand, on simulated scenes and the sets of docs/results.md.
SLACK = 5.0  # how far from a fibre's edge a click may be, in pixels
NEAR_TIP = 12.0  # pixels along a fibre within which a click means its end
DOUBTFUL = 0.2  # a strand that is less likely than this to be real cannot be clicked
MISS = 0.1  # what a pixel between click and thin strand takes from the strand's probability


class Click(NamedTuple):
    """The nearest `port` of the strand or body that was meant, and on a strand the nearest `node`; else −1."""

    port: int
    node: int


def click_at(graph: Graph, odds: Odds, seed: Array) -> Click | None:
    """What `seed` (dims,) means: the body that holds it, or the nearest likely strand."""
    strands, curves = graph.strands, graph.strands.curves
    gap, real = np.linalg.norm(curves.points - seed, axis=1), odds.real[2 * curves.owner]
    near = (gap < SLACK + 2 * strands.radius) & (real > DOUBTFUL)
    for number, body in enumerate(graph.bodies):
        if not body.holds(seed, gap[near].min(initial=SLACK)):
            continue
        # What is no soma by its looks may still be one, or a swelling on a fibre.
        stems = odds.real[graph.links[graph.links[:, 1] == graph.ends + number, 0]]
        if odds.real[graph.ends + number] > DOUBTFUL or (not near.any() and (stems > 0.5).any()):
            return Click(graph.ends + number, -1)
    if not near.any():
        return None
    node = int(np.where(near, real - MISS * gap / np.sqrt(strands.radius), -np.inf).argmax())
    ends = 2 * curves.owner[node] + np.arange(2)
    return Click(int(ends[np.abs(curves.along[curves.ends[ends]] - curves.along[node]).argmin()]), node)
