"""Dark-field sections of a miniature brain, 5 mm across, with bundles of labelled fibres and their look-alikes."""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import expit

from lightning_tracker.geometry import Array
from lightning_tracker.metrics.detection import DENSE, MODERATE
from lightning_tracker.simulation import Canvas, Fibre, add_noise, clutter, log_uniform, random_curve

PIXEL_SIZE = 10.0  # µm
SECTION_SIDE = 512  # pixels
CANVAS = Canvas((SECTION_SIDE, SECTION_SIDE), (1.0, 1.0))
SECTORS = 5  # of the brain: each holds one bundle and one terminal field at a time
TERMINAL_FIELD = 0  # the kind of patch that is no bundle, and is not charted


def _rotate(points: Array, angle: float | Array) -> Array:
    """`points` (..., 2) turned about the origin by `angle`, in radians from x towards y."""
    y, x = np.moveaxis(points, -1, 0)
    return np.stack([y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)], -1)


@dataclass(frozen=True)
class Patch:
    """A bent ellipse of labelled fibres that drifts and turns through the sections `first` to `last`.

    Attributes:
        kind: `DENSE`, `MODERATE` or `TERMINAL_FIELD`.
        centre: (2,), in section 0, in pixels from the brain's centre.
        drift: (2,), the centre's move from one section to the next.
        angle: of the long axis in section 0, in radians.
        spin: the angle's change from one section to the next.
        semi_axes: (2,), across and along, in pixels.
        bend: the long axis is a parabola with this coefficient.
        density: about the share of the area that is fibre.
    """

    kind: int
    first: int
    last: int
    centre: Array
    drift: Array
    angle: float
    spin: float
    semi_axes: Array
    bend: float
    density: float

    def to_local(self, points: Array, z: int) -> Array:
        """`points` (..., 2), from the brain's centre, across and along the patch in section `z`."""
        turned = _rotate(points - self.centre - self.drift * z, -self.angle - self.spin * z)
        across, along = np.moveaxis(turned, -1, 0)
        return np.stack([across - self.bend * along**2, along], -1)

    def from_local(self, local: Array, z: int) -> Array:
        """The inverse of `to_local`."""
        across, along = np.moveaxis(local, -1, 0)
        bent = np.stack([across + self.bend * along**2, along], -1)
        return _rotate(bent, self.angle + self.spin * z) + self.centre + self.drift * z


class Animal:
    """The series of `count` sections, and their appearance, that `seed` stands for."""

    def __init__(self, seed: int, count: int = 16) -> None:
        self.seed = seed
        self.count = count
        rng = np.random.default_rng((seed, 0))
        self.semi_axes = rng.uniform(215, 232, 2)
        self.white_radius = rng.uniform(0.68, 0.74)  # of the white matter, as a share of the brain's
        self.ventricle_centre = rng.uniform(-12, 12, 2)
        self.ventricle_semi_axes = np.array([rng.uniform(10, 16), rng.uniform(18, 30)])
        self.tissue_colour = np.array([1, rng.uniform(0.7, 1), rng.uniform(0.5, 1)]) * rng.uniform(30, 60)
        tracer_hue = np.array([1, rng.uniform(0.6, 0.95), rng.uniform(0.3, 0.8)])
        self.tracer_colour = tracer_hue * self.tissue_colour[0] * rng.uniform(0.7, 1.3)
        self.fibre_radius = rng.uniform(0.55, 0.8)
        self.noise = rng.uniform(0.04, 0.09)
        self.myelin_contrast = rng.uniform(0.08, 0.18)
        bundles = self._draw_patches(rng, distances=(95, 112), bundles=True)
        terminal_fields = self._draw_patches(rng, distances=(178, 192), bundles=False)
        self.patches = bundles + terminal_fields

    def _draw_patches(self, rng: Generator, distances: tuple[float, float], bundles: bool) -> list[Patch]:
        """Bundles or terminal fields at `distances` from the centre. In each sector, one follows another in depth."""
        patches = []
        phase = rng.uniform(0, 2 * np.pi)
        for sector in range(SECTORS):
            first = -int(rng.integers(4))
            while first < self.count - 2:
                last = first + int(rng.integers(6, 14))
                bearing = phase + (sector + rng.uniform(-0.06, 0.06)) * 2 * np.pi / SECTORS
                drift = rng.uniform(-1.8, 1.8, 2)
                spin = rng.uniform(-0.03, 0.03)
                halfway = rng.uniform(*distances) * np.array([np.sin(bearing), np.cos(bearing)])
                centre = halfway - drift * (first + last) / 2
                kind = int(rng.choice([DENSE, MODERATE])) if bundles else TERMINAL_FIELD
                angle = rng.uniform(0, np.pi) if bundles else bearing + np.pi / 2 - spin * first
                semi_axes = np.array([rng.uniform(23, 29), rng.uniform(42, 54)])
                density = rng.uniform(0.06, 0.1) if kind == MODERATE else rng.uniform(0.13, 0.22)
                bend = rng.uniform(-0.006, 0.006)
                patches.append(Patch(kind, first, last, centre, drift, angle, spin, semi_axes, bend, density))
                first = last + int(rng.integers(2, 5))
        return patches

    def _patches_in(self, z: int) -> list[Patch]:
        return [patch for patch in self.patches if patch.first <= z <= patch.last]

    def chart(self, points: Array, z: int) -> NDArray[np.uint8]:
        """`DENSE`, `MODERATE` or 0 at `points` (..., 2) of section `z`, measured from the brain's centre."""
        chart = np.zeros(points.shape[:-1], np.uint8)
        for patch in self._patches_in(z):
            if patch.kind != TERMINAL_FIELD:
                inside = np.square(patch.to_local(points, z) / patch.semi_axes).sum(-1) < 1
                chart[inside] = patch.kind
        return chart

    def section(self, z: int) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
        """The RGB image (512, 512, 3) of section `z`, mounted a little askew, and its chart."""
        rng = np.random.default_rng((self.seed, 1, z))
        centre = SECTION_SIDE / 2 + rng.uniform(-16, 16, 2)
        skew = rng.uniform(-0.04, 0.04)
        points = _rotate(np.moveaxis(np.indices(CANVAS.shape), 0, -1) - centre, -skew).astype(np.float32)
        # These two radii are 1 on the outline of the brain and of the ventricle.
        radius = np.linalg.norm(points / self.semi_axes, axis=-1) + 0.008 * CANVAS.field(rng, 25)
        ventricle_radius = np.linalg.norm((points - self.ventricle_centre) / self.ventricle_semi_axes, axis=-1)
        tissue = expit((1 - radius) / 0.004) * expit((ventricle_radius - 1) / 0.05)
        white = expit((self.white_radius - radius) / 0.02)

        curves = [curve for patch in self._patches_in(z) for curve in _draw_fibres(rng, patch, z)]
        for _ in range(80):
            stray = _rotate(_draw_curve(rng, 30, 0.15), rng.uniform(0, 7))
            curves.append(stray + rng.uniform(-220, 220, 2))
        fibres = [
            Fibre(_rotate(curve, skew) + centre, np.array(self.fibre_radius), np.array(rng.lognormal(-0.2, 0.35)))
            for curve in curves
        ]
        tracer = CANVAS.tubes(fibres) + clutter.specks(rng, CANVAS, 0.7, 500) * 0.6 * (1 - white)

        # Unlabelled myelin scatters light too, in streaks that change direction across the white matter.
        grain = rng.standard_normal(CANVAS.shape, np.float32)
        horizontal = ndimage.gaussian_filter(grain, (0.6, 3.5)) * 5
        vertical = ndimage.gaussian_filter(grain, (3.5, 0.6)) * 5
        streaks = np.where(CANVAS.field(rng, 40) > 0, horizontal, vertical)
        myelin = white * (0.45 + self.myelin_contrast * streaks)
        rim = 1.2 * np.exp(-(((radius - 0.99) / 0.012) ** 2))
        background = 1 + myelin + 0.05 * CANVAS.field(rng, 3) + rim

        stain = np.exp(0.22 * CANVAS.field(rng, 70) + 0.08 * CANVAS.field(rng, 20) + rng.normal(0, 0.1))
        light = background[..., None] * self.tissue_colour + tracer[..., None] * self.tracer_colour
        image = (tissue * stain)[..., None] * light
        brightness = self.tissue_colour[0]
        image += brightness * (0.08 + _draw_artefacts(rng))[..., None]
        image = add_noise(rng, image.astype(np.float32), self.noise * brightness)
        return image.round().clip(0, 255).astype(np.uint8), self.chart(points, z)


def _draw_fibres(rng: Generator, patch: Patch, z: int) -> list[Array]:
    """The curves (n, 2) of the fibres of `patch` in section `z`: parallel in a bundle, tangled in a terminal field."""
    is_bundle = patch.kind != TERMINAL_FIELD
    length = 26 if is_bundle else 16
    shapes = [_draw_curve(rng, length, bend=0.05 if is_bundle else 0.4) for _ in range(8)]
    count = round(rng.uniform(0.85, 1.15) * patch.density * np.pi * patch.semi_axes.prod() / (0.9 * length))
    bearing = rng.uniform(0, 2 * np.pi, count)
    distance = np.sqrt(rng.random(count))
    middles = distance[:, None] * np.column_stack([np.sin(bearing), np.cos(bearing)]) * (patch.semi_axes - (0, 7))
    angles = rng.normal(0, 0.16 if is_bundle else 9, count)
    return [
        patch.from_local(_rotate(shape, angle) + middle, z)
        for shape, angle, middle in zip(cycle(shapes), angles, middles)
    ]


def _draw_artefacts(rng: Generator) -> Array:
    """The light (y, x) of glare, dust, and now and then a sheaf of scratches. None goes on in the next section."""
    count = rng.poisson(2.5)
    centres = rng.uniform(60, 450, (count, 2))
    sizes = rng.uniform(14, 32, count)
    glare = CANVAS.blobs(centres, sizes, rng.uniform(0.3, 1.5, count))
    light = glare * (1 + 0.25 * CANVAS.field(rng, 1.5)) + 2 * clutter.specks(rng, CANVAS, 1.3, 40)
    for _ in range(rng.poisson(0.8)):
        middle = rng.uniform(90, 420, 2)
        angle = rng.uniform(0, np.pi)
        scratches = []
        for _ in range(rng.integers(5, 14)):
            line = _draw_curve(rng, rng.uniform(40, 90), 0.01) + rng.normal(0, (14, 10))
            brightness = log_uniform(rng, 0.4, 1)
            scratches.append(Fibre(_rotate(line, angle) + middle, np.array(0.65), np.array(brightness)))
        light += CANVAS.tubes(scratches)
    return light


def _draw_curve(rng: Generator, length: float, bend: float) -> Array:
    """A random curve (n, 2) that runs along x, with its middle near the origin."""
    return random_curve(rng, np.array([0, -length / 2]), np.array([0.0, 1.0]), length, bend=bend)


def draw_detections(rng: Generator) -> tuple[Array, Array]:
    """Detections at a tenth of the resolution (sections, 48, 48), with false and missed ones; and the truth."""
    animal = Animal(int(rng.integers(2**31, 2**32)))
    canvas = Canvas((48, 48), (1.0, 1.0))
    points = (np.moveaxis(np.indices(canvas.shape), 0, -1) - 23.5) * log_uniform(rng, 5, 12)
    charts = [animal.chart(points + rng.normal(0, 5, 2), z) for z in range(animal.count)]
    truth = (np.stack(charts) > 0).astype(np.float32)
    detections = []
    for plane in truth:
        count = rng.poisson(2)
        centres = rng.uniform(0, 47, (count, 2))
        sizes = rng.uniform(1.5, 5, count)
        false_regions = canvas.blobs(centres, sizes, rng.uniform(0.3, 0.9, count), 4)
        true_regions = ndimage.gaussian_filter(plane, 0.7) * (0.6 + 0.25 * canvas.field(rng, 6)).clip(0, 1)
        detections.append(np.maximum(true_regions, false_regions))
    return np.stack(detections), truth
