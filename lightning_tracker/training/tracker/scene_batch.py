"""A set of scenes as flat tensors, so that hundreds of agents can be scored against the truth at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, uniform_filter
from torch import Tensor
from torch.nn.functional import normalize

from lightning_tracker.agent import Pyramid
from lightning_tracker.geometry import Array, Indices, tangents, within
from lightning_tracker.simulation.scene import Fibre, Scene, tree_ids

# Set by hand, on held-out simulated scenes.
STARTS = 256  # places to start from that are kept for each scene, on fibres and off them
WINDOW = 8  # segments searched on either side of a node
TAIL = 120  # pixels of its parent that a branch's route runs on along


class Fix(NamedTuple):
    """The nearest point of a route, for n agents.

    Attributes:
        node: (n,), the nearest node.
        beyond: (n,), how far past that node the point lies, from −½ to ½. The two are kept apart because node
            numbers run into the millions, where float32 has no fraction left.
        point: (n, dims).
        tangent: (n, dims), towards higher node indices.
        distance: (n,), in pixels.
        radius: (n,), the fibre's radius there.
    """

    node: Tensor
    beyond: Tensor
    point: Tensor
    tangent: Tensor
    distance: Tensor
    radius: Tensor

    def nodes_to(self, node: Tensor) -> Tensor:
        """(n,), how far along the route `node` (n,) lies ahead; negative if it is behind."""
        return (node - self.node) - self.beyond

    @property
    def along(self) -> Tensor:
        """(n,), a fractional node index, for subclasses of release 0.1. It is float64, which some devices lack."""
        return self.node + self.beyond.double()


class SceneBatch:
    """Scenes for one epoch. Nodes are numbered through all scenes, route after route.

    A route is a fibre plus, where it is attached to another, the stretch of that one which continues it most
    smoothly. So an agent that walks down a branch is expected to carry on along the trunk.

    Attributes:
        pyramid: the images.
        points: (nodes, dims), about 1 px apart.
        radius: (nodes,).
        fibre: (nodes,), which fibre each node belongs to.
        tree: (nodes,), which connected set of fibres.
        ends: (nodes, 2), the first and last node of each node's route.
        tips: (nodes, 2), whether those are real tips.
        starts: (scenes, STARTS), nodes on the image, spread by length.
        decoys: (scenes, STARTS, dims), places that might be mistaken for fibres.
        complete: (scenes,), as in `Scene`.
        is_wired: (scenes,), whether each scene tells branches from crossings.
        roots: (scenes,), the first node of each scene's first fibre that lies on the image.
    """

    def __init__(self, scenes: Sequence[Scene], seed: int | Sequence[int], device: torch.device | str = "cpu") -> None:
        rng = np.random.default_rng(seed)
        self.pyramid = Pyramid([scene.bright for scene in scenes], [scene.spacing for scene in scenes], device)
        routes: list[_Route] = []
        owners, trees, starts, decoys, roots, maps = [], [], [], [], [], []
        nodes = 0
        for scene in scenes:
            earlier, seen = len(routes), []
            for index, tree in enumerate(tree_ids(scene.fibres)):
                route = _route(scene.fibres, index)
                own = int(np.argmax(route.fibre == index)) + np.arange(len(scene.fibres[index].points))
                own = own[within(route.points[own], scene.extent)]
                seen.append((nodes + own, route.points[own], route.radius[own]))
                routes.append(route)
                owners.append(earlier + route.fibre)
                trees.append(earlier + tree)
                nodes += len(route.points)
            ids, points, radius = map(np.concatenate, zip(*seen, strict=True))
            nearest, distance = _nearest_map(scene, points)
            # A step covers more of a wide fibre, so fewer starts give it the same share of the steps.
            weight = 1 / np.sqrt(np.maximum(radius, 1.3))
            starts.append(rng.choice(ids, STARTS, p=weight / weight.sum()))
            decoys.append(_decoys(rng, scene, distance > 1 + 2 * radius[nearest]))
            roots.append(ids[0])
            maps.append(ids.astype(np.int32)[nearest].ravel())

        def floats(values: object) -> Tensor:
            return torch.as_tensor(np.asarray(values), dtype=torch.float32, device=device)

        def whole(values: object) -> Tensor:
            return torch.as_tensor(np.asarray(values), device=device)

        sizes = np.array([len(route.points) for route in routes])
        self.points = floats(np.concatenate([route.points for route in routes]))
        self.radius = floats(np.concatenate([route.radius for route in routes]))
        self.fibre, self.tree = whole(np.concatenate(owners)), whole(np.repeat(trees, sizes))
        self.ends = whole(np.column_stack([sizes.cumsum() - sizes, sizes.cumsum() - 1]).repeat(sizes, 0))
        self.tips = whole(np.repeat([route.tips for route in routes], sizes, 0))
        self.starts, self.decoys, self.roots = whole(starts), floats(decoys), whole(roots)
        self.complete = whole([scene.complete for scene in scenes])
        self.is_wired = whole([scene.is_wired for scene in scenes])
        self._nearest = whole(np.concatenate(maps))
        self._map_start = whole(np.cumsum([0] + [len(m) for m in maps[:-1]]))
        self._last_pixel = whole([scene.image.shape for scene in scenes]) - 1
        self._strides = whole([np.cumprod((1, *scene.image.shape[:0:-1]))[::-1] for scene in scenes])

    def __len__(self) -> int:
        return len(self.starts)

    def nearest_node(self, scene: Tensor, points: Tensor) -> Tensor:
        """The node (n, k) nearest to each of `points` (n, k, dims) in `scene` (n,), to about a pixel."""
        pixel = (points / self.pyramid.spacing[scene, None]).round().long().clamp(min=0)
        flat = (torch.minimum(pixel, self._last_pixel[scene, None]) * self._strides[scene, None]).sum(-1)
        return self._nearest[self._map_start[scene, None] + flat].long()

    def walk(self, node: Tensor, by: Tensor) -> Tensor:
        """The points (n, k, dims) that lie `by` (n, k) pixels along the route from `node` (n,)."""
        if node.is_floating_point():
            node, by = node.round().long(), by + (node - node.round()).float()[:, None]
        first, last = (self.ends[node] - node[:, None])[:, :, None].unbind(1)
        along = by.clamp(first, last)
        steps = torch.minimum(along.floor().long(), last - 1)
        low = node[:, None] + steps
        return torch.lerp(self.points[low], self.points[low + 1], (along - steps)[..., None])

    def locate(self, position: Tensor, node: Tensor, scale: Tensor) -> Fix:
        """The point nearest to `position` (n, dims) on `node`'s route, within a step at `scale` of that node."""
        first, last = self.ends[node][:, :, None].unbind(1)
        window = torch.arange(-WINDOW, WINDOW + 1, device=node.device) * (0.6 * scale).ceil().long()[:, None]
        index = (node[:, None] + window).clamp(first, last)
        corners = self.points[index].transpose(1, 2).contiguous()
        segment, delta = corners.diff(dim=2), position[..., None] - corners[..., :-1]
        length = segment.square().sum(1)
        share = ((delta * segment).sum(1) / length.clamp(min=1e-9)).clamp(0, 1)
        gap = (delta - share[:, None] * segment).square().sum(1).masked_fill(index.diff(dim=1) == 0, torch.inf)
        least, best = gap.min(1)
        rows = torch.arange(len(node), device=node.device)
        low, high, share = index[rows, best], index[rows, best + 1], share[rows, best]
        point = torch.lerp(self.points[low], self.points[high], share[:, None])
        along = share * (high - low)
        node, beyond = low + along.round().long(), along - along.round()
        tangent = normalize(self.points[high] - self.points[low], dim=-1)
        radius = torch.lerp(self.radius[low], self.radius[high], share)
        return Fix(node, beyond, point, tangent, least.sqrt(), radius)


class _Route(NamedTuple):
    """`points` (n, dims), the `radius` and `fibre` (n,) of each, and whether its two ends are `tips`."""

    points: Array
    radius: Array
    fibre: Indices
    tips: list[bool]


def _route(fibres: Sequence[Fibre], index: int) -> _Route:
    fibre = fibres[index]
    points, radius, owner, tips = fibre.points, fibre.radius, np.full(len(fibre.points), index), []
    for other in (fibre.parent, fibre.joins):
        # The end at hand comes last; twice over restores the order.
        points, radius, owner = points[::-1], radius[::-1], owner[::-1]
        tips.append(other is None)
        if other is not None:
            host = fibres[other]
            node = int(np.linalg.norm(host.points - points[-1], axis=1).argmin())
            onward = tangents(host.points, 5)[node] @ tangents(points, 8)[-1] > 0
            tail = np.arange(node + 1, len(host.points)) if onward else np.arange(node)[::-1]
            tips[-1] = len(tail) <= TAIL and (host.joins if onward else host.parent) is None
            tail = tail[:TAIL]
            points, radius = np.vstack([points, host.points[tail]]), np.r_[radius, host.radius[tail]]
            owner = np.r_[owner, np.full(len(tail), other)]
    return _Route(points, radius, owner, tips)


def _nearest_map(scene: Scene, points: Array) -> tuple[Indices, Array]:
    """For every pixel, the index of the nearest of `points` and the distance to it."""
    marks = np.full(scene.image.shape, -1, np.int32)
    # Backwards, so that where a branch leaves its parent the pixel goes to the parent.
    marks[tuple(np.rint(points[::-1] / scene.spacing).astype(int).T)] = np.arange(len(points))[::-1]
    distance, source = distance_transform_edt(marks < 0, scene.spacing, return_indices=True)
    return marks[tuple(source)], distance


def _decoys(rng: np.random.Generator, scene: Scene, clear: Array) -> Array:
    """Places (STARTS, dims): mostly bright spots and edges that are `clear` of fibres, the rest anywhere."""
    size = int(rng.choice([3, 5, 7]))
    blurred = uniform_filter(scene.bright, size, axes=(-2, -1))
    band = ((blurred - uniform_filter(blurred, 4 * size + 1, axes=(-2, -1))).clip(min=0) * clear).astype(float)
    lure = band.clip(max=np.quantile(band, 0.985)) ** 2  # or the brightest speck would take them all
    weight = (lure + 0.2 * lure.mean() + 1e-12).ravel()
    pixels = np.column_stack(np.unravel_index(rng.choice(weight.size, STARTS, p=weight / weight.sum()), clear.shape))
    return (pixels + rng.uniform(-0.5, 0.5, pixels.shape)) * scene.spacing
