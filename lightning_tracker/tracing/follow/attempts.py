"""An agent walks out of each end of each strand, to see where the fibre leads through a crossing or a gap."""

from typing import NamedTuple

import numpy as np
import torch

from lightning_tracker.geometry import Array
from lightning_tracker.tracing.graph import Strands
from lightning_tracker.tracing.predictor import CHUNK, Eye, scale_of

RUN_UP = 3.0  # how far before an end an agent starts, in units of its scale
STEPS = 9  # of an attempt


class Attempts(NamedTuple):
    """Where an agent went that walked out of each end of each strand.

    Attributes:
        ways: (ends, STEPS, dims); an agent that gave up stays where it was.
        belief: (ends, STEPS), its probability of still being on its fibre.
        kin: (ends,), its probability that the fibres which it saw beside its first steps belong to its tree.
    """

    ways: Array
    belief: Array
    kin: Array


@torch.no_grad()
def attempts_from(eye: Eye, strands: Strands) -> Attempts:
    """Let an agent walk out of every end, until it is sure that it has lost its fibre."""
    curves, agent = strands.curves, eye.agent
    radius = np.exp(curves.at(curves.inward(4.0), np.log(strands.radius)))
    scale = scale_of(radius)
    poses = eye.pose(curves.at(curves.inward(RUN_UP * scale)), curves.outward(6 * scale), radius)
    ways = poses.position[:, None].repeat(1, STEPS, 1)
    belief, votes = ways.new_zeros(len(poses), STEPS), ways.new_full((len(poses), 2), 0.2).cumsum(1)
    for walking in torch.arange(len(poses), device=ways.device).split(CHUNK):
        pose = poses[walking]
        for step in range(STEPS):
            reading = agent.read(eye.pyramid, pose)
            belief[walking, step] = reading.on.sigmoid() * (-reading.ended).sigmoid()
            ways[walking, step:] = pose.position[:, None] + pose.to_world(reading.offset[:, None])
            if step < 3:
                neighbour = reading.neighbour.sigmoid()
                votes[walking] += torch.stack([neighbour * reading.kin.sigmoid(), neighbour], 1).sum(2)
            going = (belief[walking, max(0, step - 1) : step + 1].amax(1) > 0.1) | (step < 2)
            pose, walking = agent.actions(pose, reading.mean_action, reading.radius(pose.scale))[going], walking[going]
            if not len(walking):
                break
    return Attempts(*(values.cpu().double().numpy() for values in (ways, belief, votes[:, 0] / votes[:, 1])))
