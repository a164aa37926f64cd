"""Letting a batch of agents follow their fibres until each stops by itself."""

from dataclasses import dataclass, fields, replace
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor

from lightning_tracker.agent.agent import Agent
from lightning_tracker.agent.pose import Pose
from lightning_tracker.agent.pyramid import Pyramid
from lightning_tracker.geometry import Array, Indices

Stop = Literal["end", "edge", "limit"]
STOPS: tuple[Stop, ...] = ("end", "edge", "limit")


@dataclass
class Walk:
    """Where one agent went.

    Attributes:
        points: (n, dims), its estimates of the centreline, in pixels.
        radius: (n,), in pixels.
        confidence: (n,), the probability of being on a fibre.
        entropy: (n,), of the step's distribution.
        stop: why it stopped.
    """

    points: Array
    radius: Array
    confidence: Array
    entropy: Array
    stop: Stop

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: slice | Indices) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[index] for f in fields(self) if f.name != "stop"})


@torch.no_grad()
def walk(
    agent: Agent,
    pyramid: Pyramid,
    pose: Pose,
    *,
    max_steps: int,
    threshold: float = 0.5,
    patience: float = 1.6,
) -> list[Walk]:
    """Take the policy's mean step from each `pose` until that agent stops.

    Every step adds `threshold` − p to an agent's doubt, which cannot fall below 0; p is its probability of being on
    a fibre and not past its own fibre's tip. At a doubt of `patience` it stops, and its path is cut back to where
    it last had none. So it coasts through a gap, yet does not overshoot an end. A `threshold` of 0 never stops it.
    """
    count = len(pose)
    walking = torch.arange(count, device=pyramid.device)
    doubt = torch.zeros(count, device=pyramid.device)
    stops = torch.full_like(walking, STOPS.index("limit"))
    arrived = torch.zeros_like(walking, dtype=torch.bool)
    records = []
    for _ in range(max_steps + 1):
        if not len(walking):
            break
        outputs = agent.read(pyramid, pose)
        on = outputs.on.sigmoid()
        radius = outputs.radius(pose.scale)
        doubt = (doubt + threshold - on * (-outputs.ended).sigmoid()).clamp(min=0)
        centre = pose.position
        if agent.actions.can_trace:  # other agents have not learned the offset
            centre = centre + pose.to_world(outputs.offset[:, None])[:, 0]
        records.append((walking, centre, radius, on, outputs.entropy, doubt))

        ended = doubt >= patience
        done = ended | arrived
        moved = agent.actions(pose, outputs.mean_action, radius)
        # A step off the image is cut short at the edge, where the agent takes a last look.
        at_edge = arrived
        arrived = ~pyramid.contains(moved.image, moved.position)
        moved.position = _cut_short(pose.position, moved.position, pyramid.extent[pose.image])
        pose = moved
        if done.any():
            for reason, which in (("edge", at_edge), ("end", ended)):
                stops[walking[which]] = STOPS.index(reason)  # type: ignore[arg-type]
            going = (~done).nonzero()[:, 0]
            walking, pose, doubt, arrived = walking[going], pose[going], doubt[going], arrived[going]
    if not count:
        return []

    owner, *values = (torch.cat(field).cpu().numpy() for field in zip(*records, strict=True))
    points, radii, confidence, entropy, doubts = (field.astype(float) for field in values)
    steps = np.split(np.argsort(owner, kind="stable"), np.bincount(owner).cumsum()[:-1])
    paths = []
    for own, code in zip(steps, stops.tolist(), strict=True):
        path = Walk(points[own], radii[own], confidence[own], entropy[own], STOPS[code])
        if path.stop == "end" or (path.stop == "edge" and doubts[own[-1]] > patience / 2):
            last_certain = int(np.flatnonzero(doubts[own] == 0).max(initial=0))
            path = _trim_to_tip(path, last_certain)
        paths.append(path)
    return paths


def _cut_short(start: Tensor, end: Tensor, extent: Tensor) -> Tensor:
    """`end` (n, dims), or the point at which the line to it from `start` leaves the box from 0 to `extent`."""
    step = end - start
    beyond = end - torch.minimum(end.clamp(min=-0.5), extent + 0.5)
    share = (1 - beyond.abs() / step.abs().clamp(min=1e-9)).amin(1, keepdim=True).clamp(min=0)
    return start + share * step


def _trim_to_tip(path: Walk, last: int) -> Walk:
    """`path` up to node `last`, and the next one too if its offset points back at a tip just beyond that."""
    nodes = np.arange(last + 1)
    if 0 < last < len(path) - 1:
        before, after = np.diff(path.points[last - 1 : last + 2], axis=0)
        if 0 < after @ before < 0.8 * before @ before:
            return replace(path[np.r_[nodes, last]], points=path.points[: last + 2], stop="end")
    return replace(path[nodes], stop="end")
