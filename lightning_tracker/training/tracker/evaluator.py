"""Scoring the agent alone: it follows one fibre in each held-out scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from lightning_tracker.agent import Agent, Pyramid
from lightning_tracker.agent.pose import scale_for
from lightning_tracker.agent.walk import Walk, walk
from lightning_tracker.errors import check_positive
from lightning_tracker.geometry import Array, tangents
from lightning_tracker.metrics.centreline import CentrelineScore, polyline_segments, score_centreline
from lightning_tracker.simulation.scene import Fibre, Scene, clip_fibres


class Result(NamedTuple):
    """The `points` (n, dims) traced in a `scene`, the `truth` (m, dims) that they should match, and how they do."""

    scene: Scene
    points: Array
    truth: Array
    score: CentrelineScore


@dataclass
class Evaluator:
    """The agent starts at one end of each scene's first fibre, facing along it, and must stop by itself.

    Attributes:
        max_steps: the longest walk.
        tolerance: the distance in pixels within which a point counts as covered.
    """

    max_steps: int = 200
    tolerance: float = 3.0

    def __post_init__(self) -> None:
        check_positive(max_steps=self.max_steps, tolerance=self.tolerance)

    def __call__(self, agent: Agent, scenes: Sequence[Scene]) -> list[Result]:
        """One result for each scene."""
        fibres = [clip_fibres(scene.fibres[:1], scene.extent)[0] for scene in scenes]
        results = []
        for scene, fibre, path in zip(scenes, fibres, self.follow(agent, scenes, fibres), strict=True):
            results.append(Result(scene, path.points, fibre.points, self.score(path.points, fibre.points)))
        return results

    def follow(self, agent: Agent, scenes: Sequence[Scene], fibres: Sequence[Fibre], **rules: float) -> list[Walk]:
        """Walk from the first point of each of `fibres`, all in one batch; `rules` go to `walk`."""
        pyramid = Pyramid([scene.bright for scene in scenes], [scene.spacing for scene in scenes], agent.device)
        starts = [(fibre.points[0], tangents(fibre.points, 4)[0], fibre.radius[0]) for fibre in fibres]
        position, heading, radius = (
            torch.tensor(np.array(column), dtype=torch.float32, device=agent.device)
            for column in zip(*starts, strict=True)
        )
        pose = agent.place(torch.arange(len(scenes), device=agent.device), position, heading, scale_for(radius))
        return walk(agent, pyramid, pose, max_steps=self.max_steps, **rules)

    def score(self, points: Array, truth: Array) -> CentrelineScore:
        """Compare two polylines."""
        return score_centreline(polyline_segments(points), polyline_segments(truth), self.tolerance)


Exam = Evaluator  # release 0.1's name
