"""An image together with its ground truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from lightning_tracker._moved import old_keywords, old_name_of
from lightning_tracker.geometry import Array, Mask, find_runs, is_in_box

MIN_STRETCH_POINTS = 3  # a shorter stretch of a clipped fibre is dropped
MAX_ATTACHMENT_GAP = 3.0  # pixels between a branch's end and a stretch that it still counts as attached to


@dataclass(eq=False)
class Soma:
    """A cell body.

    Attributes:
        centre: (dims,), in pixels.
        radius: in pixels.
        outline: (k,), factors on the radius at k even angles, from the x axis towards the y axis.
        brightness: its height over the background.
    """

    centre: Array
    radius: float
    outline: Array = field(default_factory=lambda: np.ones(1))
    brightness: float = 1.0

    def rim(self, angle: Array | float) -> Array:
        """The distance from the centre to the outline at each `angle`, in radians."""
        angles = np.linspace(0, 2 * np.pi, len(self.outline), endpoint=False)
        return np.asarray(self.radius * np.interp(angle, angles, self.outline, period=2 * np.pi))

    def beyond(self, points: Array) -> Array:
        """The signed distance (...,) in pixels of `points` (..., dims) from the outline: negative inside."""
        offset = points - self.centre
        return np.linalg.norm(offset, axis=-1) - self.rim(np.arctan2(offset[..., -2], offset[..., -1]))


@dataclass
class Fibre:
    """One unbranched centreline.

    Attributes:
        points: (n, dims), `(z,) y, x`, about 1 px apart. In a stack, z is in pixels too, not slices.
        radius: (n,) or a number, in pixels: where the profile has fallen to 61% (σ, for a Gaussian).
        brightness: (n,) or a number: the height of the profile over the background, about 1.
        parent: the index of the fibre on which the first point lies, if this is a branch.
        joins: the index of the fibre on which the last point lies, if it merges into one.
        soma: the cell body from which the first point arises, if this is a stem. A cell's stems share one.
        kind: its SWC type, such as 2 for an axon and 3 for a dendrite; 0 if it has none.
    """

    points: Array
    radius: Array
    brightness: Array
    parent: int | None = None
    joins: int | None = None
    soma: Soma | None = None
    kind: int = 0

    def __post_init__(self) -> None:
        self.points = np.asarray(self.points, dtype=float)
        self.radius = np.broadcast_to(self.radius, len(self.points)).astype(float)
        self.brightness = np.broadcast_to(self.brightness, len(self.points)).astype(float)


@dataclass
class Scene:
    """An `image` and its `fibres`; validation follows the first of them.

    Attributes:
        image: `(z,) y, x`.
        fibres: every centreline in the image.
        spacing: the size of a pixel along each axis, in units of its width.
        dark: whether the fibres are darker than the background.
        difficulty: from 0 to 1, what the scene was drawn with.
        complete: whether `fibres` holds all that the image shows.
        is_wired: whether `parent` and `joins` tell branches from crossings.
        rooted: whether each fibre runs away from its cell's root, and all somata are marked.
        unstained: whether the fibres show by their edges or halos, as in DIC, and so are neither bright nor dark.
        bare_somata: the cell bodies from which no fibre arises. None unless all are known.
    """

    image: Array
    fibres: list[Fibre]
    spacing: tuple[float, ...]
    dark: bool = False
    difficulty: float = 0.0
    complete: bool = True
    is_wired: bool = True
    rooted: bool = True
    unstained: bool = False
    bare_somata: list[Soma] | None = None

    kinship = old_name_of("is_wired")

    @property
    def somata(self) -> list[Soma]:
        """The cell bodies from which fibres arise."""
        return list_somata(self.fibres)

    @property
    def all_somata(self) -> list[Soma]:
        """Those, and the bare ones."""
        return self.somata + (self.bare_somata or [])

    @property
    def marks_somata(self) -> bool:
        """Whether a place that none of `all_somata` holds is known to be no soma."""
        return self.rooted or self.bare_somata is not None

    @property
    def cells(self) -> list[int]:
        """For each fibre, a number that it shares with the other fibres of its cell, as far as they meet in view."""
        return tree_ids(self.fibres)

    @property
    def extent(self) -> Array:
        """The position of the last pixel's centre, (dims,)."""
        return (np.array(self.image.shape) - 1) * np.array(self.spacing)

    @property
    def bright(self) -> Array:
        """The image as the agent sees it: fibres brighter than the background."""
        return -self.image if self.dark else self.image

    def led_by(self, index: int) -> "Scene":
        """The same scene with the fibre at `index` first."""
        return replace(self, fibres=move_to_front(self.fibres, index))


Scene.__init__ = old_keywords(kinship="is_wired")(Scene.__init__)  # type: ignore[method-assign]


def move_to_front(fibres: Sequence[Fibre], index: int) -> list[Fibre]:
    """`fibres`, in which the one at `index` has changed places with the first."""
    swap: dict[int | None, int] = {0: index, index: 0}
    swapped = (fibres[swap.get(position, position)] for position in range(len(fibres)))
    return [
        replace(fibre, parent=swap.get(fibre.parent, fibre.parent), joins=swap.get(fibre.joins, fibre.joins))
        for fibre in swapped
    ]


def clip_fibres(fibres: Sequence[Fibre], extent: Array, margin: float = 0.0) -> list[Fibre]:
    """The stretches of `fibres` within `margin` of the box from 0 to `extent`, longest of each first."""
    return select_stretches(fibres, lambda points: is_in_box(points, extent, margin))


def select_stretches(fibres: Sequence[Fibre], wanted: Callable[[Array], Mask]) -> list[Fibre]:
    """The stretches of `fibres` whose points are `wanted`, longest of each first.

    Their `parent` and `joins` index the new list, and are None where the attachment was cut away.
    """
    stretches: list[Fibre] = []
    stretches_by_fibre: dict[int | None, list[int]] = {}
    for index, fibre in enumerate(fibres):
        is_wanted = wanted(fibre.points)
        for start, stop in sorted(find_runs(is_wanted), key=lambda run: run[0] - run[1]):
            if stop - start < MIN_STRETCH_POINTS:
                continue
            part = slice(start, stop)
            stretch = Fibre(fibre.points[part], fibre.radius[part], fibre.brightness[part], kind=fibre.kind)
            if start == 0:
                stretch.parent = fibre.parent
                stretch.soma = fibre.soma
            if stop == len(is_wanted):
                stretch.joins = fibre.joins
            stretches_by_fibre.setdefault(index, []).append(len(stretches))
            stretches.append(stretch)

    def find_stretch(fibre_index: int | None, point: Array) -> int | None:
        """The index of that fibre's first stretch that passes `point`, if any does."""
        for candidate in stretches_by_fibre.get(fibre_index, []):
            if np.linalg.norm(stretches[candidate].points - point, axis=1).min() < MAX_ATTACHMENT_GAP:
                return candidate
        return None

    for stretch in stretches:
        stretch.parent = find_stretch(stretch.parent, stretch.points[0])
        stretch.joins = find_stretch(stretch.joins, stretch.points[-1])
    return stretches


def list_somata(fibres: Sequence[Fibre]) -> list[Soma]:
    """The somata of `fibres`, each once."""
    return list(dict.fromkeys(fibre.soma for fibre in fibres if fibre.soma))


def tree_ids(fibres: Sequence[Fibre]) -> list[int]:
    """For each fibre, a number that it shares with exactly the fibres that it is connected to."""
    trees = DisjointSet(range(len(fibres)))
    first_stems: dict[Soma, int] = {}
    for index, fibre in enumerate(fibres):
        first_stem = first_stems.setdefault(fibre.soma, index) if fibre.soma else None
        for other in (fibre.parent, fibre.joins, first_stem):
            if other is not None:
                trees.merge(index, other)
    return [trees[index] for index in range(len(fibres))]


def radius_quantile(fibres: Sequence[Fibre], quantile: float) -> float:
    """That `quantile` of the radius over all points of `fibres`, in pixels."""
    return float(np.quantile(np.concatenate([fibre.radius for fibre in fibres]), quantile))


def brightness_quantile(fibres: Sequence[Fibre], quantile: float) -> float:
    """That `quantile` of the brightness over all points of `fibres`."""
    return float(np.quantile(np.concatenate([fibre.brightness for fibre in fibres]), quantile))
