"""An agent walks out of each end of each segment, to see where the fibre leads through a crossing or a gap."""

from typing import NamedTuple

import numpy as np
import torch

from lightning_tracker.geometry import Array
from lightning_tracker.runtime.progress import reported
from lightning_tracker.tracing.graph import Segments
from lightning_tracker.tracing.predictor import CHUNK, Predictor, scale_of

# Set by hand, on simulated scenes and the sets of docs/results.md.
RUN_UP = 3.0  # how far before an end an agent starts, in units of its scale
STEPS = 9  # of an attempt
GIVE_UP = 0.1  # an agent stops after two steps with a lower probability of being on its fibre
SAME_CELL_STEPS = 3  # the first steps, on which it judges the fibres beside it
SAME_CELL_PRIOR = 0.2  # the weight of a vote for kin and of one against, which it starts with


class Rollouts(NamedTuple):
    """Where an agent went that walked out of each end of each segment.

    Attributes:
        paths: (ends, STEPS, dims); an agent that gave up stays where it was.
        on_fibre: (ends, STEPS), its probability of still being on its fibre.
        same_cell: (ends,), its probability that the fibres which it saw beside its first steps belong to its tree.
    """

    paths: Array
    on_fibre: Array
    same_cell: Array


@torch.no_grad()
def roll_out(predictor: Predictor, segments: Segments) -> Rollouts:
    """Let an agent walk out of every end, until it is sure that it has lost its fibre."""
    curves, agent = segments.curves, predictor.agent
    radius = np.exp(curves.at(curves.inward(4.0), np.log(segments.values.radius)))
    scale = scale_of(radius)
    poses = predictor.pose(curves.at(curves.inward(RUN_UP * scale)), curves.outward(6 * scale), radius)
    paths = poses.position[:, None].repeat(1, STEPS, 1)
    on_fibre = paths.new_zeros(len(poses), STEPS)
    same_cell, neighbours = (paths.new_full((len(poses),), votes * SAME_CELL_PRIOR) for votes in (1, 2))
    for walking in reported(torch.arange(len(poses), device=paths.device).split(CHUNK), "linking"):
        pose = poses[walking]
        for step in range(STEPS):
            outputs = agent.read(predictor.pyramid, pose)
            on_fibre[walking, step] = outputs.on.sigmoid() * (-outputs.ended).sigmoid()
            paths[walking, step:] = pose.position[:, None] + pose.to_world(outputs.offset[:, None])
            if step < SAME_CELL_STEPS:
                neighbour = outputs.neighbour.sigmoid()
                same_cell[walking] += (neighbour * outputs.same_cell.sigmoid()).sum(1)
                neighbours[walking] += neighbour.sum(1)
            going = (on_fibre[walking, max(0, step - 1) : step + 1].amax(1) > GIVE_UP) | (step < 2)
            pose, walking = agent.actions(pose, outputs.mean_action, outputs.radius(pose.scale))[going], walking[going]
            if not len(walking):
                break
    return Rollouts(*(values.cpu().double().numpy() for values in (paths, on_fibre, same_cell / neighbours)))
