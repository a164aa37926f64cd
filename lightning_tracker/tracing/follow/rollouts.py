"""An agent walks out of each end of each segment, to see where the fibre leads through a crossing or a gap."""

from typing import NamedTuple

import numpy as np
import torch

from lightning_tracker.geometry import Array
from lightning_tracker.runtime.progress import report_each
from lightning_tracker.tracing.graph import Segments
from lightning_tracker.tracing.predictor import MAX_BATCH_SIZE, Predictor, scale_of

# Set by hand, on simulated scenes and the sets of docs/results.md.
RUN_UP_LENGTH = 3.0  # an agent starts so far before its end, in units of its scale
ROLLOUT_STEPS = 9
MIN_ON_FIBRE_PROBABILITY = 0.1  # an agent stops after two steps with a lower probability of being on its fibre
SAME_CELL_STEPS = 3  # on its first so many steps, an agent judges whether the fibres beside it are of its cell
SAME_CELL_PRIOR = 0.2  # it starts with a vote of this weight for that, and one against


class Rollouts(NamedTuple):
    """Where an agent went that walked out of each end of each segment.

    Attributes:
        paths: (ends, ROLLOUT_STEPS, dims); an agent that gave up stays where it was.
        on_fibre: (ends, ROLLOUT_STEPS), its probability of still being on its fibre.
        same_cell: (ends,), its probability that the fibres which it saw beside its first steps belong to its tree.
    """

    paths: Array
    on_fibre: Array
    same_cell: Array


@torch.no_grad()
def roll_out(predictor: Predictor, segments: Segments) -> Rollouts:
    """Let an agent walk out of every end, until it is sure that it has lost its fibre."""
    curves = segments.curves
    agent = predictor.agent
    radius = np.exp(curves.at(curves.inward(4.0), np.log(segments.values.radius)))
    scale = scale_of(radius)
    poses = predictor.pose(curves.at(curves.inward(RUN_UP_LENGTH * scale)), curves.outward(6 * scale), radius)
    paths = poses.position[:, None].repeat(1, ROLLOUT_STEPS, 1)
    on_fibre = paths.new_zeros(len(poses), ROLLOUT_STEPS)
    same_cell = paths.new_full((len(poses),), SAME_CELL_PRIOR)
    neighbours = paths.new_full((len(poses),), 2 * SAME_CELL_PRIOR)
    for walking in report_each(torch.arange(len(poses), device=paths.device).split(MAX_BATCH_SIZE), "linking"):
        pose = poses[walking]
        for step in range(ROLLOUT_STEPS):
            outputs = agent.read(predictor.pyramid, pose)
            on_fibre[walking, step] = outputs.on.sigmoid() * (-outputs.ended).sigmoid()
            paths[walking, step:] = pose.position[:, None] + pose.to_world(outputs.offset[:, None])
            if step < SAME_CELL_STEPS:
                neighbour = outputs.neighbour.sigmoid()
                same_cell[walking] += (neighbour * outputs.same_cell.sigmoid()).sum(1)
                neighbours[walking] += neighbour.sum(1)
            lately = on_fibre[walking, max(0, step - 1) : step + 1].amax(1)
            goes_on = (lately > MIN_ON_FIBRE_PROBABILITY) | (step < 2)
            pose = agent.actions(pose, outputs.mean_action, outputs.radius(pose.scale))[goes_on]
            walking = walking[goes_on]
            if not len(walking):
                break
    return Rollouts(*(values.cpu().double().numpy() for values in (paths, on_fibre, same_cell / neighbours)))
