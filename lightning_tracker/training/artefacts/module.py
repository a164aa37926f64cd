"""The LightningModule that trains the screen."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, cross_entropy

from lightning_tracker.networks.artefacts import KIND, POLARITIES, ArtefactNetwork, Findings
from lightning_tracker.training.supervised import Supervised

WEIGHTS = Findings(artefact=10.0, centre=8.0, fibre=14.0, soma=12.0, looks=0.8)  # of each loss; set by hand


class ArtefactModule(Supervised):
    """Cross-entropy on each of the screen's findings.

    Args:
        network: the screen.
        **kwargs: see `Supervised`.
    """

    kind, monitor = KIND, ("val/loss", "min")

    def __init__(self, network: ArtefactNetwork | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = network or ArtefactNetwork()

    def losses(self, batch: list[Tensor]) -> dict[str, Tensor]:
        """The look counts where a fibre is or seems to be; the inside of fibres and somata, in unstained scenes."""
        return self._losses(self.network(batch[0]), *batch[1:])

    @staticmethod
    def _losses(found: Findings[Tensor], truth: Tensor, look: Tensor) -> dict[str, Tensor]:
        artefact, centre, fibre, soma = truth.unbind(1)
        unstained = (look == POLARITIES.index("unstained")).float()[:, None, None]
        # Erasing a fibre is worse than leaving a mark. Text and arrows have few pixels, and padding has many easy ones.
        cover = avg_pool2d(artefact, 8, ceil_mode=True)
        cover = avg_pool2d(cover, 3, 1, 1, count_include_pad=False).repeat_interleave(8, 1).repeat_interleave(8, 2)
        care = 1 + 6 * centre + 2 * soma + artefact * (6 * (1 - cover[:, : soma.shape[1], : soma.shape[2]]) ** 3 - 0.8)
        voters = centre + found.centre.detach().sigmoid() ** 2
        surprise = cross_entropy(found.looks, look[:, None, None].expand_as(centre), reduction="none")
        losses = Findings(
            binary_cross_entropy_with_logits(found.artefact, artefact, care),
            binary_cross_entropy_with_logits(found.centre, centre),
            binary_cross_entropy_with_logits(found.fibre, fibre, unstained),
            binary_cross_entropy_with_logits(found.soma, soma, unstained),
            ((surprise * voters).sum((1, 2)) / (voters.sum((1, 2)) + 200)).mean(),
        )
        return {name: weight * loss for name, weight, loss in zip(Findings._fields, WEIGHTS, losses, strict=True)}

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        """The loss, the share of scenes whose look is told rightly, and of pixels wrongly taken for artefact or not."""
        images, truth, look = batch
        found = self.network(images)
        votes = (found.looks.softmax(1) * found.centre.sigmoid()[:, None] ** 2).sum((2, 3))
        figures = {
            "loss": torch.stack(list(self._losses(found, truth, look).values())).sum(),
            "looks": 100 * (votes.argmax(1) == look).float().mean(),
            "artefact_error": 100 * ((found.artefact > 0) != (truth[:, 0] > 0.5)).float().mean(),
        }
        stage = "test" if self.trainer.testing else "val"
        self.log_dict({f"{stage}/{k}": v for k, v in figures.items()}, prog_bar=True, batch_size=1, sync_dist=True)

    test_step = validation_step
