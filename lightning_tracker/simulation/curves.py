"""Random smooth curves and the signals that vary along them."""

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from lightning_tracker.geometry import Array, arc_length, normalise, resample

MAX_TURN = 0.9  # radians between two steps of the walk, kinks aside; more makes the spline loop


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A number between `low` and `high`, with every ratio equally likely."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def keep_or_zero(rng: Generator, value: float, chance: float) -> float:
    """`value` with this `chance`, and otherwise 0."""
    is_kept = rng.random() < chance
    # Unlike an `if`, the product is a NumPy scalar where `chance` is one. A seed's pixels depend on that precision.
    return value * is_kept


def sometimes(rng: Generator, chance: float, low: float, high: float) -> float:
    """`log_uniform` with this `chance`, and otherwise 0: the strength of an effect that only some scenes have."""
    return keep_or_zero(rng, log_uniform(rng, low, high), chance)


def smooth_noise(rng: Generator, count: int, correlation: float) -> Array:
    """`count` Gaussian values of deviation 1 that change over about `correlation` samples."""
    margin = int(3 * correlation) + 1
    noise = gaussian_filter1d(rng.standard_normal(count + 2 * margin), correlation, truncate=3)
    return noise[margin:-margin] * np.sqrt(max(1.0, 2 * np.sqrt(np.pi) * correlation))


def random_direction(rng: Generator, dims: int) -> Array:
    """A unit vector, (dims,). In a stack it tends to lie flat, as samples are mounted."""
    return normalise(rng.standard_normal(dims) * np.array([0.6, 1, 1])[-dims:])


def veer(rng: Generator, heading: Array, angle: float) -> Array:
    """The unit vector `heading` (dims,) turned by `angle` radians to a random side."""
    side = rng.standard_normal(len(heading))
    return np.cos(angle) * heading + np.sin(angle) * normalise(side - heading * (side @ heading))


def random_curve(
    rng: Generator,
    start: Array,
    heading: Array,
    length: float,
    *,
    step: float = 5.0,
    bend: float = 0.12,
    wiggle: float = 0.0,
    kinks: float = 0.0,
) -> Array:
    """A cubic spline through a constrained random walk, as points (n, dims) about 1 px apart.

    Args:
        rng: the source of randomness.
        start: the first point, (dims,).
        heading: the first direction, (dims,).
        length: the length of the walk, in pixels.
        step: the length of one step of the walk, in pixels.
        bend: the deviation of the lasting turn at each step, in radians.
        wiggle: the deviation of each step from the course, in radians; it does not accumulate.
        kinks: the chance of a sharp turn (30 to 85°) at each step.
    """
    count = max(2, round(length / step))
    heading = normalise(np.asarray(heading, dtype=float))

    def random_angles(first: float) -> Array:
        turns = np.clip(bend * smooth_noise(rng, count, 1.2), -MAX_TURN, MAX_TURN)
        is_kink = rng.random(count) < kinks
        kink_turns = rng.choice([-1, 1], count) * rng.uniform(0.5, 1.5, count)
        turns[is_kink] += kink_turns[is_kink]
        turns[0] = 0
        wiggles = np.clip(wiggle * rng.standard_normal(count), -MAX_TURN, MAX_TURN)
        return first + np.cumsum(turns) + wiggles

    azimuth = random_angles(np.arctan2(heading[-2], heading[-1]))
    steps = np.column_stack([np.sin(azimuth), np.cos(azimuth)])
    if len(heading) == 3:
        elevation = random_angles(np.arcsin(heading[0].clip(-1, 1)))
        steps = np.column_stack([np.sin(elevation), steps * np.cos(elevation)[:, None]])
    knots = start + np.vstack([np.zeros(len(heading)), np.cumsum(steps * length / count, axis=0)])
    return spline_through(knots)


def spline_through(knots: Array) -> Array:
    """Points about 1 px apart on the cubic spline through evenly spaced `knots` (n, dims)."""
    spline = CubicSpline(np.arange(len(knots)), knots, bc_type="natural")
    count = int(3 * arc_length(knots)[-1] + 1e-6) + 4
    return resample(spline(np.linspace(0, len(knots) - 1, count)))
