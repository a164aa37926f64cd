"""Several kinds of structure in one training run."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from lightning_tracker.errors import InputError
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.scene import Fibre, Scene
from lightning_tracker.simulation.structure import Structure


class Mixture(Structure):
    """Each scene is drawn by one of several structures.

    Args:
        structures: all flat, or all stacks.
        shares: how often each is drawn, relative to the others; by default equally.
    """

    def __init__(self, structures: list[Structure], shares: list[float] | None = None) -> None:
        shares = [1.0] * len(structures) if shares is None else shares
        if not structures or len(shares) != len(structures) or min(shares) <= 0:
            raise InputError(
                f"A Mixture needs a positive share for each of its {len(structures)} structures: {shares}."
            )
        super().__init__(min(structure.size for structure in structures), structures[0].depth)
        self.structures, self.shares = structures, shares

    def _choose(self, rng: Generator) -> Structure:
        return self.structures[rng.choice(len(self.shares), p=np.divide(self.shares, sum(self.shares)))]

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """The fibres of one of the structures."""
        return self._choose(rng).fibres(rng, canvas, difficulty)

    def scene(self, seed: int | Sequence[int], difficulty: float) -> Scene:
        """A scene of one of the structures, which `seed` chooses."""
        rng = np.random.default_rng(seed)
        return self._choose(rng).scene(int(rng.integers(2**62)), difficulty)
