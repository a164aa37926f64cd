"""Growing the branching fibres of whole cells, in a plane."""

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array, Indices, within
from lightning_tracker.simulation.curves import log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.scene import Fibre, Soma

THINNEST = 0.6  # radius in pixels
OVERHANG = 20.0  # pixels beyond the canvas at which growth stops
MOST_FIBRES = 100  # of the first cell, if they are thin; more only take longer to draw


@dataclass(frozen=True)
class Habit:
    """How one kind of cell grows. Lengths are in units of `radius`, and rates are per such unit.

    Attributes:
        radius: of the finest branches, in pixels.
        stem: a stem's radius.
        stem_length: a stem's length.
        branching: the rate of branches.
        shortening: a branch's length, at most, as a share of its parent's.
        angle: the usual angle of a branch, in radians.
        recoil: the share of that angle by which the parent turns the other way.
        splits: the share of fibres that end by splitting in two, at any angle up to a T.
        kinks: the rate of sharp turns.
        bend: how fast the course drifts, in radians.
        wiggle: how far the heading strays from the course, in radians.
        fading: a branch's brightness, at least, as a share of its parent's.
        volume: the power of the radius to which brightness is proportional.
        swelling: the deviation of the log radius along a fibre.
        flicker: the deviation of the log brightness.
        beads: the rate of varicosities.
        knobs: the share of tips that end in a bouton; half as many forks are swollen.
        gaps: the rate of stretches without stain.
        tufts: the share of long fibres that end in a dense tuft.
        avoidance: the chance that a branch stops short of a fibre in its way.
        twigs: the share of branches that are as fine as any, however thick their parent.
    """

    radius: float
    stem: float
    stem_length: float
    branching: float
    shortening: float
    angle: float
    recoil: float
    splits: float
    kinks: float
    bend: float
    wiggle: float
    fading: float
    volume: float
    swelling: float
    flicker: float
    beads: float
    knobs: float
    gaps: float
    tufts: float
    avoidance: float
    twigs: float = 0.0

    @classmethod
    def random(cls, rng: Generator, radius: float, difficulty: float) -> Self:
        """Every trait drawn by itself: breadth carries over to real cells better than any one likeness does."""
        return cls(
            radius=radius,
            stem=1 + sometimes(rng, 0.75, 0.2, 2.6),
            stem_length=log_uniform(rng, 50, 260),
            branching=log_uniform(rng, 0.004, 0.02 + 0.09 * difficulty),
            shortening=rng.uniform(0.25, 0.9),
            angle=rng.uniform(0.55, 1.35),
            recoil=sometimes(rng, 0.6, 0.1, 0.7),
            splits=sometimes(rng, 0.6, 0.15, 0.8),
            kinks=sometimes(rng, 0.5 * difficulty, 0.003, 0.03),
            bend=log_uniform(rng, 0.012, 0.11),
            wiggle=sometimes(rng, 0.7 * difficulty, 0.06, 0.5),
            fading=log_uniform(rng, 1 - 0.72 * difficulty, 1),
            volume=rng.uniform(0, 1.3),
            swelling=sometimes(rng, 0.75 * difficulty, 0.04, 0.25),
            flicker=0.04 + sometimes(rng, 0.8 * difficulty, 0.06, 0.55),
            beads=sometimes(rng, 0.5 * difficulty, 0.01, 0.17),
            knobs=sometimes(rng, 0.45 * difficulty, 0.2, 1),
            gaps=sometimes(rng, 0.25 * difficulty, 0.003, 0.02),
            tufts=sometimes(rng, 0.3 * difficulty, 0.3, 1),
            avoidance=float(rng.choice([0, 0.6, 0.9, 1])),
        )


class Shoot(NamedTuple):
    """A fibre that has yet to grow. Lengths are in pixels, and `angle` is its heading."""

    start: Array
    angle: float
    length: float
    radius: float
    brightness: float
    parent: int | None = None
    soma: Soma | None = None
    in_tuft: bool = False


class Tissue:
    """The `fibres` of all cells that have grown on a canvas of this `extent`."""

    def __init__(self, rng: Generator, extent: Array, radius: float) -> None:
        self.rng, self.extent, self._cell = rng, extent, 2.2 * radius
        self._taken = np.zeros(((extent + 2 * OVERHANG) // self._cell + 3).astype(int), bool)
        self.fibres: list[Fibre] = []

    def grow(self, habit: Habit, stems: list[Shoot]) -> None:
        """Add one cell: its `stems`, then their branches, order by order."""
        most = MOST_FIBRES / max(1, habit.radius) ** 0.7
        queue, limit = deque(stems), max(0.55 * len(self.fibres) + most, len(self.fibres) + 6)
        while queue and len(self.fibres) < limit:
            shoot = queue.popleft()
            own = _in_tuft(habit) if shoot.in_tuft else habit
            points, angles, forks = self._course(own, shoot)
            if len(points) < 5 + 3 * habit.radius + shoot.radius:
                continue
            radius, light = self._profile(own, shoot, len(points), forks)
            for node, side in forks:
                queue.append(self._branch(own, shoot, points[node], angles[node], side, radius[node], light[node]))
            if len(points) >= shoot.length > 12 * habit.radius and self.rng.random() < habit.splits:
                # The daughters may outdo a thin, dim parent, as where an insect's soma joins its arbor.
                spread = replace(own, angle=self.rng.uniform(0.35, 1.5), shortening=1.0)
                gain = 1 + sometimes(self.rng, 0.4 if shoot.soma else 0.05, 0.2, 1.2)
                tip = points[-1], angles[-1]
                queue += [self._branch(spread, shoot, *tip, s, gain * radius[-1], gain * light[-1]) for s in (-1, 1)]
            elif not shoot.in_tuft and len(points) > 25 * habit.radius and self.rng.random() < habit.tufts:
                tuft = shoot._replace(length=habit.radius * self.rng.uniform(20, 60), in_tuft=True)
                for node in len(points) - 1 - self.rng.integers(0, int(20 * habit.radius), self.rng.integers(2, 6)):
                    side = self.rng.choice([-1, 1])
                    queue.appendleft(
                        self._branch(own, tuft, points[node], angles[node], side, radius[node], light[node])
                    )
            self.fibres.append(
                Fibre(points, *self._roughened(own, radius, light, forks), shoot.parent, soma=shoot.soma)
            )
            self._taken[self._cells(points)] = True

    def _cells(self, points: Array) -> tuple[Indices, ...]:
        return tuple(((points + OVERHANG) // self._cell).astype(int).clip(0, np.array(self._taken.shape) - 1).T)

    def _course(self, habit: Habit, shoot: Shoot) -> tuple[Array, Array, list[tuple[int, float]]]:
        """Points 1 px apart, the heading at each, and the node and side of each branch."""
        rng, count, unit = self.rng, int(shoot.length) + 2, max(habit.radius, 0.7 * shoot.radius)
        turns = habit.bend / unit * smooth_noise(rng, count, 3 * unit) * 0.6
        along = np.arange(count)
        forks = [
            (int(node), float(rng.choice([-1, 1])))
            for node in np.sort(rng.uniform(0.06, 0.92, rng.poisson(habit.branching * count / habit.radius))) * count
        ]
        for node, side in forks:
            bump = np.exp(-np.abs(along - node) / unit)
            turns -= side * habit.recoil * habit.angle * rng.random() * bump / bump.sum()
        for node in rng.uniform(0, count, rng.poisson(habit.kinks * count / unit)):
            bump = np.exp(-2 * np.abs(along - node) / unit)
            turns += rng.normal(0, 0.8) * bump / bump.sum()
        angles = shoot.angle + np.cumsum(turns) + habit.wiggle * smooth_noise(rng, count, unit * rng.uniform(1.5, 4))
        steps = np.column_stack([np.sin(angles), np.cos(angles)])
        points = shoot.start + np.cumsum(steps, axis=0) - steps[0]
        stops = ~within(points, self.extent, OVERHANG)
        if shoot.parent is not None and rng.random() < habit.avoidance:
            ahead = self._taken[self._cells(points + 2.5 * self._cell * steps)] | self._taken[self._cells(points)]
            stops |= ahead & (along > 2.5 * self._cell)
        count = int(stops.argmax()) if stops.any() else count
        return points[:count], angles[:count], [fork for fork in forks if fork[0] < count - 3 * habit.radius]

    def _profile(self, habit: Habit, shoot: Shoot, count: int, forks: list[tuple[int, float]]) -> tuple[Array, Array]:
        """The radius and brightness (count,) of a fibre that tapers, and thins at each fork."""
        along = np.arange(count)
        excess = (shoot.radius - habit.radius) * np.exp(-along / (shoot.length * self.rng.uniform(0.3, 2)))
        for node, _ in forks:
            past = ((along - node) / (2 * shoot.radius)).clip(0, 1)
            excess *= 1 - self.rng.uniform(0, 0.3 * (1 - habit.twigs)) * past
        radius = habit.radius + excess
        light = shoot.brightness * (radius / shoot.radius) ** habit.volume
        light *= habit.fading ** (self.rng.uniform(0, 0.6) * along / shoot.length)
        if shoot.soma and (flare := sometimes(self.rng, 0.6, 0.15, 0.5)):
            radius += max(0, flare * shoot.soma.radius - radius[0]) * np.exp(-along / (flare * 2 * shoot.soma.radius))
        return radius, light

    def _branch(
        self, habit: Habit, parent: Shoot, start: Array, heading: float, side: float, radius: float, light: float
    ) -> Shoot:
        rng = self.rng
        angle = heading + side * np.clip(rng.normal(habit.angle, 0.35), 0.35, 2.3)
        share = log_uniform(rng, 0.25, 1) * (1 if parent.in_tuft else habit.shortening)
        own = max(habit.radius * rng.uniform(0.85, 1.1), radius * rng.uniform(0.35, 1) * min(1, 2 * share) ** 0.3)
        own = habit.radius * rng.uniform(0.9, 1.6) if habit.twigs and rng.random() < habit.twigs else own
        light *= min(1, own / radius) ** habit.volume * rng.triangular(0.98 * habit.fading, 1, 1.15)
        length = 1.5 * radius + max(parent.length * share, habit.radius * rng.uniform(5, 11))
        return Shoot(start, angle, length, own, light, len(self.fibres), in_tuft=parent.in_tuft)

    def _roughened(
        self, habit: Habit, radius: Array, light: Array, forks: list[tuple[int, float]]
    ) -> tuple[Array, Array]:
        """`radius` and `light` with their unevenness, beads and gaps."""
        rng, count, unit = self.rng, len(radius), float(np.median(radius))
        along = np.arange(count)[:, None]
        swell = habit.swelling * smooth_noise(rng, count, unit * rng.uniform(1.2, 6))
        light = light * np.exp(swell + habit.flicker * smooth_noise(rng, count, unit * log_uniform(rng, 1, 8)))
        places = rng.uniform(0, count, rng.poisson(habit.beads * count / unit))
        swollen = [node for node, _ in forks if rng.random() < habit.knobs / 2]
        places = np.r_[places, swollen, [count - 1] if rng.random() < habit.knobs else []]
        size = rng.lognormal(0, 0.6, len(places)).clip(max=3.5)
        beads = (size * np.exp(-0.5 * ((along - places) / (unit * (0.8 + 0.6 * size))) ** 2)).max(1, initial=0)
        places = rng.uniform(0, count, rng.poisson(habit.gaps * count / unit))
        dips = np.exp(-(((along - places) / (unit * rng.uniform(1.5, 4.5, len(places)))) ** 4).clip(max=30))
        light *= (1 + rng.uniform(0.3, 2.5) * beads) * (1 - rng.uniform(0.6, 1) * dips.max(1, initial=0))
        radius = radius * np.exp(swell) + habit.radius * rng.uniform(0.1, 0.8) * beads
        return radius.clip(min=THINNEST), light


def _in_tuft(habit: Habit) -> Habit:
    return replace(
        habit,
        branching=max(habit.branching, 0.085),
        bend=habit.bend + 0.06,
        wiggle=max(habit.wiggle, 0.25),
        fading=habit.fading**0.3,
        avoidance=0.8 * habit.avoidance,
    )
