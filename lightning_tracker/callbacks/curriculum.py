"""Raising the simulator's difficulty as the agent earns it."""

from typing import Any

from lightning_tracker.callbacks.base import TrackerCallback
from lightning_tracker.errors import InputError, check_within


class Curriculum(TrackerCallback):
    """After each validation, raise the difficulty if coverage is good on the held-out scenes no harder than it.

    Subclass it and override `next_difficulty` for another schedule.

    Args:
        start: the first difficulty, from 0 to 1.
        step: by how much it rises.
        coverage: the coverage, in %, that earns a rise.
    """

    def __init__(self, start: float = 0.25, step: float = 0.25, coverage: float = 85.0) -> None:
        if not 0 <= start <= 1:
            raise InputError(f"The curriculum must start at a difficulty from 0 to 1, not {start}.")
        check_within(0, 1, step=step)
        self.difficulty = start
        self.step = step
        self.coverage = coverage

    def next_difficulty(self, coverage: float) -> float:
        """The difficulty for the next epoch, given the `coverage` at the current one."""
        return min(1.0, self.difficulty + self.step) if coverage >= self.coverage else self.difficulty

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        """Tell the data module; it draws the epoch's scenes after this."""
        trainer.datamodule.difficulty = self.difficulty

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *args: Any) -> None:
        """Log the difficulty."""
        pl_module.log("train/difficulty", self.difficulty, prog_bar=True, batch_size=1)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        """Choose the next difficulty. Every rank sees the same coverage, so all keep one level."""
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            within_level = [result for result in pl_module.results if result.scene.difficulty <= self.difficulty]
            coverage = pl_module.mean_over_ranks([result.score.coverage for result in within_level])
            self.difficulty = self.next_difficulty(coverage)

    def state_dict(self) -> dict[str, Any]:
        """What goes into the checkpoint."""
        return {"difficulty": self.difficulty}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on at the checkpoint's level."""
        self.difficulty = state_dict["difficulty"]
