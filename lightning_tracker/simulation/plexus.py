"""The courses of a network whose vessels run from junction to junction and enclose loops."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist

from lightning_tracker.geometry import Array, resample, unit
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import smooth_noise, sometimes


class Course(NamedTuple):
    """A `Fibre`'s points, parent and the fibre that it joins."""

    points: Array
    parent: int | None
    joins: int | None


def plexus(rng: Generator, canvas: Canvas, mesh: float) -> list[Course]:
    """A network over `canvas` whose junctions are at least `mesh` pixels apart."""
    size, nodes = canvas.extent + mesh, np.empty((0, canvas.dims))
    for place in rng.random((4 + int(rng.uniform(0.7, 3) * np.prod(size / mesh)), canvas.dims)) * size - mesh / 2:
        if cdist([place], nodes).min(initial=mesh) >= mesh:
            nodes = np.vstack([nodes, place])
    beside = _neighbours(rng, nodes, mesh)
    winding, rounding = sometimes(rng, 0.8, 0.03, 0.2), 0.5 + sometimes(rng, 0.75, 0.03, 0.2) * mesh
    courses: list[Course] = []
    on: dict[int, int] = {}  # the first course through each node
    while open_ := [node for node, others in enumerate(beside) if others]:
        way = [next((node for node in open_ if node in on), open_[rng.integers(len(open_))])]
        while (len(way) == 1 or way[-1] not in on) and (onward := sorted(beside[way[-1]] - set(way))):
            heading = nodes[way[-1]] - nodes[way[max(0, len(way) - 2)]]
            way.append(onward[(unit(nodes[onward] - nodes[way[-1]]) @ heading).argmax()])
            beside[way[-1]].remove(way[-2])
            beside[way[-2]].remove(way[-1])
        legs = [_leg(rng, nodes[one], nodes[other], winding) for one, other in pairwise(way)]
        points = np.vstack([*(leg[:-1] for leg in legs), nodes[way[-1]]])
        smooth = gaussian_filter1d(points, rounding, axis=0, mode="nearest")
        smooth += np.linspace(points[0] - smooth[0], points[-1] - smooth[-1], len(points))
        courses.append(Course(resample(smooth), on.get(way[0]), on.get(way[-1])))
        for node, place in zip(way, np.cumsum([0, *(len(leg) - 1 for leg in legs)]), strict=True):
            nodes[node] = smooth[place]
            on.setdefault(node, len(courses) - 1)
    return courses


def _neighbours(rng: Generator, nodes: Array, mesh: float) -> list[set[int]]:
    """Each node joined to up to three near ones, now and then four, in directions that are well apart."""
    gaps, beside = cdist(nodes, nodes), [set[int]() for _ in nodes]
    room, kept = 3 + (rng.random(len(nodes)) < 0.04), rng.uniform(0.7, 1)
    pairs = np.argwhere(np.triu(gaps < 2.4 * mesh, 1))
    for one, other in pairs[gaps[tuple(pairs.T)].argsort()].tolist():
        # Gabriel's rule, that no third node is in the ball between the two, keeps vessels from crossing.
        is_clear = (gaps[one] ** 2 + gaps[other] ** 2 > 0.999 * gaps[one, other] ** 2).all()
        if is_clear and rng.random() < kept and all(len(beside[node]) < room[node] for node in (one, other)):
            beside[one].add(other)
            beside[other].add(one)
    return beside


def _leg(rng: Generator, start: Array, stop: Array, winding: float) -> Array:
    length = float(np.linalg.norm(stop - start))
    count = int(length) + 2
    sway = np.column_stack([smooth_noise(rng, count, length / 5) for _ in start])
    return np.linspace(start, stop, count) + winding * length * sway * np.sin(np.linspace(0, np.pi, count))[:, None]
