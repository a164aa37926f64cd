"""Scoring a bundle detector, and a plain threshold, on series of charted sections."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.bundles.api import COARSE_FACTOR, Filters, Prediction, predict_section, regions_of
from lightning_tracker.bundles.data import coarsen_chart
from lightning_tracker.bundles.networks import Detector
from lightning_tracker.bundles.sections import Section
from lightning_tracker.bundles.simulation import PIXEL_SIZE, Animal
from lightning_tracker.metrics.detection import dice, score_detections

Series = list[tuple[Section, NDArray]]  # the sections of one animal, each with its chart
SCORE_TITLES = ["TPR dense", "TPR moderate", "FP a section", "Dice"]


class Score(NamedTuple):
    """A `DetectionScore`, and the `dice` coefficient of all detected and all charted pixels."""

    tpr_dense: float
    tpr_moderate: float
    false_positives: float
    dice: float


def open_series(sections: Iterable[tuple[NDArray, NDArray]], pixel_size: float) -> Series:
    """Pairs of an image and its chart, at the bundled model's pixel size."""
    series = []
    for image, chart in sections:
        section = Section.open(image, pixel_size, PIXEL_SIZE)
        series.append((section, coarsen_chart(chart, section)))
    return series


def draw_miniatures(animals: int, count: int) -> list[Series]:
    """`count` sections each of miniature brains that no training draws."""
    return [open_series(map(Animal(2000 + n, count).section, range(count)), PIXEL_SIZE) for n in range(animals)]


def survey_animals(detector: Detector, animals: list[Series]) -> list[list[Prediction]]:
    """What `detector` makes of each section."""
    return [[predict_section(detector, section) for section, _ in series] for series in animals]


def score_animals(
    detector: Detector, animals: list[Series], surveys: list[list[Prediction]], filters: Filters, prior: bool = True
) -> Score:
    """The score over all the sections of `animals`."""
    masks = [found > 0 for series in surveys for found in regions_of(detector, series, filters, prior)]
    pairs = list(zip(masks, (chart for series in animals for _, chart in series), strict=True))
    return Score(*score_detections(pairs), dice(pairs))


def score_best_threshold(animals: list[Series]) -> Score:
    """A threshold on the smoothed contrast to the local white matter, tuned for Dice on these very sections."""

    def smooth(section: Section, sigma: float) -> Prediction:
        contrast = section.read(tuple(map(slice, (0, 0), section.shape)), local=True).mean(0)
        return Prediction(
            ndimage.gaussian_filter(contrast, sigma)[::COARSE_FACTOR, ::COARSE_FACTOR] / 2, section.tissue
        )

    detector = Detector()
    scores = []
    for sigma in (5, 9, 14):
        surveys = [[smooth(section, sigma) for section, _ in series] for series in animals]
        for threshold in np.arange(0.02, 0.4, 0.04):
            scores.append(score_animals(detector, animals, surveys, Filters(threshold), prior=False))
    return max(scores, key=lambda score: score.dice)
