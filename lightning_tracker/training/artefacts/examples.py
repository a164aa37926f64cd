"""From a scene to what the screen should find in it."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy.ndimage import affine_transform, gaussian_filter
from scipy.special import expit

from lightning_tracker.geometry import Array
from lightning_tracker.networks.artefacts import POLARITIES, Polarity
from lightning_tracker.simulation import Canvas, Scene, log_uniform
from lightning_tracker.simulation.artefacts import add_artefacts
from lightning_tracker.simulation.walls import sharp_tubes

# Set by hand, on held-out simulated scenes.
INVERTED = 0.3  # the share of stained scenes that are shown as their negative
ENLARGED = 0.2  # the share of scenes that are enlarged, as by a stronger lens
REDUCED = 0.3  # the share of the other stained ones that are undersampled: their fibres are as crisp as drawn lines
GRAINY = 0.15  # the share of the rest that get a colour camera's noise
SATURATED = 0.15  # the share of bright scenes whose fibres are overexposed
SHARPENED = 0.25  # the share of stained scenes that a camera has given a faint halo
WIDEST = 9.0  # the radius in pixels from which an unstained fibre is left to a coarser resolution


class Example(NamedTuple):
    """An `image` (h, w), its `look`, and the `truth` (4, h, w) about the first four of `Findings`."""

    image: Array
    truth: Array
    look: Polarity

    @classmethod
    def of(cls, rng: Generator, scene: Scene) -> Self:
        """A flat `scene`, or now and then an enlarged part of it, or a reduced mosaic of its mirror images."""
        canvas, image, fibres = Canvas(scene.image.shape, scene.spacing), scene.image, scene.fibres
        zoom = log_uniform(rng, 1.3, 5 if scene.unstained else 3) if rng.random() < ENLARGED else 1.0
        if zoom == 1 and not scene.unstained and rng.random() < REDUCED:
            zoom = log_uniform(rng, 0.35, 0.75)
        ridges = [
            replace(
                fibre,
                radius=np.maximum(1.0, 0.5 + 0.3 * zoom * fibre.radius) / zoom,
                brightness=expit(6 * np.log(WIDEST / (zoom * fibre.radius))) if scene.unstained else np.ones(1),
            )
            for fibre in fibres
        ]
        soma = np.max([canvas.blank(), *(expit(-2 * body.beyond(canvas.positions())) for body in scene.somata)], axis=0)
        filled = [replace(fibre, radius=fibre.radius.clip(min=0.9), brightness=np.ones(1)) for fibre in fibres]
        inside = np.maximum(sharp_tubes(canvas, filled, 1.0), soma) if scene.unstained else canvas.blank()
        layers = [image, canvas.blank(), canvas.tubes(ridges) * (1 - soma), inside, soma]
        if zoom > 1:
            corner = (rng.choice(fibres[0].points) - canvas.extent / 2 / zoom).clip(0, canvas.extent * (1 - 1 / zoom))
            layers = [affine_transform(layer, [1 / zoom] * 2, corner, order=1, mode="nearest") for layer in layers]
            layers[0] = layers[0] + _camera_noise(rng, canvas, float(image.std()) * log_uniform(rng, 0.005, 0.35))
        elif zoom < 1:
            layers[0] = gaussian_filter(image, rng.uniform(0, 0.35) / zoom)
            layers = [affine_transform(layer, [1 / zoom] * 2, order=1, mode="mirror") for layer in layers]
        elif rng.random() < GRAINY:
            layers[0] = image + _camera_noise(rng, canvas, float(image.std()) * log_uniform(rng, 0.02, 0.25))
        look: Polarity = "unstained" if scene.unstained else "dark" if scene.dark else "bright"
        return cls(layers[0], np.array(layers[1:], np.float32), look)

    def spoilt(self, rng: Generator, shape: tuple[int, int]) -> Self:
        """A random crop of at most `shape`, turned and mirrored, perhaps inverted, and perhaps with artefacts."""
        layers = np.rot90(np.concatenate([self.image[None], self.truth]), int(rng.integers(4)), (1, 2))
        y, x = (rng.integers(max(0, size - side) + 1) for size, side in zip(layers.shape[1:], shape, strict=True))
        layers = layers[:, y : y + shape[0], x : x + shape[1]][..., :: rng.choice([-1, 1])]
        image, look = (layers[0] - layers[0].min()) / (np.ptp(layers[0]) or 1), self.look
        if look == "bright" and rng.random() < SATURATED:
            ground = np.median(image)
            image = (image / (ground + (1 - ground) * log_uniform(rng, 0.08, 0.6))).clip(max=1)
        if look != "unstained" and rng.random() < SHARPENED:
            image = image - rng.uniform(0.2, 0.7) * gaussian_filter(image, log_uniform(rng, 1, 8), truncate=2.5)
            image = (image - image.min()) / (np.ptp(image) or 1)
        if look != "unstained" and rng.random() < INVERTED:
            image, look = 1 - image, POLARITIES[look == "bright"]
        image, hidden = add_artefacts(rng, image)
        truth = layers[1:] * (hidden < 0.5)
        truth[0] = (4 * hidden - 0.3).clip(0, 1)
        return type(self)((image - image.min()) / (np.ptp(image) or 1), truth, look)


def _camera_noise(rng: Generator, canvas: Canvas, deviation: float) -> Array:
    """Noise that demosaicking, enlarging and sharpening have turned into blotches and worms."""
    white, grain = rng.standard_normal(canvas.shape, np.float32), log_uniform(rng, 0.4, 2.5)
    noise = gaussian_filter(white, grain) - rng.random() * gaussian_filter(white, 2 * grain)
    return noise * deviation / noise.std()
