"""Training the survey and the linker beside the agent, on the same scenes and in the same steps."""

from collections import deque
from collections.abc import Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError, check_within
from lightning_tracker.geometry import Indices
from lightning_tracker.io.descriptions import describe
from lightning_tracker.io.models import bundled_agent, bundled_selector, supervised_bases
from lightning_tracker.networks import Linker, StackSurvey, Survey
from lightning_tracker.networks.inference import evaluating
from lightning_tracker.simulation import Scene
from lightning_tracker.training.optimising import make_optimizers
from lightning_tracker.training.tracker.linking import LabelledGraph, add_jitter, build_labelled_graph, linker_losses
from lightning_tracker.training.tracker.surveying import FlatCrops, StackCrops, survey_losses

# Scenes and graphs above these sizes are drawn ever less often. Set by hand, on the `Neuron` simulator.
USUAL_FIBRE_COUNT = 8
USUAL_ARC_COUNT = 150
STACK_CROP_SHARE = 0.4  # the side of a stack's crops, as a share of a flat image's
MIN_HIDDEN_WIDTH = {2: 24, 3: 16}  # by dimensions: Muon trains the layers with this many inputs and outputs


@dataclass
class SupervisedNetworks:
    """How the survey and the linker of an agent learn.

    Each goes on from that of the loaded weights or, if those have none, from that of the bundled `axon` or
    `axon3d`.

    Attributes:
        survey: a new network to start from instead of the bundled one. Loaded weights go into it, where they fit.
        linker: the same for the linker.
        crops: for the survey in each optimiser step; 0 leaves it as it is.
        graphs: for the linker in each step; 0 leaves it as it is.
        traced: how many of each epoch's scenes are traced, to make graphs.
        memory: for how many epochs a graph is learned from. Above 1, a resumed run differs from an unbroken one.
        rate: their learning rate, as a share of the agent's.
        crop: the side of the survey's crops, in pixels. Small ones teach more in the time, but in them it always
            sees an edge, and may come to miss faint fibres in the middle of a large image. In stacks, 0.4 of this.
        fixed_statistics: whether the survey's batch normalisation keeps the statistics that it has. A few crops of
            unlike scenes give poor ones, and tracing never uses a batch's. Only for a survey that has learned before.
    """

    survey: Survey | StackSurvey | None = None
    linker: Linker | None = None
    crops: int = 3
    graphs: int = 4
    traced: int = 24
    memory: int = 1
    rate: float = 0.2
    crop: int = 160
    fixed_statistics: bool = False

    def __post_init__(self) -> None:
        check_within(0, crops=self.crops, graphs=self.graphs, rate=self.rate)
        check_within(1, traced=self.traced, memory=self.memory)
        check_within(32, crop=self.crop)
        for network in (self.survey, self.linker):
            if network is not None:
                describe(network)  # refuses arguments that no model file could hold, before any training
        self._graphs: deque[list[LabelledGraph]] = deque(maxlen=self.memory)

    def equip(self, agent: Agent) -> None:
        """Give `agent` the survey, the linker and the selector that it lacks, if it is one that can trace."""
        if not agent.actions.can_trace:
            return
        for name, count in (("survey", self.crops), ("linker", self.graphs)):
            network = getattr(agent, name) or getattr(self, name)
            if network is None:
                network = deepcopy(getattr(bundled_agent(agent.dims), name))
            setattr(agent, name, network.train().requires_grad_(count > 0))
        selector = agent.selector or deepcopy(bundled_selector(agent))
        agent.selector = selector.train().requires_grad_(False)  # it has a recipe of its own

    def optimizers(self, agent: Agent, rate: float) -> list[torch.optim.Optimizer]:
        """The optimisers for `agent`'s survey and linker, as far as those learn, given its own learning `rate`."""
        weights = [weight for weight in parameters_of(agent) if weight.requires_grad]
        min_width = MIN_HIDDEN_WIDTH[agent.dims]
        hidden = [weight for weight in weights if weight.ndim > 1 and min(weight.shape[:2]) >= min_width]
        optimizers = make_optimizers(weights, hidden, rate) if weights else []
        for optimizer in optimizers:
            optimizer.param_groups[0]["share"] = self.rate
        return optimizers

    def prepare(self, agent: Agent, scenes: Sequence[Scene], seed: int) -> None:
        """Make one epoch's examples from its `scenes`."""
        check_survey(agent)
        self._rng = np.random.default_rng(seed)
        if agent.survey and self.crops:
            self._crops: FlatCrops | StackCrops
            if agent.dims == 2:
                self._crops = FlatCrops(scenes, seed, self.crop)
            else:
                self._crops = StackCrops(scenes, seed, int(STACK_CROP_SHARE * self.crop))
        if agent.survey and self.graphs:
            sizes = [len(scene.fibres) / USUAL_FIBRE_COUNT for scene in scenes]
            chosen = self._draw(sizes, min(self.traced, len(scenes)), replace=False)
            graphs = (build_labelled_graph(agent, scenes[index]) for index in chosen)
            self._graphs.append([graph for graph in graphs if graph] or [LabelledGraph.empty()])

    def losses(self, agent: Agent) -> dict[str, Tensor]:
        """The survey's and the linker's losses by name, on a fresh draw from the epoch's examples."""
        losses: dict[str, Tensor] = {}
        if agent.survey and self.crops:
            *inputs, targets, weights = self._crops.batch(self.crops, agent.device)
            with evaluating(agent.survey) if self.fixed_statistics else nullcontext():
                losses |= survey_losses(agent.survey(*inputs, agent.low_precision), targets, weights)
        if agent.linker and self.graphs:
            known = [graph for epoch in self._graphs for graph in epoch]
            sizes = [len(graph.features.arcs) / USUAL_ARC_COUNT for graph in known]
            drawn = [known[index] for index in self._draw(sizes, self.graphs)]
            batch = LabelledGraph.joined(drawn, agent.device)
            # In float32: bfloat16 kernels are compiled for each shape, and no two graphs have the same.
            losses |= linker_losses(agent.linker(add_jitter(batch.features)), batch.endpoints, batch.arcs)
        return losses

    def _draw(self, sizes: list[float], count: int, replace: bool = True) -> Indices:
        """`count` indices into `sizes`. Large examples are drawn less often, or they would dominate time and loss."""
        weights = (1 + np.array(sizes)) ** -0.5
        return self._rng.choice(len(sizes), count, replace, weights / weights.sum())


def check_survey(agent: Agent) -> None:
    """Refuse a survey for flat images in an agent for stacks, and the reverse."""
    base = supervised_bases(agent.dims)["survey"]
    if agent.survey is not None and not isinstance(agent.survey, base):
        raise InputError(
            f"model.supervised_networks.survey is a {type(agent.survey).__name__}, but the agent traces in"
            f" {agent.dims}D. Give a {base.__name__}, or a subclass of it."
        )


def parameters_of(agent: Agent) -> list[nn.Parameter]:
    """The weights of `agent`'s survey, linker and selector."""
    networks = agent.survey, agent.linker, agent.selector
    return [weight for network in networks if network for weight in network.parameters()]
