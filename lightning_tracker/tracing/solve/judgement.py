"""Running the selector on a forest."""

from typing import NamedTuple

import numpy as np
import torch

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.networks.selector import Selector
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.link.probabilities import MAX_PROBABILITY, MIN_PROBABILITY
from lightning_tracker.tracing.solve.features import measure_forest
from lightning_tracker.tracing.solve.spanning import Forest


class Judgement(NamedTuple):
    """The `SelectorOutputs` for the n pieces of a forest: four probabilities and the unseen share, each (n,)."""

    holds: Array
    real: Array
    soma: Array
    fibrous: Array
    unseen: Array


@torch.no_grad()
def judge_forest(
    selector: Selector, graph: Graph, probabilities: Probabilities, forest: Forest, is_anchor: Mask, is_prompted: bool
) -> Judgement:
    """What `selector`, on the processor, says of `forest`. The last two arguments are those of `measure_forest`."""
    *logits, log_unseen = selector(measure_forest(graph, probabilities, forest, is_anchor, is_prompted))
    holds, real, soma, fibrous = torch.stack(logits).double().sigmoid().clamp(MIN_PROBABILITY, MAX_PROBABILITY).numpy()
    holds[is_anchor] = 1
    # A candidate in which a nuclear stain shows no nucleus is no soma.
    may_be_soma = np.r_[np.zeros(graph.end_count), [soma.nucleated is not False for soma in graph.soma_candidates]]
    return Judgement(holds, real, soma * may_be_soma[forest.entry], fibrous, log_unseen.double().exp().numpy())
