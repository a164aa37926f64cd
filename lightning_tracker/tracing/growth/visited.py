"""Noticing, while walking, that a stretch has been walked before."""

from collections import defaultdict

import numpy as np
from torch import Tensor

from lightning_tracker.agent import Pose
from lightning_tracker.geometry import Array

CELL = 2.0  # pixels
PARALLEL = 0.85  # the cosine above which two ways through one cell are the same fibre
OVERLAP = 3  # steps along an earlier way after which an agent stops; fewer would stop it at crossings
FORGET = 10  # steps after which an agent's own way counts as an earlier one, so that it cannot circle for ever


class VisitedCells:
    """The cells that agents have passed through with confidence, and in which direction. A `Meeting` for `walk`."""

    def __init__(self, squash: Array) -> None:
        self._size = CELL / squash
        self._cells: dict[int, tuple[int, int, list[float]]] = {}
        self._clock = 0
        self.begin()

    def begin(self) -> None:
        """Start a new batch of agents; all earlier ways stay."""
        self._clock += FORGET + 1
        self._last: dict[int, list[float]] = {}
        self._overlap: dict[int, int] = defaultdict(int)

    def __call__(self, numbers: Tensor, pose: Pose, doubt: Tensor) -> Tensor:
        """Record a step of the agents with these `numbers` (n,), and say (n,) which of them should stop."""
        self._clock += 1
        agents, here = numbers.tolist(), pose.position.cpu().numpy()
        places = here.tolist()
        before = np.array([self._last.get(agent, place) for agent, place in zip(agents, places, strict=True)])
        self._last = dict(zip(agents, places, strict=True))
        shares = np.linspace(0, 1, int(np.abs(here - before).max() / CELL * 1.5) + 2)[:, None]
        cells = np.floor((here[:, None] + shares * (before - here)[:, None]) / self._size).astype(np.int64)
        keys = (cells @ (1 << 21) ** np.arange(here.shape[1])).tolist()
        stop = []
        for agent, trail, heading, doubted in zip(agents, keys, pose.heading.tolist(), doubt.tolist(), strict=True):
            met = False
            for key in set(trail[:-1]):
                mark = self._cells.get(key)
                if mark is None:
                    if not doubted:
                        self._cells[key] = (agent, self._clock, heading)
                elif not met and (mark[0] != agent or self._clock - mark[1] > FORGET):
                    met = abs(sum(a * b for a, b in zip(heading, mark[2], strict=True))) > PARALLEL
            self._overlap[agent] = self._overlap[agent] + 1 if met and not doubted else 0
            stop.append(self._overlap[agent] > OVERLAP)
        return doubt.new_tensor(stop) > 0
