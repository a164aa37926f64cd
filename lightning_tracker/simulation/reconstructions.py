"""Real neurons and glia, drawn from their reconstructions: alone, or in a crowd."""

import gzip
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from lightning_tracker.errors import InputError, check_within
from lightning_tracker.geometry import Array, is_in_box
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.trees import sum_from_roots, sum_over_subtrees
from lightning_tracker.io.traces import read_trace
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.neuron import Neuron
from lightning_tracker.simulation.scene import Fibre, Soma, list_somata
from lightning_tracker.simulation.somata import random_outline
from lightning_tracker.traces import SOMA, Trace, branch_chains

MAX_COVER = 0.3  # a cell is enlarged until its fibres cover at most this share of its box; so much ends a crowd


class Reconstructions(Neuron):
    """Cells with the shapes of SWC files, and with the looks of `Neuron`. Widths and brightness are invented.

    Args:
        folder: holds `.swc` or `.swc.gz` files, of one cell each.
        size: the width and height of a scene, in pixels.
        crowds: the share of scenes that have up to seven more cells.
        depth: 0 for flat scenes; for stacks, their depth in pixel widths.
    """

    def __init__(self, folder: str, size: int = 480, crowds: float = 0.45, depth: int = 0) -> None:
        super().__init__(size, radius=(0.7, 2.6), axons=0, trunks=0, padded=0.05, depth=depth, anisotropy=(1.3, 5))
        check_within(0, 1, crowds=crowds)
        self.folder = folder
        self.crowds = crowds
        self.files = sorted(file for pattern in ("*.swc", "*.swc.gz") for file in Path(folder).glob(pattern))
        if not self.files:
            raise InputError(f"{folder} holds no .swc or .swc.gz file. Name the folder of your reconstructions.")

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """One cell near the middle and, in a crowd, others of its kind or of any, some of them out of view."""
        if canvas.dims == 3:
            return self._grow_in_stack(rng, canvas, difficulty)
        min_radius, max_radius = self.radius
        radius = min_radius * (max_radius / min_radius) ** (rng.random() ** 1.5)
        first = int(rng.integers(len(self.files)))
        count = int(log_uniform(rng, 2, 9)) if rng.random() < self.crowds else 1
        are_alike = rng.random() < 0.6
        faint = 1.0 if rng.random() < 0.6 else log_uniform(rng, 0.1, 0.7)
        span = canvas.extent.max() * log_uniform(rng, 0.65, 1.2) / count**0.3
        soma_radius = max(5.0, radius * log_uniform(rng, 4, 13))

        fibres: list[Fibre] = []
        for number in range(count):
            in_view = sum(is_in_box(fibre.points, canvas.extent).sum() for fibre in fibres)
            if 4 * radius * in_view > MAX_COVER * canvas.extent.prod():
                break
            # Files of one kind of cell are taken to have neighbouring names.
            file = first + int(rng.integers(-3, 4)) if are_alike else int(rng.integers(len(self.files)))
            cell = _read_cell(self.files[(file if number else first) % len(self.files)])
            points = _project(rng, cell, span * rng.uniform(0.8, 1.2), radius)
            middle = (points.min(0) + points.max(0)) / 2
            points += canvas.random_point(rng, -0.1 if number else 0.4) - middle * rng.uniform(0.5, 1)
            if any(other.beyond(points[0]) < 0.8 * soma_radius for other in list_somata(fibres)):
                continue
            brightness = faint * log_uniform(rng, 0.6, 1.5) if number else 1.0
            own_soma_radius = soma_radius * rng.uniform(0.8, 1.2)
            fibres += _draw_cell(rng, cell, points, radius, own_soma_radius, brightness, len(fibres))
        return fibres


@cache
def _read_cell(path: Path) -> Trace:
    """The largest tree in the file at `path`."""
    if path.suffix == ".gz":
        with tempfile.TemporaryDirectory() as folder:
            unpacked = Path(folder, path.stem)
            unpacked.write_bytes(gzip.decompress(path.read_bytes()))
            trace = read_trace(unpacked)
    else:
        trace = read_trace(path)
    if not trace.length:
        raise InputError(f"{path} holds no fibre. Remove it from the folder.")
    return trace.only(np.flatnonzero(trace.trees == np.bincount(trace.trees).argmax()))


def _project(rng: Generator, cell: Trace, span: float, radius: float) -> Array:
    """The nodes (n, 2) of `cell` from its root, seen about face on, and about `span` pixels across."""
    points = np.pad(cell.positions - cell.positions[0], ((0, 0), (3 - cell.dims, 0)))
    _, axes = np.linalg.eigh(np.cov(points.T))
    angles = rng.normal(0, 0.25), rng.normal(0, 0.25), rng.uniform(0, 2 * np.pi)
    flat = Rotation.from_euler("yzx", angles).apply(points @ axes)[:, 1:] * (1, rng.choice([-1, 1]))
    length = np.linalg.norm(flat - flat[cell.parents], axis=1)[1:].sum()
    sides = np.ptp(np.quantile(flat, [0.02, 0.98], axis=0), axis=0) + 1e-6
    zoom = span / sides.max()
    uncrowded_zoom = 4 * radius * length / (MAX_COVER * sides.prod())
    return np.asarray(flat * np.clip(uncrowded_zoom, zoom, 3 * zoom))


def _draw_cell(
    rng: Generator, cell: Trace, points: Array, radius: float, soma_radius: float, brightness: float, offset: int
) -> list[Fibre]:
    """The branches of `cell`, whose nodes lie at `points` (n, 2), as fibres that are numbered from `offset`.

    A branch is the wider and the brighter the more hangs on it. Some subtrees are dim, and some stretches swollen.
    In some cells the stain has gathered in beads, between which a thin branch is barely visible.
    """
    steps = np.linalg.norm(points - points[cell.parents], axis=1) * (cell.parents >= 0)
    load = (sum_over_subtrees(cell.parents, steps) / steps.sum()) ** rng.uniform(0.3, 0.7)
    relative_radius = 1 + (log_uniform(rng, 1.1, 3.5) - 1) * load
    chains = branch_chains(cell)
    is_dimmed = rng.random(len(chains)) < sometimes(rng, 0.6, 0.01, 0.15)
    dimming = sum_from_roots(chains.parent, is_dimmed * rng.uniform(0, 1.3, len(chains))).clip(max=1.6)
    brightness_exponent = rng.uniform(0.3, 1.6)
    unevenness = log_uniform(rng, 0.05, 0.5)
    swelling = sometimes(rng, 0.35, 0.15, 0.45)
    beading = sometimes(rng, 0.35, 0.4, 1.3)
    bead_length = radius * log_uniform(rng, 1.2, 4)

    soma = None
    if cell.kinds[0] == SOMA and rng.random() < 0.9:
        soma_brightness = brightness * relative_radius.max() ** brightness_exponent * log_uniform(rng, 0.8, 4)
        soma = Soma(points[0], soma_radius, random_outline(rng, np.empty(0)), soma_brightness)

    fibres: list[Fibre] = []
    fibre_of_chain: dict[int, int | None] = {-1: None}
    for number, nodes in enumerate(chains.paths()):
        parent = fibre_of_chain[int(chains.parent[number])]
        if chains.parent[number] < 0:
            nodes = np.r_[0, nodes]
        curve = Curves(points[nodes], np.array([0, len(nodes)]))
        even, along = curve.respace(np.ones(1), np.zeros(2))
        first = 0
        if soma and parent is None:
            is_outside = soma.beyond(even.points) > -1
            first = int(is_outside.argmax()) if is_outside.any() else len(along)
        count = len(along) - first
        if count < 3:
            fibre_of_chain[number] = parent
            continue
        width = curve.at(along[first:], relative_radius[nodes])
        swollen = np.exp(swelling * smooth_noise(rng, count, 3 * radius).clip(min=0) ** 2 / 2)
        light = width**brightness_exponent * np.exp(unevenness * smooth_noise(rng, count, 8 * radius) - dimming[number])
        light *= np.exp(beading / width * (smooth_noise(rng, count, bead_length) - 0.5).clip(max=1))
        fibre_of_chain[number] = offset + len(fibres)
        fibres.append(
            Fibre(
                even.points[first:],
                radius * width * swollen.clip(max=3),
                brightness * light * swollen.clip(max=2),
                parent if parent is not None or soma or not fibres else offset,
                soma=soma if parent is None else None,
            )
        )
    return fibres
