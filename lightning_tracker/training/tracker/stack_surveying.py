"""Teaching the survey for stacks: the true maps of a scene, and crops of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from lightning_tracker.geometry import Array
from lightning_tracker.simulation import Canvas, Fibre, Scene
from lightning_tracker.simulation.scene import stretches_of
from lightning_tracker.training.tracker.surveying import ridge_width

# Set by hand, on held-out simulated scenes; so are the widths and weights in `true_stack_maps`.
THICKNESS = 0.5  # in slices: the least σ of a centreline in depth, so that it shows when it runs between two
CUT = 0.7  # in its radii: a fibre whose middle is this far beyond the first or last slice is marked in that slice
SLICES = 20  # of a crop, at most
AIMED = 0.75  # the share of crops that are placed around a fibre, because most of a stack is empty
SPARSITY = 3.0  # on all weights: a line fills less of a stack than of a flat image


def true_stack_maps(scene: Scene) -> tuple[Array, Array]:
    """The targets (5, d, h, w) for a `scene`, in the order of `Maps`, and the weight of each voxel in each."""
    canvas = Canvas(scene.image.shape, scene.spacing, THICKNESS * scene.spacing[0])
    fibres = [_in_view(fibre, scene.extent[0]) for fibre in scene.fibres]
    lines = stretches_of(
        [replace(f, parent=None, joins=None) for f in fibres], lambda points: np.isfinite(points[:, 0])
    )
    ridges = [Fibre(fibre.points, ridge_width(fibre.radius), np.ones(1)) for fibre in lines]
    centre = canvas.tubes(ridges)
    # Painted with a light of radius^¼, the ridges tell their radius, and a twig keeps its own beside a trunk.
    lit = canvas.tubes(replace(ridge, brightness=line.radius**0.25) for ridge, line in zip(ridges, lines, strict=True))
    log_radius = 4 * np.log((lit + 1e-6) / (centre + 1e-6))
    near = canvas.tubes((Fibre(fibre.points, 1 + 2 * fibre.radius, np.ones(1)) for fibre in lines), 6) > 0.6

    soma, care = canvas.blank(), 1 + 3 * near.astype("f4")
    for body in scene.somata:
        beyond = body.beyond(canvas.positions())
        soma = np.maximum(soma, (0.5 - beyond / 2).clip(0, 1))
        care = np.maximum(care, (1 + 40 / body.radius) * (beyond < body.radius / 2))
    centre *= 1 - soma

    points, radius = np.vstack([f.points for f in scene.fibres]), np.concatenate([f.radius for f in scene.fibres])
    bounds = np.cumsum([0, *(len(fibre.points) for fibre in scene.fibres)])
    owner = np.repeat(np.arange(len(fibres)), np.diff(bounds))
    forks = np.r_[
        bounds[:-1][[f.parent is not None for f in fibres]], bounds[1:][[f.joins is not None for f in fibres]] - 1
    ]
    pairs = KDTree(points / [1 + scene.spacing[0] / 2, 1, 1]).query_pairs(2.0, output_type="ndarray")
    contacts = np.unique(pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]], 1])
    contacts = contacts[KDTree(points[forks]).query(points[contacts])[0] > 6 + 2 * radius[contacts]][::2]
    fork, crossing = (
        canvas.blobs(points[nodes], 1.5 + 0.6 * radius[nodes].clip(max=5), np.ones(len(nodes))) * (1 - soma)
        for nodes in (forks, contacts)
    )
    known = np.ones_like(centre) if scene.complete else near
    weights = [known, centre, care * known * scene.rooted / SPARSITY, known * scene.is_wired]
    weights.append(weights[-1] * scene.complete)
    return np.array([centre, log_radius, soma, fork, crossing], "f4"), SPARSITY * np.array(weights, "f4")


def _in_view(fibre: Fibre, depth: float) -> Fibre:
    """`fibre` moved onto the faces of a stack where they cut it lengthwise, with a z of NaN where it is beyond."""
    z = fibre.points[:, 0]
    held = np.where(np.abs(z - z.clip(0, depth)) < 1 + CUT * fibre.radius, z.clip(0, depth), np.nan)
    return replace(fibre, points=np.column_stack([held, fibre.points[:, 1:]]))


class StackCrops:
    """Random crops of an epoch's `scenes`, at most `side` pixels wide, turned and mirrored, with their true maps."""

    def __init__(self, scenes: Sequence[Scene], seed: int, side: int) -> None:
        self.rng, self.side = np.random.default_rng(seed), min(side, *(min(s.image.shape[1:]) for s in scenes))
        self.scenes = sorted(scenes, key=lambda scene: len(scene.image))
        self.images, self.truths, self.aims = [], [], []
        for scene in self.scenes:
            targets, weights = true_stack_maps(scene)
            self.images.append(
                torch.from_numpy((scene.bright - scene.bright.min()) / (float(np.ptp(scene.image)) or 1))
            )
            self.truths.append(torch.from_numpy(np.array([targets, weights])).half())
            self.aims.append(np.argwhere(targets[0] >= 0.7 * targets[0].max())[::4])

    def batch(self, count: int, device: torch.device) -> list[Tensor]:
        """Stacks (count, d, h, w), their slices' distance (count,), and targets and weights (count, 5, d, h, w)."""
        rng, crops, spread = self.rng, [], 1 + len(self.scenes) // 4
        # Scenes with about as many slices go together, since the thinnest sets the depth of all crops.
        chosen = (
            rng.integers(-spread // 2, len(self.scenes) - spread // 2) + rng.integers(spread, size=count)
        ).tolist()
        chosen = [min(abs(index), len(self.scenes) - 1 - max(0, index - len(self.scenes))) for index in chosen]
        size = np.array([min(SLICES, len(self.images[min(chosen)])), self.side, self.side])
        for index in chosen:
            room = self.images[index].shape - size
            aim = rng.choice(self.aims[index]) - rng.integers(size) if rng.random() < AIMED else rng.integers(room + 1)
            box = (..., *map(slice, aim.clip(0, room), aim.clip(0, room) + size))
            turns, flipped = int(rng.integers(4)), [axis for axis in (-3, -1) if rng.random() < 0.5]
            image, truth = (
                w[index][box].rot90(turns, (-2, -1)).flip(flipped).float() for w in (self.images, self.truths)
            )
            crops.append([image, torch.tensor(float(self.scenes[index].spacing[0])), *truth])
        return [torch.stack(part).to(device) for part in zip(*crops, strict=True)]
