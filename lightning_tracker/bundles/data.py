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

from lightning_tracker.bundles.api import COARSE, KIND
from lightning_tracker.bundles.photography import draw_field
from lightning_tracker.bundles.sections import TENTH, Section
from lightning_tracker.bundles.simulation import PIXEL_SIZE, Animal
from lightning_tracker.errors import InputError, check_positive, check_within
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.images import images_in
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.runtime.progress import progress
from lightning_tracker.training.batches import TEST, TRAIN, VALIDATE, Batches, epoch_seed

NEARBY = 20.0  # µm: the furthest that a positive patch lies from its twin
TO_VALIDATE, TO_TEST = 5, 6  # how many charts it takes to spare one for validation, and another for testing
VALIDATION_ANIMAL, TEST_ANIMAL = 1000, 3000  # the seeds of simulated ones
HELD_OUT = 60  # simulated fields for validation, and as many for testing
IN_MEMORY = 30_000_000  # the most pixels, at the model's size, of a charted section that is kept there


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
        check_positive(
            **{name: size for name, size in dict(spacing=spacing, pixel_size=pixel_size).items() if size is not None}
        )
        self.patch, self.batch_size, self.batches, self.tone = patch, batch_size, batches, tone
        self.simulated, self.local, self.paired = folder is None, True, True
        samples = _simulate(animals, sections, charted) if folder is None else _read(Path(folder), spacing, pixel_size)
        self.charted = [sample for sample in samples if sample.chart is not None]
        self.uncharted = [sample for sample in samples if sample.chart is None]
        self.pixel_size = samples[0].section.target if samples else PIXEL_SIZE
        if fields and not 0.5 <= self.pixel_size / PIXEL_SIZE <= 2:
            raise InputError(
                f"Simulated fields have pixels of about {PIXEL_SIZE:g} µm, and cannot join training at"
                f" {self.pixel_size:g} µm. Set --data.pixel_size {PIXEL_SIZE:g}, or --data.fields 0."
            )
        self.fields = _fields(TRAIN, fields, self.pixel_size)
        self.testing = [self.charted.pop()] if not self.simulated and len(self.charted) >= TO_TEST else []
        if self.simulated:
            self.validation = self._held_out(VALIDATE, VALIDATION_ANIMAL)
        else:
            self.validation = [self.charted.pop()] if len(self.charted) >= TO_VALIDATE else self.charted

    def _held_out(self, purpose: int, animal: int) -> list[Sample]:
        if self.fields:
            return _fields(purpose, min(len(self.fields), HELD_OUT), self.pixel_size)
        return _simulate(1, 3, 1, first=animal)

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
        samples = self._held_out(TEST, TEST_ANIMAL) if self.simulated else self.testing
        if not samples:
            raise InputError(
                f"With fewer than {TO_TEST} charts, training and validation need them all. Chart more, or run"
                " `lightning-tracker bundles` on another charted section and score it with `evaluate`."
            )
        return Batches(1, lambda: iter([samples]))

    def patches(self, rng: np.random.Generator, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
        """A patch under the paper's augmentations, a nearby one in white matter with noise and blur, and the chart."""
        section, chart = sample.section, np.asarray(sample.chart) > 0
        on_bundle = chart.any() and rng.random() < 0.4
        places = (
            np.argwhere(chart) * COARSE if on_bundle else np.argwhere(section.tissue | ~section.tissue.any()) * TENTH
        )
        centre = rng.choice(places) + rng.uniform(-50, 50, 2) * self.patch / 256
        angle, zoom = np.radians(rng.uniform(-20, 20)), 1 / rng.uniform(0.9, 1.2)
        turn = (
            zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * rng.choice([-1, 1], 2)
        )

        half, shape = int(0.75 * self.patch + NEARBY / section.target) + 2, np.array(section.shape)
        low = ((centre - half).clip(0, shape - 2 * COARSE) // COARSE).astype(int) * COARSE
        high = np.maximum(centre + half, low + 2 * COARSE).clip(max=shape).astype(int)
        pixels = torch.from_numpy(section.read(tuple(map(slice, low, high)), self.local))
        drawn = chart[tuple(map(slice, low // COARSE, -(-high // COARSE)))].repeat(COARSE, 0).repeat(COARSE, 1)

        def cut(planes: Tensor, middle: Array) -> Tensor:
            size = np.array(planes.shape[1:])[:, None]
            theta = np.hstack([turn * self.patch / size, (2 * (middle - low)[:, None] + 1) / size - 1])[::-1, [1, 0, 2]]
            grid = affine_grid(
                torch.tensor(theta.copy(), dtype=torch.float32)[None], [1, 1, self.patch, self.patch], False
            )
            return grid_sample(planes[None], grid, padding_mode="reflection", align_corners=False)[0]

        def toned(patch: Tensor) -> Tensor:
            gain, shift = (
                torch.tensor(rng.normal(0, self.tone, 3) + rng.normal(0, self.tone)).float()[:, None, None]
                for _ in "gs"
            )
            return patch * gain.exp() + shift

        patch = cut(pixels, centre)
        drawn = drawn[None, : pixels.shape[1], : pixels.shape[2]].astype(np.float32)
        target = (cut(torch.from_numpy(drawn), centre)[0] > 0.5).float()
        if not self.paired:
            return (patch := toned(patch)), patch, target
        # White matter is the brighter tissue in dark field: a positive must not slip from it into something darker.
        for _ in range(10):
            nearby = cut(pixels, centre + rng.uniform(-1, 1, 2) * NEARBY / section.target / np.sqrt(2))
            if nearby.mean() >= patch.mean() - 0.02:
                break
        noisy = nearby.numpy() + rng.normal(0, 0.1, nearby.shape).astype(np.float32)
        positive = torch.from_numpy(ndimage.gaussian_filter(noisy, rng.uniform(0.05, 0.3), axes=(1, 2)))
        return toned(patch), toned(positive), target


def coarse_chart(chart: NDArray, section: Section) -> NDArray:
    """`chart` on the grid on which bundles are outlined."""
    shape = [-(-size // COARSE) for size in section.shape]
    return resize(chart, shape, order=0, preserve_range=True, anti_aliasing=False).clip(0, 2).astype(np.uint8)


def _simulate(animals: int, sections: int, share: float, first: int = 0) -> list[Sample]:
    charted = np.linspace(0, sections - 1, max(1, round(share * animals * sections))).round()
    series, samples = [Animal(first + number, max(sections, 6)) for number in range(animals)], []
    for number, z in progress(list(np.ndindex(animals, sections)), "simulating", "section"):
        image, chart = series[number].section(z)
        section = Section.open(image, PIXEL_SIZE, None)
        samples.append(Sample(section, coarse_chart(chart, section) if number == 0 and z in charted else None))
    return samples


def _fields(purpose: int, count: int, pixel_size: float) -> list[Sample]:
    samples = []
    for index in progress(range(count), "simulating", "field"):
        image, chart, spacing = draw_field((purpose, index))
        section = Section.open(image, spacing, pixel_size)
        samples.append(Sample(section, coarse_chart(chart, section)))
    return samples


def _read(folder: Path, spacing: float | None, pixel_size: float | None) -> list[Sample]:
    if not (folder / "images").is_dir() or not (folder / "labels").is_dir():
        raise InputError(f"{folder} must hold images/, the sections, and labels/, the charts of some of them.")
    images, charts = images_in(folder / "images"), {stem_of(path): path for path in images_in(folder / "labels")}
    if strays := set(charts) - set(map(stem_of, images)):
        raise InputError(f"{folder}: there is no section for the chart {', '.join(sorted(strays))}.")
    if not charts:
        raise InputError(f"{folder / 'labels'} holds no chart, and at least one is needed.")
    samples = []
    for path in images:
        try:
            section = Section.open(path, spacing, pixel_size)
        except InputError as error:
            raise InputError(str(error).replace("--spacing", "--data.spacing")) from error
        pixel_size, chart = section.target, charts.get(stem_of(path))
        drawn = chart and coarse_chart(read_label_map(chart, Image(section.colours[0], name=str(path))), section)
        if chart and section.zoom > 1 and math.prod(section.shape) <= IN_MEMORY:
            section = section.in_memory()
        samples.append(Sample(section, drawn))  # type: ignore[arg-type]
    return samples
