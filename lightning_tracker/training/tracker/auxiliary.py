"""The auxiliary heads beside the policy: their targets, and the loss against them."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from lightning_tracker.agent.heads import FORESIGHT, Outputs, spokes
from lightning_tracker.agent.pose import scale_for
from lightning_tracker.training.tracker.scene_batch import SceneBatch
from lightning_tracker.training.tracker.state import EpisodeState

# Set by hand, on held-out simulated scenes. The losses are logged by these names; `kin` is that of `same_cell`.
LOSS_WEIGHTS = {
    "on": 3.0,
    "ended": 2.0,
    "radius": 2.0,
    "offset": 2.0,
    "tangent": 1.0,
    "course": 1.0,
    "neighbour": 8.0,
    "kin": 0.6,
}
MIN_ALIGNED_COSINE = 0.5  # above this, a fibre counts as running along the heading
MIN_ON_DISTANCE = 2.0  # in pixels: this near to its centreline, an agent is on even the thinnest fibre
MAX_NEAR_DISTANCE = 3.0  # in units of the scale: how far off an agent learns to point back at the centreline
SPOKE_GAP = {2: 1.1, 3: 1.6}  # by dimensions, in units of the scale: about the gap between two spokes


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


def compute_targets(scene_batch: SceneBatch, now: EpisodeState) -> Targets:
    """The truth about the agent's own fibre or, once that is lost, the nearest one."""
    pose = now.pose
    here = pose.position[:, None]
    device = pose.position.device
    dims = here.shape[-1]
    node = torch.where(now.held, now.fix.node, scene_batch.nearest_node(pose.image, here)[:, 0])
    fix = scene_batch.locate(pose.position, node, pose.scale)
    cosine = (fix.tangent * pose.heading).sum(-1)
    direction = torch.where(now.held, now.direction, cosine.sign())
    aligned = now.held | (cosine.abs() > MIN_ALIGNED_COSINE)
    on = aligned & (fix.distance < fix.radius.clamp(min=MIN_ON_DISTANCE))
    near = aligned & (fix.distance < MAX_NEAR_DISTANCE * torch.maximum(pose.scale, scale_for(fix.radius)))

    # The first two points, just behind and just ahead, give the tangent; the others give the course.
    ahead = (direction * pose.scale)[:, None] * torch.tensor((-1.5, 1.5, *FORESIGHT), device=device)
    curve = scene_batch.walk(fix.node, fix.beyond[:, None] + ahead)
    tangent = torch.nn.functional.normalize(pose.to_local(curve[:, 1:2] - curve[:, :1])[:, 0], dim=-1)
    course = pose.to_local(curve[:, 2:] - fix.point[:, None]) / torch.tensor(FORESIGHT, device=device)[:, None]

    spoke_ends = here + pose.to_world(spokes(dims, device)[None])
    other = scene_batch.nearest_node(pose.image, spoke_ends)
    touched = (scene_batch.points[other] - spoke_ends).norm(dim=-1) < SPOKE_GAP[dims] * pose.scale[:, None]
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
    """One unweighted loss for each key of `LOSS_WEIGHTS`, over the states in which that head has an answer."""
    on = truth.on
    near = truth.near
    complete = truth.complete

    def mean(loss: Tensor, weight: Tensor) -> Tensor:
        return (loss * weight).mean() / weight.mean().clamp(min=1e-3)

    def cross_entropy(logit: Tensor, answer: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(logit.view_as(answer), answer, reduction="none")

    def smooth_l1(prediction: Tensor, answer: Tensor) -> Tensor:
        return smooth_l1_loss(prediction.view_as(answer), answer, reduction="none", beta=0.05)

    return {
        "on": mean(cross_entropy(outputs.on, on), torch.maximum(complete, on)),
        "ended": mean(cross_entropy(outputs.ended, truth.ended), truth.own * torch.maximum(complete, on)),
        "radius": mean(smooth_l1(outputs.log_radius, truth.log_radius), near),
        "offset": mean(smooth_l1(outputs.offset, truth.offset), near),
        "tangent": mean(smooth_l1(outputs.tangent, truth.tangent), near),
        "course": mean(smooth_l1(outputs.course, truth.course), on),
        "neighbour": mean(cross_entropy(outputs.neighbour, truth.neighbour), on * complete),
        "kin": mean(cross_entropy(outputs.same_cell, truth.same_cell), on * truth.neighbour * truth.is_wired),
    }
