"""Blood vessels. It uses only names that `lightning_tracker.simulation` exports, as a user's structure would."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from lightning_tracker.errors import check_ranges, check_within
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.angiograms import angiogram
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, random_curve, random_direction, smooth_noise, veer
from lightning_tracker.simulation.imaging import add_noise, compress
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure

THINNEST = 0.5  # radius in pixels: a vessel 1 px wide


class Vessel(Structure):
    """Tapering, bifurcating vessels, as in a fundus photograph or an angiogram.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a trunk, in pixels.
        dark: the share of scenes in which vessels are darker than the background, if they are flat.
        depth: 0 for flat scenes; for stacks, which are fluorescent, their depth in pixel widths.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
    """

    def __init__(
        self,
        size: int = 224,
        radius: tuple[float, float] = (1.2, 12.5),
        dark: float = 0.7,
        depth: int = 0,
        anisotropy: tuple[float, float] = (1.0, 10.0),
    ) -> None:
        super().__init__(size, depth, anisotropy)
        check_ranges(radius=radius)
        check_within(0, 1, dark=dark)
        self.radius, self.dark = radius, dark

    def is_dark(self, rng: Generator) -> bool:
        """Dark under reflected light, bright with a contrast agent."""
        return bool(rng.random() < self.dark) and not self.depth

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """One tree, and with difficulty others that cross it or keep it company."""
        fibres: list[Fibre] = []
        trunk, tortuosity = log_uniform(rng, *self.radius), log_uniform(rng, 0.07, 0.12 + 0.25 * difficulty)
        thinnest = max(THINNEST, min(trunk * 0.5, rng.uniform(0.5, 2)))

        def grow(start: NDArray, heading: NDArray, length: float, radius: float, parent: int | None) -> None:
            step = (8 + 3 * radius) * rng.uniform(0.6, 1.1)
            points = random_curve(rng, start, heading, length, step=step, bend=tortuosity / 2, wiggle=tortuosity * 1.3)
            count = len(points)
            width = radius * np.linspace(1, rng.uniform(0.6, 1), count) * np.exp(0.06 * smooth_noise(rng, count, step))
            forks: Any = (
                rng.integers(6, count - 4, rng.poisson(difficulty * count / ((70 + 5 * radius) / (canvas.dims - 1))))
                if count > 12
                else []
            )
            daughters = []
            for node in sorted(forks):
                share = rng.uniform(0.2, 0.79)
                if width[node] > 1.2 * thinnest:
                    daughters.append((node, max(thinnest, width[node] * share), share))
                    # Murray's law: the cubes of the daughters' radii add up to the mother's.
                    onset = ((np.arange(count) - node) / (3 * radius)).clip(0, 1)
                    width *= 1 + ((1 - share**3) ** (1 / 3) - 1) * onset
            width = width.clip(min=THINNEST)
            # A thin vessel holds less blood, and the last of it fades away.
            light = (width / trunk) ** 0.65 * np.exp(0.2 * difficulty * smooth_noise(rng, count, rng.uniform(4, 25)))
            fibres.append(
                Fibre(points, width, light * rng.uniform(0.7, 1.2) * np.linspace(4, 0.6, count).clip(max=1), parent)
            )
            index = len(fibres) - 1
            for node, size, share in daughters:
                if len(fibres) < 16:
                    along = points[node + 3] - points[node - 3]
                    aside = veer(rng, along / np.linalg.norm(along), rng.uniform(0.45, 2.0 - 1.3 * share))
                    grow(points[node], aside, (25 + 3 * radius + 20 * size) * rng.uniform(0.7, 2), size, index)

        course, span = random_direction(rng, canvas.dims), 1.3 * self.size
        for tree in range(1 + rng.poisson(1.6 * difficulty)):
            heading = veer(rng, course, rng.normal(0, 0.25) if rng.random() < 0.5 else rng.uniform(0, np.pi))
            start = canvas.random_point(rng, 0.15 if tree else 0.3) - heading * span * rng.uniform(0.35, 0.6)
            radius = max(thinnest, trunk * log_uniform(rng, 0.2, 1)) if tree else trunk
            grow(start, heading, span * rng.uniform(0.7, 1.1), radius, None)
        if canvas.dims == 3 and rng.random() < 0.6:  # on a tissue's surface they lie level, perhaps on a face
            level = np.clip(rng.uniform(-0.2, 1.2), 0, 1) * canvas.extent[0] + rng.normal(0, 0.2 * trunk)
            flatness = min(0.5, rng.uniform(0.1, 0.6) * self.depth / self.size)
            for fibre in fibres:
                fibre.points[:, 0] = level + flatness * (fibre.points[:, 0] - canvas.extent[0] / 2)
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> NDArray:
        """Vessels bright on dark, so everything that shines in a photograph is subtracted here."""
        if canvas.dims == 3:
            return angiogram(rng, canvas, fibres, difficulty)

        def sometimes(chance: float) -> bool:
            return bool(rng.random() < chance * difficulty)

        trunk = float(fibres[0].radius.max())
        wide, thin = [f for f in fibres if f.radius.mean() > 3], [f for f in fibres if f.radius.mean() <= 3]
        vessels = canvas.tubes(wide, rng.uniform(2.2, 5))
        image = np.maximum(vessels, canvas.tubes(thin, rng.uniform(2, 2.6)))
        if sometimes(0.7):  # the central reflex
            streaks = [
                replace(f, radius=f.radius * rng.uniform(0.22, 0.4), brightness=f.brightness * self._sheen(rng, f))
                for f in wide
            ]
            image -= canvas.tubes(streaks)
        if sometimes(0.55):  # the patchy sheen of the nerve fibre layer beside large vessels
            banks = canvas.tubes([replace(f, radius=f.radius * rng.uniform(1.8, 3)) for f in (wide or thin)[:5]], 4)
            patches = canvas.field(rng, rng.uniform(3, 12)).clip(min=0) * (1 + 0.4 * canvas.field(rng, 2))
            image -= rng.uniform(0.2, 1.2) * (banks - 2 * np.maximum(vessels, image)).clip(min=0) * patches

        faint = float(np.quantile(np.concatenate([f.brightness for f in fibres]), 0.2))
        for size, most in ((2.0, 0.2), (5.0, 0.3), (14.0, 0.6)):  # mottled tissue
            image += difficulty * faint * rng.uniform(0.1, 1) * most * canvas.field(rng, size * rng.uniform(0.7, 1.4))
        if sometimes(0.3):  # deeper vessels that show through, blurred
            image += (
                rng.choice([-4, 2]) * faint * clutter.neuropil(rng, canvas, rng.uniform(3, 6), int(rng.integers(2, 6)))
            )
        if sometimes(0.3):  # bleeds or exudates
            image += (
                rng.choice([-1, 1]) * faint * clutter.specks(rng, canvas, rng.uniform(1, 4), int(rng.integers(1, 15)))
            )
        if sometimes(0.3):  # clusters of hard exudates or drusen, whose gaps look like vessels; or one large lesion
            image -= log_uniform(rng, 0.3, 4) * clutter.lesions(rng, canvas) * (1 - vessels.clip(max=rng.random()))
        if sometimes(0.2):  # the optic disc
            centre, radius = canvas.random_point(rng)[None], np.array([rng.uniform(40, 90)])
            disc = canvas.blobs(centre, radius, np.ones(1), rng.uniform(6, 30))
            image += disc * (image * rng.uniform(0, 0.6) - rng.uniform(0.5, 4))
        light = canvas.field(rng, rng.uniform(40, 120))  # uneven illumination
        image = image * np.exp(0.25 * difficulty * light) + difficulty * rng.uniform(0, 1.5) * light

        least = float(np.quantile(np.concatenate([f.brightness * f.radius for f in fibres]), 0.15))
        noise = min(least / log_uniform(rng, 6 - 4.6 * difficulty, 14), 0.4 * trunk)
        image = add_noise(rng, image, noise, grain=rng.uniform(0.4, 1) * sometimes(0.7))
        if sometimes(0.25):  # the rim of the field of view, with the vessels ending at it
            image = self._cut_off(rng, canvas, fibres, image)
        if sometimes(0.5):
            image = (image - image.min()) * min(rng.uniform(3, 10) / faint, 255 / float(np.ptp(image)))
            image = compress(image, int(rng.integers(70, 98)))
        return image

    @staticmethod
    def _sheen(rng: Generator, fibre: Fibre) -> NDArray:
        return (rng.uniform(0, 0.65) * (1 + 0.3 * smooth_noise(rng, len(fibre.points), 15))).clip(0, 0.9)

    @staticmethod
    def _cut_off(rng: Generator, canvas: Canvas, fibres: list[Fibre], image: NDArray) -> NDArray:
        """Blank the image beyond a curved edge, and shorten `fibres`, in place, to what is left in view."""
        view = clutter.region(rng, canvas, log_uniform(rng, 0.4, 2))
        seen = [view[tuple(f.points.round().clip(0, canvas.extent).astype(int).T)] > 0.5 for f in fibres]
        if seen[0].sum() < 80 or any(inside.sum() < 4 or np.abs(np.diff(inside * 1)).sum() > 1 for inside in seen):
            return image
        for fibre, inside in zip(fibres, seen, strict=True):
            fibre.points, fibre.radius, fibre.brightness = (
                v[inside] for v in (fibre.points, fibre.radius, fibre.brightness)
            )
            fibre.parent = fibre.parent if inside[0] else None
        beyond = np.median(image) + rng.choice([-0.3, 1, 1, 1]) * log_uniform(rng, 1, 12)
        return view * image + (1 - view) * beyond
