"""Cutting a trace down to the way between given nodes."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lightning_tracker.traces import Trace


def between(trace: Trace, nodes: Sequence[int]) -> tuple[Trace, list[int]]:
    """The part of `trace` on the way from each of `nodes` to the next, and the numbers of the legs that have none."""
    kept, broken = np.zeros(len(trace), bool), []
    for number, ends in enumerate(pairwise(nodes)):
        kept[leg := trace.route(*ends)] = True
        broken += [number] * (not leg)
    return trace.only(np.flatnonzero(kept)), broken
