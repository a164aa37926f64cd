"""What every data module needs: batches made on demand, and seeds that make an epoch repeatable."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

TRAIN, VALIDATE, TEST = range(3)  # the first number of an example's seed, which keeps the three sets apart


class Batches:
    """A loader whose batches are made on demand.

    It has a length because Lightning fetches one batch ahead from a loader without one, and a rollout that was
    collected before the last update would be stale.
    """

    def __init__(self, count: int, make: Callable[[], Iterator[Any]]) -> None:
        self.count = count
        self.make = make

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        yield from self.make()


def epoch_seed(trainer: Any) -> int:
    """A seed from the run's, the epoch and the rank; torch is seeded with it too."""
    key = (int(os.environ.get("PL_GLOBAL_SEED", 0)), trainer.current_epoch, trainer.global_rank)
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    torch.manual_seed(seed)
    return seed
