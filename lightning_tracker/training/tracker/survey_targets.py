"""The survey's true maps of a scene, and the weight of each pixel in its loss.

Flat images and stacks differ in how centrelines and junctions are found: a flat image takes a distance transform, and
a stack, where that is slow and the slices are far apart, has its ridges painted. The rest is shared.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask, is_in_box, tangents
from lightning_tracker.networks.survey import Maps
from lightning_tracker.simulation import Canvas, Fibre, Scene
from lightning_tracker.simulation.scene import select_stretches

# Set by hand, on held-out simulated scenes, like the widths and weights in the functions below.
MIN_RIDGE_THICKNESS = 0.5  # in slices: the least σ of a centreline in depth, so that it shows when it runs between two
MAX_CUT_DEPTH = 0.7  # in its radii: a fibre whose middle is this far beyond the first or last slice is marked in it
STACK_WEIGHT = 3.0  # multiplies the weights in a stack, of which a line fills less than of a flat image


class _Nodes(NamedTuple):
    """The `points` (n, dims) of all of a scene's fibres, with each one's `radius` and the index of its `fibre`."""

    points: Array
    radius: Array
    fibre: Indices


class _Centrelines(NamedTuple):
    """Arrays of the image's shape.

    Attributes:
        centre: 1 on a centreline, falling off to the sides.
        log_radius: of the nearest fibre, in pixels.
        is_near: whether a pixel is on or beside a fibre, where a swelling might be taken for a soma.
        is_labelled: whether it is near enough to a fibre for even incomplete labels to say what it is.
    """

    centre: Array
    log_radius: Array
    is_near: Mask
    is_labelled: Mask


def true_maps(scene: Scene) -> tuple[Array, Array]:
    """The targets (5, [d,] h, w) for a `scene`, in the order of `Maps`, and the weight of each pixel in each."""
    fibres = scene.fibres
    nodes = _Nodes(
        np.vstack([fibre.points for fibre in fibres]),
        np.concatenate([fibre.radius for fibre in fibres]),
        np.repeat(np.arange(len(fibres)), [len(fibre.points) for fibre in fibres]),
    )
    if scene.image.ndim == 2:
        canvas = Canvas(scene.image.shape, scene.spacing)
        lines = _find_flat_centrelines(scene, canvas, nodes)
        forks, crossings = _find_flat_junctions(scene, nodes)
        gain = 1.0
    else:
        canvas = Canvas(scene.image.shape, scene.spacing, MIN_RIDGE_THICKNESS * scene.spacing[0])
        lines = _paint_stack_centrelines(scene, canvas)
        forks, crossings = _find_stack_junctions(scene, nodes)
        gain = STACK_WEIGHT

    in_soma = np.zeros_like(lines.centre)
    soma_weight = 1 + 3 * lines.is_near.astype(in_soma.dtype)
    for soma in scene.all_somata:
        distance = soma.beyond(canvas.positions())
        in_soma = np.maximum(in_soma, (0.5 - distance / 2).clip(0, 1))
        # A small soma has few pixels, so each counts for more.
        soma_weight = np.maximum(soma_weight, (1 + 40 / soma.radius) * (distance < soma.radius / 2))

    def draw_blobs(chosen: Indices) -> Array:
        sigma = 1.5 + 0.6 * nodes.radius[chosen].clip(max=5)
        return canvas.blobs(nodes.points[chosen], sigma, np.ones(len(chosen))) * (1 - in_soma)

    centre = lines.centre * (1 - in_soma)
    targets = Maps(centre, lines.log_radius, in_soma, draw_blobs(forks), draw_blobs(crossings))
    known = np.ones_like(centre) if scene.complete else lines.is_labelled
    nowhere = np.zeros_like(centre)
    weights = Maps(
        centre=known,
        log_radius=centre,
        soma=soma_weight * known / gain if scene.marks_somata else nowhere,
        fork=known if scene.is_wired else nowhere,
        crossing=known if scene.is_wired and scene.complete else nowhere,
    )
    return np.array(targets, np.float32), gain * np.array(weights, np.float32)


def _ridge_sigma(radius: Array) -> Array:
    """The σ of a centreline in the true map, in pixels. It is wider on a wide fibre, whose middle is less certain."""
    return np.maximum(0.9, 0.45 + 0.3 * radius)


def _find_flat_centrelines(scene: Scene, canvas: Canvas, nodes: _Nodes) -> _Centrelines:
    """The centrelines of a flat scene, from each pixel's distance to the nearest node."""
    visible = np.flatnonzero(is_in_box(nodes.points, scene.extent, 0.49))
    node_at = np.full(scene.image.shape, -1)
    node_at[tuple(np.rint(nodes.points[visible] / scene.spacing).astype(int).T)] = visible
    nearest = node_at[tuple(distance_transform_edt(node_at < 0, return_distances=False, return_indices=True))]
    heading = np.vstack([tangents(fibre.points, 2) for fibre in scene.fibres])[nearest]
    offset = canvas.positions() - nodes.points[nearest]
    offset -= heading * (offset * heading).sum(-1, keepdims=True).clip(-0.8, 0.8)  # to the line between the nodes
    distance = np.linalg.norm(offset, axis=-1)
    radius = nodes.radius[nearest]
    centre = np.exp(-0.5 * (distance / _ridge_sigma(radius)) ** 2)
    return _Centrelines(centre, np.log(radius), distance < 2 * radius + 1, distance < 2 + 2 * radius)


def _paint_stack_centrelines(scene: Scene, canvas: Canvas) -> _Centrelines:
    """The centrelines of a stack, painted as tubes."""
    fibres = [_move_into_stack(fibre, scene.extent[0]) for fibre in scene.fibres]
    lines = select_stretches(fibres, lambda points: np.isfinite(points[:, 0]))
    ridges = [Fibre(line.points, _ridge_sigma(line.radius), np.ones(1)) for line in lines]
    centre = canvas.tubes(ridges)
    # Painted with a brightness of radius^¼, the ridges tell their radius, and a twig keeps its own beside a trunk.
    lit = canvas.tubes(replace(ridge, brightness=line.radius**0.25) for ridge, line in zip(ridges, lines, strict=True))
    log_radius = 4 * np.log((lit + 1e-6) / (centre + 1e-6))
    is_labelled = is_near = centre > 0.01
    if not scene.complete:  # these wide tubes take longer to paint than all else
        is_labelled = canvas.tubes((Fibre(line.points, 1 + 2 * line.radius, np.ones(1)) for line in lines), 6) > 0.6
    return _Centrelines(centre, log_radius, is_near, is_labelled)


def _move_into_stack(fibre: Fibre, depth: float) -> Fibre:
    """`fibre` alone, moved onto the faces of a stack where they cut it lengthwise. Its z is NaN where it is beyond."""
    z = fibre.points[:, 0]
    clipped = z.clip(0, depth)
    is_visible = np.abs(z - clipped) < 1 + MAX_CUT_DEPTH * fibre.radius
    points = np.column_stack([np.where(is_visible, clipped, np.nan), fibre.points[:, 1:]])
    return replace(fibre, points=points, parent=None, joins=None)


def _find_flat_junctions(scene: Scene, nodes: _Nodes) -> tuple[Indices, Indices]:
    """The nodes at forks, and those at crossings."""
    forks = _find_branch_starts(scene, nodes)
    contacts = _find_contacts(nodes.points, nodes.fibre, 1.0)
    to_fork, _ = KDTree(nodes.points[forks]).query(nodes.points[contacts])
    return forks, contacts[to_fork > 2 + 1.5 * nodes.radius[contacts]]


def _find_stack_junctions(scene: Scene, nodes: _Nodes) -> tuple[Indices, Indices]:
    """The nodes at forks, which in a stack include where a fibre ends on another, and every second one at crossings."""
    joining = [index for index, fibre in enumerate(scene.fibres) if fibre.joins is not None]
    last_nodes = np.searchsorted(nodes.fibre, joining, side="right") - 1
    forks = np.r_[_find_branch_starts(scene, nodes), last_nodes]
    flattened = nodes.points / np.array([1 + scene.spacing[0] / 2, 1, 1])
    contacts = np.unique(_find_contacts(flattened, nodes.fibre, 2.0))
    to_fork, _ = KDTree(nodes.points[forks]).query(nodes.points[contacts])
    return forks, contacts[to_fork > 6 + 2 * nodes.radius[contacts]][::2]


def _find_branch_starts(scene: Scene, nodes: _Nodes) -> Indices:
    """The first node of each fibre that has a parent."""
    return np.searchsorted(nodes.fibre, [index for index, fibre in enumerate(scene.fibres) if fibre.parent is not None])


def _find_contacts(points: Array, fibre: Indices, distance: float) -> Indices:
    """The later node of each pair of `points` (n, dims) that are within `distance` and not of one `fibre` (n,)."""
    first, second = KDTree(points).query_pairs(distance, output_type="ndarray").T
    return second[fibre[first] != fibre[second]]
