"""Agents move every node of the skeleton onto its fibre's centreline, and find where each fibre ends."""

from dataclasses import replace

import numpy as np

from lightning_tracker.geometry import Array
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.tracing.graph import NodeValues, Segments
from lightning_tracker.tracing.predictor import Predictor, scale_of, sigmoid
from lightning_tracker.tracing.survey.segments import MAX_SPACING_SCALE, SkeletonSegments

# Set by hand, on simulated scenes and the sets of docs/results.md. Lengths are in units of the agent's scale.
NODE_SPACING = 1.5
SMOOTHING_SIGMA = 2.0  # of the local quadratic fit to the centreline, in nodes
MIN_SECOND_READ_RADIUS = 2.5  # on a wider fibre, in pixels, nodes are so few and so coarse that each is read twice
TIP_READS = 3  # each read takes an agent only part of the distance back to a tip
JUNCTION_TRIM = 1.5  # so much of a segment is left to the links at a junction
MAX_EDGE_DISTANCE = 3  # a tip that is this near the image's edge is drawn out to it


def centre_segments(predictor: Predictor, skeleton: SkeletonSegments) -> Segments:
    """The segments of `skeleton`, with evenly spaced nodes that agents have centred. None depends on the others."""
    curves, radius = _place_nodes(predictor, skeleton)

    # Every other node is read backwards, so that smoothing cancels whatever bias a direction has.
    heading = curves.tangents(2)
    place_in_curve = np.arange(len(heading)) - curves.bounds[curves.owner]
    heading[place_in_curve % 2 == 0] *= -1
    seen = predictor.predict(curves.points, heading, radius)
    shift = seen.centre - curves.points
    wide = radius > MIN_SECOND_READ_RADIUS
    seen_again = predictor.predict(seen.centre[wide], -heading[wide], seen.radius[wide])
    shift[wide] += (seen_again.centre - seen.centre[wide]) / 2
    # A node moves only across its fibre.
    shift -= heading * (shift * heading).sum(1, keepdims=True)

    # In a thicket the agent may take a neighbour for its fibre, so a long shift is trusted less than the survey.
    distance = np.linalg.norm(shift * predictor.z_scale, axis=1)
    trust = sigmoid(seen.logit) / (1 + (distance / (0.8 + 0.4 * radius)) ** 4)
    points = curves.smooth(curves.points + trust[:, None] * shift, SMOOTHING_SIGMA)
    points = points.clip(-0.5, predictor.extent + 0.5)
    log_radius = np.log(radius) + trust * np.log(seen.radius / radius)
    log_radius, logit, entropy = curves.smooth(np.column_stack([log_radius, seen.logit, seen.entropy]), 2).T

    radius = np.exp(log_radius)
    contrast = predictor.contrast(points, radius)
    values = NodeValues(radius=radius, confidence=sigmoid(logit), entropy=entropy, contrast=contrast)
    return Segments(replace(curves, points=points), values, skeleton.junction)


def _place_nodes(predictor: Predictor, skeleton: SkeletonSegments) -> tuple[Curves, Array]:
    """Evenly spaced nodes from end to end of each segment of `skeleton`, and the survey's radius (nodes,) at each."""
    curves = skeleton.curves
    log_radius = curves.smooth(skeleton.log_radius[:, None], 3)[:, 0]
    scale = scale_of(np.exp(curves.mean(log_radius)))
    spacing_scale = scale.clip(max=MAX_SPACING_SCALE)
    end_scale = scale.repeat(2)
    curves = replace(curves, points=curves.smooth(curves.points, 2))

    # A skeleton bends towards a junction, so its last pixels there are left to the links. Where only two ends meet,
    # a twig has cut a trunk in two without bending it. Little is left there, since the fork will lie at an end.
    trim = JUNCTION_TRIM * np.where(skeleton.degree == 2, 1, end_scale)

    # At a tip a skeleton runs on into the blur, and an agent that stands there points back at where the fibre ends.
    is_tip = skeleton.degree == 1
    tip_nodes = curves.ends[is_tip]
    tips = curves.points[tip_nodes]
    heading = curves.outward(6 * end_scale)[is_tip]
    true_tips = tips
    for _ in range(TIP_READS):
        true_tips = predictor.predict(true_tips, heading, np.exp(log_radius[tip_nodes])).centre
    overshoot = ((tips - true_tips) * heading).sum(1)
    trim[is_tip] = overshoot.clip(0, 2 * trim[is_tip])

    # A skeleton stops short of the image's edge, so a fibre that leaves the image is drawn out to it.
    room = np.where(heading > 0, predictor.extent + 0.3 - tips, tips + 0.3)
    to_edge = (room / np.abs(heading).clip(min=1e-6)).min(1)
    leaves = (to_edge < MAX_EDGE_DISTANCE * end_scale[is_tip]) & (trim[is_tip] < end_scale[is_tip])
    trim[np.flatnonzero(is_tip)[leaves]] = 0
    points = curves.points.copy()
    points[tip_nodes[leaves]] += (to_edge[:, None] * heading)[leaves]
    curves = replace(curves, points=points)

    nodes, along = curves.respace(NODE_SPACING * spacing_scale, np.minimum(trim, curves.lengths.repeat(2) / 4))
    return nodes, np.exp(curves.at(along, log_radius))
