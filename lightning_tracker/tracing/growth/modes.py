"""The modes, for stacks."""

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array
from lightning_tracker.tracing.choose.waypoints import between
from lightning_tracker.tracing.growth.auto import trace_everything
from lightning_tracker.tracing.growth.fibres import follow_seeds
from lightning_tracker.tracing.growth.tree import grow_trees
from lightning_tracker.tracing.pipeline import Answer, Mode
from lightning_tracker.tracing.predictor import Predictor


def grow(predictor: Predictor, seeds: Array, mode: Mode, sensitivity: float) -> Answer:
    """Answer the question `mode` about `seeds` (n, 3). A path is sought within the seeds' trees."""
    if mode == "auto":
        return Answer(trace_everything(predictor, sensitivity), np.zeros(0, bool))
    trace, found = (follow_seeds if mode == "follow" else grow_trees)(predictor, seeds, sensitivity)
    if mode != "path" or not len(trace):
        return Answer(trace, found)
    way, broken = between(trace, KDTree(trace.points).query(seeds[found])[1].tolist())
    return Answer(way, found, broken)
