"""A set of scenes as flat tensors, so that hundreds of agents can be scored against the truth at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, uniform_filter
from torch import Tensor
from torch.nn.functional import normalize

from lightning_tracker.agent import Pyramid
from lightning_tracker.geometry import Array, Indices, is_in_box, tangents
from lightning_tracker.simulation.scene import Fibre, Scene, tree_ids

# Set by hand, on held-out simulated scenes.
STARTS_PER_SCENE = 256  # places to start from that are kept for each scene, on fibres and off them
SEARCH_SEGMENTS = 8  # segments searched on either side of a node
MAX_TAIL_LENGTH = 120  # in pixels: how far a branch's route runs on along its parent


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
        starts: (scenes, STARTS_PER_SCENE), nodes on the image, spread by length.
        decoys: (scenes, STARTS_PER_SCENE, dims), places that might be mistaken for fibres.
        complete: (scenes,), as in `Scene`.
        is_wired: (scenes,), whether each scene tells branches from crossings.
        roots: (scenes,), the first node of each scene's first fibre that lies on the image.
    """

    def __init__(self, scenes: Sequence[Scene], seed: int | Sequence[int], device: torch.device | str = "cpu") -> None:
        rng = np.random.default_rng(seed)
        self.pyramid = Pyramid([scene.bright for scene in scenes], [scene.spacing for scene in scenes], device)
        routes: list[_Route] = []
        owners, trees, starts, decoys, roots, maps = [], [], [], [], [], []
        node_count = 0
        for scene in scenes:
            first_route = len(routes)
            in_view = []
            for index, tree in enumerate(tree_ids(scene.fibres)):
                route = _make_route(scene.fibres, index)
                own = int(np.argmax(route.fibre == index)) + np.arange(len(scene.fibres[index].points))
                own = own[is_in_box(route.points[own], scene.extent)]
                in_view.append((node_count + own, route.points[own], route.radius[own]))
                routes.append(route)
                owners.append(first_route + route.fibre)
                trees.append(first_route + tree)
                node_count += len(route.points)
            ids, points, radius = map(np.concatenate, zip(*in_view, strict=True))
            nearest, distance = _nearest_map(scene, points)
            # A step covers more of a wide fibre, so fewer starts give it the same share of the steps.
            weight = 1 / np.sqrt(np.maximum(radius, 1.3))
            starts.append(rng.choice(ids, STARTS_PER_SCENE, p=weight / weight.sum()))
            decoys.append(_draw_decoys(rng, scene, distance > 1 + 2 * radius[nearest]))
            roots.append(ids[0])
            maps.append(ids.astype(np.int32)[nearest].ravel())

        def floats(values: object) -> Tensor:
            return torch.as_tensor(np.asarray(values), dtype=torch.float32, device=device)

        def tensor(values: object) -> Tensor:
            return torch.as_tensor(np.asarray(values), device=device)

        sizes = np.array([len(route.points) for route in routes])
        self.points = floats(np.concatenate([route.points for route in routes]))
        self.radius = floats(np.concatenate([route.radius for route in routes]))
        self.fibre = tensor(np.concatenate(owners))
        self.tree = tensor(np.repeat(trees, sizes))
        self.ends = tensor(np.column_stack([sizes.cumsum() - sizes, sizes.cumsum() - 1]).repeat(sizes, 0))
        self.tips = tensor(np.repeat([route.tips for route in routes], sizes, 0))
        self.starts = tensor(starts)
        self.decoys = floats(decoys)
        self.roots = tensor(roots)
        self.complete = tensor([scene.complete for scene in scenes])
        self.is_wired = tensor([scene.is_wired for scene in scenes])
        self._nearest = tensor(np.concatenate(maps))
        self._map_start = tensor(np.cumsum([0] + [len(nearest) for nearest in maps[:-1]]))
        self._last_pixel = tensor([scene.image.shape for scene in scenes]) - 1
        self._strides = tensor([np.cumprod((1, *scene.image.shape[:0:-1]))[::-1] for scene in scenes])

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
            by = by + (node - node.round()).float()[:, None]
            node = node.round().long()
        first, last = (self.ends[node] - node[:, None])[:, :, None].unbind(1)
        along = by.clamp(first, last)
        steps = torch.minimum(along.floor().long(), last - 1)
        low = node[:, None] + steps
        return torch.lerp(self.points[low], self.points[low + 1], (along - steps)[..., None])

    def locate(self, position: Tensor, node: Tensor, scale: Tensor) -> Fix:
        """The point nearest to `position` (n, dims) on `node`'s route, within a step at `scale` of that node."""
        first, last = self.ends[node][:, :, None].unbind(1)
        window = (
            torch.arange(-SEARCH_SEGMENTS, SEARCH_SEGMENTS + 1, device=node.device)
            * (0.6 * scale).ceil().long()[:, None]
        )
        index = (node[:, None] + window).clamp(first, last)
        corners = self.points[index].transpose(1, 2).contiguous()
        segment = corners.diff(dim=2)
        delta = position[..., None] - corners[..., :-1]
        squared_length = segment.square().sum(1)
        shares = ((delta * segment).sum(1) / squared_length.clamp(min=1e-9)).clamp(0, 1)
        is_past_end = index.diff(dim=1) == 0
        squared_gaps = (delta - shares[:, None] * segment).square().sum(1).masked_fill(is_past_end, torch.inf)
        squared_gap, best = squared_gaps.min(1)
        rows = torch.arange(len(node), device=node.device)
        low = index[rows, best]
        high = index[rows, best + 1]
        share = shares[rows, best]
        point = torch.lerp(self.points[low], self.points[high], share[:, None])
        along = share * (high - low)
        node = low + along.round().long()
        beyond = along - along.round()
        tangent = normalize(self.points[high] - self.points[low], dim=-1)
        radius = torch.lerp(self.radius[low], self.radius[high], share)
        return Fix(node, beyond, point, tangent, squared_gap.sqrt(), radius)


class _Route(NamedTuple):
    """`points` (n, dims), the `radius` and `fibre` (n,) of each, and whether its two ends are `tips`."""

    points: Array
    radius: Array
    fibre: Indices
    tips: list[bool]


def _make_route(fibres: Sequence[Fibre], index: int) -> _Route:
    """The fibre at `index`, continued at each end along the fibre that it is attached to there."""
    fibre = fibres[index]
    points = fibre.points
    radius = fibre.radius
    owner = np.full(len(points), index)
    tips = []
    for other in (fibre.parent, fibre.joins):
        # Reversing puts the end at hand last, and the second reversal restores the order.
        points, radius, owner = points[::-1], radius[::-1], owner[::-1]
        if other is None:
            tips.append(True)
            continue
        host = fibres[other]
        node = int(np.linalg.norm(host.points - points[-1], axis=1).argmin())
        onward = tangents(host.points, 5)[node] @ tangents(points, 8)[-1] > 0
        tail = np.arange(node + 1, len(host.points)) if onward else np.arange(node)[::-1]
        attached_beyond = host.joins if onward else host.parent
        tips.append(len(tail) <= MAX_TAIL_LENGTH and attached_beyond is None)
        tail = tail[:MAX_TAIL_LENGTH]
        points = np.vstack([points, host.points[tail]])
        radius = np.r_[radius, host.radius[tail]]
        owner = np.r_[owner, np.full(len(tail), other)]
    return _Route(points, radius, owner, tips)


def _nearest_map(scene: Scene, points: Array) -> tuple[Indices, Array]:
    """For every pixel, the index of the nearest of `points` and the distance to it."""
    marks = np.full(scene.image.shape, -1, np.int32)
    # The points are written last to first, so that where a branch leaves its parent the pixel goes to the parent.
    marks[tuple(np.rint(points[::-1] / scene.spacing).astype(int).T)] = np.arange(len(points))[::-1]
    distance, source = distance_transform_edt(marks < 0, scene.spacing, return_indices=True)
    return marks[tuple(source)], distance


def _draw_decoys(rng: np.random.Generator, scene: Scene, clear: Array) -> Array:
    """Places (STARTS_PER_SCENE, dims): mostly bright spots and edges that are `clear` of fibres; some anywhere."""
    size = int(rng.choice([3, 5, 7]))
    blurred = uniform_filter(scene.bright, size, axes=(-2, -1))
    band = ((blurred - uniform_filter(blurred, 4 * size + 1, axes=(-2, -1))).clip(min=0) * clear).astype(float)
    # Without the upper limit, all decoys would fall on the brightest speck.
    attraction = band.clip(max=np.quantile(band, 0.985)) ** 2
    weight = (attraction + 0.2 * attraction.mean() + 1e-12).ravel()
    chosen = rng.choice(weight.size, STARTS_PER_SCENE, p=weight / weight.sum())
    pixels = np.column_stack(np.unravel_index(chosen, clear.shape))
    return (pixels + rng.uniform(-0.5, 0.5, pixels.shape)) * scene.spacing
