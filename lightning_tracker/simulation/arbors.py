"""Growing the branching fibres of whole cells, in a plane."""

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array, Indices, is_in_box
from lightning_tracker.simulation.curves import log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.scene import Fibre, Soma

MIN_RADIUS = 0.6  # pixels
GROWTH_MARGIN = 20.0  # pixels beyond the canvas at which growth stops
MAX_FIBRES = 100  # of the first cell, if they are thin; more only take longer to draw


@dataclass(frozen=True)
class GrowthRules:
    """How one kind of cell grows. Lengths are in units of `radius`, and rates are per such unit.

    Attributes:
        radius: of the finest branches, in pixels.
        stem_radius: a stem's radius.
        stem_length: a stem's length.
        branch_rate: the rate of branches.
        branch_length_ratio: a branch's length, at most, as a share of its parent's.
        branch_angle: the usual angle of a branch, in radians.
        recoil: the share of that angle by which the parent turns the other way.
        split_chance: the share of fibres that end by splitting in two, at any angle up to a T.
        kink_rate: the rate of sharp turns.
        bend: how fast the direction drifts, in radians.
        wiggle: how far the heading strays from that direction, in radians.
        branch_brightness_ratio: a branch's brightness, at least, as a share of its parent's.
        brightness_exponent: the power of the radius to which brightness is proportional.
        radius_noise: the deviation of the log radius along a fibre.
        brightness_noise: the deviation of the log brightness.
        varicosity_rate: the rate of varicosities.
        bouton_chance: the share of tips that end in a bouton; half as many forks are swollen.
        gap_rate: the rate of stretches without stain.
        tuft_chance: the share of long fibres that end in a dense tuft.
        avoidance: the chance that a branch stops short of a fibre in its way.
        twig_chance: the share of branches that are as fine as any, however thick their parent.
    """

    radius: float
    stem_radius: float
    stem_length: float
    branch_rate: float
    branch_length_ratio: float
    branch_angle: float
    recoil: float
    split_chance: float
    kink_rate: float
    bend: float
    wiggle: float
    branch_brightness_ratio: float
    brightness_exponent: float
    radius_noise: float
    brightness_noise: float
    varicosity_rate: float
    bouton_chance: float
    gap_rate: float
    tuft_chance: float
    avoidance: float
    twig_chance: float = 0.0

    @classmethod
    def random(cls, rng: Generator, radius: float, difficulty: float) -> Self:
        """Rules that are drawn independently: variety carries over to real cells better than imitating one type."""
        return cls(
            radius=radius,
            stem_radius=1 + sometimes(rng, 0.75, 0.2, 2.6),
            stem_length=log_uniform(rng, 50, 260),
            branch_rate=log_uniform(rng, 0.004, 0.02 + 0.09 * difficulty),
            branch_length_ratio=rng.uniform(0.25, 0.9),
            branch_angle=rng.uniform(0.55, 1.35),
            recoil=sometimes(rng, 0.6, 0.1, 0.7),
            split_chance=sometimes(rng, 0.6, 0.15, 0.8),
            kink_rate=sometimes(rng, 0.5 * difficulty, 0.003, 0.03),
            bend=log_uniform(rng, 0.012, 0.11),
            wiggle=sometimes(rng, 0.7 * difficulty, 0.06, 0.5),
            branch_brightness_ratio=log_uniform(rng, 1 - 0.72 * difficulty, 1),
            brightness_exponent=rng.uniform(0, 1.3),
            radius_noise=sometimes(rng, 0.75 * difficulty, 0.04, 0.25),
            brightness_noise=0.04 + sometimes(rng, 0.8 * difficulty, 0.06, 0.55),
            varicosity_rate=sometimes(rng, 0.5 * difficulty, 0.01, 0.17),
            bouton_chance=sometimes(rng, 0.45 * difficulty, 0.2, 1),
            gap_rate=sometimes(rng, 0.25 * difficulty, 0.003, 0.02),
            tuft_chance=sometimes(rng, 0.3 * difficulty, 0.3, 1),
            avoidance=float(rng.choice([0, 0.6, 0.9, 1])),
        )

    @property
    def stem_brightness(self) -> float:
        """A stem's brightness over that of the finest branches."""
        return self.stem_radius**self.brightness_exponent

    def adapt_to_tuft(self) -> Self:
        """The same cell's rules inside a tuft, where it branches and winds more, and fades less."""
        return replace(
            self,
            branch_rate=max(self.branch_rate, 0.085),
            bend=self.bend + 0.06,
            wiggle=max(self.wiggle, 0.25),
            branch_brightness_ratio=self.branch_brightness_ratio**0.3,
            avoidance=0.8 * self.avoidance,
        )


class Sprout(NamedTuple):
    """A fibre that has yet to grow. Lengths are in pixels, and `angle` is its heading in radians."""

    start: Array
    angle: float
    length: float
    radius: float
    brightness: float
    parent: int | None = None
    soma: Soma | None = None
    in_tuft: bool = False


class _Fork(NamedTuple):
    """The `node` of a fibre at which a branch leaves it, and to which `side`: −1 or 1."""

    node: int
    side: float


class _Shaft(NamedTuple):
    """A fibre before it is made uneven: its `points` (n, 2), and the heading, radius and brightness (n,) at each."""

    points: Array
    angles: Array
    radius: Array
    brightness: Array


class ArborGrower:
    """Grows cells on a canvas of this `extent`, and collects the `fibres` of all of them.

    Branches avoid earlier fibres by an occupancy grid, whose squares suit fibres of `radius` pixels.
    """

    def __init__(self, rng: Generator, extent: Array, radius: float) -> None:
        self.rng = rng
        self.extent = extent
        self.fibres: list[Fibre] = []
        self._grid_step = 2.2 * radius
        grid_shape = ((extent + 2 * GROWTH_MARGIN) // self._grid_step + 3).astype(int)
        self._occupied = np.zeros(grid_shape, bool)

    def grow(self, cell_rules: GrowthRules, stems: list[Sprout]) -> None:
        """Add one cell: its `stems`, then their branches, order by order."""
        budget = MAX_FIBRES / max(1, cell_rules.radius) ** 0.7
        max_total = max(0.55 * len(self.fibres) + budget, len(self.fibres) + 6)
        queue = deque(stems)
        while queue and len(self.fibres) < max_total:
            sprout = queue.popleft()
            rules = cell_rules.adapt_to_tuft() if sprout.in_tuft else cell_rules
            points, angles, forks = self._random_path(rules, sprout)
            count = len(points)
            if count < 5 + 3 * rules.radius + sprout.radius:
                continue
            radius, brightness = self._taper(rules, sprout, count, forks)
            shaft = _Shaft(points, angles, radius, brightness)
            queue += [self._start_branch(rules, sprout, shaft, fork) for fork in forks]
            if count >= sprout.length > 12 * rules.radius and self.rng.random() < rules.split_chance:
                queue += self._split_tip(rules, sprout, shaft)
            elif not sprout.in_tuft and count > 25 * rules.radius and self.rng.random() < rules.tuft_chance:
                queue.extendleft(self._start_tuft(rules, sprout, shaft))
            radius, brightness = self._roughen(rules, shaft, forks)
            self.fibres.append(Fibre(points, radius, brightness, sprout.parent, soma=sprout.soma))
            self._occupied[self._grid_index(points)] = True

    def _grid_index(self, points: Array) -> tuple[Indices, ...]:
        """The rows and the columns of the occupancy grid in which `points` (n, 2) lie."""
        squares = ((points + GROWTH_MARGIN) // self._grid_step).astype(int)
        return tuple(squares.clip(0, np.array(self._occupied.shape) - 1).T)

    def _random_path(self, rules: GrowthRules, sprout: Sprout) -> tuple[Array, Array, list[_Fork]]:
        """Points (n, 2) 1 px apart, the heading (n,) at each, and the forks. It stops at the margin or an obstacle."""
        rng = self.rng
        count = int(sprout.length) + 2
        nodes = np.arange(count)
        scale = max(rules.radius, 0.7 * sprout.radius)
        turns = rules.bend / scale * smooth_noise(rng, count, 3 * scale) * 0.6
        fork_count = rng.poisson(rules.branch_rate * count / rules.radius)
        fork_nodes = np.sort(rng.uniform(0.06, 0.92, fork_count)) * count
        forks = [_Fork(int(node), float(rng.choice([-1, 1]))) for node in fork_nodes]
        for fork in forks:
            bump = np.exp(-np.abs(nodes - fork.node) / scale)
            turns -= fork.side * rules.recoil * rules.branch_angle * rng.random() * bump / bump.sum()
        for kink in rng.uniform(0, count, rng.poisson(rules.kink_rate * count / scale)):
            bump = np.exp(-2 * np.abs(nodes - kink) / scale)
            turns += rng.normal(0, 0.8) * bump / bump.sum()
        wiggles = rules.wiggle * smooth_noise(rng, count, scale * rng.uniform(1.5, 4))
        angles = sprout.angle + np.cumsum(turns) + wiggles
        steps = np.column_stack([np.sin(angles), np.cos(angles)])
        points = sprout.start + np.cumsum(steps, axis=0) - steps[0]

        must_stop = ~is_in_box(points, self.extent, GROWTH_MARGIN)
        if sprout.parent is not None and rng.random() < rules.avoidance:
            lookahead = 2.5 * self._grid_step
            is_blocked = self._occupied[self._grid_index(points + lookahead * steps)]
            is_blocked |= self._occupied[self._grid_index(points)]
            has_left_parent = nodes > lookahead
            must_stop |= is_blocked & has_left_parent
        if must_stop.any():
            count = int(must_stop.argmax())
        return points[:count], angles[:count], [fork for fork in forks if fork.node < count - 3 * rules.radius]

    def _taper(self, rules: GrowthRules, sprout: Sprout, count: int, forks: list[_Fork]) -> tuple[Array, Array]:
        """The radius and brightness (count,) of a fibre that tapers, and thins at each fork."""
        rng = self.rng
        nodes = np.arange(count)
        excess_radius = (sprout.radius - rules.radius) * np.exp(-nodes / (sprout.length * rng.uniform(0.3, 2)))
        for fork in forks:
            past_fork = ((nodes - fork.node) / (2 * sprout.radius)).clip(0, 1)
            excess_radius *= 1 - rng.uniform(0, 0.3 * (1 - rules.twig_chance)) * past_fork
        radius = rules.radius + excess_radius
        brightness = sprout.brightness * (radius / sprout.radius) ** rules.brightness_exponent
        brightness *= rules.branch_brightness_ratio ** (rng.uniform(0, 0.6) * nodes / sprout.length)
        if sprout.soma and (hillock_share := sometimes(rng, 0.6, 0.15, 0.5)):
            hillock_radius = hillock_share * sprout.soma.radius
            radius += max(0, hillock_radius - radius[0]) * np.exp(-nodes / (2 * hillock_radius))
        return radius, brightness

    def _start_branch(
        self, rules: GrowthRules, parent: Sprout, shaft: _Shaft, fork: _Fork, gain: float = 1.0
    ) -> Sprout:
        """A branch of the fibre that is added next, as if that were `gain` times as thick and as bright."""
        rng = self.rng
        parent_radius = gain * shaft.radius[fork.node]
        parent_brightness = gain * shaft.brightness[fork.node]
        angle = shaft.angles[fork.node] + fork.side * np.clip(rng.normal(rules.branch_angle, 0.35), 0.35, 2.3)
        length_ratio = log_uniform(rng, 0.25, 1)
        if not parent.in_tuft:
            length_ratio *= rules.branch_length_ratio
        min_radius = rules.radius * rng.uniform(0.85, 1.1)
        radius = max(min_radius, parent_radius * rng.uniform(0.35, 1) * min(1, 2 * length_ratio) ** 0.3)
        if rules.twig_chance and rng.random() < rules.twig_chance:
            radius = rules.radius * rng.uniform(0.9, 1.6)
        dimming = min(1, radius / parent_radius) ** rules.brightness_exponent
        dimming *= rng.triangular(0.98 * rules.branch_brightness_ratio, 1, 1.15)
        length = 1.5 * parent_radius + max(parent.length * length_ratio, rules.radius * rng.uniform(5, 11))
        start = shaft.points[fork.node]
        brightness = parent_brightness * dimming
        return Sprout(start, angle, length, radius, brightness, parent=len(self.fibres), in_tuft=parent.in_tuft)

    def _split_tip(self, rules: GrowthRules, parent: Sprout, shaft: _Shaft) -> list[Sprout]:
        """The two daughters into which a fibre's tip splits."""
        rules = replace(rules, branch_angle=self.rng.uniform(0.35, 1.5), branch_length_ratio=1.0)
        # The daughters may outdo a thin, dim parent, as where an insect's soma joins its arbor.
        gain = 1 + sometimes(self.rng, 0.4 if parent.soma else 0.05, 0.2, 1.2)
        tip = len(shaft.points) - 1
        return [self._start_branch(rules, parent, shaft, _Fork(tip, side), gain) for side in (-1, 1)]

    def _start_tuft(self, rules: GrowthRules, parent: Sprout, shaft: _Shaft) -> list[Sprout]:
        """The first two to five branches of a tuft near a fibre's tip."""
        rng = self.rng
        tuft = parent._replace(length=rules.radius * rng.uniform(20, 60), in_tuft=True)
        count = rng.integers(2, 6)
        nodes = len(shaft.points) - 1 - rng.integers(0, int(20 * rules.radius), count)
        return [self._start_branch(rules, tuft, shaft, _Fork(node, rng.choice([-1, 1]))) for node in nodes]

    def _roughen(self, rules: GrowthRules, shaft: _Shaft, forks: list[_Fork]) -> tuple[Array, Array]:
        """The radius and brightness (n,) of `shaft` with their unevenness, varicosities and gaps."""
        rng = self.rng
        count = len(shaft.points)
        nodes = np.arange(count)[:, None]
        scale = float(np.median(shaft.radius))
        swelling = rules.radius_noise * smooth_noise(rng, count, scale * rng.uniform(1.2, 6))
        flicker = rules.brightness_noise * smooth_noise(rng, count, scale * log_uniform(rng, 1, 8))
        brightness = shaft.brightness * np.exp(swelling + flicker)

        bead_nodes = list(rng.uniform(0, count, rng.poisson(rules.varicosity_rate * count / scale)))
        bead_nodes += [fork.node for fork in forks if rng.random() < rules.bouton_chance / 2]
        if rng.random() < rules.bouton_chance:
            bead_nodes.append(count - 1)
        bead_sizes = rng.lognormal(0, 0.6, len(bead_nodes)).clip(max=3.5)
        from_beads = (nodes - np.array(bead_nodes)) / (scale * (0.8 + 0.6 * bead_sizes))
        beads = (bead_sizes * np.exp(-0.5 * from_beads**2)).max(1, initial=0)

        gap_nodes = rng.uniform(0, count, rng.poisson(rules.gap_rate * count / scale))
        from_gaps = (nodes - gap_nodes) / (scale * rng.uniform(1.5, 4.5, len(gap_nodes)))
        gaps = np.exp(-(from_gaps**4).clip(max=30)).max(1, initial=0)

        brightness *= (1 + rng.uniform(0.3, 2.5) * beads) * (1 - rng.uniform(0.6, 1) * gaps)
        radius = shaft.radius * np.exp(swelling) + rules.radius * rng.uniform(0.1, 0.8) * beads
        return radius.clip(min=MIN_RADIUS), brightness
