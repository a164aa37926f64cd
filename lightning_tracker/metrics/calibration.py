"""Whether a confidence can be trusted."""

import numpy as np
from scipy.stats import rankdata

from lightning_tracker.geometry import Array, Mask


def auroc(score: Array, truth: Mask) -> float:
    """The chance that a true case scores higher than a false one, ties counting half; NaN without both."""
    positives, negatives = int(truth.sum()), int((~truth).sum())
    if not positives or not negatives:
        return float("nan")
    return float((rankdata(score)[truth].mean() - (positives + 1) / 2) / negatives)


def reliability(confidence: Array, truth: Mask, bins: int = 10) -> tuple[Array, Array, Array]:
    """For each occupied one of `bins` equal ranges: the mean confidence, the share that is true, and its weight."""
    which = np.minimum((confidence * bins).astype(int), bins - 1)
    counts = np.bincount(which)
    claimed, found = (np.bincount(which, values)[counts > 0] / counts[counts > 0] for values in (confidence, truth))
    return claimed, found, counts[counts > 0] / len(which)


def calibration_error(confidence: Array, truth: Mask, bins: int = 10) -> float:
    """The expected gap between confidence and the share that is true."""
    claimed, found, weight = reliability(confidence, truth, bins)
    return float(np.abs(claimed - found) @ weight)
