"""From a series of sections to masks and measurements of their bundles."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.exposure import equalize_adapthist
from skimage.transform import resize

from lightning_tracker.bundles.advice import REMOVAL_REASONS, explain_empty_result
from lightning_tracker.bundles.continuity import distances_to_neighbours
from lightning_tracker.bundles.networks import Detector
from lightning_tracker.bundles.sections import OVERVIEW_FACTOR, Section
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.geometry.tiles import box_between, corners_of
from lightning_tracker.io.models import load_module
from lightning_tracker.runtime.progress import progress

KIND = "bundles"
COARSE_FACTOR = 4  # bundles are outlined on pixels this many of the model's wide
MAX_MEASURED_PIXELS = 2_000_000  # on which one bundle's fibres are measured


@dataclass(frozen=True)
class Filters:
    """What a region must meet to count as a bundle.

    Attributes:
        threshold: its probability.
        area: its least area, in mm². The paper says 2; its published code suggests about 0.2.
        outline: the least distance of its centre from the brain's outline, in mm.
        continuity: its greatest distance from the bundles of the neighbouring sections, in mm.
    """

    threshold: float = 0.3
    area: float = 0.2
    outline: float = 0.2
    continuity: float = 0.2

    def __post_init__(self) -> None:
        if not 0 < self.threshold < 1 or not all(value >= 0 for value in (self.area, self.outline, self.continuity)):
            raise InputError("The threshold must lie between 0 and 1, and the other filters cannot be negative.")


class Bundle(NamedTuple):
    """One detected bundle.

    Attributes:
        x: the column of its centre, in the file's pixels.
        y: the row.
        area_mm2: its area.
        fibre_density: the share of it that is fibre: above the 95th percentile of its bounding box, after CLAHE.
        orientation: of its fibres, in degrees anticlockwise from the x axis as displayed, from 0 to 180.
        confidence: the network's mean output over it.
    """

    x: float
    y: float
    area_mm2: float
    fibre_density: float
    orientation: float
    confidence: float


@dataclass
class Detection:
    """The `bundles` of one section; `regions` numbers them from 1, on the coarse grid over the section's `shape`."""

    bundles: list[Bundle]
    regions: NDArray
    shape: tuple[int, ...]

    def rows(self, start: int = 0, stop: int | None = None) -> NDArray[np.uint16]:
        """Those rows of the mask at the section's own resolution, each bundle with its number."""
        y, x = (
            ((np.arange(size) + 0.5) * coarse_size / size).astype(int)
            for size, coarse_size in zip(self.shape, self.regions.shape, strict=True)
        )
        return self.regions.astype(np.uint16)[y[start:stop]][:, x]

    @property
    def mask(self) -> NDArray[np.uint16]:
        """The whole mask (y, x), at the section's own resolution."""
        return self.rows()


class Prediction(NamedTuple):
    """All that is kept of a section between the network and the filters.

    Attributes:
        probability: of a bundle, on the coarse grid.
        tissue: as in `Section`.
        anatomy: as in `Section`; without it, sections are aligned by their tissue.
    """

    probability: Array
    tissue: Mask
    anatomy: Array | None = None


class FilteredRegions(NamedTuple):
    """The `regions` that pass the filters, numbered from 1, and how many others each filter has `removed`."""

    regions: NDArray
    removed: dict[str, int]


def detect_bundles(
    sections: Sequence[str | Path | NDArray],
    pixel_size: float | None = None,
    *,
    model: str | Path | Detector | None = None,
    filters: Filters | None = None,
) -> list[Detection]:
    """Detect fibre bundles. The bundled model has seen simulated sections only: adapt it to your own for real work.

    Args:
        sections: dark-field RGB files or arrays (y, x, 3), in the order in which they were cut.
        pixel_size: in µm; needed unless the files state it.
        model: a model file or checkpoint, in place of the bundled `bundles`.
        filters: the thresholds.

    Warns:
        TracingWarning: for a single section, which has no neighbours to check against; and for each section
            without a bundle, saying what was seen in it.
    """
    detector = load_detector(model)
    filters = filters or Filters()

    def open_sections(activity: str) -> Iterator[Section]:
        for source in progress(sections, activity, "section"):
            yield Section.open(source, pixel_size, detector.pixel_size)

    predictions = [predict_section(detector, section) for section in open_sections("detecting")]
    filtered = filter_regions(detector, predictions, filters)
    return [
        measure_and_warn(section, prediction, regions, filters)
        for section, prediction, regions in zip(open_sections("measuring"), predictions, filtered, strict=True)
    ]


def load_detector(model: str | Path | Detector | None) -> Detector:
    """The detector that `model` stands for; by default the bundled one."""
    return model if isinstance(model, Detector) else load_module(KIND, Detector, model or "bundles")


def predict_section(detector: Detector, section: Section) -> Prediction:
    """Run the network over `section`, tile by tile."""
    probability = np.zeros(coarse_shape_of(section), np.float32)
    read = partial(section.read, local=detector.local)
    for box, tile in detector.segmenter.in_tiles(read, section.shape):
        first_y, first_x = (min(COARSE_FACTOR // 2, size - 1) for size in tile.shape)
        coarse = ndimage.uniform_filter(tile, COARSE_FACTOR)[first_y::COARSE_FACTOR, first_x::COARSE_FACTOR]
        corner = corners_of(box)[0] // COARSE_FACTOR
        probability[box_between(corner, corner + coarse.shape)] = coarse
    return Prediction(probability, section.tissue, section.anatomy)


def coarse_shape_of(section: Section) -> list[int]:
    """The shape of the coarse grid, on which the bundles of `section` are outlined."""
    return [-(-size // COARSE_FACTOR) for size in section.shape]


def regions_of(
    detector: Detector, predictions: Sequence[Prediction], filters: Filters, prior: bool = True
) -> list[NDArray]:
    """Each section's regions that pass the `filters`, numbered from 1."""
    return [filtered.regions for filtered in filter_regions(detector, predictions, filters, prior)]


def filter_regions(
    detector: Detector, predictions: Sequence[Prediction], filters: Filters, prior: bool = True
) -> list[FilteredRegions]:
    """Put each section's regions through the `filters`; through that of continuity only with the `prior`."""
    distances: list[Array] = [np.zeros(prediction.tissue.shape) for prediction in predictions]
    if prior and len(predictions) > 1:
        overviews = []
        anatomies = []
        for probability, tissue, anatomy in predictions:
            overviews.append(resize(probability, tissue.shape, order=1, anti_aliasing=True))
            anatomies.append(tissue if anatomy is None else anatomy)
        distances = distances_to_neighbours(detector, overviews, anatomies)
    elif prior:
        warnings.warn(
            "a single section has no neighbours, so the continuity prior is not used.", TracingWarning, stacklevel=3
        )
    return [
        _filter_section(prediction, distance, filters, pixel_mm=detector.pixel_size / 1000)
        for prediction, distance in zip(predictions, distances, strict=True)
    ]


def _filter_section(
    prediction: Prediction, neighbour_distance: Array, filters: Filters, pixel_mm: float
) -> FilteredRegions:
    """Filter one section's regions. `neighbour_distance` is on the overview, and the model's pixel `pixel_mm` wide."""
    regions, count = ndimage.label(ndimage.binary_fill_holes(prediction.probability > filters.threshold))
    numbers = np.arange(1, count + 1)
    centres = np.array(ndimage.center_of_mass(regions > 0, regions, numbers)).reshape(-1, 2).round().astype(int)
    brain = ndimage.binary_fill_holes(prediction.tissue)
    outline_distance = np.full(brain.shape, np.inf) if brain.all() else ndimage.distance_transform_edt(brain)

    def to_coarse_mm(distance: Array) -> Array:
        return resize(np.minimum(distance, 1e6), regions.shape, order=0) * OVERVIEW_FACTOR * pixel_mm

    passing = {
        "area": np.bincount(regions.ravel())[1:] * (COARSE_FACTOR * pixel_mm) ** 2 >= filters.area,
        "outline": to_coarse_mm(outline_distance)[*centres.T] >= filters.outline,
        "continuity": ndimage.minimum(to_coarse_mm(neighbour_distance), regions, numbers) <= filters.continuity,
    }
    kept = np.ones(count, bool)
    removed = {}
    for name, passes in passing.items():
        removed[name] = int((kept & ~passes).sum())
        kept &= passes
    new_numbers = np.r_[0, np.cumsum(kept) * kept]
    return FilteredRegions(new_numbers[regions], removed)


def measure_and_warn(
    section: Section, prediction: Prediction, filtered: FilteredRegions, filters: Filters
) -> Detection:
    """The measured bundles, with a warning if there are none or if the prior has taken more than it left."""
    detection = measure_bundles(section, prediction.probability, filtered.regions)
    kept = len(detection.bundles)
    lost = filtered.removed["continuity"]
    if not kept:
        message = explain_empty_result(section, prediction.probability, filtered.removed, filters.threshold)
        warnings.warn(f"{section.name}: no bundle. {message}", TracingWarning, stacklevel=3)
    elif lost > kept:
        message = f"{lost} of {lost + kept} regions {REMOVAL_REASONS['continuity']}."
        warnings.warn(f"{section.name}: {message}", TracingWarning, stacklevel=3)
    return detection


def measure_fibres(grey: Array, inside: Mask) -> tuple[float, float]:
    """The fibre density and the orientation, in degrees, of the bundle that fills `inside` of its box `grey`."""
    enhanced = equalize_adapthist((grey - grey.min()) / (np.ptp(grey) or 1))
    # Where over 5% of the box is saturated, those pixels equal the percentile, and are fibre all the same.
    fibre = (enhanced >= np.quantile(enhanced, 0.95)) & (enhanced > enhanced.min())
    dy = ndimage.gaussian_filter(grey, 0.8, order=(1, 0))[inside]
    dx = ndimage.gaussian_filter(grey, 0.8, order=(0, 1))[inside]
    gradient_angle = np.degrees(np.arctan2(-2 * dx @ dy, dx @ dx - dy @ dy)) / 2  # the structure tensor's main axis
    return float(fibre[inside].mean()), float((gradient_angle + 90) % 180)


def measure_bundles(section: Section, probability: Array, regions: NDArray) -> Detection:
    """Measure each of the coarse `regions` on the section's own pixels."""
    bundles = []
    for number, box in enumerate(ndimage.find_objects(regions), 1):
        inside = regions[box] == number
        low, high = corners_of(box)
        shrink = int(np.ceil(COARSE_FACTOR * np.sqrt(inside.size / MAX_MEASURED_PIXELS)))
        fine_low = low * COARSE_FACTOR // shrink
        fine_high = np.minimum(high * COARSE_FACTOR, section.shape) // shrink
        grey = section.pixels(box_between(fine_low, np.maximum(fine_high, fine_low + 1)), shrink).mean(0)
        density, orientation = measure_fibres(grey, resize(inside, grey.shape, order=0))

        y, x = (np.argwhere(inside).mean(0) + low + 0.5) * COARSE_FACTOR * section.zoom - 0.5
        area = inside.sum() * (COARSE_FACTOR * section.target_size / 1000) ** 2
        confidence = probability[box][inside].mean()
        bundles.append(Bundle(float(x), float(y), float(area), density, orientation, float(confidence)))
    return Detection(bundles, regions, section.colours[0].shape)
