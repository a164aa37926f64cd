"""From a surveyed image to one graph, with a probability on everything in it."""

import numpy as np
import torch

from lightning_tracker.agent.linker import Evidence, Linker, Relation
from lightning_tracker.geometry import Array
from lightning_tracker.tracing.follow.attempts import attempts_from
from lightning_tracker.tracing.follow.centring import centred
from lightning_tracker.tracing.graph import Graph, Odds
from lightning_tracker.tracing.link.blobs import bodies_at
from lightning_tracker.tracing.link.candidates import graph_of
from lightning_tracker.tracing.link.evidence import evidence_of
from lightning_tracker.tracing.predictor import Predictor
from lightning_tracker.tracing.survey.maps import Surveyed
from lightning_tracker.tracing.survey.pieces import pieces_of


def examine(predictor: Predictor, survey_map: Surveyed, seeds: Array | None = None) -> tuple[Graph, Evidence] | None:
    """The graph of all that has been surveyed, and what speaks for and against its parts; None if it has no strand."""
    pieces = pieces_of(survey_map)
    if not len(pieces.curves):
        return None
    strands = centred(predictor, pieces)
    attempts = attempts_from(predictor, strands)
    clicked = [] if seeds is None else bodies_at(predictor, seeds, strands, survey_map.bodies)
    graph = graph_of(strands, survey_map.bodies + clicked, attempts, predictor.extent, predictor.squash)
    return graph, evidence_of(predictor, survey_map, graph, attempts)


@torch.no_grad()
def judge(linker: Linker, evidence: Evidence) -> Odds:
    """The linker's verdicts as probabilities, none of them quite 0 or 1."""
    verdicts = linker(evidence.to(next(linker.parameters()).device))
    relation = verdicts.relation.softmax(1)
    real, origin, onward, kin = (x.sigmoid() for x in (verdicts.real, verdicts.origin, verdicts.onward, verdicts.kin))
    columns = real, origin, 1 - relation[:, Relation.UNCONNECTED], relation[:, Relation.PARENT], onward, kin
    return Odds(*(np.clip(column.cpu().double().numpy(), 1e-5, 1 - 1e-5) for column in columns))
