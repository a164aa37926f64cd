"""Data modules: where each epoch's scenes and the held-out scenes come from."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from lightning import LightningDataModule

from lightning_tracker.errors import check_within
from lightning_tracker.simulation import Axon, Scene, Structure
from lightning_tracker.training.batches import TEST, TRAIN, VALIDATE, Batches, epoch_seed

HELD_OUT_BATCH_SIZE = 256  # held-out scenes in which the agent walks at once


class SimulatedScenes(LightningDataModule):
    """Fresh scenes for every epoch and rank, and fixed ones for validation and testing.

    An epoch depends on nothing but the run's seed, its number, the rank and the difficulty. So a run that is
    resumed from a checkpoint goes on exactly as it would have.

    Args:
        structure: what to draw.
        difficulty: from 0 to 1, the hardest training scene. A curriculum sets it as it goes.
        scenes: how many are drawn for each epoch.
        rollouts: rollouts in an epoch.
        held_out: scenes for validation, and as many others for testing; their difficulties run from 0 to 1.
    """

    feeds = "agent"

    def __init__(
        self,
        structure: Structure | None = None,
        difficulty: float = 1.0,
        scenes: int = 192,
        rollouts: int = 32,
        held_out: int = 128,
    ) -> None:
        super().__init__()
        check_within(1, scenes=scenes, rollouts=rollouts, held_out=held_out)
        check_within(0, 1, difficulty=difficulty)
        self.structure = structure or Axon()
        self.difficulty = difficulty
        self.scenes = scenes
        self.rollouts = rollouts
        self.held_out = held_out
        self._validation: list[Scene] = []

    def training_scenes(self, seed: int) -> list[Scene]:
        """One epoch's scenes."""
        return self.simulate(seed, self.scenes)

    def simulate(self, seed: int, count: int) -> list[Scene]:
        """`count` scenes for training. Most are as hard as allowed; the rest keep the easy cases in practice."""
        shares = np.minimum(1, 3 * np.arange(1, count + 1) / count)
        return [self.structure.scene((TRAIN, seed, i), self.difficulty * share) for i, share in enumerate(shares)]

    def held_out_scenes(self, purpose: int) -> list[Scene]:
        """This rank's share of the scenes for `VALIDATE` or `TEST`; the same in every run."""
        difficulties = np.linspace(0, 1, self.held_out)
        return [self.structure.scene((purpose, 0, i), difficulties[i]) for i in self.share(self.held_out)]

    def share(self, count: int) -> range:
        """The indices, out of `count`, that fall to this rank."""
        return range(self.trainer.global_rank, count, self.trainer.world_size) if self.trainer else range(count)

    def train_dataloader(self) -> Batches:
        """Rollouts of the module's current policy."""

        def epoch() -> Iterator[Any]:
            trainer: Any = self.trainer
            seed = epoch_seed(trainer)
            return trainer.lightning_module.rollouts(self.training_scenes(seed), seed, self.rollouts)

        return Batches(self.rollouts, epoch)

    def val_dataloader(self) -> Batches:
        """Lists of held-out scenes."""
        self._validation = self._validation or self.held_out_scenes(VALIDATE)
        return in_batches(self._validation)

    def test_dataloader(self) -> Batches:
        """Lists of scenes that validation, and so the choice of the best checkpoint, never saw."""
        return in_batches(self.held_out_scenes(TEST))


def in_batches(scenes: list[Scene]) -> Batches:
    """`scenes` in lists of at most `HELD_OUT_BATCH_SIZE`."""
    starts = range(0, len(scenes), HELD_OUT_BATCH_SIZE)
    return Batches(len(starts), lambda: (scenes[start : start + HELD_OUT_BATCH_SIZE] for start in starts))
