"""How well detected regions match charted fibre bundles."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.geometry import Mask

MODERATE, DENSE = 1, 2  # in a chart; any higher value counts as dense
OVERLAP = 0.3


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
    false = []
    for detected, chart in sections:
        regions, count = ndimage.label(detected)
        true = np.r_[False, ndimage.mean(chart > 0, regions, np.arange(1, count + 1)) >= OVERLAP]
        false.append(count - true.sum())
        for kind, found in hits.items():
            bundles, count = ndimage.label(np.minimum(chart, DENSE) == kind)
            found += (ndimage.mean(true[regions], bundles, np.arange(1, count + 1)) >= OVERLAP).tolist()
    dense, moderate = (float(np.mean(found)) if found else float("nan") for found in hits.values())
    return DetectionScore(dense, moderate, float(np.mean(false)))


def dice(sections: Iterable[tuple[Mask, NDArray]]) -> float:
    """Dice's coefficient of all the detected and all the charted pixels, in pairs of a mask and a chart."""
    counts = [((mask & (chart > 0)).sum(), mask.sum() + (chart > 0).sum()) for mask, chart in sections]
    shared, total = np.sum(counts, 0)
    return float(2 * shared / max(total, 1))
