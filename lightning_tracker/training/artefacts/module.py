"""The LightningModule that trains the artefact network."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, cross_entropy

from lightning_tracker.networks.artefacts import KIND, POLARITIES, ArtefactNetwork, Findings
from lightning_tracker.training.supervised import Supervised

LOSS_WEIGHTS = Findings(artefact=10.0, centre=8.0, fibre=14.0, soma=12.0, polarity=0.8)  # of each loss; set by hand
LOGGED_NAMES = Findings("artefact", "centre", "fibre", "soma", polarity="looks")


class ArtefactModule(Supervised):
    """Cross-entropy on each of the artefact network's `Findings`.

    Args:
        network: an `ArtefactNetwork`, or a subclass of it.
        **kwargs: see `Supervised`.
    """

    kind = KIND
    monitor = ("val/loss", "min")

    def __init__(self, network: ArtefactNetwork | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = network or ArtefactNetwork()
        self.network_is_configured = network is not None

    def losses(self, batch: list[Tensor]) -> dict[str, Tensor]:
        """The weighted losses. Polarity counts where a fibre is or seems to be; `fibre` and `soma`, if unstained."""
        return self._losses(self.network(batch[0]), *batch[1:])

    @staticmethod
    def _losses(found: Findings[Tensor], truth: Tensor, polarity: Tensor) -> dict[str, Tensor]:
        artefact, centre, fibre, soma = truth.unbind(1)
        unstained = (polarity == POLARITIES.index("unstained")).float()[:, None, None]
        # Erasing a fibre is worse than leaving a mark. Text and arrows have few pixels, and padding has many easy ones.
        cover = avg_pool2d(artefact, 8, ceil_mode=True)
        cover = avg_pool2d(cover, 3, 1, 1, count_include_pad=False).repeat_interleave(8, 1).repeat_interleave(8, 2)
        cover = cover[:, : artefact.shape[1], : artefact.shape[2]]
        pixel_weight = 1 + 6 * centre + 2 * soma + artefact * (6 * (1 - cover) ** 3 - 0.8)
        vote_weight = centre + found.centre.detach().sigmoid() ** 2
        polarity_loss = cross_entropy(found.polarity, polarity[:, None, None].expand_as(centre), reduction="none")
        losses = Findings(
            binary_cross_entropy_with_logits(found.artefact, artefact, pixel_weight),
            binary_cross_entropy_with_logits(found.centre, centre),
            binary_cross_entropy_with_logits(found.fibre, fibre, unstained),
            binary_cross_entropy_with_logits(found.soma, soma, unstained),
            ((polarity_loss * vote_weight).sum((1, 2)) / (vote_weight.sum((1, 2)) + 200)).mean(),
        )
        return {name: weight * loss for name, weight, loss in zip(LOGGED_NAMES, LOSS_WEIGHTS, losses, strict=True)}

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        """Log the loss, the percentage of scenes with the right polarity, and that of pixels with a wrong artefact."""
        images, truth, polarity = batch
        found = self.network(images)
        votes = (found.polarity.softmax(1) * found.centre.sigmoid()[:, None] ** 2).sum((2, 3))
        figures = {
            "loss": torch.stack(list(self._losses(found, truth, polarity).values())).sum(),
            "looks": 100 * (votes.argmax(1) == polarity).float().mean(),
            "artefact_error": 100 * ((found.artefact > 0) != (truth[:, 0] > 0.5)).float().mean(),
        }
        stage = "test" if self.trainer.testing else "val"
        self.log_dict({f"{stage}/{k}": v for k, v in figures.items()}, prog_bar=True, batch_size=1, sync_dist=True)

    test_step = validation_step
