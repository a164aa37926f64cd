"""Algorithm 3: a SARSA(λ) walker with eight moves, run for many gaps at once."""

from dataclasses import dataclass

import numpy as np

from lightning_tracker.em.boundaries.curves import MOVES
from lightning_tracker.geometry import Array, Indices, Mask

LENGTHS = np.linalg.norm(MOVES, axis=1)


@dataclass(frozen=True)
class Walker:
    """Learns, in each of n square windows, the best way from the centre to a pixel where the walk ends.

    Attributes:
        episodes: walks in each window.
        max_steps: of one walk.
        threshold: a walk is given up when the value of its next move is below this.
        alpha: the learning rate.
        gamma: the discount.
        trace_decay: λ.
        epsilon: the first chance of a random move; it falls to 0.
    """

    episodes: int = 30
    max_steps: int = 28
    threshold: float = -6.0
    alpha: float = 0.4
    gamma: float = 0.98
    trace_decay: float = 0.95
    epsilon: float = 0.1

    def learn(self, reward: Array, final: Mask, values: Array) -> Array:
        """Improve `values` (n, side, side, 8), the worth of each move, in place, and return them.

        Stepping onto a pixel earns its `reward` (n, side, side), a cost being paid per length; on a `final` one the
        walk ends. The rim of each window must be final.
        """
        rng, flat = np.random.default_rng(0), values.reshape(-1, 8)
        for episode in range(self.episodes):
            epsilon = self.epsilon * (1 - episode / self.episodes)
            place = self._starts(reward)
            move = self._choose(flat[place], epsilon, rng)
            # Only pairs met in this walk have an eligibility, so the trace is kept as a list of them.
            visited = np.empty((len(place), 0), int)
            for step in range(self.max_steps):
                visited = np.column_stack([visited, 8 * place + move])
                place, earned, ended = self._step(reward, final, place, move)
                move = self._choose(flat[place], epsilon, rng)
                onward = np.where(ended, 0, flat[place, move])
                surprise = earned + self.gamma * onward - flat.ravel()[visited[:, -1]]
                eligibility = (self.gamma * self.trace_decay) ** np.arange(step, -1, -1)
                np.add.at(flat.ravel(), visited.ravel(), (self.alpha * surprise[:, None] * eligibility).ravel())
                going = ~ended & (onward >= self.threshold)
                place, move, visited = place[going], move[going], visited[going]
                if not len(place):
                    break
        return values

    def best_ways(self, reward: Array, final: Mask, values: Array) -> list[tuple[Indices, float]]:
        """For each window, the pixels (m, 2) of the greedy walk, from the centre, and the sum that it earns."""
        place, flat = self._starts(reward), values.reshape(-1, 8)
        places, total, going = [place], np.zeros(len(place)), np.ones(len(place), bool)
        for _ in range(self.max_steps):
            index = np.flatnonzero(going)
            place = place.copy()
            place[index], earned, ended = self._step(reward, final, place[index], flat[place[index]].argmax(1))
            total[index] += earned
            going[index] = ~ended
            places.append(place)
        side = reward.shape[1]
        ways = np.stack(np.unravel_index(np.stack(places, 1) % side**2, (side, side)), -1) - side // 2
        return list(zip(ways, total.tolist(), strict=True))

    @staticmethod
    def _starts(reward: Array) -> Indices:
        return np.arange(len(reward)) * reward[0].size + reward[0].size // 2

    @staticmethod
    def _choose(values: Array, epsilon: float, rng: np.random.Generator) -> Indices:
        return np.where(rng.random(len(values)) < epsilon, rng.integers(8, size=len(values)), values.argmax(1))

    @staticmethod
    def _step(reward: Array, final: Mask, place: Indices, move: Indices) -> tuple[Indices, Array, Mask]:
        place = place + MOVES[move] @ (reward.shape[1], 1)
        earned = reward.ravel()[place]
        return place, np.where(earned < 0, earned * LENGTHS[move], earned), final.ravel()[place]
