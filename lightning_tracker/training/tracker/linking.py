"""Teaching the linker, on the graphs that the tracer itself makes of an epoch's scenes."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from lightning_tracker.agent import Agent, Pyramid
from lightning_tracker.networks.linker import (
    ARC_COLUMNS,
    ENDPOINT_COLUMNS,
    GraphFeatures,
    LinkerLogits,
    Relation,
    join_arcs,
)
from lightning_tracker.simulation import Scene
from lightning_tracker.tracing.pipeline import build_graph
from lightning_tracker.tracing.predictor import Predictor
from lightning_tracker.tracing.source import ImageSource
from lightning_tracker.training.tracker.wiring import true_wiring

# Set by hand, on held-out simulated scenes.
ONWARD_WEIGHT = 0.5  # of the loss of `LinkerLogits.onward`; those that are not named here have 1
SAME_CELL_WEIGHT = 0.7  # of the loss of `LinkerLogits.same_cell`
SOMA_WEIGHT = 4  # of a soma candidate beside a segment's end, of which there are far more
JITTER_SIGMA = 0.15  # of the noise on the features, whose own deviation is about 1


class EndpointTruth(NamedTuple):
    """For each endpoint, the answers to `LinkerLogits.real` and `LinkerLogits.origin`, and how much each counts."""

    real: Tensor
    origin: Tensor
    real_weight: Tensor
    origin_weight: Tensor


class ArcTruth(NamedTuple):
    """For each arc, the answers to the other `LinkerLogits`, their `weight`, and whether the labels are `rooted`."""

    relation: Tensor
    onward: Tensor
    same_cell: Tensor
    weight: Tensor
    rooted: Tensor


class LabelledGraph(NamedTuple):
    """One example for the linker."""

    features: GraphFeatures
    endpoints: EndpointTruth
    arcs: ArcTruth

    @classmethod
    def empty(cls) -> Self:
        """One that teaches nothing. A rank that found no fibre must still send gradients to the others."""
        none = torch.zeros(0)
        features = GraphFeatures(
            none.view(0, ENDPOINT_COLUMNS), none.view(0, ARC_COLUMNS), none.view(0, 2).long(), none.long()
        )
        endpoints = EndpointTruth._make(none for _ in EndpointTruth._fields)
        arcs = ArcTruth._make(none for _ in ArcTruth._fields)
        return cls(features, endpoints, arcs)

    @classmethod
    def joined(cls, graphs: Sequence[Self], device: torch.device) -> Self:
        """Several as one, on `device`."""
        features, endpoints, arcs = zip(*graphs, strict=True)
        return cls(
            GraphFeatures.joined(features).to(device),
            EndpointTruth(*(torch.cat(field).to(device) for field in zip(*endpoints, strict=True))),
            ArcTruth(*(join_arcs(field).to(device) for field in zip(*arcs, strict=True))),
        )


@torch.no_grad()
def build_labelled_graph(agent: Agent, scene: Scene) -> LabelledGraph | None:
    """The graph that `agent` makes of a `scene`, if it finds anything, with the truth about it."""
    assert agent.survey
    predictor = Predictor(agent, Pyramid([scene.bright], [scene.spacing], agent.device))
    source = ImageSource(predictor, agent.survey, seeded=False)
    source.survey(source.all_tiles())
    graph, features = build_graph(source)
    if features is None:
        return None
    truth = true_wiring(scene, graph)
    wired = scene.is_wired and scene.complete
    is_candidate = np.arange(graph.endpoint_count) >= graph.end_count
    candidate_weight = SOMA_WEIGHT if scene.marks_somata else 0
    is_judged = scene.complete | (truth.real > 0.5)  # incomplete labels cannot say that a segment is no fibre
    real_weight = np.where(is_candidate, candidate_weight, is_judged)
    endpoints = EndpointTruth(*_broadcast_tensors(truth.real, truth.origin, real_weight, wired and scene.rooted))
    arcs = ArcTruth(*_broadcast_tensors(truth.relation, truth.onward, truth.same_cell, wired, scene.rooted))
    return LabelledGraph(features, endpoints, arcs)


def _broadcast_tensors(*fields: ArrayLike) -> list[Tensor]:
    return [torch.tensor(field, dtype=torch.float32) for field in np.broadcast_arrays(*fields)]


def add_jitter(features: GraphFeatures) -> GraphFeatures:
    """`features` with noise, so that the linker neither learns its few graphs by heart nor trusts fine detail."""
    endpoints, arcs = (table + JITTER_SIGMA * torch.randn_like(table) for table in (features.endpoints, features.arcs))
    return features._replace(endpoints=endpoints, arcs=arcs)


def linker_losses(logits: LinkerLogits, endpoints: EndpointTruth, arcs: ArcTruth) -> dict[str, Tensor]:
    """One loss for each of the `logits`. All are proper scoring rules, so that the probabilities are calibrated."""

    def mean(loss: Tensor, weight: Tensor) -> Tensor:
        return (loss * weight).sum() / weight.sum().clamp(min=1)

    def binary_loss(logit: Tensor, answer: Tensor, weight: Tensor) -> Tensor:
        return mean(binary_cross_entropy_with_logits(logit, answer, reduction="none"), weight)

    log_probabilities = logits.relation.log_softmax(1)
    connected = log_probabilities[:, Relation.PARENT :].logsumexp(1)
    # Labels that do not say where the root is can still say what is connected.
    is_known = (arcs.rooted > 0) | (arcs.relation == Relation.UNCONNECTED)
    exact = log_probabilities.gather(1, arcs.relation.long()[:, None])[:, 0]
    relation_loss = -torch.where(is_known, exact, connected)
    return {
        "loss_link_real": binary_loss(logits.real, endpoints.real, endpoints.real_weight),
        "loss_link_origin": binary_loss(logits.origin, endpoints.origin, endpoints.origin_weight),
        "loss_link_relation": mean(relation_loss, arcs.weight),
        "loss_link_onward": ONWARD_WEIGHT * binary_loss(logits.onward, arcs.onward, arcs.weight),
        "loss_link_kin": SAME_CELL_WEIGHT * binary_loss(logits.same_cell, arcs.same_cell, arcs.weight),
    }
