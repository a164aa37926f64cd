"""The LightningModule that trains the selector of a model."""

from collections import defaultdict
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError, check_within
from lightning_tracker.geometry import is_in_box
from lightning_tracker.io.models import bundled_agent, bundled_selector, pack_agent, save_agent, unpack_agent
from lightning_tracker.metrics.centreline import score_centreline
from lightning_tracker.networks.selector import KIND, ForestFeatures, Selector
from lightning_tracker.tracing.solve.forests import Settings
from lightning_tracker.tracing.solve.modes import Question, solve_graph
from lightning_tracker.training.optimising import make_optimizers
from lightning_tracker.training.selector.examples import Example
from lightning_tracker.training.selector.lessons import Lesson, selector_losses
from lightning_tracker.training.supervised import Supervised

# Each forest's noise is scaled by a factor from 0 to this, so that the selector also meets features as they are.
MAX_NOISE_STRENGTH = 1.5


class SelectorModule(Supervised):
    """Trains the selector of the model that `--weights` names, by default `axon`. Its other networks stay as they are.

    Args:
        restart: begin with a new selector, and fit its arc weights. If not, the model's own learns on.
        network: the new one: a `Selector`, or a subclass of it.
        jitter: the deviation of the noise on each feature, so that a few cells are not learned by heart.
        shift: that of a noise which all pieces of a forest share, and which no mean over them can remove.
        learning_rate: the greatest learning rate.
    """

    kind = KIND
    monitor = ("val/trace_f1", "max")
    mixed_precision = False

    def __init__(
        self,
        restart: bool = False,
        network: Selector | None = None,
        jitter: float = 0.35,
        shift: float = 0.25,
        learning_rate: float = 4e-3,
    ) -> None:
        super().__init__(learning_rate)
        check_within(0, jitter=jitter, shift=shift)
        if network is not None and not restart:
            raise InputError("model.network is a new selector, so set model.restart to true as well.")
        self.restart = restart
        self.jitter = jitter
        self.shift = shift
        # In tuples, so that their weights are no part of this module's.
        self._new_network = (network or Selector(),)
        self._agent = (deepcopy(bundled_agent(2)),)
        self.network = self._new_network[0]
        self._scores: dict[tuple[bool, str], list[float]] = defaultdict(list)

    @property
    def agent(self) -> Agent:
        """The model, with the selector as it is now."""
        [agent] = self._agent
        agent.selector = self.network
        return agent

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the file's model, with its own selector or the one that it borrows."""
        agent = unpack_agent(contents, source)
        if not agent.actions.can_trace:
            raise InputError(f"{source} follows the paper's recipe, and makes no graphs for a selector.")
        self._agent = (agent,)
        self.network = deepcopy(agent.selector or bundled_selector(agent)).train()

    def setup(self, stage: str) -> None:
        """Choose the selector that training begins with. A checkpoint's weights are laid over it later."""
        if self.loaded_from is None:
            self.load_weights("axon")
        if stage == "fit" and self.restart:
            [self.network] = self._new_network
            self.network.evidence_factor.fill_(self.agent.evidence_factor)
        super().setup(stage)

    def losses(self, batch: list[Lesson]) -> dict[str, Tensor]:
        """The weighted losses, as means over the batch's forests."""
        lesson = Lesson.joined([Lesson(self._add_noise(features), answers) for features, answers in batch])
        return {
            name: loss / len(batch) for name, loss in selector_losses(lesson, self.network(lesson.features)).items()
        }

    def _add_noise(self, forest: ForestFeatures) -> ForestFeatures:
        pieces = forest.pieces
        noise = self.jitter * torch.randn_like(pieces) + self.shift * torch.randn_like(pieces[:1])
        strength = MAX_NOISE_STRENGTH * torch.rand_like(pieces[0, 0])
        return forest._replace(pieces=pieces + strength * noise)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Muon takes the matrices that feed a normalisation."""
        blocks = (block for block in self.modules() if isinstance(block, nn.Sequential) and len(block) > 2)
        hidden = [block[0].weight for block in blocks if isinstance(block[0], nn.Linear)]
        return make_optimizers(self.parameters(), hidden, self.learning_rate)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Only lessons are moved, since solving runs on the processor."""
        return super().transfer_batch_to_device(batch, device, dataloader_idx) if isinstance(batch, list) else batch

    def on_validation_epoch_start(self) -> None:
        """Forget the last scores."""
        self._scores.clear()
        self._settings = Settings(deepcopy(self.network).cpu(), self.agent.evidence_factor, self.agent.loops)

    def validation_step(self, batch: tuple[Example, str, bool], batch_idx: int) -> None:
        """Solve one held-out graph: from a click at the first root if the label tells cells apart, and else whole."""
        (scored, label, is_wired), name, is_real = batch
        is_clicked = is_wired and not self._settings.loops
        if is_clicked:
            label = label.only(np.flatnonzero(label.trees == 0))
        segments = label.fibre_segments
        segments = segments[is_in_box(segments.mean(1), scored.graph.extent)]
        if not len(segments) or (is_clicked and not is_in_box(label.points[:1], scored.graph.extent, 0.5).all()):
            return  # a crop that does not show the cell, or its root
        question = Question("tree" if is_clicked else "auto", label.points[: int(is_clicked)], 0.5)
        trace = solve_graph(scored, question, self._settings).trace
        f1 = score_centreline(trace.fibre_segments, segments).f1 if trace.length else 0.0
        self._scores[is_real, name if is_real else str(batch_idx)].append(f1)

    def on_validation_epoch_end(self) -> None:
        """Log the F1 of the mean image and of the worst: of the real ones, if any are held out."""
        stage = "test" if self.trainer.testing else "val"
        real, simulated = (
            [float(np.mean(views)) for (is_real, _), views in self._scores.items() if is_real == wanted]
            for wanted in (True, False)
        )
        scores = real or simulated or [0.0]
        figures = {"trace_f1": float(np.mean(scores)), "trace_worst": min(scores)}
        if simulated:
            figures["simulated_f1"] = float(np.mean(simulated))
        self.log_dict({f"{stage}/{name}": value for name, value in figures.items()}, prog_bar=True, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def save_weights(self, path: Path) -> None:
        """Write the whole model."""
        save_agent(self.agent, path)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the whole model in the form of a model file."""
        checkpoint.update(pack_agent(self.agent), steps=self._steps)
