"""Real neurons and glia, drawn from their reconstructions: alone, or in a crowd."""

import gzip
import tempfile
import zlib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from lightning_tracker.errors import InputError, check_ranges, check_within
from lightning_tracker.geometry import Array, Mask, is_in_box
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.geometry.trees import sum_from_roots, sum_over_subtrees
from lightning_tracker.io.traces import read_trace
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.neuron import Neuron
from lightning_tracker.simulation.scene import Fibre, Soma, list_somata, move_to_front, select_stretches
from lightning_tracker.simulation.somata import random_outline
from lightning_tracker.simulation.structure import FIBRE_MARGIN, is_first_visible
from lightning_tracker.traces import AXON, SOMA, Trace, branch_chains

MAX_COVER = 0.3  # a cell is enlarged until its fibres cover at most this share of its box; so much ends a crowd
MIN_DISTINCT_RADII = 5  # a file with fewer has placeholders for radii
MAX_RELATIVE_RADIUS = 4.5  # of a branch, over that of the cell's finest
FACE_ON_SHARE = 0.75  # of cells: they lie about flat, as they are mounted; the others are turned any way
CUT_SHARE = 0.25  # of flat scenes: they show a slab that is thinner than the cell


class Reconstructions(Neuron):
    """Cells with the shapes, types and radii of SWC files, and with the looks of `Neuron`.

    Each is turned in 3D, scaled, and cut to the stack or projected. Where a file's radii are placeholders, a branch
    is the wider the more hangs on it. Brightness is always invented.

    Args:
        folder: holds `.swc` or `.swc.gz` files, of one cell each. With None, the cells are `Neuron`'s.
        size: the width and height of a scene, in pixels.
        crowds: the share of scenes that have up to seven more cells.
        depth: 0 for flat scenes; for stacks, their depth in pixel widths.
        zoom: the least and greatest width of a cell, in widths of the scene. A wider one is seen in part.
        radius: the least and greatest radius of a scene's finest branches, in pixels.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
    """

    def __init__(
        self,
        folder: str | None,
        size: int = 480,
        crowds: float = 0.45,
        depth: int = 0,
        zoom: tuple[float, float] = (0.65, 1.2),
        radius: tuple[float, float] = (0.7, 2.6),
        anisotropy: tuple[float, float] = (1.0, 6.0),
    ) -> None:
        super().__init__(size, radius, axons=0, trunks=0, padded=0.05, depth=depth, anisotropy=anisotropy)
        check_within(0, 1, crowds=crowds)
        check_ranges(zoom=zoom)
        self.folder = folder
        self.crowds = crowds
        self.zoom = zoom
        self.files = [] if folder is None else _list_files(Path(folder))
        for file in self.files:  # so that a bad one is named before any training
            _read_cell(file)

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """One cell near the middle and, in a crowd, others of its kind or of any, some of them out of view."""
        if not self.files:
            return super().fibres(rng, canvas, difficulty)
        min_radius, max_radius = self.radius
        radius = min_radius * (max_radius / min_radius) ** (rng.random() ** 1.5)
        first = int(rng.integers(len(self.files)))
        count = int(log_uniform(rng, 2, 9)) if rng.random() < self.crowds else 1
        are_alike = rng.random() < 0.6
        faint = 1.0 if rng.random() < 0.6 else log_uniform(rng, 0.1, 0.7)
        span = self.size * log_uniform(rng, *self.zoom) / count**0.3
        soma_radius = max(5.0, radius * log_uniform(rng, 4, 13 if canvas.dims == 2 else 8))
        # A flat scene is the projection of a slab, which mostly holds all of the cell.
        slab_depth = span * (log_uniform(rng, 0.1, 0.5) if rng.random() < CUT_SHARE else 100)
        extent = np.r_[slab_depth, canvas.extent][-3:]

        def is_in_view(points: Array) -> Mask:
            return is_in_box(points, extent, FIBRE_MARGIN)

        fibres: list[Fibre] = []
        for number in range(count):
            if 4 * radius * sum(len(fibre.points) for fibre in fibres) > MAX_COVER * self.size**2:
                break
            # Files of one kind of cell are taken to have neighbouring names.
            file = first + int(rng.integers(-3, 4)) if are_alike else int(rng.integers(len(self.files)))
            cell = _read_cell(self.files[(file if number else first) % len(self.files)])
            points = _turn_and_scale(rng, cell, span * rng.uniform(0.8, 1.2), radius)
            place = np.r_[slab_depth / 2, canvas.random_point(rng, -0.1 if number else 0.4)][-3:]
            points += place - _choose_focus(rng, points, self.size)
            if canvas.dims == 2 and abs(points[0, 0] - place[0]) > slab_depth / 4:
                points[:, 0] += place[0] - points[0, 0]
            root = points[0, -canvas.dims :]
            if any(
                np.linalg.norm(soma.centre[-canvas.dims :] - root) < 2 * soma_radius for soma in list_somata(fibres)
            ):
                continue
            brightness = faint * log_uniform(rng, 0.6, 1.5) if number else 1.0
            drawn = _draw_cell(rng, cell, points, canvas.dims, radius, soma_radius * rng.uniform(0.8, 1.2), brightness)
            fibres += _renumber(select_stretches(drawn, is_in_view), len(fibres))
        return _lead_with_visible(_project(fibres) if canvas.dims == 2 else fibres, canvas)


def _list_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder. Name the folder of your reconstructions.")
    files = sorted(file for file in folder.iterdir() if file.name.lower().endswith((".swc", ".swc.gz")))
    if not files:
        raise InputError(f"{folder} holds no .swc or .swc.gz file. Name the folder of your reconstructions.")
    return [file.resolve() for file in files]


@cache
def _read_cell(path: Path) -> Trace:
    """The largest tree in the file at `path`."""
    if path.suffix.lower() == ".gz":
        try:
            text = gzip.decompress(path.read_bytes())
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{path} cannot be unpacked ({error}). Remove it from the folder.") from error
        with tempfile.TemporaryDirectory() as folder:
            unpacked = Path(folder, path.stem)
            unpacked.write_bytes(text)
            try:
                trace = read_trace(unpacked)
            except InputError as error:
                raise InputError(str(error).replace(str(unpacked), str(path))) from error
    else:
        trace = read_trace(path)
    cell = trace.only(np.flatnonzero(trace.trees == np.bincount(trace.trees).argmax())) if trace.length else trace
    if not cell.length:
        raise InputError(f"{path} holds no fibre. Remove it from the folder.")
    return cell


def _turn_and_scale(rng: Generator, cell: Trace, span: float, radius: float) -> Array:
    """The nodes (n, 3) of `cell` from its root, turned, and about `span` pixels across as seen along z."""
    points = np.pad(cell.positions - cell.positions[0], ((0, 0), (3 - cell.dims, 0)))
    _, axes = np.linalg.eigh(np.cov(points.T))
    tilt = 0.25 if rng.random() < FACE_ON_SHARE else 1.2
    angles = rng.normal(0, tilt), rng.normal(0, tilt), rng.uniform(0, 2 * np.pi)
    turned = Rotation.from_euler("yzx", angles).apply(points @ axes) * (1, 1, rng.choice([-1, 1]))
    flat = turned[:, 1:]
    length = np.linalg.norm(flat - flat[cell.parents], axis=1)[1:].sum()
    sides = np.ptp(np.quantile(flat, [0.02, 0.98], axis=0), axis=0) + 1e-6
    zoom = span / sides.max()
    uncrowded_zoom = 4 * radius * length / (MAX_COVER * sides.prod())
    return np.asarray(turned * np.clip(uncrowded_zoom, zoom, 3 * zoom))


def _choose_focus(rng: Generator, points: Array, size: int) -> Array:
    """The point (3,) of a cell to look at: near its middle if it fits a scene of this `size`, and else a node."""
    if np.ptp(points[:, 1:], axis=0).max() < 1.5 * size:
        return np.asarray((points.min(0) + points.max(0)) / 2 * rng.uniform(0.5, 1))
    return np.asarray(points[0 if rng.random() < 0.4 else rng.integers(len(points))])


def _relative_radii(rng: Generator, cell: Trace, points: Array) -> Array:
    """For each node (n,), how many times as wide it shows as the finest branches, whose width is the optics'."""
    own = cell.radius[cell.kinds != SOMA]
    if len(np.unique(own)) >= MIN_DISTINCT_RADII and (finest := np.quantile(own, 0.1)) > 0:
        resolved = log_uniform(rng, 0.25, 1.2)  # the finest branches' true radius over the optical blur
        relative = np.hypot(1, resolved * cell.radius / finest) / np.hypot(1, resolved)
        relative[cell.kinds == SOMA] = np.quantile(relative[cell.kinds != SOMA], 0.97)
        return np.asarray(relative.clip(0.9, MAX_RELATIVE_RADIUS))
    steps = np.linalg.norm(points - points[cell.parents], axis=1) * (cell.parents >= 0)
    load = (sum_over_subtrees(cell.parents, steps) / steps.sum()) ** rng.uniform(0.3, 0.7)
    return np.asarray(1 + (log_uniform(rng, 1.1, 3.5) - 1) * load)


def _draw_cell(
    rng: Generator, cell: Trace, points: Array, dims: int, radius: float, soma_radius: float, brightness: float
) -> list[Fibre]:
    """The branches of `cell`, whose nodes lie at `points` (n, 3), as fibres in 3D for a scene of `dims` dimensions.

    A wide branch is bright. Some subtrees are dim, and some stretches swollen. In some cells the stain has gathered
    in beads, between which a thin branch is barely visible. An axon is fainter than the dendrites, and more beaded.
    """
    relative_radius = _relative_radii(rng, cell, points)
    chains = branch_chains(cell)
    is_dimmed = rng.random(len(chains)) < sometimes(rng, 0.6, 0.01, 0.15)
    dimming = sum_from_roots(chains.parent, is_dimmed * rng.uniform(0, 1.3, len(chains))).clip(max=1.6)
    brightness_exponent = rng.uniform(0.3, 1.6)
    unevenness = log_uniform(rng, 0.05, 0.5)
    swelling = sometimes(rng, 0.35, 0.15, 0.45)
    beading = sometimes(rng, 0.35, 0.4, 1.3)
    axon_beading = max(beading, sometimes(rng, 0.6, 0.3, 1))
    axon_brightness = log_uniform(rng, 0.4, 1)
    bead_length = radius * log_uniform(rng, 1.2, 4)
    sway = radius * sometimes(rng, 0.6, 0.2, 1)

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
        # Lengths are those that the scene shows, so that a projection has its points 1 px apart too.
        curve = Curves(points[nodes, -dims:], np.array([0, len(nodes)]))
        _, along = curve.respace(np.ones(1), np.zeros(2))
        path = np.column_stack([curve.at(along, coordinate) for coordinate in points[nodes].T])
        path = _round_corners(rng, path, radius, sway)
        first = 0
        if soma and parent is None:
            is_outside = replace(soma, centre=soma.centre[-dims:]).beyond(path[:, -dims:]) > -1
            first = int(is_outside.argmax()) if is_outside.any() else len(along)
        count = len(along) - first
        if count < 3:
            fibre_of_chain[number] = parent
            continue
        kind = int(cell.kinds[nodes[-1]])
        width = gaussian_filter1d(curve.at(along[first:], relative_radius[nodes]), 2 * radius, mode="nearest")
        swollen = np.exp(swelling * smooth_noise(rng, count, 3 * radius).clip(min=0) ** 2 / 2)
        light = width**brightness_exponent * np.exp(unevenness * smooth_noise(rng, count, 8 * radius) - dimming[number])
        beads = (smooth_noise(rng, count, bead_length) - 0.5).clip(max=1) / width
        light *= axon_brightness * np.exp(axon_beading * beads) if kind == AXON else np.exp(beading * beads)
        fibre_of_chain[number] = len(fibres)
        fibres.append(
            Fibre(
                path[first:],
                radius * width * swollen.clip(max=3),
                brightness * light * swollen.clip(max=2),
                parent if parent is not None or soma or not fibres else 0,
                soma=soma if parent is None else None,
                kind=kind,
            )
        )
    return fibres


def _round_corners(rng: Generator, path: Array, radius: float, sway: float) -> Array:
    """`path` (n, 3) without the corners and the long straight steps that clicking leaves. Its ends stay."""
    count = len(path)
    bends = np.column_stack([smooth_noise(rng, count, 5 * radius) for _ in range(3)])
    smooth = gaussian_filter1d(path, radius, axis=0, mode="nearest") + sway * bends
    return np.asarray(smooth + np.linspace(path[0] - smooth[0], path[-1] - smooth[-1], count))


def _renumber(fibres: list[Fibre], first: int) -> list[Fibre]:
    """`fibres` for a list in which they begin at the index `first`."""
    return [replace(fibre, parent=None if fibre.parent is None else first + fibre.parent) for fibre in fibres]


def _project(fibres: list[Fibre]) -> list[Fibre]:
    """`fibres` and their somata without z."""
    flat = {soma: replace(soma, centre=soma.centre[1:]) for soma in list_somata(fibres)}
    return [replace(fibre, points=fibre.points[:, 1:], soma=fibre.soma and flat[fibre.soma]) for fibre in fibres]


def _lead_with_visible(fibres: list[Fibre], canvas: Canvas) -> list[Fibre]:
    """`fibres`, led by the first that is long enough to be followed. A real cell's first branch is often a stub."""
    index = next((index for index, fibre in enumerate(fibres) if is_first_visible([fibre], canvas)), 0)
    return move_to_front(fibres, index) if fibres else fibres
