"""Skeletons as graphs."""

from itertools import pairwise

import numpy as np

from lightning_tracker.geometry import Indices


def touching_pairs(pixels: Indices) -> Indices:
    """The pairs (m, 2) of `pixels` (n, dims) that are neighbours. They must be in the order of `np.argwhere`."""
    shape = pixels.max(0, initial=0) + 3
    codes = np.asarray(np.ravel_multi_index(tuple((pixels + 1).T), shape))

    def find(step: Indices) -> Indices:
        wanted = np.ravel_multi_index(tuple((pixels + 1 + step).T), shape)
        index = np.searchsorted(codes, wanted).clip(max=len(codes) - 1)
        return np.where(codes[index] == wanted, index, -1)

    steps = np.argwhere(np.ones((3,) * pixels.shape[1])) - 1
    pairs = [np.empty((0, 2), int)]
    for step in steps[len(steps) // 2 + 1 :] if len(pixels) else ():
        other = find(step)
        # A diagonal beside two shorter links would count the corner twice.
        for part in steps[((steps == 0) | (steps == step)).all(1) & steps.any(1) & (steps != step).any(1)]:
            other[find(part) >= 0] = -1
        pairs.append(np.column_stack([np.arange(len(pixels)), other])[other >= 0])
    return np.vstack(pairs)


def chains_of(count: int, pairs: Indices) -> list[list[int]]:
    """The unbranched rows of nodes in a graph of `count` nodes; a ring is cut open anywhere."""
    links: list[list[int]] = [[] for _ in range(count)]
    for first, second in pairs.tolist():
        links[first].append(second)
        links[second].append(first)
    chains: list[list[int]] = []
    used: set[tuple[int, int]] = set()
    for start in sorted(range(count), key=lambda node: len(links[node]) == 2):
        for onward in links[start]:
            if (start, onward) in used:
                continue
            chain = [start, onward]
            while len(around := links[chain[-1]]) == 2 and chain[-1] != start:
                chain.append(around[around[0] == chain[-2]])
            used.update(pairwise(chain), pairwise(chain[::-1]))
            chains.append(chain)
    return chains
