"""Pictures of validation, for the run's folder and the dashboard."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.callbacks.base import TrackerCallback
from lightning_tracker.errors import check_within
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.overlay import DOUBT_COLOUR, PALETTE, Panel, arrange_in_grid
from lightning_tracker.training.loggers import wandb_loggers

PANEL_SIDE = 320  # the longer side, in pixels


class Overlays(TrackerCallback):
    """Draws held-out scenes with the truth in red and the trace in cyan: a row from easy to hard, then the worst.

    Args:
        count: scenes in each row.
    """

    def __init__(self, count: int = 4) -> None:
        check_within(1, count=count)
        self.count = count

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        """Write `validation.png`, and log it to W&B."""
        results = pl_module.results
        if not trainer.is_global_zero or not results:
            return
        easy_to_hard = [results[index] for index in np.linspace(0, len(results) - 1, self.count).astype(int)]
        worst = sorted(results, key=lambda result: result.score.f1)[: self.count]
        pictures = []
        for result in easy_to_hard + worst:
            image = result.scene.bright
            zoom = PANEL_SIDE / max(image.shape[-2:])
            panel = Panel(image.max(axis=0) if image.ndim == 3 else image, (zoom, zoom))
            panel.line(result.truth[:, -2:], DOUBT_COLOUR)
            panel.line(result.points[:, -2:], PALETTE[0])
            pictures.append(panel.picture)
        sheet = arrange_in_grid(pictures, self.count)
        with atomic(Path(trainer.default_root_dir) / "validation.png") as draft:
            sheet.save(draft)
        for logger in wandb_loggers(trainer):
            logger.log_image("val/overlays", [sheet])
