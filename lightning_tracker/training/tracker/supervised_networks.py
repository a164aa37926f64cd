"""Training the survey and the linker beside the agent, on the same scenes and in the same steps."""

from collections import deque
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from lightning_tracker.agent import Agent
from lightning_tracker.errors import check_within
from lightning_tracker.geometry import Indices
from lightning_tracker.io.models import bundled_agent
from lightning_tracker.networks import Linker, StackSurvey, Survey
from lightning_tracker.simulation import Scene
from lightning_tracker.training.optimising import optimizers_for
from lightning_tracker.training.tracker.linking import (
    LabelledGraph,
    jittered,
    labelled_graph,
    linker_losses,
)
from lightning_tracker.training.tracker.stack_surveying import StackCrops
from lightning_tracker.training.tracker.surveying import SurveyCrops, survey_losses

# Scenes and graphs above these sizes are drawn ever less often. Set by hand, on the `Neuron` simulator.
USUAL_FIBRES, USUAL_ARCS = 8, 150


@dataclass
class SupervisedNetworks:
    """How the survey and the linker of an agent learn.

    Each goes on from that of the loaded weights or, if those have none, from that of the bundled `axon` or
    `axon3d`.

    Attributes:
        survey: a new network to start from instead of the bundled one.
        linker: the same for the linker.
        crops: for the survey in each optimiser step; 0 leaves it as it is.
        graphs: for the linker in each step; 0 leaves it as it is.
        traced: how many of each epoch's scenes are traced, to make graphs.
        memory: for how many epochs a graph is learned from. Above 1, a resumed run differs from an unbroken one.
        rate: their learning rate, as a share of the agent's.
        crop: the side of the survey's crops, in pixels. Small ones teach more in the time, but in them it always
            sees an edge, and may come to miss faint fibres in the middle of a large image. In stacks, 0.4 of this.
    """

    survey: Survey | StackSurvey | None = None
    linker: Linker | None = None
    crops: int = 3
    graphs: int = 4
    traced: int = 24
    memory: int = 1
    rate: float = 0.2
    crop: int = 160

    def __post_init__(self) -> None:
        check_within(0, crops=self.crops, graphs=self.graphs, rate=self.rate)
        check_within(1, traced=self.traced, memory=self.memory)
        check_within(32, crop=self.crop)
        self._graphs: deque[list[LabelledGraph]] = deque(maxlen=self.memory)

    def equip(self, agent: Agent) -> None:
        """Give `agent` what it lacks, if it is one that can trace."""
        if agent.actions.can_trace:
            for name, count in (("survey", self.crops), ("linker", self.graphs)):
                network = (
                    getattr(agent, name) or getattr(self, name) or deepcopy(getattr(bundled_agent(agent.dims), name))
                )
                setattr(agent, name, network.train().requires_grad_(count > 0))

    def optimizers(self, agent: Agent, rate: float) -> list[torch.optim.Optimizer]:
        """For those of `agent`'s companions that learn, given its own learning `rate`."""
        weights = [weight for weight in parameters_of(agent) if weight.requires_grad]
        hidden = [weight for weight in weights if weight.ndim > 1 and min(weight.shape[:2]) >= 8 * (5 - agent.dims)]
        optimizers = optimizers_for(weights, hidden, rate) if weights else []
        for optimizer in optimizers:
            optimizer.param_groups[0]["share"] = self.rate
        return optimizers

    def prepare(self, agent: Agent, scenes: Sequence[Scene], seed: int) -> None:
        """Make one epoch's examples from its `scenes`."""
        self._rng = np.random.default_rng(seed)
        if agent.survey and self.crops:
            self._crops = (
                SurveyCrops(scenes, seed, self.crop)
                if agent.dims == 2
                else StackCrops(scenes, seed, int(0.4 * self.crop))
            )
        if agent.survey and self.graphs:
            sizes = [len(scene.fibres) / USUAL_FIBRES for scene in scenes]
            chosen = self._draw(sizes, min(self.traced, len(scenes)), replace=False)
            graphs = (labelled_graph(agent, scenes[index]) for index in chosen)
            self._graphs.append([graph for graph in graphs if graph] or [LabelledGraph.empty()])

    def losses(self, agent: Agent) -> dict[str, Tensor]:
        """On a fresh draw from those examples."""
        losses: dict[str, Tensor] = {}
        if agent.survey and self.crops:
            *inputs, targets, weights = self._crops.batch(self.crops, agent.device)
            losses |= survey_losses(agent.survey(*inputs, agent.low_precision), targets, weights)
        if agent.linker and self.graphs:
            known = [graph for epoch in self._graphs for graph in epoch]
            sizes = [len(graph.features.arcs) / USUAL_ARCS for graph in known]
            drawn = [known[index] for index in self._draw(sizes, self.graphs)]
            batch = LabelledGraph.joined(drawn, agent.device)
            # In float32: bfloat16 kernels are compiled for each shape, and no two graphs have the same.
            losses |= linker_losses(agent.linker(jittered(batch.features)), batch.endpoints, batch.arcs)
        return losses

    def _draw(self, sizes: list[float], count: int, replace: bool = True) -> Indices:
        """Indices, those of great size less often: thickets would take all the time and teach all that is learned."""
        weights = (1 + np.array(sizes)) ** -0.5
        return self._rng.choice(len(sizes), count, replace, weights / weights.sum())


def parameters_of(agent: Agent) -> list[nn.Parameter]:
    """The weights of `agent`'s survey and linker."""
    return [weight for network in (agent.survey, agent.linker) if network for weight in network.parameters()]
