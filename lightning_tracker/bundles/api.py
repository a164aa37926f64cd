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

from lightning_tracker.bundles.advice import REASONS, what_was_seen
from lightning_tracker.bundles.continuity import distances_to_neighbours
from lightning_tracker.bundles.networks import Detector
from lightning_tracker.bundles.sections import TENTH, Section
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.io.models import load_module
from lightning_tracker.runtime.progress import progress

KIND = "bundles"
COARSE = 4  # bundles are outlined on pixels this many of the model's wide
MEASURED = 2_000_000  # the most pixels on which one bundle's fibres are measured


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
    """The `bundles` of one section; `regions` numbers them from 1, on a coarse grid over the section's `shape`."""

    bundles: list[Bundle]
    regions: NDArray
    shape: tuple[int, ...]

    def rows(self, start: int = 0, stop: int | None = None) -> NDArray[np.uint16]:
        """Those rows of the mask at the section's own resolution, each bundle with its number."""
        y, x = (
            ((np.arange(size) + 0.5) * coarse / size).astype(int)
            for size, coarse in zip(self.shape, self.regions.shape, strict=True)
        )
        return self.regions.astype(np.uint16)[y[start:stop]][:, x]

    @property
    def mask(self) -> NDArray[np.uint16]:
        """All the `rows`."""
        return self.rows()


class Survey(NamedTuple):
    """All that is kept of a section between the network and the filters.

    Attributes:
        probability: on the coarse grid.
        tissue: as in `Section`.
        anatomy: likewise; without it, sections are aligned by their tissue.
    """

    probability: Array
    tissue: Mask
    anatomy: Array | None = None


class Sifted(NamedTuple):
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
    detector, filters = load_detector(model), filters or Filters()

    def opened(doing: str) -> Iterator[Section]:
        return (
            Section.open(source, pixel_size, detector.pixel_size) for source in progress(sections, doing, "section")
        )

    surveys = [survey(detector, section) for section in opened("detecting")]
    found = zip(opened("measuring"), surveys, sift(detector, surveys, filters), strict=True)
    return [concluded(section, seen, sifted, filters) for section, seen, sifted in found]


def load_detector(model: str | Path | Detector | None) -> Detector:
    """The detector that `model` stands for; by default the bundled one."""
    return model if isinstance(model, Detector) else load_module(KIND, Detector, model or "bundles")


def survey(detector: Detector, section: Section) -> Survey:
    """Run the network over `section`, tile by tile."""
    probability = np.zeros([-(-size // COARSE) for size in section.shape], np.float32)
    read = partial(section.read, local=detector.local)
    for (rows, columns), part in detector.segmenter.in_tiles(read, section.shape):
        part = ndimage.uniform_filter(part, COARSE)[
            min(COARSE // 2, len(part) - 1) :: COARSE, min(COARSE // 2, part.shape[1] - 1) :: COARSE
        ]
        probability[rows.start // COARSE :, columns.start // COARSE :][: part.shape[0], : part.shape[1]] = part
    return Survey(probability, section.tissue, section.anatomy)


def regions_of(detector: Detector, surveys: Sequence[Survey], filters: Filters, prior: bool = True) -> list[NDArray]:
    """Each section's regions that pass the `filters`, numbered from 1."""
    return [sifted.regions for sifted in sift(detector, surveys, filters, prior)]


def sift(detector: Detector, surveys: Sequence[Survey], filters: Filters, prior: bool = True) -> list[Sifted]:
    """Put each section's regions through the `filters`."""
    millimetres = detector.pixel_size / 1000
    distances: list[Array] = [np.zeros(seen.tissue.shape) for seen in surveys]
    if prior and len(surveys) > 1:
        rough = [resize(seen.probability, seen.tissue.shape, order=1, anti_aliasing=True) for seen in surveys]
        anatomies = [seen.tissue if seen.anatomy is None else seen.anatomy for seen in surveys]
        distances = distances_to_neighbours(detector, rough, anatomies)
    elif prior:
        warnings.warn(
            "a single section has no neighbours, so the continuity prior is not used.", TracingWarning, stacklevel=3
        )
    result = []
    for seen, distance in zip(surveys, distances, strict=True):
        regions, count = ndimage.label(ndimage.binary_fill_holes(seen.probability > filters.threshold))
        numbers, brain = np.arange(1, count + 1), ndimage.binary_fill_holes(seen.tissue)
        inward = ndimage.distance_transform_edt(brain) if not brain.all() else np.full(brain.shape, np.inf)
        inward, apart = (
            resize(np.minimum(d, 1e6), regions.shape, order=0) * TENTH * millimetres for d in (inward, distance)
        )
        centres = np.array(ndimage.center_of_mass(regions > 0, regions, numbers)).reshape(-1, 2).round().astype(int)
        passing = {
            "area": np.bincount(regions.ravel())[1:] * (COARSE * millimetres) ** 2 >= filters.area,
            "outline": inward[tuple(centres.T)] >= filters.outline,
            "continuity": ndimage.minimum(apart, regions, numbers) <= filters.continuity,
        }
        kept, removed = np.ones(count, bool), {}
        for name, passes in passing.items():
            removed[name] = int((kept & ~passes).sum())
            kept &= passes
        result.append(Sifted(np.r_[0, np.cumsum(kept) * kept][regions], removed))
    return result


def concluded(section: Section, seen: Survey, sifted: Sifted, filters: Filters) -> Detection:
    """The measured bundles, with a warning if there are none or if the prior has taken more than it left."""
    detection = measured(section, seen.probability, sifted.regions)
    if not detection.bundles:
        message = what_was_seen(section, seen.probability, sifted.removed, filters.threshold)
        warnings.warn(f"{section.name}: no bundle. {message}", TracingWarning, stacklevel=3)
    elif (lost := sifted.removed["continuity"]) > len(detection.bundles):
        message = f"{lost} of {lost + len(detection.bundles)} regions {REASONS['continuity']}."
        warnings.warn(f"{section.name}: {message}", TracingWarning, stacklevel=3)
    return detection


def fibre_measures(grey: Array, inside: Mask) -> tuple[float, float]:
    """The fibre density and orientation of the bundle that fills `inside` of its bounding box `grey`."""
    enhanced = equalize_adapthist((grey - grey.min()) / (np.ptp(grey) or 1))
    down, right = (ndimage.gaussian_filter(grey, 0.8, order=order)[inside] for order in ((1, 0), (0, 1)))
    across = np.degrees(np.arctan2(-2 * right @ down, right @ right - down @ down)) / 2
    # Where over 5% of the box is saturated, those pixels equal the percentile, and are fibre all the same.
    fibre = (enhanced >= np.quantile(enhanced, 0.95)) & (enhanced > enhanced.min())
    return float(fibre[inside].mean()), float((across + 90) % 180)


def measured(section: Section, probability: Array, regions: NDArray) -> Detection:
    """Measure each of the coarse `regions` on the section's own pixels."""
    bundles = []
    for number, box in enumerate(ndimage.find_objects(regions), 1):
        inside = regions[box] == number
        shrink = int(np.ceil(COARSE * np.sqrt(inside.size / MEASURED)))
        fine = tuple(
            slice(
                part.start * COARSE // shrink,
                max(part.start * COARSE // shrink + 1, min(part.stop * COARSE, size) // shrink),
            )
            for part, size in zip(box, section.shape, strict=True)
        )
        grey = section.pixels(fine, shrink).mean(0)
        y, x = (np.argwhere(inside).mean(0) + [part.start for part in box] + 0.5) * COARSE * section.zoom - 0.5
        area = inside.sum() * (COARSE * section.target / 1000) ** 2
        fibres = fibre_measures(grey, resize(inside, grey.shape, order=0))
        bundles.append(Bundle(float(x), float(y), float(area), *fibres, float(probability[box][inside].mean())))
    return Detection(bundles, regions, section.colours[0].shape)
