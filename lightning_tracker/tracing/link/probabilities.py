"""Running the linker on a graph."""

import numpy as np
import torch
from torch import Tensor

from lightning_tracker.geometry import Array
from lightning_tracker.networks.linker import GraphFeatures, Linker, Relation
from lightning_tracker.tracing.graph import Graph, Probabilities, ScoredGraph

MIN_PROBABILITY = 1e-5  # so that all log-odds are finite
MAX_PROBABILITY = 1 - MIN_PROBABILITY


@torch.no_grad()
def score_graph(linker: Linker, graph: Graph, features: GraphFeatures | None) -> ScoredGraph:
    """`graph` with the probabilities that `linker` gives it. One without segments has no `features`, and no soma."""
    if features is None:
        unlikely = np.full(graph.endpoint_count, MIN_PROBABILITY)
        no_arcs = np.empty(0)
        return ScoredGraph(graph, Probabilities(unlikely, unlikely, no_arcs, no_arcs, no_arcs, no_arcs))
    logits = linker(features.to(next(linker.parameters()).device))
    relation = logits.relation.softmax(1)
    probabilities = Probabilities(
        real=_as_array(logits.real.sigmoid()),
        origin=_as_array(logits.origin.sigmoid()),
        joined=_as_array(1 - relation[:, Relation.UNCONNECTED]),
        feeds=_as_array(relation[:, Relation.PARENT]),
        onward=_as_array(logits.onward.sigmoid()),
        same_cell=_as_array(logits.same_cell.sigmoid()),
    )
    return ScoredGraph(graph, probabilities)


def _as_array(probabilities: Tensor) -> Array:
    return np.clip(probabilities.cpu().double().numpy(), MIN_PROBABILITY, MAX_PROBABILITY)
