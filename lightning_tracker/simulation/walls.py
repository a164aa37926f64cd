"""Fibres wide enough to have an inside: flat-topped, streaked, or hollow with a stained wall."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array, tangents
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.scene import Fibre


@dataclass(frozen=True)
class Lining:
    """How the tubes of one scene are stained.

    Attributes:
        blur: the σ of their edges, in pixels.
        hollow: the share of the light that their lumen lacks.
        wall: a wall's thickness, as a share of the radius; the blur sets its least.
        streaks: the contrast of lengthwise streaks.
    """

    blur: float
    hollow: float
    wall: float
    streaks: float

    @classmethod
    def random(cls, rng: Generator, hollow: float) -> Self:
        """One that is hollow with the chance `hollow`."""
        lumen = rng.triangular(0.2, 0.75, 0.97) * (rng.random() < hollow)
        return cls(log_uniform(rng, 0.55, 2), lumen, log_uniform(rng, 0.06, 0.4), sometimes(rng, 0.4, 0.15, 0.9))

    def paint(self, rng: Generator, canvas: Canvas, fibres: Sequence[Fibre]) -> Array:
        """One tree's `fibres`, whose lumina open into each other."""
        image = sharp_tubes(canvas, fibres, self.blur)
        if self.hollow:
            lumina = []
            for fibre in (fibre for fibre in fibres if fibre.radius.max() > 1.2 + 1.6 * self.blur):
                inner = fibre.radius - np.maximum(self.wall * fibre.radius, 0.6 + 1.6 * self.blur)
                lumina.append(replace(fibre, radius=inner.clip(min=0.6), brightness=(inner / 1.5).clip(0, 1)))
            image *= 1 - self.hollow * sharp_tubes(canvas, lumina, self.blur)
        if self.streaks and canvas.dims == 2:
            streaks = [streak for fibre in fibres if fibre.radius.mean() > 4 for streak in _streaks(rng, fibre)]
            image *= 1 + self.streaks * (2 * canvas.tubes(streaks[::2]) - canvas.tubes(streaks[1::2]))
        return image


def sharp_tubes(canvas: Canvas, fibres: Sequence[Fibre], blur: float) -> Array:
    """`fibres` with edges that are blurred over about `blur` pixels, however wide they are."""
    image, alike = canvas.blank(), defaultdict(list)
    for fibre in fibres:
        alike[max(0, round(2 * np.log(0.5 * np.quantile(fibre.radius, 0.7) / blur)))].append(fibre)
    for step, members in alike.items():
        np.maximum(image, canvas.tubes(members, 2 * float(np.exp(step / 2))), out=image)
    return image


def _streaks(rng: Generator, fibre: Fibre) -> list[Fibre]:
    """Thin lines that wander along inside a flat `fibre`, and come and go."""
    count, radius = len(fibre.points), float(fibre.radius.mean())
    across = tangents(fibre.points, 3)[:, ::-1] * [1, -1] * fibre.radius[:, None]
    return [
        Fibre(
            fibre.points + across * (rng.uniform(-0.9, 0.9) + 0.15 * smooth_noise(rng, count, radius))[:, None],
            np.array(rng.uniform(0.7, 1 + radius / 12)),
            (0.4 + 0.5 * smooth_noise(rng, count, radius)).clip(0, 1),
        )
        for _ in range(2 + int(radius / 2))
    ]
