"""From a scene to what the artefact network should find in it."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy.ndimage import affine_transform, gaussian_filter
from scipy.special import expit

from lightning_tracker.geometry import Array
from lightning_tracker.networks.artefacts import Polarity
from lightning_tracker.simulation import Canvas, Scene, log_uniform
from lightning_tracker.simulation.artefacts import add_artefacts
from lightning_tracker.simulation.walls import paint_sharp_tubes

# Set by hand, on held-out simulated scenes.
INVERTED_SHARE = 0.3  # of stained scenes: they are shown as their negative
ENLARGED_SHARE = 0.2  # of all scenes: they are enlarged, as by a stronger lens
REDUCED_SHARE = 0.3  # of stained scenes that are not enlarged: undersampled, their fibres are as crisp as drawn lines
GRAINY_SHARE = 0.15  # of scenes that are neither enlarged nor reduced: they get a colour camera's noise
SATURATED_SHARE = 0.15  # of bright scenes: their fibres are overexposed
SHARPENED_SHARE = 0.25  # of stained scenes: a camera has given them a faint halo
MAX_UNSTAINED_RADIUS = 9.0  # in pixels; a wider unstained fibre is left to a coarser resolution


class Example(NamedTuple):
    """An `image` (h, w), its `polarity`, and the `truth` (4, h, w) about the first four of `Findings`."""

    image: Array
    truth: Array
    polarity: Polarity

    @classmethod
    def from_scene(cls, rng: Generator, scene: Scene) -> Self:
        """A flat `scene`, or now and then an enlarged part of it, or a reduced mosaic of its mirror images."""
        canvas = Canvas(scene.image.shape, scene.spacing)
        image = scene.image
        zoom = 1.0
        if rng.random() < ENLARGED_SHARE:
            zoom = log_uniform(rng, 1.3, 5 if scene.unstained else 3)
        elif not scene.unstained and rng.random() < REDUCED_SHARE:
            zoom = log_uniform(rng, 0.35, 0.75)
        layers = [image, *_draw_truth(canvas, scene, zoom)]
        if zoom > 1:
            centre = rng.choice(scene.fibres[0].points)
            corner = (centre - canvas.extent / 2 / zoom).clip(0, canvas.extent * (1 - 1 / zoom))
            layers = [affine_transform(layer, [1 / zoom] * 2, corner, order=1, mode="nearest") for layer in layers]
            layers[0] = layers[0] + _camera_noise(rng, canvas, float(image.std()) * log_uniform(rng, 0.005, 0.35))
        elif zoom < 1:
            layers[0] = gaussian_filter(image, rng.uniform(0, 0.35) / zoom)
            layers = [affine_transform(layer, [1 / zoom] * 2, order=1, mode="mirror") for layer in layers]
        elif rng.random() < GRAINY_SHARE:
            layers[0] = image + _camera_noise(rng, canvas, float(image.std()) * log_uniform(rng, 0.02, 0.25))
        polarity: Polarity = "dark" if scene.dark else "bright"
        if scene.unstained:
            polarity = "unstained"
        return cls(layers[0], np.array(layers[1:], np.float32), polarity)

    def augment(self, rng: Generator, shape: tuple[int, int]) -> Self:
        """A random crop of at most `shape`, turned and mirrored, perhaps inverted, and perhaps with artefacts."""
        layers = np.rot90(np.concatenate([self.image[None], self.truth]), int(rng.integers(4)), (1, 2))
        y, x = (rng.integers(max(0, size - side) + 1) for size, side in zip(layers.shape[1:], shape, strict=True))
        layers = layers[:, y : y + shape[0], x : x + shape[1]][..., :: rng.choice([-1, 1])]
        image = _normalise(layers[0])
        polarity = self.polarity
        if polarity == "bright" and rng.random() < SATURATED_SHARE:
            background = np.median(image)
            image = (image / (background + (1 - background) * log_uniform(rng, 0.08, 0.6))).clip(max=1)
        if polarity != "unstained" and rng.random() < SHARPENED_SHARE:
            image = image - rng.uniform(0.2, 0.7) * gaussian_filter(image, log_uniform(rng, 1, 8), truncate=2.5)
            image = _normalise(image)
        if polarity != "unstained" and rng.random() < INVERTED_SHARE:
            image = 1 - image
            polarity = "dark" if polarity == "bright" else "bright"
        image, hidden = add_artefacts(rng, image)
        truth = layers[1:] * (hidden < 0.5)
        truth[0] = (4 * hidden - 0.3).clip(0, 1)
        return type(self)(_normalise(image), truth, polarity)


def _draw_truth(canvas: Canvas, scene: Scene, zoom: float) -> list[Array]:
    """The first four `Findings` (h, w) for a `scene` that is yet to be enlarged by `zoom`, and has no artefacts."""
    ridges = []
    for fibre in scene.fibres:
        width = np.maximum(1.0, 0.5 + 0.3 * zoom * fibre.radius) / zoom
        height = expit(6 * np.log(MAX_UNSTAINED_RADIUS / (zoom * fibre.radius))) if scene.unstained else np.ones(1)
        ridges.append(replace(fibre, radius=width, brightness=height))
    somata = [expit(-2 * soma.beyond(canvas.positions())) for soma in scene.somata]
    in_soma = np.max([canvas.blank(), *somata], axis=0)
    in_neuron = canvas.blank()
    if scene.unstained:
        filled = [replace(fibre, radius=fibre.radius.clip(min=0.9), brightness=np.ones(1)) for fibre in scene.fibres]
        in_neuron = np.maximum(paint_sharp_tubes(canvas, filled, 1.0), in_soma)
    return [canvas.blank(), canvas.tubes(ridges) * (1 - in_soma), in_neuron, in_soma]


def _normalise(image: Array) -> Array:
    """`image` stretched to the range from 0 to 1."""
    return (image - image.min()) / (np.ptp(image) or 1)


def _camera_noise(rng: Generator, canvas: Canvas, deviation: float) -> Array:
    """Noise that demosaicking, enlarging and sharpening have turned into blotches and worms."""
    white = rng.standard_normal(canvas.shape, np.float32)
    grain = log_uniform(rng, 0.4, 2.5)
    noise = gaussian_filter(white, grain) - rng.random() * gaussian_filter(white, 2 * grain)
    return noise * deviation / noise.std()
