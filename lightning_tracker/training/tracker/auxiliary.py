"""The auxiliary heads beside the policy: their targets, and the loss against them."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from lightning_tracker.agent.heads import FORESIGHT, Outputs, spokes
from lightning_tracker.agent.pose import scale_for
from lightning_tracker.training.tracker.scene_batch import SceneBatch
from lightning_tracker.training.tracker.state import EpisodeState

# Set by hand, on held-out simulated scenes.
WEIGHTS = {
    "on": 3.0,
    "ended": 2.0,
    "radius": 2.0,
    "offset": 2.0,
    "tangent": 1.0,
    "course": 1.0,
    "neighbour": 8.0,
    "kin": 0.6,
}
ALIGNED = 0.5  # the cosine within which a fibre counts as running along the heading
ON = 2.0  # the pixels from a centreline within which an agent is on even the thinnest fibre
NEAR = 3.0  # in units of the scale: how far off an agent learns to point back at the centreline
SPOKE_GAP = {2: 1.1, 3: 1.6}  # by dimensions, in the same units: about the gap between two spokes


class Targets(NamedTuple):
    """The truth for n agents, (n, size) each. Fields that `Outputs` has too are described there.

    Attributes:
        own: whether the agent has kept to its own fibre, perhaps past the tip.
        near: whether a fibre along its heading is close enough to point at.
        complete: whether all of the scene's fibres are labelled.
        is_wired: whether its labels tell a branch from a crossing.
    """

    on: Tensor
    ended: Tensor
    own: Tensor
    near: Tensor
    log_radius: Tensor
    offset: Tensor
    tangent: Tensor
    course: Tensor
    neighbour: Tensor
    same_cell: Tensor
    complete: Tensor
    is_wired: Tensor

    @classmethod
    def sizes(cls, dims: int) -> list[int]:
        """The size of each field."""
        count = len(spokes(dims, torch.device("cpu")))
        vectors = dict(offset=dims, tangent=dims, course=dims * len(FORESIGHT), neighbour=count, same_cell=count)
        return [vectors.get(name, 1) for name in cls._fields]

    def packed(self) -> Tensor:
        """All fields side by side. Rollouts carry them so, because a collector's time goes by its number of keys."""
        return torch.column_stack(self)

    @classmethod
    def unpacked(cls, table: Tensor, dims: int) -> Self:
        """The inverse of `packed`."""
        return cls(*table.split(cls.sizes(dims), -1))


def targets_for(scene_batch: SceneBatch, now: EpisodeState) -> Targets:
    """The truth about the agent's own fibre or, once that is lost, the nearest one."""
    pose = now.pose
    here, device = pose.position[:, None], pose.position.device
    node = torch.where(now.held, now.fix.node, scene_batch.nearest_node(pose.image, here)[:, 0])
    fix = scene_batch.locate(pose.position, node, pose.scale)
    cosine = (fix.tangent * pose.heading).sum(-1)
    direction = torch.where(now.held, now.direction, cosine.sign())
    aligned = now.held | (cosine.abs() > ALIGNED)
    on = aligned & (fix.distance < fix.radius.clamp(min=ON))
    near = aligned & (fix.distance < NEAR * torch.maximum(pose.scale, scale_for(fix.radius)))

    by = (direction * pose.scale)[:, None] * torch.tensor((-1.5, 1.5, *FORESIGHT), device=device)
    curve = scene_batch.walk(fix.node, fix.beyond[:, None] + by)
    tangent = torch.nn.functional.normalize(pose.to_local(curve[:, 1:2] - curve[:, :1])[:, 0], dim=-1)
    course = pose.to_local(curve[:, 2:] - fix.point[:, None]) / torch.tensor(FORESIGHT, device=device)[:, None]

    tips = here + pose.to_world(spokes(here.shape[-1], device)[None])
    other = scene_batch.nearest_node(pose.image, tips)
    touched = (scene_batch.points[other] - tips).norm(dim=-1) < SPOKE_GAP[here.shape[-1]] * pose.scale[:, None]
    neighbour = touched & (scene_batch.fibre[other] != scene_batch.fibre[fix.node, None])
    same_cell = scene_batch.tree[other] == scene_batch.tree[fix.node, None]

    return Targets(
        on=on,
        ended=now.ended,
        own=now.held | now.ended,
        near=near,
        log_radius=(fix.radius / pose.scale).log(),
        offset=pose.to_local(fix.point[:, None] - here)[:, 0],
        tangent=tangent,
        course=course.flatten(1),
        neighbour=neighbour,
        same_cell=same_cell,
        complete=scene_batch.complete[pose.image],
        is_wired=scene_batch.is_wired[pose.image],
    )


def head_losses(outputs: Outputs, truth: Targets) -> dict[str, Tensor]:
    """One unweighted loss for each key of `WEIGHTS`, over the states in which that head has an answer."""
    on, near, complete = truth.on, truth.near, truth.complete

    def mean(loss: Tensor, weight: Tensor) -> Tensor:
        return (loss * weight).mean() / weight.mean().clamp(min=1e-3)

    def chance(logit: Tensor, answer: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(logit.view_as(answer), answer, reduction="none")

    def miss(guess: Tensor, answer: Tensor) -> Tensor:
        return smooth_l1_loss(guess.view_as(answer), answer, reduction="none", beta=0.05)

    return {
        "on": mean(chance(outputs.on, on), torch.maximum(complete, on)),
        "ended": mean(chance(outputs.ended, truth.ended), truth.own * torch.maximum(complete, on)),
        "radius": mean(miss(outputs.log_radius, truth.log_radius), near),
        "offset": mean(miss(outputs.offset, truth.offset), near),
        "tangent": mean(miss(outputs.tangent, truth.tangent), near),
        "course": mean(miss(outputs.course, truth.course), on),
        "neighbour": mean(chance(outputs.neighbour, truth.neighbour), on * complete),
        "kin": mean(chance(outputs.same_cell, truth.same_cell), on * truth.neighbour * truth.is_wired),
    }
