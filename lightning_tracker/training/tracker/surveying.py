"""Teaching the survey: the true maps of a scene, and the loss against them."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from lightning_tracker.geometry import Array, tangents, within
from lightning_tracker.networks.survey import Maps
from lightning_tracker.simulation import Canvas, Scene

# Set by hand, on held-out simulated scenes; so are the widths and weights in `true_maps`.
WEIGHTS = Maps(centre=12.0, log_radius=6.0, soma=2.0, fork=6.0, crossing=6.0)  # of each map's loss


def ridge_width(radius: Array) -> Array:
    """The σ of a centreline in the true map. It is wider on a wide fibre, whose middle is less certain."""
    return np.maximum(0.9, 0.45 + 0.3 * radius)


def true_maps(scene: Scene) -> tuple[Array, Array]:
    """The targets (5, h, w) for a flat `scene`, in the order of `Maps`, and the weight of each pixel in each."""
    canvas, fibres = Canvas(scene.image.shape, scene.spacing), scene.fibres
    points, along = np.vstack([f.points for f in fibres]), np.vstack([tangents(f.points, 2) for f in fibres])
    radius = np.concatenate([fibre.radius for fibre in fibres])
    owner = np.repeat(np.arange(len(fibres)), [len(fibre.points) for fibre in fibres])
    seen = np.flatnonzero(within(points, scene.extent, 0.49))
    marks = np.full(scene.image.shape, -1)
    marks[tuple(np.rint(points[seen] / scene.spacing).astype(int).T)] = seen
    nearest = marks[tuple(distance_transform_edt(marks < 0, return_distances=False, return_indices=True))]
    pixels = canvas.positions()
    offset, heading = pixels - points[nearest], along[nearest]
    offset -= heading * (offset * heading).sum(-1, keepdims=True).clip(-0.8, 0.8)
    distance = np.linalg.norm(offset, axis=-1)

    beyond = np.min([np.full(marks.shape, np.inf), *(soma.beyond(pixels) for soma in scene.somata)], axis=0)
    soma = (0.5 - beyond / 2).clip(0, 1)
    centre = np.exp(-0.5 * (distance / ridge_width(radius[nearest])) ** 2) * (1 - soma)

    starts = np.searchsorted(owner, [index for index, fibre in enumerate(fibres) if fibre.parent is not None])
    pairs = KDTree(points).query_pairs(1.0, output_type="ndarray")
    overlaps = pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]], 1]
    overlaps = overlaps[KDTree(points[starts]).query(points[overlaps])[0] > 2 + 1.5 * radius[overlaps]]
    fork, crossing = (
        canvas.blobs(points[nodes], 1.5 + 0.6 * radius[nodes].clip(max=5), np.ones(len(nodes))) * (1 - soma)
        for nodes in (starts, overlaps)
    )

    # Where labels are incomplete, only a labelled fibre's own surroundings say what is no centreline.
    known = np.ones_like(centre) if scene.complete else 1.0 * (distance < 2 + 2 * radius[nearest])
    # A small soma has few pixels, and so has a swelling that might be taken for one.
    close = [(1 + 40 / body.radius) * (body.beyond(pixels) < body.radius / 2) for body in scene.somata]
    care = np.max([1 + 3 * (distance < 2 * radius[nearest] + 1), *close], axis=0)
    weights = [
        known,
        centre,
        care * known * scene.rooted,
        known * scene.is_wired,
        known * scene.is_wired * scene.complete,
    ]
    return np.array([centre, np.log(radius[nearest]), soma, fork, crossing], "f4"), np.array(weights, "f4")


class SurveyCrops:
    """Random crops of an epoch's `scenes`, at most `side` pixels wide, turned and mirrored, with their true maps."""

    def __init__(self, scenes: Sequence[Scene], seed: int, side: int) -> None:
        self.rng, self.images, self.targets, self.weights = np.random.default_rng(seed), [], [], []
        self.side = min(side, max(max(scene.image.shape) for scene in scenes))
        for scene in scenes:
            image = (scene.bright - scene.bright.min()) / (float(np.ptp(scene.image)) or 1)
            lack = [(0, max(0, self.side - size)) for size in image.shape]
            targets, weights = (torch.from_numpy(np.pad(maps, [(0, 0), *lack])) for maps in true_maps(scene))
            self.images.append(torch.from_numpy(np.pad(image, lack, "edge")).float())
            self.targets.append(targets)
            self.weights.append(weights)

    def batch(self, count: int, device: torch.device) -> list[Tensor]:
        """Images (count, h, w), and their targets and weights (count, 5, h, w)."""
        crops = []
        for index in self.rng.integers(len(self.images), size=count):
            y, x = (self.rng.integers(size - self.side + 1) for size in self.images[index].shape)
            turns, flipped = int(self.rng.integers(4)), (-1,) * (self.rng.random() < 0.5)
            parts = (whole[index] for whole in (self.images, self.targets, self.weights))
            crops.append(
                [p[..., y : y + self.side, x : x + self.side].rot90(turns, (-2, -1)).flip(flipped) for p in parts]
            )
        return [torch.stack(part).to(device) for part in zip(*crops, strict=True)]


def survey_losses(maps: Maps[Tensor], targets: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """One weighted loss for each of the `maps`."""
    losses = {}
    for name, guess, truth, weight, factor in zip(
        Maps._fields, maps, targets.unbind(1), weights.unbind(1), WEIGHTS, strict=True
    ):
        if name == "log_radius":
            loss = ((guess - truth).abs() * weight).mean()
        else:
            loss = binary_cross_entropy_with_logits(guess, truth, weight)
        losses[f"loss_survey_{name}"] = factor * loss
    return losses
