"""Teaching the survey: random crops of an epoch's scenes with their true maps, and the loss against them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from lightning_tracker.geometry import Array
from lightning_tracker.networks.survey import Maps
from lightning_tracker.simulation import Scene
from lightning_tracker.training.tracker.survey_targets import true_maps

# Set by hand, on held-out simulated scenes.
LOSS_WEIGHTS = Maps(centre=12.0, log_radius=6.0, soma=2.0, fork=6.0, crossing=6.0)
MAX_CROP_SLICES = 20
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
    """What `FlatCrops` is for stacks. Most crops hold a fibre, and all of a batch have one number of slices."""

    def __init__(self, scenes: Sequence[Scene], seed: int, side: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.side = min(side, *(min(scene.image.shape[1:]) for scene in scenes))
        self.scenes = sorted(scenes, key=lambda scene: len(scene.image))
        self.images, self.truths, self.aims = [], [], []
        for scene in self.scenes:
            targets, weights = true_maps(scene)
            centre = Maps(*targets).centre
            self.images.append(torch.from_numpy(_normalise(scene)))
            self.truths.append(torch.from_numpy(np.array([targets, weights])).half())
            self.aims.append(np.argwhere(centre >= 0.7 * centre.max())[::4])

    def batch(self, count: int, device: torch.device) -> list[Tensor]:
        """Stacks (count, d, h, w), their slices' distance (count,), and targets and weights (count, 5, d, h, w)."""
        rng = self.rng
        chosen = self._choose_scenes(count)
        size = np.array([min(MAX_CROP_SLICES, len(self.images[min(chosen)])), self.side, self.side])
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
            crops.append([image, pitch, targets, weights])
        return _collate(crops, device)

    def _choose_scenes(self, count: int) -> list[int]:
        """The indices of `count` scenes with about as many slices, since the thinnest sets the depth of all crops."""
        total = len(self.scenes)
        spread = 1 + total // 4
        first = self.rng.integers(-spread // 2, total - spread // 2)
        indices = (first + self.rng.integers(spread, size=count)).tolist()
        # An index beyond either end of the list is reflected back into it.
        return [min(abs(index), total - 1 - max(0, index - total)) for index in indices]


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
