"""Skeletons as graphs."""

from itertools import pairwise

import numpy as np

from lightning_tracker.geometry import Indices


def touching_pairs(pixels: Indices) -> Indices:
    """The pairs (m, 2) of `pixels` (n, dims) that are neighbours. They must be in the order of `np.argwhere`."""
    if not len(pixels):
        return np.empty((0, 2), int)
    shape = pixels.max(0, initial=0) + 3
    codes = np.asarray(np.ravel_multi_index(tuple((pixels + 1).T), shape))

    def find_neighbours(step: Indices) -> Indices:
        """(n,), the pixel at this `step` (dims,) from each, or −1."""
        wanted = np.ravel_multi_index(tuple((pixels + 1 + step).T), shape)
        index = np.searchsorted(codes, wanted).clip(max=len(codes) - 1)
        return np.where(codes[index] == wanted, index, -1)

    steps = np.argwhere(np.ones((3,) * pixels.shape[1])) - 1
    forward_steps = steps[len(steps) // 2 + 1 :]  # the others would give the same pairs again
    pairs = []
    for step in forward_steps:
        other = find_neighbours(step)
        # A diagonal is left out where two shorter steps lead round its corner, or that would count twice.
        is_part_of_step = ((steps == 0) | (steps == step)).all(1) & steps.any(1) & (steps != step).any(1)
        for shorter_step in steps[is_part_of_step]:
            other[find_neighbours(shorter_step) >= 0] = -1
        pairs.append(np.column_stack([np.arange(len(pixels)), other])[other >= 0])
    return np.vstack(pairs)


def find_chains(count: int, pairs: Indices) -> list[list[int]]:
    """The unbranched paths in a graph of `count` nodes with the edges `pairs` (m, 2). A cycle is cut open anywhere."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for first, second in pairs.tolist():
        neighbours[first].append(second)
        neighbours[second].append(first)
    chains: list[list[int]] = []
    used: set[tuple[int, int]] = set()
    # Ends and junctions come first, so a chain starts at a node with two neighbours only in a plain cycle.
    for start in sorted(range(count), key=lambda node: len(neighbours[node]) == 2):
        for second in neighbours[start]:
            if (start, second) in used:
                continue
            chain = [start, second]
            while len(neighbours[chain[-1]]) == 2 and chain[-1] != start:
                one, other = neighbours[chain[-1]]
                chain.append(other if one == chain[-2] else one)
            used.update(pairwise(chain), pairwise(chain[::-1]))
            chains.append(chain)
    return chains
