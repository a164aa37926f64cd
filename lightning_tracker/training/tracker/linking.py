"""Teaching the linker, on the graphs that the tracer itself makes of an epoch's scenes."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from lightning_tracker.agent import Agent, Pyramid
from lightning_tracker.agent.linker import ARC_COLUMNS, PORT_COLUMNS, Evidence, Verdicts, join_arcs
from lightning_tracker.simulation import Scene
from lightning_tracker.tracing.link.odds import examine
from lightning_tracker.tracing.predictor import Eye
from lightning_tracker.tracing.survey.maps import Chart
from lightning_tracker.training.tracker.wiring import UNCONNECTED, true_wiring

Lesson = tuple[Evidence, Tensor, Tensor]  # with the answers and their weights, for its ports and for its arcs
JITTER = 0.15  # the evidence has a deviation of about 1


@torch.no_grad()
def lesson_of(agent: Agent, scene: Scene) -> Lesson | None:
    """The graph that `agent` makes of a flat `scene`, if it finds anything, with the truth about it."""
    assert agent.survey
    eye = Eye(agent, Pyramid([scene.bright], [scene.spacing], agent.device))
    chart = Chart(agent.survey, eye.pyramid, 1024, low_precision=agent.low_precision)
    chart.extend(chart.tiles())
    if not (found := examine(eye, chart)):
        return None
    graph, evidence = found
    truth = true_wiring(scene, graph)
    is_body, wired = np.arange(len(graph.twin)) >= graph.ends, scene.kinship and scene.complete
    judged = np.where(is_body, 4 * scene.rooted, np.maximum(scene.complete, truth.real > 0.5))
    ports = _table(truth.real, truth.origin, judged, wired and scene.rooted)
    return evidence, ports, _table(truth.relation, truth.onward, truth.kin, wired, scene.rooted)


def _table(*columns: ArrayLike) -> Tensor:
    return torch.tensor(np.column_stack(np.broadcast_arrays(*columns)), dtype=torch.float32)


def empty_lesson() -> Lesson:
    """One that teaches nothing. A rank that found no fibre must still send gradients to the others."""
    graph = Evidence(
        torch.zeros(0, PORT_COLUMNS), torch.zeros(0, ARC_COLUMNS), torch.zeros(0, 2).long(), torch.zeros(0).long()
    )
    return graph, torch.zeros(0, 4), torch.zeros(0, 5)


def lessons_joined(lessons: Sequence[Lesson], device: torch.device) -> Lesson:
    """Several as one, on `device`."""
    graphs, ports, arcs = zip(*lessons, strict=True)
    return Evidence.joined(graphs).to(device), torch.cat(ports).to(device), join_arcs(arcs).to(device)


def jittered(evidence: Evidence) -> Evidence:
    """`evidence` with noise, so that the linker neither learns its few graphs by heart nor trusts fine detail."""
    ports, arcs = (table + JITTER * torch.randn_like(table) for table in (evidence.ports, evidence.arcs))
    return evidence._replace(ports=ports, arcs=arcs)


def linker_losses(verdicts: Verdicts, ports: Tensor, arcs: Tensor) -> dict[str, Tensor]:
    """One loss for each of the `verdicts`. All are proper scoring rules, so that the probabilities are calibrated."""
    real, origin, real_weight, origin_weight = ports.unbind(1)
    relation, onward, kin, weight, rooted = arcs.unbind(1)

    def mean(loss: Tensor, weight: Tensor) -> Tensor:
        return (loss * weight).sum() / weight.sum().clamp(min=1)

    def chance(logit: Tensor, answer: Tensor, weight: Tensor) -> Tensor:
        return mean(binary_cross_entropy_with_logits(logit, answer, reduction="none"), weight)

    logs = verdicts.relation.log_softmax(1)
    # Labels that do not say where the root is can still say what is connected.
    told = (rooted > 0) | (relation == UNCONNECTED)
    surprise = -torch.where(told, logs.gather(1, relation.long()[:, None])[:, 0], logs[:, 1:].logsumexp(1))
    return {
        "loss_link_real": chance(verdicts.real, real, real_weight),
        "loss_link_origin": chance(verdicts.origin, origin, origin_weight),
        "loss_link_relation": mean(surprise, weight),
        "loss_link_onward": 0.5 * chance(verdicts.onward, onward, weight),
        "loss_link_kin": 0.7 * chance(verdicts.kin, kin, weight),
    }
