"""How transmitted light shows a specimen that mostly delays it. `phase` is that delay, in radians."""

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.ndimage import gaussian_filter

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.curves import log_uniform

PAD = 16  # pixels around an image that take up what a Fourier transform wraps around


def phase_contrast(rng: Generator, phase: Array, radius: float) -> Array:
    """Zernike's: thin fibres of about `radius` are dark within a bright halo, and thick bodies turn bright."""
    halo = radius * log_uniform(rng, 1.1, 5)
    if rng.random() < 0.4:  # a weak specimen, perhaps sharpened afterwards
        weak = np.tanh(phase / 2) if rng.random() < 0.6 else np.sin(phase.clip(max=5))
        return 1 - weak + rng.uniform(0.8, 1.5) * gaussian_filter(weak, halo, truncate=3)
    light, ring = np.exp(1j * phase), rng.uniform(0.4, 1)
    direct = gaussian_filter(light, halo, truncate=3)
    return np.abs((light - direct) / ring - 1j * direct) ** 2


def interference_contrast(rng: Generator, phase: Array) -> Array:
    """DIC, and oblique light: the slope along one direction of shear, in which a fibre all but vanishes."""
    angle, (down, right) = rng.uniform(0, 2 * np.pi), np.gradient(phase)
    slope = np.sin(angle) * down + np.cos(angle) * right
    most = np.quantile(np.abs(slope), 0.998) * log_uniform(rng, 0.5, 4) + 1e-6
    return 1 + 0.5 * np.tanh(slope / most + rng.normal(0, 0.3))


def defocused(light: Array, distance: float) -> Array:
    """The intensity of the complex `light` at a `distance` from its focus: the square of a fringe's width in pixels."""
    padded = np.pad(light.astype(np.complex64), PAD, "edge")
    down, right = (2 * np.pi * fft.fftfreq(size).astype(np.float32) for size in padded.shape)
    delay = np.outer(np.exp(-0.5j * distance * down**2), np.exp(-0.5j * distance * right**2)).astype(np.complex64)
    return np.abs(fft.ifft2(fft.fft2(padded) * delay)[PAD:-PAD, PAD:-PAD]) ** 2


def brightfield(rng: Generator, phase: Array, radius: float, tilt: Array) -> Array:
    """A little out of focus, where edges show as dark and bright fringes; more so where `tilt`, 0 to 1, is high."""
    fringe, side = radius * log_uniform(rng, 0.45, 1.6), rng.choice([-1, -1, -1, 1])
    shade = np.exp(-log_uniform(rng, 0.01, 0.25) * np.tanh(phase))
    if rng.random() < 0.35:  # with a wide condenser the fringes merge into one on either side of an edge
        weak = np.arcsinh(phase)
        near, far = (weak - gaussian_filter(weak, size * max(fringe, 1)) for size in (1, rng.uniform(1, 2.5)))
        return shade * (1 + side * (near + tilt * (far - near)))
    near, far = (
        gaussian_filter(defocused(shade * np.exp(1j * phase), side * width**2), width * rng.uniform(0.3, 0.7))
        for width in (fringe, fringe * rng.uniform(1, 2))
    )
    return near + tilt * (far - near)
