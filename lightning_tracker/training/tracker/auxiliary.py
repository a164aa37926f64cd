"""Teaching the heads beside the policy: their true answers, and the loss against them."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from lightning_tracker.agent.heads import FORESIGHT, Reading, spokes
from lightning_tracker.agent.pose import scale_for
from lightning_tracker.training.tracker.bank import Bank
from lightning_tracker.training.tracker.state import Situation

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


def answer_sizes(dims: int) -> list[int]:
    """The columns of `answers`: on, ended, own, near, log radius, offset, tangent, course, neighbour, kin, known."""
    count = len(spokes(dims, torch.device("cpu")))
    return [1, 1, 1, 1, 1, dims, dims, dims * len(FORESIGHT), count, count, 2]


def answers(bank: Bank, now: Situation) -> Tensor:
    """The truth (n, sum(answer_sizes)) about the agent's own fibre or, once that is lost, the nearest one."""
    pose = now.pose
    here, device = pose.position[:, None], pose.position.device
    node = torch.where(now.held, now.fix.node, bank.nearest_node(pose.image, here)[:, 0])
    fix = bank.locate(pose.position, node, pose.scale)
    cosine = (fix.tangent * pose.heading).sum(-1)
    direction = torch.where(now.held, now.direction, cosine.sign())
    aligned = now.held | (cosine.abs() > ALIGNED)
    on = aligned & (fix.distance < fix.radius.clamp(min=2))
    near = aligned & (fix.distance < 3 * torch.maximum(pose.scale, scale_for(fix.radius)))

    by = (direction * pose.scale)[:, None] * torch.tensor((-1.5, 1.5, *FORESIGHT), device=device)
    curve = bank.walk(fix.along, by)
    tangent = torch.nn.functional.normalize(pose.to_local(curve[:, 1:2] - curve[:, :1])[:, 0], dim=-1)
    course = pose.to_local(curve[:, 2:] - fix.point[:, None]) / torch.tensor(FORESIGHT, device=device)[:, None]

    tips = here + pose.to_world(spokes(here.shape[-1], device)[None])
    other = bank.nearest_node(pose.image, tips)
    reach = 1.1 if here.shape[-1] == 2 else 1.6  # about the gap between two spokes
    touched = (bank.points[other] - tips).norm(dim=-1) < reach * pose.scale[:, None]
    neighbour = touched & (bank.fibre[other] != bank.fibre[fix.node, None])
    kin = bank.tree[other] == bank.tree[fix.node, None]

    flags = torch.stack([on, now.ended, now.held | now.ended, near], 1)
    offset = pose.to_local(fix.point[:, None] - here)[:, 0]
    log_radius = (fix.radius / pose.scale).log()[:, None]
    return torch.cat([flags, log_radius, offset, tangent, course.flatten(1), neighbour, kin, bank.known[pose.image]], 1)


def belief_losses(reading: Reading, truth: Tensor) -> dict[str, Tensor]:
    """One unweighted loss for each key of `WEIGHTS`, over the states in which that head has an answer."""
    columns = truth.split(answer_sizes(reading.offset.shape[-1]), -1)
    on, ended, own, near, log_radius, offset, tangent, course, neighbour, kin, known = columns
    complete, kinship = known.split(1, -1)

    def mean(loss: Tensor, weight: Tensor) -> Tensor:
        return (loss * weight).mean() / weight.mean().clamp(min=1e-3)

    def chance(logit: Tensor, answer: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(logit.view_as(answer), answer, reduction="none")

    def miss(guess: Tensor, answer: Tensor) -> Tensor:
        return smooth_l1_loss(guess.view_as(answer), answer, reduction="none", beta=0.05)

    return {
        "on": mean(chance(reading.on, on), torch.maximum(complete, on)),
        "ended": mean(chance(reading.ended, ended), own * torch.maximum(complete, on)),
        "radius": mean(miss(reading.log_radius, log_radius), near),
        "offset": mean(miss(reading.offset, offset), near),
        "tangent": mean(miss(reading.tangent, tangent), near),
        "course": mean(miss(reading.course, course), on),
        "neighbour": mean(chance(reading.neighbour, neighbour), on * complete),
        "kin": mean(chance(reading.kin, kin), on * neighbour * kinship),
    }
