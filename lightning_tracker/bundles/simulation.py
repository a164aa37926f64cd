"""Dark-field sections of a miniature brain, 5 mm across, with bundles of labelled fibres and their look-alikes."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import expit

from lightning_tracker.geometry import Array
from lightning_tracker.metrics.detection import DENSE, MODERATE
from lightning_tracker.simulation import Canvas, Fibre, add_noise, clutter, log_uniform, random_curve

PIXEL_SIZE = 10.0  # µm
SIZE = 512
CANVAS = Canvas((SIZE, SIZE), (1.0, 1.0))


def _turned(points: Array, angle: float | Array) -> Array:
    y, x = np.moveaxis(points, -1, 0)
    return np.stack([y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)], -1)


@dataclass(frozen=True)
class Patch:
    """A bent ellipse that drifts and turns through the sections `first` to `last`. `kind` is 0 for a terminal field."""

    kind: int
    first: int
    last: int
    centre: Array
    drift: Array
    angle: float
    spin: float
    half: Array
    bend: float
    density: float

    def local(self, points: Array, z: int) -> Array:
        """`points` (..., 2), from the brain's centre, across and along the patch in section `z`."""
        across, along = np.moveaxis(_turned(points - self.centre - self.drift * z, -self.angle - self.spin * z), -1, 0)
        return np.stack([across - self.bend * along**2, along], -1)

    def placed(self, local: Array, z: int) -> Array:
        """The inverse of `local`."""
        bent = np.stack([local[..., 0] + self.bend * local[..., 1] ** 2, local[..., 1]], -1)
        return _turned(bent, self.angle + self.spin * z) + self.centre + self.drift * z


class Animal:
    """The series of `count` sections, and the look, that `seed` stands for."""

    def __init__(self, seed: int, count: int = 16) -> None:
        self.seed, self.count = seed, count
        rng = np.random.default_rng((seed, 0))
        self.outline, self.white = rng.uniform(215, 232, 2), rng.uniform(0.68, 0.74)
        self.ventricle = np.r_[rng.uniform(-12, 12, 2), rng.uniform(10, 16), rng.uniform(18, 30)]
        self.tissue = np.array([1, rng.uniform(0.7, 1), rng.uniform(0.5, 1)]) * rng.uniform(30, 60)
        self.tracer = (
            np.array([1, rng.uniform(0.6, 0.95), rng.uniform(0.3, 0.8)]) * self.tissue[0] * rng.uniform(0.7, 1.3)
        )
        self.width, self.noise, self.myelin = rng.uniform(0.55, 0.8), rng.uniform(0.04, 0.09), rng.uniform(0.08, 0.18)
        self.patches = [
            *self._patches(rng, 5, (95, 112), bundles=True),
            *self._patches(rng, 5, (178, 192), bundles=False),
        ]

    def _patches(self, rng: Generator, sectors: int, distances: tuple[float, float], bundles: bool) -> list[Patch]:
        patches, phase = [], rng.uniform(0, 2 * np.pi)
        for sector in range(sectors):
            first = -int(rng.integers(4))
            while first < self.count - 2:
                last, bearing = (
                    first + int(rng.integers(6, 14)),
                    phase + (sector + rng.uniform(-0.06, 0.06)) * 2 * np.pi / sectors,
                )
                drift, spin = rng.uniform(-1.8, 1.8, 2), rng.uniform(-0.03, 0.03)
                centre = (
                    rng.uniform(*distances) * np.array([np.sin(bearing), np.cos(bearing)]) - drift * (first + last) / 2
                )
                kind = int(rng.choice([DENSE, MODERATE])) if bundles else 0
                angle = rng.uniform(0, np.pi) if bundles else bearing + np.pi / 2 - spin * first
                half = np.array([rng.uniform(23, 29), rng.uniform(42, 54)])
                density = rng.uniform(0.06, 0.1) if kind == MODERATE else rng.uniform(0.13, 0.22)
                patches.append(
                    Patch(kind, first, last, centre, drift, angle, spin, half, rng.uniform(-0.006, 0.006), density)
                )
                first = last + int(rng.integers(2, 5))
        return patches

    def chart(self, points: Array, z: int) -> NDArray[np.uint8]:
        """`DENSE`, `MODERATE` or 0 at `points` (..., 2) of section `z`, measured from the brain's centre."""
        chart = np.zeros(points.shape[:-1], np.uint8)
        for patch in (patch for patch in self.patches if patch.kind and patch.first <= z <= patch.last):
            chart[np.square(patch.local(points, z) / patch.half).sum(-1) < 1] = patch.kind
        return chart

    def section(self, z: int) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
        """The RGB image (512, 512, 3) of section `z`, mounted a little askew, and its chart."""
        rng = np.random.default_rng((self.seed, 1, z))
        centre, skew = SIZE / 2 + rng.uniform(-16, 16, 2), rng.uniform(-0.04, 0.04)
        points = _turned(np.moveaxis(np.indices(CANVAS.shape), 0, -1) - centre, -skew).astype(np.float32)
        depth = np.linalg.norm(points / self.outline, axis=-1) + 0.008 * CANVAS.field(rng, 25)
        hollow = np.linalg.norm((points - self.ventricle[:2]) / self.ventricle[2:], axis=-1)
        tissue, white = expit((1 - depth) / 0.004) * expit((hollow - 1) / 0.05), expit((self.white - depth) / 0.02)

        strokes = [
            stroke for patch in self.patches if patch.first <= z <= patch.last for stroke in self._fibres(rng, patch, z)
        ]
        strokes += [_turned(_stroke(rng, 30, 0.15), rng.uniform(0, 7)) + rng.uniform(-220, 220, 2) for _ in range(80)]
        fibres = [
            Fibre(_turned(s, skew) + centre, np.array(self.width), np.array(rng.lognormal(-0.2, 0.35))) for s in strokes
        ]
        tracer = CANVAS.tubes(fibres) + clutter.specks(rng, CANVAS, 0.7, 500) * 0.6 * (1 - white)

        # Unlabelled myelin scatters light too, in streaks that change direction across the white matter.
        grain = rng.standard_normal(CANVAS.shape, np.float32)
        streaks = [ndimage.gaussian_filter(grain, sigma) * 5 for sigma in ((0.6, 3.5), (3.5, 0.6))]
        streaks = np.where(CANVAS.field(rng, 40) > 0, *streaks)
        ground = (
            1
            + white * (0.45 + self.myelin * streaks)
            + 0.05 * CANVAS.field(rng, 3)
            + 1.2 * np.exp(-(((depth - 0.99) / 0.012) ** 2))
        )
        stain = np.exp(0.22 * CANVAS.field(rng, 70) + 0.08 * CANVAS.field(rng, 20) + rng.normal(0, 0.1))
        image = (tissue * stain)[..., None] * (ground[..., None] * self.tissue + tracer[..., None] * self.tracer)
        image += self.tissue[0] * (0.08 + self._artefacts(rng))[..., None]
        image = add_noise(rng, image.astype(np.float32), self.noise * self.tissue[0])
        return image.round().clip(0, 255).astype(np.uint8), self.chart(points, z)

    @staticmethod
    def _fibres(rng: Generator, patch: Patch, z: int) -> list[Array]:
        """Parallel in a bundle, tangled in a terminal field."""
        length = 26 if patch.kind else 16
        shapes = [_stroke(rng, length, 0.05 if patch.kind else 0.4) for _ in range(8)]
        count = round(rng.uniform(0.85, 1.15) * patch.density * np.pi * patch.half.prod() / (0.9 * length))
        bearing, distance = rng.uniform(0, 2 * np.pi, count), np.sqrt(rng.random(count))
        middles = distance[:, None] * np.column_stack([np.sin(bearing), np.cos(bearing)]) * (patch.half - (0, 7))
        angles = rng.normal(0, 0.16 if patch.kind else 9, count)
        return [patch.placed(_turned(shapes[i % 8], angles[i]) + middles[i], z) for i in range(count)]

    @staticmethod
    def _artefacts(rng: Generator) -> Array:
        """Glare, dust, and now and then a sheaf of scratches: none of them continues into the next section."""
        count = rng.poisson(2.5)
        light = CANVAS.blobs(rng.uniform(60, 450, (count, 2)), rng.uniform(14, 32, count), rng.uniform(0.3, 1.5, count))
        light = light * (1 + 0.25 * CANVAS.field(rng, 1.5)) + 2 * clutter.specks(rng, CANVAS, 1.3, 40)
        for _ in range(rng.poisson(0.8)):
            middle, angle = rng.uniform(90, 420, 2), rng.uniform(0, np.pi)
            lines = (
                _stroke(rng, rng.uniform(40, 90), 0.01) + rng.normal(0, (14, 10)) for _ in range(rng.integers(5, 14))
            )
            light += CANVAS.tubes(
                Fibre(_turned(line, angle) + middle, np.array(0.65), np.array(log_uniform(rng, 0.4, 1)))
                for line in lines
            )
        return light


def _stroke(rng: Generator, length: float, bend: float) -> Array:
    return random_curve(rng, np.array([0, -length / 2]), np.array([0.0, 1.0]), length, bend=bend)


def rough_volume(rng: Generator) -> tuple[Array, Array]:
    """Detections at a tenth of the resolution (sections, 48, 48), with false and missed ones; and the truth."""
    animal, canvas = Animal(int(rng.integers(2**31, 2**32))), Canvas((48, 48), (1.0, 1.0))
    points = (np.moveaxis(np.indices(canvas.shape), 0, -1) - 23.5) * log_uniform(rng, 5, 12)
    truth = np.stack([animal.chart(points + rng.normal(0, 5, 2), z) > 0 for z in range(animal.count)]).astype(
        np.float32
    )
    seen = []
    for plane in truth:
        count = rng.poisson(2)
        false = canvas.blobs(
            rng.uniform(0, 47, (count, 2)), rng.uniform(1.5, 5, count), rng.uniform(0.3, 0.9, count), 4
        )
        seen.append(
            np.maximum(ndimage.gaussian_filter(plane, 0.7) * (0.6 + 0.25 * canvas.field(rng, 6)).clip(0, 1), false)
        )
    return np.stack(seen), truth
