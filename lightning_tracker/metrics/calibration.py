"""Whether a confidence can be trusted."""

import numpy as np
from scipy.stats import rankdata

from lightning_tracker.geometry import Array, Mask


def auroc(score: Array, truth: Mask) -> float:
    """The chance that a true case scores higher than a false one, ties counting half; NaN without both."""
    positives = int(truth.sum())
    negatives = len(truth) - positives
    if not positives or not negatives:
        return float("nan")
    return float((rankdata(score)[truth].mean() - (positives + 1) / 2) / negatives)


def reliability(confidence: Array, truth: Mask, bins: int = 10) -> tuple[Array, Array, Array]:
    """For each occupied one of `bins` equal ranges: the mean confidence, the share that is true, and its weight."""
    bin_index = np.minimum((confidence * bins).astype(int), bins - 1)
    counts = np.bincount(bin_index)
    is_occupied = counts > 0
    counts = counts[is_occupied]
    mean_confidence = np.bincount(bin_index, confidence)[is_occupied] / counts
    true_share = np.bincount(bin_index, truth)[is_occupied] / counts
    return mean_confidence, true_share, counts / len(bin_index)


def calibration_error(confidence: Array, truth: Mask, bins: int = 10) -> float:
    """The expected gap between confidence and the share that is true."""
    mean_confidence, true_share, weight = reliability(confidence, truth, bins)
    return float(np.abs(mean_confidence - true_share) @ weight)
