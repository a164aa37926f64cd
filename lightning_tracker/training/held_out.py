"""Whole held-out images with their labels, from simulated scenes or from files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Array
from lightning_tracker.geometry.rooting import root_forest
from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image
from lightning_tracker.io.labels import place_on_image, read_label
from lightning_tracker.io.traces import read_trace
from lightning_tracker.simulation.scene import Scene, clip_fibres, list_somata
from lightning_tracker.traces import AXON, SOMA, Trace
from lightning_tracker.tracing.preprocess.image import PolarityOption


class HeldOutImage(NamedTuple):
    """An image as `trace` is given it, and the label that its trace is scored against.

    Attributes:
        image: not yet preprocessed.
        seeds: (k, dims), a click at each of the label's roots, in pixels and slices; None for the mode `auto`.
        segments: (m, 2, dims), the label's centrelines outside somata, in pixel widths.
        trees: the label with its wiring, in pixel widths; None if it does not tell branches from crossings.
        project: as for `trace`.
        polarity: as for `trace`.
    """

    image: Image
    seeds: Array | None
    segments: Array
    trees: Trace | None
    project: bool = False
    polarity: PolarityOption = "auto"


def spread_indices(total: int, count: int) -> list[int]:
    """At most `count` of the indices below `total`: the middle of each of as many equal parts."""
    count = min(count, total)
    return [(2 * part + 1) * total // (2 * count) for part in range(count)]


def image_from_scene(scene: Scene, name: str) -> HeldOutImage:
    """`scene`, labelled with as much of its fibres as lies on the image."""
    # A stack without a unit would have the distance between its slices guessed.
    image = Image(scene.image, scene.spacing, "um", name)
    trees = _trees_of(scene)
    seeds = _clicks(trees, image) if scene.rooted else None
    return HeldOutImage(image, seeds, trees.fibre_segments, trees if scene.is_wired else None)


def image_from_files(
    image_path: Path, label_path: Path, channel: int | str | None, project: bool, polarity: PolarityOption
) -> HeldOutImage:
    """The image at `image_path`, labelled with the trace or the mask at `label_path`."""
    image = read_image(image_path, channel)
    dims = 2 if project else image.dims
    aspect = np.array(image.aspect[-dims:])
    label = read_label(label_path, image, dims)
    segments = label.points[label.pairs] * aspect
    if not label.is_tree:
        return HeldOutImage(image, None, segments, None, project, polarity)
    stored = read_trace(label_path)
    points, radius = place_on_image(image, stored, label_path)
    trees = Trace(points[:, -dims:] * aspect, stored.parents, radius, kinds=stored.kinds, loops=stored.loops)
    return HeldOutImage(image, _clicks(trees, image), segments, trees, project, polarity)


def _clicks(trees: Trace, image: Image) -> Array | None:
    """The pixel (k, dims) of `image` nearest to each root of `trees`. A network, which has loops, has no roots."""
    if len(trees.loops):
        return None
    pixels = trees.points[trees.roots] / image.aspect[-trees.dims :]
    return np.rint(pixels).clip(0, np.array(image.data.shape[-trees.dims :]) - 1)


def _trees_of(scene: Scene) -> Trace:
    """The fibres of `scene` on its image, each tree rooted at its soma or else where its first fibre begins."""
    fibres = clip_fibres(scene.fibres, scene.extent)
    somata = list_somata(fibres)
    # The somata's centres are the first nodes, and the fibres follow in turn.
    points = np.vstack([*(soma.centre for soma in somata), *(fibre.points for fibre in fibres)])
    radius = np.concatenate([[soma.radius for soma in somata], *(fibre.radius for fibre in fibres)])
    first_nodes = len(somata) + np.cumsum([0, *(len(fibre.points) for fibre in fibres)])
    kinds = np.repeat([SOMA, *(fibre.kind or AXON for fibre in fibres)], np.diff(first_nodes, prepend=0))
    for soma in somata:
        kinds[soma.beyond(points) < 0] = SOMA

    def nearest_node(fibre_index: int, node: int) -> int:
        distance = np.linalg.norm(fibres[fibre_index].points - points[node], axis=1)
        return int(first_nodes[fibre_index] + distance.argmin())

    pairs: list[tuple[int, int]] = []
    origins = list(range(len(somata)))
    for index, fibre in enumerate(fibres):
        first, last = first_nodes[index], first_nodes[index + 1] - 1
        pairs += [(node, node + 1) for node in range(first, last)]
        if fibre.soma:
            pairs.append((somata.index(fibre.soma), first))
        elif fibre.parent is not None:
            pairs.append((nearest_node(fibre.parent, first), first))
        else:
            origins.append(first)
        if fibre.joins is not None:
            pairs.append((last, nearest_node(fibre.joins, last)))

    edges = np.unique(np.sort(pairs, axis=1), axis=0)
    order, parents = root_forest(points, edges, np.empty(0, int), np.r_[origins, first_nodes[:-1]].astype(int))
    renumbered = np.argsort(order)[edges]
    is_in_tree = (parents[renumbered] == renumbered[:, ::-1]).any(axis=1)
    return Trace(points[order], parents, radius[order], kinds=kinds[order], loops=renumbered[~is_in_tree])
