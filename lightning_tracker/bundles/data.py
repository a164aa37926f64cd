"""Patches of charted and uncharted sections."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import torch
from lightning import LightningDataModule
from numpy.typing import NDArray
from scipy import ndimage
from skimage.transform import resize
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from lightning_tracker.bundles.api import COARSE_FACTOR, KIND, coarse_shape_of
from lightning_tracker.bundles.photography import draw_field
from lightning_tracker.bundles.sections import OVERVIEW_FACTOR, Section
from lightning_tracker.bundles.simulation import PIXEL_SIZE, Animal
from lightning_tracker.errors import InputError, check_positive, check_within
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.tiles import box_between
from lightning_tracker.image import Image
from lightning_tracker.io.images import list_images
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.runtime.progress import progress
from lightning_tracker.training.batches import TEST, TRAIN, VALIDATE, Batches, epoch_seed

MAX_POSITIVE_SHIFT = 20.0  # µm, between a patch and its positive
MIN_CHARTS_TO_VALIDATE = 5  # from so many on, one is spared for validation
MIN_CHARTS_TO_TEST = 6  # from so many on, another is spared for testing
VALIDATION_ANIMAL_SEED = 1000
TEST_ANIMAL_SEED = 3000
MAX_HELD_OUT_FIELDS = 60  # simulated ones for validation, and as many for testing
MAX_PIXELS_IN_MEMORY = 30_000_000  # at the model's pixel size, of a charted section that is kept in memory


@dataclass
class Sample:
    """A `section` and, on the coarse grid, its `chart`: drawn by a person, guessed by the network, or None."""

    section: Section
    chart: NDArray | None


class TracerSections(LightningDataModule):
    """Batches of patches (n, 3, p, p), their positives for the contrastive loss, and their charts (n, p, p).

    Args:
        folder: holds `images/`, the RGB sections, and `labels/`, charts of a few of them under the same names:
            0 background, 1 moderate, 2 or more dense. Without it, sections are simulated.
        spacing: the files' pixel size in µm, if they do not state it.
        pixel_size: the pixel size in µm to train at; by default the files' own.
        animals: simulated ones, with miniature brains. It may be 0 if there are `fields`.
        sections: of each simulated animal.
        charted: the share of simulated sections that are charted, all from the first animal.
        patch: the side of a patch, in pixels. The paper's is 256.
        batch_size: patches in a batch, in equal shares from charted sections, guessed ones and `fields`.
        batches: batches in an epoch.
        tone: how far brightness, contrast and colour are varied, which the paper does not do.
        fields: simulated fields of view that training draws from besides, all charted, each of another animal and lab.

    Attributes:
        local: whether patches are read against the local white matter.
        paired: whether positives are made; if not, each patch stands for its own.
    """

    feeds = KIND

    def __init__(
        self,
        folder: str | None = None,
        spacing: float | None = None,
        pixel_size: float | None = None,
        animals: int = 5,
        sections: int = 16,
        charted: float = 0.06,
        patch: int = 128,
        batch_size: int = 8,
        batches: int = 100,
        tone: float = 0.15,
        fields: int = 0,
    ) -> None:
        super().__init__()
        check_within(0, fields=fields)
        check_within(0 if fields or folder else 1, animals=animals)
        check_within(1, sections=sections, batch_size=batch_size, batches=batches)
        check_within(0, 1, charted=charted, tone=tone)
        check_within(32, patch=patch)
        if spacing is not None:
            check_positive(spacing=spacing)
        if pixel_size is not None:
            check_positive(pixel_size=pixel_size)
        self.patch = patch
        self.batch_size = batch_size
        self.batches = batches
        self.tone = tone
        self.simulated = folder is None
        self.local = True
        self.paired = True
        if folder is None:
            samples = _simulate_animals(animals, sections, charted)
        else:
            samples = _read_folder(Path(folder), spacing, pixel_size)
        self.charted = [sample for sample in samples if sample.chart is not None]
        self.uncharted = [sample for sample in samples if sample.chart is None]
        self.pixel_size = samples[0].section.target_size if samples else PIXEL_SIZE
        if fields and not 0.5 <= self.pixel_size / PIXEL_SIZE <= 2:
            raise InputError(
                f"Simulated fields have pixels of about {PIXEL_SIZE:g} µm, and cannot join training at"
                f" {self.pixel_size:g} µm. Set --data.pixel_size {PIXEL_SIZE:g}, or --data.fields 0."
            )
        self.fields = _simulate_fields(TRAIN, fields, self.pixel_size)
        self.testing = [self.charted.pop()] if not self.simulated and len(self.charted) >= MIN_CHARTS_TO_TEST else []
        if self.simulated:
            self.validation = self._simulate_held_out(VALIDATE, VALIDATION_ANIMAL_SEED)
        else:
            self.validation = [self.charted.pop()] if len(self.charted) >= MIN_CHARTS_TO_VALIDATE else self.charted

    def _simulate_held_out(self, seed: int, animal_seed: int) -> list[Sample]:
        """Charted fields from `seed` if training has fields, or else three sections of another animal."""
        if self.fields:
            return _simulate_fields(seed, min(len(self.fields), MAX_HELD_OUT_FIELDS), self.pixel_size)
        return _simulate_animals(animals=1, sections=3, charted_share=1, first_seed=animal_seed)

    def train_dataloader(self) -> Batches:
        """Random patches."""

        def epoch() -> Iterator[tuple[Tensor, ...]]:
            rng = np.random.default_rng(epoch_seed(self.trainer))
            guessed = [sample for sample in self.uncharted if sample.chart is not None]
            pools = cycle(pool for pool in (self.charted, guessed, self.fields) if pool)
            for _ in range(self.batches):
                patches = [self.patches(rng, pool[rng.integers(len(pool))]) for pool in islice(pools, self.batch_size)]
                yield tuple(torch.stack(column) for column in zip(*patches, strict=True))

        return Batches(self.batches, epoch)

    def val_dataloader(self) -> Batches:
        """One batch of whole charted sections."""
        return Batches(1, lambda: iter([self.validation]))

    def test_dataloader(self) -> Batches:
        """One batch of sections that neither training nor validation saw."""
        samples = self._simulate_held_out(TEST, TEST_ANIMAL_SEED) if self.simulated else self.testing
        if not samples:
            raise InputError(
                f"With fewer than {MIN_CHARTS_TO_TEST} charts, training and validation need them all. Chart more,"
                " or run `lightning-tracker bundles` on another charted section and score it with `evaluate`."
            )
        return Batches(1, lambda: iter([samples]))

    def patches(self, rng: np.random.Generator, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
        """A patch under the paper's augmentations, a nearby one in white matter with noise and blur, and the chart."""
        section = sample.section
        chart = np.asarray(sample.chart) > 0
        centre = self._draw_centre(rng, section, chart)
        transform = _draw_transform(rng)

        # The box that is read holds the patch and its positive however they are turned, and starts on the coarse grid.
        reach = int(0.75 * self.patch + MAX_POSITIVE_SHIFT / section.target_size) + 2
        shape = np.array(section.shape)
        low = ((centre - reach).clip(0, shape - 2 * COARSE_FACTOR) // COARSE_FACTOR).astype(int) * COARSE_FACTOR
        high = np.maximum(centre + reach, low + 2 * COARSE_FACTOR).clip(max=shape).astype(int)
        pixels = torch.from_numpy(section.read(box_between(low, high), self.local))
        coarse_box = box_between(low // COARSE_FACTOR, -(-high // COARSE_FACTOR))
        fine_chart = chart[coarse_box].repeat(COARSE_FACTOR, 0).repeat(COARSE_FACTOR, 1)
        fine_chart = fine_chart[None, : pixels.shape[1], : pixels.shape[2]].astype(np.float32)

        patch = self._resample(pixels, centre - low, transform)
        target = (self._resample(torch.from_numpy(fine_chart), centre - low, transform)[0] > 0.5).float()
        if not self.paired:
            patch = self._vary_tone(rng, patch)
            return patch, patch, target
        # White matter is the brighter tissue in dark field: a positive must not slip from it into something darker.
        for _ in range(10):
            shift = rng.uniform(-1, 1, 2) * MAX_POSITIVE_SHIFT / section.target_size / np.sqrt(2)
            nearby = self._resample(pixels, centre + shift - low, transform)
            if nearby.mean() >= patch.mean() - 0.02:
                break
        noisy = nearby.numpy() + rng.normal(0, 0.1, nearby.shape).astype(np.float32)
        positive = torch.from_numpy(ndimage.gaussian_filter(noisy, rng.uniform(0.05, 0.3), axes=(1, 2)))
        return self._vary_tone(rng, patch), self._vary_tone(rng, positive), target

    def _draw_centre(self, rng: np.random.Generator, section: Section, chart: NDArray) -> Array:
        """A patch's centre (2,), in the model's pixels: near a bundle of `chart`, or else anywhere on the tissue."""
        if chart.any() and rng.random() < 0.4:
            candidates = np.argwhere(chart) * COARSE_FACTOR
        else:
            tissue = section.tissue if section.tissue.any() else np.ones_like(section.tissue)
            candidates = np.argwhere(tissue) * OVERVIEW_FACTOR
        return rng.choice(candidates) + rng.uniform(-50, 50, 2) * self.patch / 256

    def _resample(self, planes: Tensor, centre: Array, transform: Array) -> Tensor:
        """The patch (channels, p, p) of `planes` (channels, h, w) around `centre`, under the `transform` (2, 2)."""
        size = np.array(planes.shape[1:])[:, None]
        affine = np.hstack([transform * self.patch / size, (2 * centre[:, None] + 1) / size - 1])
        theta = affine[::-1, [1, 0, 2]].copy()  # torch takes x before y
        grid = affine_grid(torch.tensor(theta, dtype=torch.float32)[None], [1, 1, self.patch, self.patch], False)
        return grid_sample(planes[None], grid, padding_mode="reflection", align_corners=False)[0]

    def _vary_tone(self, rng: np.random.Generator, patch: Tensor) -> Tensor:
        """`patch` (3, p, p) with a random gain and offset, each partly common to the colours."""
        log_gain = torch.tensor(rng.normal(0, self.tone, 3) + rng.normal(0, self.tone)).float()
        offset = torch.tensor(rng.normal(0, self.tone, 3) + rng.normal(0, self.tone)).float()
        return patch * log_gain.exp()[:, None, None] + offset[:, None, None]


def _draw_transform(rng: np.random.Generator) -> Array:
    """A matrix (2, 2) with the paper's random turn, scaling and flips."""
    angle = np.radians(rng.uniform(-20, 20))
    zoom = 1 / rng.uniform(0.9, 1.2)
    flips = rng.choice([-1, 1], 2)
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return zoom * rotation * flips


def coarsen_chart(chart: NDArray, section: Section) -> NDArray:
    """`chart` on the grid on which bundles are outlined."""
    coarse = resize(chart, coarse_shape_of(section), order=0, preserve_range=True, anti_aliasing=False)
    return coarse.clip(0, 2).astype(np.uint8)


def _simulate_animals(animals: int, sections: int, charted_share: float, first_seed: int = 0) -> list[Sample]:
    """So many `sections` of each of so many `animals`. The charted ones are spread evenly through the first animal."""
    chart_count = max(1, round(charted_share * animals * sections))
    charted = np.linspace(0, sections - 1, chart_count).round()
    series = [Animal(first_seed + number, max(sections, 6)) for number in range(animals)]
    samples = []
    for number, z in progress(list(np.ndindex(animals, sections)), "simulating", "section"):
        image, chart = series[number].section(z)
        section = Section.open(image, PIXEL_SIZE, None)
        is_charted = number == 0 and z in charted
        samples.append(Sample(section, coarsen_chart(chart, section) if is_charted else None))
    return samples


def _simulate_fields(seed: int, count: int, pixel_size: float) -> list[Sample]:
    """`count` charted fields of view, to be read at `pixel_size` µm."""
    samples = []
    for index in progress(range(count), "simulating", "field"):
        image, chart, spacing = draw_field((seed, index))
        section = Section.open(image, spacing, pixel_size)
        samples.append(Sample(section, coarsen_chart(chart, section)))
    return samples


def _read_folder(folder: Path, spacing: float | None, pixel_size: float | None) -> list[Sample]:
    """The sections in `folder` with their charts, all to be read at `pixel_size` µm, or else at the first one's."""
    if not (folder / "images").is_dir() or not (folder / "labels").is_dir():
        raise InputError(f"{folder} must hold images/, the sections, and labels/, the charts of some of them.")
    image_paths = list_images(folder / "images")
    chart_paths = {stem_of(path): path for path in list_images(folder / "labels")}
    if strays := set(chart_paths) - set(map(stem_of, image_paths)):
        raise InputError(f"{folder}: there is no section for the chart {', '.join(sorted(strays))}.")
    if not chart_paths:
        raise InputError(f"{folder / 'labels'} holds no chart, and at least one is needed.")
    samples = []
    for path in image_paths:
        try:
            section = Section.open(path, spacing, pixel_size)
        except InputError as error:
            raise InputError(str(error).replace("--spacing", "--data.spacing")) from error
        pixel_size = section.target_size
        chart = None
        if chart_path := chart_paths.get(stem_of(path)):
            chart = coarsen_chart(read_label_map(chart_path, Image(section.colours[0], name=str(path))), section)
            if section.zoom > 1 and math.prod(section.shape) <= MAX_PIXELS_IN_MEMORY:
                section = section.in_memory()
        samples.append(Sample(section, chart))
    return samples
