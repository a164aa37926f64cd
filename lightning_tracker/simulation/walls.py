"""Fibres wide enough to have an inside: flat-topped, streaked, or hollow with a stained wall."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array, tangents
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import keep_or_zero, log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.scene import Fibre


@dataclass(frozen=True)
class TubeStain:
    """How the tubes of one scene are stained.

    Attributes:
        blur: the σ of their edges, in pixels.
        lumen_darkness: the share of the brightness that their lumen lacks; 0 if they are filled.
        wall_thickness: as a share of the radius. A wall is never much thinner than the blur.
        streak_contrast: the contrast of lengthwise streaks.
    """

    blur: float
    lumen_darkness: float
    wall_thickness: float
    streak_contrast: float

    @classmethod
    def random(cls, rng: Generator, hollow_chance: float) -> Self:
        """A stain that leaves the tubes hollow with this chance."""
        return cls(
            lumen_darkness=keep_or_zero(rng, rng.triangular(0.2, 0.75, 0.97), hollow_chance),
            blur=log_uniform(rng, 0.55, 2),
            wall_thickness=log_uniform(rng, 0.06, 0.4),
            streak_contrast=sometimes(rng, 0.4, 0.15, 0.9),
        )

    def paint(self, rng: Generator, canvas: Canvas, fibres: Sequence[Fibre]) -> Array:
        """An image of one tree's `fibres`, whose lumina open into each other."""
        image = paint_sharp_tubes(canvas, fibres, self.blur)
        if self.lumen_darkness:
            lumina = [self._lumen(fibre) for fibre in fibres if fibre.radius.max() > 1.2 + 1.6 * self.blur]
            image *= 1 - self.lumen_darkness * paint_sharp_tubes(canvas, lumina, self.blur)
        if self.streak_contrast and canvas.dims == 2:
            streaks = [streak for fibre in fibres if fibre.radius.mean() > 4 for streak in _random_streaks(rng, fibre)]
            bright_streaks = canvas.tubes(streaks[::2])
            dark_streaks = canvas.tubes(streaks[1::2])
            image *= 1 + self.streak_contrast * (2 * bright_streaks - dark_streaks)
        return image

    def _lumen(self, fibre: Fibre) -> Fibre:
        """The tube inside `fibre`'s wall. Its brightness falls from 1 to 0 where the wall leaves no room."""
        radius = fibre.radius - np.maximum(self.wall_thickness * fibre.radius, 0.6 + 1.6 * self.blur)
        return replace(fibre, radius=radius.clip(min=0.6), brightness=(radius / 1.5).clip(0, 1))


def paint_sharp_tubes(canvas: Canvas, fibres: Sequence[Fibre], blur: float) -> Array:
    """An image of `fibres` with edges that are blurred over about `blur` pixels, however wide they are."""
    # A wider fibre needs a sharper profile for the same edge. Those that need about the same are painted together.
    by_level = defaultdict(list)
    for fibre in fibres:
        level = max(0, round(2 * np.log(0.5 * np.quantile(fibre.radius, 0.7) / blur)))
        by_level[level].append(fibre)
    image = canvas.blank()
    for level, members in by_level.items():
        sharpness = 2 * float(np.exp(level / 2))
        np.maximum(image, canvas.tubes(members, sharpness), out=image)
    return image


def _random_streaks(rng: Generator, fibre: Fibre) -> list[Fibre]:
    """Thin lines that wander along inside a flat `fibre`, and come and go."""
    count = len(fibre.points)
    radius = float(fibre.radius.mean())
    normals = tangents(fibre.points, 3)[:, ::-1] * [1, -1]
    to_wall = normals * fibre.radius[:, None]
    streaks = []
    for _ in range(2 + int(radius / 2)):
        offset = rng.uniform(-0.9, 0.9) + 0.15 * smooth_noise(rng, count, radius)
        streak_radius = rng.uniform(0.7, 1 + radius / 12)
        brightness = (0.4 + 0.5 * smooth_noise(rng, count, radius)).clip(0, 1)
        streaks.append(Fibre(fibre.points + to_wall * offset[:, None], np.array(streak_radius), brightness))
    return streaks
