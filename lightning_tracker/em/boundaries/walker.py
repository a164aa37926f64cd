"""The paper's Algorithm 3: a SARSA(λ) walker with eight moves, run for many gaps at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lightning_tracker.em.boundaries.curves import MOVES
from lightning_tracker.geometry import Array, Indices, Mask

MOVE_LENGTHS = np.linalg.norm(MOVES, axis=1)


class Walk(NamedTuple):
    """The pixels (m, 2) of a `path`, measured from its window's centre, and the `total_reward` that it earns."""

    path: Indices
    total_reward: float


@dataclass(frozen=True)
class Walker:
    """Learns, in each of n square windows, the best path from the centre to a terminal pixel.

    A state is the flat index of a pixel among those of all windows.

    Attributes:
        episodes: walks in each window.
        max_steps: of one walk.
        threshold: a walk is given up when the value of its next move is below this.
        alpha: the learning rate.
        gamma: the discount.
        trace_decay: λ.
        epsilon: the first probability of a random move; it falls to 0.
    """

    episodes: int = 30
    max_steps: int = 28
    threshold: float = -6.0
    alpha: float = 0.4
    gamma: float = 0.98
    trace_decay: float = 0.95
    epsilon: float = 0.1

    def learn(self, reward: Array, terminal: Mask, values: Array) -> Array:
        """Improve the action `values` (n, side, side, 8) in place, and return them.

        Stepping onto a pixel earns its `reward` (n, side, side), a cost being paid per length; on a `terminal` one the
        walk ends. The rim of each window must be terminal.
        """
        rng = np.random.default_rng(0)
        table = values.reshape(-1, len(MOVES))
        for episode in range(self.episodes):
            epsilon = self.epsilon * (1 - episode / self.episodes)
            state = _find_centres(reward)
            move = _sample_moves(table[state], epsilon, rng)
            # Only the pairs of state and move met in this walk have an eligibility, so the trace is a list of them.
            visited = np.empty((len(state), 0), int)
            for step in range(self.max_steps):
                visited = np.column_stack([visited, len(MOVES) * state + move])
                state, earned, ended = _step(reward, terminal, state, move)
                move = _sample_moves(table[state], epsilon, rng)
                next_value = np.where(ended, 0, table[state, move])
                td_error = earned + self.gamma * next_value - table.ravel()[visited[:, -1]]
                eligibility = (self.gamma * self.trace_decay) ** np.arange(step, -1, -1)
                updates = self.alpha * td_error[:, None] * eligibility
                np.add.at(table.ravel(), visited.ravel(), updates.ravel())

                active = ~ended & (next_value >= self.threshold)
                state, move, visited = state[active], move[active], visited[active]
                if not len(state):
                    break
        return values

    def walk_greedily(self, reward: Array, terminal: Mask, values: Array) -> list[Walk]:
        """For each window, the walk that always takes the move of the highest value. The arguments are `learn`'s."""
        table = values.reshape(-1, len(MOVES))
        state = _find_centres(reward)
        states = [state]
        totals = np.zeros(len(state))
        active = np.ones(len(state), bool)
        for _ in range(self.max_steps):
            rows = np.flatnonzero(active)
            state = state.copy()
            move = table[state[rows]].argmax(1)
            state[rows], earned, ended = _step(reward, terminal, state[rows], move)
            totals[rows] += earned
            active[rows] = ~ended
            states.append(state)
        side = reward.shape[1]
        within_window = np.stack(states, 1) % side**2
        paths = np.stack(np.unravel_index(within_window, (side, side)), -1) - side // 2
        return [Walk(path, total) for path, total in zip(paths, totals.tolist(), strict=True)]


def _find_centres(reward: Array) -> Indices:
    """The state (n,) at the centre of each window."""
    window_size = reward[0].size
    return np.arange(len(reward)) * window_size + window_size // 2


def _sample_moves(values: Array, epsilon: float, rng: np.random.Generator) -> Indices:
    """An ε-greedy move (n,) for each row of `values` (n, 8)."""
    explores = rng.random(len(values)) < epsilon
    random_moves = rng.integers(len(MOVES), size=len(values))
    return np.where(explores, random_moves, values.argmax(1))


def _step(reward: Array, terminal: Mask, state: Indices, move: Indices) -> tuple[Indices, Array, Mask]:
    """The next states, their rewards, and which of them are terminal, (n,) each."""
    state = state + MOVES[move] @ (reward.shape[1], 1)
    earned = reward.ravel()[state]
    earned = np.where(earned < 0, earned * MOVE_LENGTHS[move], earned)
    return state, earned, terminal.ravel()[state]
