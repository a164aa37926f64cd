"""Cutting a trace down to the way between given nodes."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lightning_tracker.traces import Trace


def between(trace: Trace, nodes: Sequence[int]) -> tuple[Trace, list[int]]:
    """The part of `trace` on the way from each of `nodes` to the next, and the numbers of the legs that have none."""
    legs = [trace.route(*ends) for ends in pairwise(nodes)]
    kept = np.array(sorted({node for leg in legs for node in leg}), int)
    return trace.only(kept), [number for number, leg in enumerate(legs) if not leg]
