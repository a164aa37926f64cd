"""How well detected regions match charted fibre bundles."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.geometry import Mask

MODERATE, DENSE = 1, 2  # in a chart; any higher value counts as dense
MIN_OVERLAP = 0.3  # the share of a region that must be charted, and of a bundle that must be detected


class DetectionScore(NamedTuple):
    """A region is true if at least 30% of it is charted; a bundle is hit if true regions cover at least 30% of it.

    Attributes:
        tpr_dense: the share of dense bundles that are hit; NaN if there are none.
        tpr_moderate: the same for moderate ones.
        false_positives: the other regions, for each section.
    """

    tpr_dense: float
    tpr_moderate: float
    false_positives: float


def score_detections(sections: Iterable[tuple[Mask, NDArray]]) -> DetectionScore:
    """Score pairs of a detected mask and a chart."""
    hits: dict[int, list[bool]] = {DENSE: [], MODERATE: []}
    false_positives = []
    for detected, chart in sections:
        regions, region_count = ndimage.label(detected)
        charted_share = ndimage.mean(chart > 0, regions, np.arange(1, region_count + 1))
        is_true = np.r_[False, charted_share >= MIN_OVERLAP]
        false_positives.append(region_count - is_true.sum())
        for kind in hits:
            bundles, bundle_count = ndimage.label(np.minimum(chart, DENSE) == kind)
            detected_share = ndimage.mean(is_true[regions], bundles, np.arange(1, bundle_count + 1))
            hits[kind] += (detected_share >= MIN_OVERLAP).tolist()
    dense, moderate = (float(np.mean(is_hit)) if is_hit else float("nan") for is_hit in hits.values())
    return DetectionScore(dense, moderate, float(np.mean(false_positives)))


def dice(sections: Iterable[tuple[Mask, NDArray]]) -> float:
    """Dice's coefficient of all the detected and all the charted pixels, in pairs of a mask and a chart."""
    shared = total = 0
    for mask, chart in sections:
        shared += int((mask & (chart > 0)).sum())
        total += int(mask.sum() + (chart > 0).sum())
    return float(2 * shared / max(total, 1))
