"""From a surveyed image to one graph, with a probability on everything in it."""

import numpy as np
import torch

from lightning_tracker.geometry import Array
from lightning_tracker.networks.linker import GraphFeatures, Linker, Relation
from lightning_tracker.tracing.follow.centring import centred
from lightning_tracker.tracing.follow.rollouts import roll_out
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.link.blobs import somata_at
from lightning_tracker.tracing.link.candidates import graph_of
from lightning_tracker.tracing.link.features import measure_features
from lightning_tracker.tracing.predictor import Predictor
from lightning_tracker.tracing.survey.maps import Surveyed
from lightning_tracker.tracing.survey.segments import segments_of


def examine(
    predictor: Predictor, survey_map: Surveyed, seeds: Array | None = None
) -> tuple[Graph, GraphFeatures] | None:
    """The graph of all that has been surveyed, and what speaks for and against its parts; None if it has no segment."""
    pieces = segments_of(survey_map)
    if not len(pieces.curves):
        return None
    segments = centred(predictor, pieces)
    rollouts = roll_out(predictor, segments)
    clicked = [] if seeds is None else somata_at(predictor, seeds, segments, survey_map.soma_candidates)
    graph = graph_of(segments, survey_map.soma_candidates + clicked, rollouts, predictor.extent, predictor.z_scale)
    return graph, measure_features(predictor, survey_map, graph, rollouts)


@torch.no_grad()
def judge(linker: Linker, features: GraphFeatures) -> Probabilities:
    """The linker's verdicts as probabilities, none of them quite 0 or 1."""
    logits = linker(features.to(next(linker.parameters()).device))
    relation = logits.relation.softmax(1)
    real, origin, onward, same_cell = (
        x.sigmoid() for x in (logits.real, logits.origin, logits.onward, logits.same_cell)
    )
    columns = real, origin, 1 - relation[:, Relation.UNCONNECTED], relation[:, Relation.PARENT], onward, same_cell
    return Probabilities(*(np.clip(column.cpu().double().numpy(), 1e-5, 1 - 1e-5) for column in columns))
