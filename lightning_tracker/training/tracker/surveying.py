"""Teaching the survey: random crops of an epoch's scenes with their true maps, and the loss against them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from lightning_tracker.agent.pyramid import downsample
from lightning_tracker.geometry import Array
from lightning_tracker.networks.survey import Maps
from lightning_tracker.simulation import Scene, log_uniform
from lightning_tracker.tracing.survey.levels import count_survey_halvings
from lightning_tracker.training.tracker.survey_targets import true_maps

# Set by hand, on held-out simulated scenes.
LOSS_WEIGHTS = Maps(centre=12.0, log_radius=6.0, soma=2.0, fork=6.0, crossing=6.0)
MAX_CROP_SLICES = 20
COARSE_SHARES = (1.0, 0.3, 0.15)  # of the stacks: they are also learned from as each level of the survey sees them
MIN_COARSE_SIDE = 24  # in a level's pixels
MIN_RADIUS = 0.5  # in a level's pixels; no fibre shows thinner
USUAL_DENSITY = 0.01  # of a map of centrelines; a far denser one weighs less, or it would be all that is learned
DIMMED_SHARE = 0.2  # of a stack's crops: they span little of the range, as beside something far brighter
MIN_GAIN = 0.03  # of those
AIMED_SHARE = 0.75  # of a stack's crops: they are placed around a fibre, because most of a stack is empty


class FlatCrops:
    """Random crops of an epoch's `scenes`, at most `side` pixels wide, turned and mirrored, with their true maps."""

    def __init__(self, scenes: Sequence[Scene], seed: int, side: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.side = min(side, max(max(scene.image.shape) for scene in scenes))
        self.examples = []  # for each scene: its image, targets and weights
        for scene in scenes:
            padding = [(0, max(0, self.side - size)) for size in scene.image.shape]
            image = torch.from_numpy(np.pad(_normalise(scene), padding, "edge")).float()
            targets, weights = (torch.from_numpy(np.pad(maps, [(0, 0), *padding])) for maps in true_maps(scene))
            self.examples.append((image, targets, weights))

    def batch(self, count: int, device: torch.device) -> list[Tensor]:
        """Images (count, h, w), and their targets and weights (count, 5, h, w)."""
        crops = []
        for index in self.rng.integers(len(self.examples), size=count):
            example = self.examples[index]
            y, x = (self.rng.integers(size - self.side + 1) for size in example[0].shape)
            turns = int(self.rng.integers(4))
            flipped_axes = [-1] if self.rng.random() < 0.5 else []
            parts = (whole[..., y : y + self.side, x : x + self.side] for whole in example)
            crops.append([part.rot90(turns, (-2, -1)).flip(flipped_axes) for part in parts])
        return _collate(crops, device)


class StackCrops:
    """What `FlatCrops` is for stacks. Most crops hold a fibre, and all of a batch have one shape."""

    def __init__(self, scenes: Sequence[Scene], seed: int, side: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.max_shape = np.array([MAX_CROP_SLICES, side, side])
        levels = [
            _shrink(scene, level)
            for scene in scenes
            for level, share in enumerate(COARSE_SHARES)
            if self.rng.random() < share and (not level or min(scene.image.shape[1:]) >> level >= MIN_COARSE_SIDE)
        ]
        self.scenes = sorted(levels, key=lambda scene: np.minimum(scene.image.shape, self.max_shape).tolist()[::-1])
        self.images, self.truths, self.aims = [], [], []
        for scene in self.scenes:
            targets, weights = true_maps(scene)
            centre = Maps(*targets).centre
            weights /= np.sqrt(1 + centre.mean() / USUAL_DENSITY)
            self.images.append(torch.from_numpy(_normalise(scene)))
            self.truths.append(torch.from_numpy(np.array([targets, weights])).half())
            self.aims.append(np.argwhere(centre >= 0.7 * centre.max())[::4])

    def batch(self, count: int, device: torch.device) -> list[Tensor]:
        """Stacks (count, d, h, w), their slices' distance (count,), and targets and weights (count, 5, d, h, w)."""
        rng = self.rng
        chosen = self._choose_scenes(count)
        size = np.array([self.images[index].shape for index in chosen]).min(0).clip(max=self.max_shape)
        size[1:] = size[1:].min()
        crops = []
        for index in chosen:
            room = self.images[index].shape - size
            if rng.random() < AIMED_SHARE:
                corner = (rng.choice(self.aims[index]) - rng.integers(size)).clip(0, room)
            else:
                corner = rng.integers(room + 1)
            box: tuple[Any, ...] = (..., *map(slice, corner, corner + size))
            turns = int(rng.integers(4))
            flipped_axes = [axis for axis in (-3, -1) if rng.random() < 0.5]
            parts = self.images[index][box], self.truths[index][box]
            image, (targets, weights) = (part.rot90(turns, (-2, -1)).flip(flipped_axes).float() for part in parts)
            pitch = torch.tensor(float(self.scenes[index].spacing[0]))
            if rng.random() < DIMMED_SHARE:
                image = image * log_uniform(rng, MIN_GAIN, 1)
            crops.append([image, pitch, targets, weights])
        return _collate(crops, device)

    def _choose_scenes(self, count: int) -> list[int]:
        """The indices of `count` scenes of about one shape, since the smallest sets that of all crops."""
        total = len(self.scenes)
        spread = 1 + total // 6
        first = self.rng.integers(-spread // 2, total - spread // 2)
        indices = (first + self.rng.integers(spread, size=count)).tolist()
        # An index beyond either end of the list is reflected back into it.
        return [min(abs(index), total - 1 - max(0, index - total)) for index in indices]


def _shrink(scene: Scene, level: int) -> Scene:
    """The stack `scene` as the survey sees it at this `level`, and in that level's pixel widths."""
    times = np.array(count_survey_halvings(scene.spacing, level))
    if not times.any():
        return scene
    spacing = np.array(scene.spacing) * 2**times
    origin = (spacing - scene.spacing) / 2
    zoom = 2**level
    somata = {
        soma: replace(soma, centre=(soma.centre - origin) / zoom, radius=soma.radius / zoom)
        for soma in scene.all_somata
    }
    fibres = [
        replace(
            fibre,
            points=(fibre.points - origin) / zoom,
            radius=(fibre.radius / zoom).clip(min=MIN_RADIUS),
            soma=fibre.soma and somata[fibre.soma],
        )
        for fibre in scene.fibres
    ]
    image = downsample(torch.from_numpy(np.ascontiguousarray(scene.image)), times).numpy()
    bare_somata = scene.bare_somata and [somata[soma] for soma in scene.bare_somata]
    return replace(scene, image=image, fibres=fibres, spacing=tuple(spacing / zoom), bare_somata=bare_somata)


def _normalise(scene: Scene) -> Array:
    """The image of `scene`, bright on dark and from 0 to 1."""
    return (scene.bright - scene.bright.min()) / (float(np.ptp(scene.image)) or 1)


def _collate(crops: list[list[Tensor]], device: torch.device) -> list[Tensor]:
    return [torch.stack(field).to(device) for field in zip(*crops, strict=True)]


def survey_losses(maps: Maps[Tensor], targets: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """One weighted loss for each of the `maps`, against `targets` and `weights` (n, 5, [d,] h, w)."""
    losses = {}
    for name, predicted, target, weight, factor in zip(
        Maps._fields, maps, targets.unbind(1), weights.unbind(1), LOSS_WEIGHTS, strict=True
    ):
        if name == "log_radius":
            loss = ((predicted - target).abs() * weight).mean()
        else:
            loss = binary_cross_entropy_with_logits(predicted, target, weight)
        losses[f"loss_survey_{name}"] = factor * loss
    return losses
