"""From pieces of ridge to segments: agents centre every node, and find each tip."""

from dataclasses import replace

import numpy as np

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.tracing.graph import NodeValues, Segments
from lightning_tracker.tracing.predictor import Predictor, scale_of, sigmoid
from lightning_tracker.tracing.survey.segments import SkeletonSegments

# Set by hand, on simulated scenes and the sets of docs/results.md. Lengths are in units of the agent's scale.
NODE_SPACING = 1.5
COARSEST = 5.0  # the scale, in pixels, from which nodes lie no further apart
SMOOTHING = 2.0  # the σ, in nodes, of the local quadratic fit to the centreline
WIDE = 2.5  # the radius in pixels from which nodes are so few, and so coarse, that each gets a second look
TIP_LOOKS = 3  # each takes an agent only part of the way back to a tip
TRIM = 1.5  # how much of a piece is left to the links at a junction
AT_EDGE = 3  # a tip that is this near the image's edge is drawn out to it


def centre_segments(predictor: Predictor, pieces: SkeletonSegments) -> Segments:
    """The segments along `pieces`. None depends on the others."""
    curves, radius = _nodes_along(predictor, pieces.curves, pieces.meeting, pieces.log_radius)

    # Every other node is looked at backwards, so that smoothing cancels whatever bias a direction has.
    heading = curves.tangents(2)
    heading[(np.arange(len(heading)) - curves.bounds[curves.owner]) % 2 == 0] *= -1
    seen = predictor.predict(curves.points, heading, radius)
    shift, wide = seen.centre - curves.points, radius > WIDE
    shift[wide] += (
        predictor.predict(seen.centre[wide], -heading[wide], seen.radius[wide]).centre - seen.centre[wide]
    ) / 2
    shift -= heading * (shift * heading).sum(1, keepdims=True)
    # In a thicket the agent may take a neighbour for its fibre; the survey is then the better guide.
    trust = sigmoid(seen.logit) / (1 + (np.linalg.norm(shift * predictor.z_scale, axis=1) / (0.8 + 0.4 * radius)) ** 4)
    points = curves.smooth(curves.points + trust[:, None] * shift, SMOOTHING).clip(-0.5, predictor.extent + 0.5)
    radius, logit, entropy = curves.smooth(
        np.column_stack([np.log(radius) + trust * np.log(seen.radius / radius), seen.logit, seen.entropy]), 2
    ).T
    contrast = predictor.contrast(points, np.exp(radius))
    values = NodeValues(radius=np.exp(radius), confidence=sigmoid(logit), entropy=entropy, contrast=contrast)
    return Segments(replace(curves, points=points), values, pieces.junction)


def _nodes_along(predictor: Predictor, pieces: Curves, meeting: Indices, log_radius: Array) -> tuple[Curves, Array]:
    """Evenly spaced nodes from end to end of each of `pieces`, and the survey's radius at each."""
    log_radius = pieces.smooth(log_radius[:, None], 3)[:, 0]
    scale = scale_of(np.exp(pieces.mean(log_radius)))
    pieces = replace(pieces, points=pieces.smooth(pieces.points, 2))
    # A skeleton bends towards a junction, so its last pixels there are left to the links. At a tip it runs on
    # into the blur, and an agent that stands there points back at where the fibre ends.
    # A trunk is not bent where a twig has cut it in two, and its course is finer than its width.
    fine = scale.clip(max=COARSEST)
    trim, tips = TRIM * np.where(meeting == 2, fine.repeat(2), scale.repeat(2)), meeting == 1
    ends, heading = pieces.ends[tips], pieces.outward(6 * scale.repeat(2))[tips]
    tip, radius = pieces.points[ends], np.exp(log_radius[ends])
    for _ in range(TIP_LOOKS):
        tip = predictor.predict(tip, heading, radius).centre
    trim[tips] = ((pieces.points[ends] - tip) * heading).sum(1).clip(0, 2 * trim[tips])
    # But it stops short of the image's edge.
    room = np.where(heading > 0, predictor.extent + 0.3 - pieces.points[ends], pieces.points[ends] + 0.3)
    room = (room / np.abs(heading).clip(min=1e-6)).min(1)
    leaves = (room < AT_EDGE * scale.repeat(2)[tips]) & (trim[tips] < 1)
    points, trim[np.flatnonzero(tips)[leaves]] = pieces.points.copy(), 0
    points[ends[leaves]] += (room[:, None] * heading)[leaves]
    pieces = replace(pieces, points=points)
    curves, along = pieces.respaced(NODE_SPACING * fine, np.minimum(trim, pieces.lengths.repeat(2) / 4))
    return curves, np.exp(pieces.at(along, log_radius))
