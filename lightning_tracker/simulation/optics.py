"""How transmitted light shows a sample that mostly delays it. `phase` is an image of that delay, in radians."""

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.ndimage import gaussian_filter

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.curves import log_uniform

FFT_PADDING = 16  # pixels around an image that take up what a Fourier transform wraps around


def phase_contrast(rng: Generator, phase: Array, radius: float) -> Array:
    """A Zernike phase-contrast image: fibres of about `radius` are dark in a bright halo, and thick cells bright."""
    halo_sigma = radius * log_uniform(rng, 1.1, 5)
    if rng.random() < 0.4:  # A weak phase object responds almost linearly, and may have been sharpened afterwards.
        response = np.tanh(phase / 2) if rng.random() < 0.6 else np.sin(phase.clip(max=5))
        return 1 - response + rng.uniform(0.8, 1.5) * gaussian_filter(response, halo_sigma, truncate=3)
    wave = np.exp(1j * phase)
    ring_transmission = rng.uniform(0.4, 1)
    direct_wave = gaussian_filter(wave, halo_sigma, truncate=3)
    return np.abs((wave - direct_wave) / ring_transmission - 1j * direct_wave) ** 2


def interference_contrast(rng: Generator, phase: Array) -> Array:
    """An image in DIC or oblique light: the slope along the shear. A fibre in that direction all but vanishes."""
    shear_angle = rng.uniform(0, 2 * np.pi)
    y_slope, x_slope = np.gradient(phase)
    slope = np.sin(shear_angle) * y_slope + np.cos(shear_angle) * x_slope
    saturating_slope = np.quantile(np.abs(slope), 0.998) * log_uniform(rng, 0.5, 4) + 1e-6
    return 1 + 0.5 * np.tanh(slope / saturating_slope + rng.normal(0, 0.3))


def defocus(wave: Array, distance: float) -> Array:
    """The intensity of the complex `wave` out of focus. `distance` is the signed square of a fringe's width, in px²."""
    padded = np.pad(wave.astype(np.complex64), FFT_PADDING, "edge")
    y_frequency, x_frequency = (2 * np.pi * fft.fftfreq(size).astype(np.float32) for size in padded.shape)
    propagator = np.outer(np.exp(-0.5j * distance * y_frequency**2), np.exp(-0.5j * distance * x_frequency**2))
    propagated = fft.ifft2(fft.fft2(padded) * propagator.astype(np.complex64))
    return np.abs(propagated[FFT_PADDING:-FFT_PADDING, FFT_PADDING:-FFT_PADDING]) ** 2


def brightfield(rng: Generator, phase: Array, radius: float, tilt: Array) -> Array:
    """An image a little out of focus, whose edges have dark and bright fringes; more where `tilt`, 0 to 1, is high."""
    fringe_width = radius * log_uniform(rng, 0.45, 1.6)
    focus_side = rng.choice([-1, -1, -1, 1])
    transmission = np.exp(-log_uniform(rng, 0.01, 0.25) * np.tanh(phase))
    if rng.random() < 0.35:  # With a wide condenser the fringes merge into one on either side of an edge.
        response = np.arcsinh(phase)
        sigma = max(fringe_width, 1)
        near = response - gaussian_filter(response, sigma)
        far = response - gaussian_filter(response, rng.uniform(1, 2.5) * sigma)
        return transmission * (1 + focus_side * (near + tilt * (far - near)))
    wave = transmission * np.exp(1j * phase)
    near, far = (
        gaussian_filter(defocus(wave, focus_side * width**2), width * rng.uniform(0.3, 0.7))
        for width in (fringe_width, fringe_width * rng.uniform(1, 2))
    )
    return near + tilt * (far - near)
