"""An agent and one image, behind an interface of NumPy arrays."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_tracker.agent import Agent, Pose, Pyramid
from lightning_tracker.agent.heads import spokes
from lightning_tracker.agent.pose import scale_for
from lightning_tracker.agent.walk import Walk, walk
from lightning_tracker.geometry import Array, normalise
from lightning_tracker.runtime.progress import report_each

MAX_BATCH_SIZE = 512  # so many views are read at once; more would fall out of the processor's cache


@dataclass
class Starts:
    """n places on or near fibres, with what the agent makes of each. Lengths are in pixels.

    Attributes:
        points: (n, dims).
        headings: (n, dims), unit vectors.
        radius: (n,).
        confidence: (n,), the probability of being on a fibre.
    """

    points: Array
    headings: Array
    radius: Array
    confidence: Array

    def __len__(self) -> int:
        return len(self.points)


@dataclass
class Prediction:
    """What the agent reads at n poses, along the image's axes.

    Attributes:
        centre: (n, dims), the nearest point of the centreline.
        tangent: (n, dims).
        radius: (n,).
        logit: (n,), of being on a fibre.
        entropy: (n,), of the agent's step, in nats.
    """

    centre: Array
    tangent: Array
    radius: Array
    logit: Array
    entropy: Array


def sigmoid(logit: Array) -> Array:
    """The probability for `logit`."""
    return 0.5 + 0.5 * np.tanh(logit / 2)


def scale_of(radius: Array) -> Array:
    """The agent's scale, the distance in pixels between the samples of its view, on fibres of `radius`."""
    return scale_for(torch.tensor(radius)).numpy()


def directions(dims: int) -> Array:
    """Unit vectors (k, dims), evenly spread."""
    return normalise(spokes(dims, torch.device("cpu")).double().numpy())


class IntensitySampler(Protocol):
    """The methods of `Predictor` that measure the image and need no agent."""

    dims: int

    def brightness(self, points: Array, around: Array, size: Array, blur: Array) -> Array: ...
    def contrast(self, points: Array, radius: Array) -> Array: ...


class Predictor:
    """Runs `agent` on the first image of `pyramid`."""

    def __init__(self, agent: Agent, pyramid: Pyramid) -> None:
        self.agent = agent
        self.pyramid = pyramid
        self.dims = pyramid.dims
        self.extent: Array = pyramid.extent[0].cpu().double().numpy()
        # A microscope blurs most along z, so two centrelines must be further apart there to be two fibres.
        self.z_scale = np.r_[1 / (1 + 0.5 * pyramid.spacing[0, :-2].cpu().numpy()), 1.0, 1.0]

    def _tensor(self, values: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float32, device=self.pyramid.device)

    def pose(self, points: Array, headings: Array, radius: Array) -> Pose:
        """Agents at `points` (n, dims), facing `headings` (n, dims), at the scale for fibres of `radius` (n,)."""
        image = torch.zeros(len(points), dtype=torch.long, device=self.pyramid.device)
        return self.agent.place(image, self._tensor(points), self._tensor(headings), scale_for(self._tensor(radius)))

    def predict(self, points: Array, headings: Array, radius: Array) -> Prediction:
        """Read the image at `points` (n, dims), facing `headings`, at the scale for `radius` (n,)."""
        poses = self.pose(points, headings, radius)
        parts = []
        for start in report_each(range(0, max(len(points), 1), MAX_BATCH_SIZE), "following"):
            pose = poses[start : start + MAX_BATCH_SIZE]
            outputs = self.agent.read(self.pyramid, pose)
            offset, tangent = pose.to_world(torch.stack([outputs.offset, outputs.tangent], 1)).unbind(1)
            geometry = (pose.position + offset, tangent, outputs.radius(pose.scale))
            parts.append((*geometry, outputs.on, outputs.entropy))
        return Prediction(*(torch.cat(column).cpu().double().numpy() for column in zip(*parts, strict=True)))

    def settle(self, starts: Starts, rounds: int) -> Starts:
        """Move each start onto the nearest centreline, and turn and scale it to fit, `rounds` times.

        It faces the other way each time, and the confidence is from the last two rounds, since a fibre shows both ways.
        """
        points, headings, radius = starts.points, starts.headings, starts.radius
        last_logit = None
        for turn in range(rounds):
            side = -1 if turn % 2 else 1
            seen = self.predict(points, side * headings, radius)
            points = seen.centre.clip(0, self.extent)
            headings = side * normalise(seen.tangent)
            radius = seen.radius
            confidence = sigmoid(seen.logit if last_logit is None or turn < 2 else (last_logit + seen.logit) / 2)
            last_logit = seen.logit
        return Starts(points, headings, radius, confidence)

    def walk(self, starts: Starts, both_ways: bool = True, **rules: Any) -> list[Walk]:
        """Follow the fibre at each start in one batch. All walks forward come first, and then any walks back."""
        points = np.tile(starts.points, (2, 1))
        radius = np.tile(starts.radius, 2)
        pose = self.pose(points, np.vstack([starts.headings, -starts.headings]), radius)
        return walk(self.agent, self.pyramid, pose if both_ways else pose[: len(starts)], **rules)

    def brightness(self, points: Array, around: Array, size: Array, blur: Array) -> Array:
        """The image (n, k) at `points` (n, dims) + `size` (n,) × `around` (k, dims), blurred over `blur` (n,) px."""
        image = torch.zeros(len(points), dtype=torch.long, device=self.pyramid.device)
        level = self._tensor(blur).log2().round().clamp(0, 5).long()
        axes = self._tensor(np.eye(self.dims) * size[:, None, None])
        values, _ = self.pyramid.sample(image, level, self._tensor(points), axes, self._tensor(around))
        return values.cpu().double().numpy()

    def contrast(self, points: Array, radius: Array) -> Array:
        """How far (n,) fibres of `radius` at `points` stand out from the darker parts of their surroundings."""
        around = np.vstack([np.zeros(self.dims), directions(self.dims)])
        values = self.brightness(points, around, 3 * radius + 1, 0.8 * radius)
        return values[:, 0] - np.quantile(values[:, 1:], 0.3, axis=1)
