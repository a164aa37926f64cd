"""The centrelines of a network whose vessels run from junction to junction and enclose loops."""

from collections.abc import Container
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array, normalise, resample
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import smooth_noise, sometimes


class PlexusPath(NamedTuple):
    """A `Fibre`'s points, parent and the fibre that it joins."""

    points: Array
    parent: int | None
    joins: int | None


def grow_plexus(rng: Generator, canvas: Canvas, junction_spacing: float) -> list[PlexusPath]:
    """The vessels of a network over `canvas` whose junctions are at least `junction_spacing` pixels apart."""
    nodes = _scatter_nodes(rng, canvas, junction_spacing)
    neighbours = _connect_nodes(rng, nodes, junction_spacing)
    winding = sometimes(rng, 0.8, 0.03, 0.2)
    smoothing = 0.5 + sometimes(rng, 0.75, 0.03, 0.2) * junction_spacing
    vessels: list[PlexusPath] = []
    vessel_at: dict[int, int] = {}  # the first vessel through each node
    while unfinished := [node for node, others in enumerate(neighbours) if others]:
        # A vessel begins on an earlier one where it can.
        random_node = unfinished[rng.integers(len(unfinished))]
        start = next((node for node in unfinished if node in vessel_at), random_node)
        path = _take_straightest_path(nodes, neighbours, start, vessel_at)
        edges = [_wind_between(rng, nodes[one], nodes[other], winding) for one, other in pairwise(path)]
        points = np.vstack([*(edge[:-1] for edge in edges), nodes[path[-1]]])
        smooth = gaussian_filter1d(points, smoothing, axis=0, mode="nearest")
        # Smoothing moves the ends, which must stay on their junctions. The nodes between them move with the vessel.
        smooth += np.linspace(points[0] - smooth[0], points[-1] - smooth[-1], len(points))
        vessels.append(PlexusPath(resample(smooth), vessel_at.get(path[0]), vessel_at.get(path[-1])))
        point_indices = np.cumsum([0, *(len(edge) - 1 for edge in edges)])
        for node, point_index in zip(path, point_indices, strict=True):
            nodes[node] = smooth[point_index]
            vessel_at.setdefault(node, len(vessels) - 1)
    return vessels


def _scatter_nodes(rng: Generator, canvas: Canvas, spacing: float) -> Array:
    """Random points (n, dims) at least `spacing` pixels apart, on `canvas` and up to half as far around it."""
    size = canvas.extent + spacing
    attempts = 4 + int(rng.uniform(0.7, 3) * np.prod(size / spacing))
    nodes = np.empty((0, canvas.dims))
    for candidate in rng.random((attempts, canvas.dims)) * size - spacing / 2:
        if cdist([candidate], nodes).min(initial=spacing) >= spacing:
            nodes = np.vstack([nodes, candidate])
    return nodes


def _connect_nodes(rng: Generator, nodes: Array, spacing: float) -> list[set[int]]:
    """The neighbours of each node: up to three near ones, now and then four, in directions that are well apart."""
    distances = cdist(nodes, nodes)
    max_degree = np.where(rng.random(len(nodes)) < 0.04, 4, 3)
    edge_chance = rng.uniform(0.7, 1)
    pairs = np.argwhere(np.triu(distances < 2.4 * spacing, 1))
    nearest_first = distances[tuple(pairs.T)].argsort()
    neighbours = [set[int]() for _ in nodes]
    for one, other in pairs[nearest_first].tolist():
        # Gabriel's rule, that no third node is in the ball between the two, keeps vessels from crossing.
        is_clear = (distances[one] ** 2 + distances[other] ** 2 > 0.999 * distances[one, other] ** 2).all()
        has_room = all(len(neighbours[node]) < max_degree[node] for node in (one, other))
        if is_clear and rng.random() < edge_chance and has_room:
            neighbours[one].add(other)
            neighbours[other].add(one)
    return neighbours


def _take_straightest_path(nodes: Array, neighbours: list[set[int]], start: int, stops: Container[int]) -> list[int]:
    """The nodes from `start` to a dead end or to one of `stops`. The path's edges are removed from `neighbours`."""
    path = [start]
    heading = np.zeros(nodes.shape[1])
    while candidates := sorted(neighbours[path[-1]] - set(path)):
        current = path[-1]
        alignment = normalise(nodes[candidates] - nodes[current]) @ heading
        following = candidates[alignment.argmax()]
        neighbours[current].remove(following)
        neighbours[following].remove(current)
        path.append(following)
        if following in stops:
            break
        heading = nodes[following] - nodes[current]
    return path


def _wind_between(rng: Generator, start: Array, stop: Array, winding: float) -> Array:
    """Points (n, dims) from `start` to `stop` that stray from the straight line by about `winding` of its length."""
    length = float(np.linalg.norm(stop - start))
    count = int(length) + 2
    sway = np.column_stack([smooth_noise(rng, count, length / 5) for _ in range(len(start))])
    envelope = np.sin(np.linspace(0, np.pi, count))[:, None]
    return np.linspace(start, stop, count) + winding * length * sway * envelope
