"""Scoring a bundle detector, and a plain threshold, on series of charted sections."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.bundles.api import COARSE, Filters, Survey, regions_of, survey
from lightning_tracker.bundles.data import coarse_chart
from lightning_tracker.bundles.networks import Detector
from lightning_tracker.bundles.sections import Section
from lightning_tracker.bundles.simulation import PIXEL_SIZE, Animal
from lightning_tracker.metrics.detection import dice, score_detections

Series = list[tuple[Section, NDArray]]


class Score(NamedTuple):
    """A `DetectionScore`, and the `dice` coefficient of all detected and all charted pixels."""

    tpr_dense: float
    tpr_moderate: float
    false_positives: float
    dice: float


def series_of(sections: Iterable[tuple[NDArray, NDArray]], pixel_size: float) -> Series:
    """Pairs of an image and its chart, at the bundled model's pixel size."""
    return [(s := Section.open(image, pixel_size, PIXEL_SIZE), coarse_chart(chart, s)) for image, chart in sections]


def miniatures(animals: int, count: int) -> list[Series]:
    """`count` sections each of miniature brains that no training draws."""
    return [series_of(map(Animal(2000 + n, count).section, range(count)), PIXEL_SIZE) for n in range(animals)]


def surveyed(detector: Detector, animals: list[Series]) -> list[list[Survey]]:
    """What `detector` makes of each section."""
    return [[survey(detector, section) for section, _ in series] for series in animals]


def scored(
    detector: Detector, animals: list[Series], surveys: list[list[Survey]], filters: Filters, prior: bool = True
) -> Score:
    """Over all the sections of `animals`."""
    masks = [found > 0 for series in surveys for found in regions_of(detector, series, filters, prior)]
    pairs = list(zip(masks, (chart for series in animals for _, chart in series), strict=True))
    return Score(*score_detections(pairs), dice(pairs))


def best_threshold(animals: list[Series]) -> Score:
    """A threshold on the smoothed contrast to the local white matter, tuned for Dice on these very sections."""

    def smoothed(section: Section, sigma: float) -> Survey:
        contrast = section.read(tuple(map(slice, (0, 0), section.shape)), local=True).mean(0)
        return Survey(ndimage.gaussian_filter(contrast, sigma)[::COARSE, ::COARSE] / 2, section.tissue)

    scores, detector = [], Detector()
    for sigma in (5, 9, 14):
        surveys = [[smoothed(section, sigma) for section, _ in series] for series in animals]
        scores += [scored(detector, animals, surveys, Filters(t), prior=False) for t in np.arange(0.02, 0.4, 0.04)]
    return max(scores, key=lambda score: score.dice)
