"""Blood vessels. It uses only names that `lightning_tracker.simulation` exports, as a user's structure would."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from lightning_tracker.errors import check_ranges, check_within
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.angiograms import angiogram
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, random_curve, random_direction, smooth_noise, veer
from lightning_tracker.simulation.imaging import add_noise, compress
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure

MIN_VESSEL_RADIUS = 0.5  # pixels
MAX_VESSELS = 16  # in a scene; once there are so many, no more branches are grown


class Vessel(Structure):
    """Tapering, bifurcating vessels, as in a fundus photograph or an angiogram.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a trunk, in pixels.
        dark: the share of scenes in which vessels are darker than the background, if they are flat.
        depth: 0 for flat scenes; for stacks, which are fluorescent, their depth in pixel widths.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
    """

    def __init__(
        self,
        size: int = 224,
        radius: tuple[float, float] = (1.2, 12.5),
        dark: float = 0.7,
        depth: int = 0,
        anisotropy: tuple[float, float] = (1.0, 10.0),
    ) -> None:
        super().__init__(size, depth, anisotropy)
        check_ranges(radius=radius)
        check_within(0, 1, dark=dark)
        self.radius, self.dark = radius, dark

    def is_dark(self, rng: Generator) -> bool:
        """Dark under reflected light, bright with a contrast agent."""
        return bool(rng.random() < self.dark) and not self.depth

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """One tree, and with difficulty others that cross it or keep it company."""
        trunk_radius = log_uniform(rng, *self.radius)
        tortuosity = log_uniform(rng, 0.07, 0.12 + 0.25 * difficulty)
        min_radius = max(MIN_VESSEL_RADIUS, min(trunk_radius * 0.5, rng.uniform(0.5, 2)))
        grower = _VesselGrower(rng, difficulty, trunk_radius, min_radius, tortuosity)
        main_direction = random_direction(rng, canvas.dims)
        span = 1.3 * self.size
        for tree in range(1 + rng.poisson(1.6 * difficulty)):
            is_first = tree == 0
            angle = rng.normal(0, 0.25) if rng.random() < 0.5 else rng.uniform(0, np.pi)
            heading = veer(rng, main_direction, angle)
            start = canvas.random_point(rng, 0.3 if is_first else 0.15) - heading * span * rng.uniform(0.35, 0.6)
            radius = trunk_radius if is_first else max(min_radius, trunk_radius * log_uniform(rng, 0.2, 1))
            grower.grow(start, heading, span * rng.uniform(0.7, 1.1), radius, parent=None)
        # The vessels on a tissue's surface lie level, perhaps at the top or the bottom of the stack.
        if canvas.dims == 3 and rng.random() < 0.6:
            level = np.clip(rng.uniform(-0.2, 1.2), 0, 1) * canvas.extent[0] + rng.normal(0, 0.2 * trunk_radius)
            z_scale = min(0.5, rng.uniform(0.1, 0.6) * self.depth / self.size)
            for fibre in grower.fibres:
                fibre.points[:, 0] = level + z_scale * (fibre.points[:, 0] - canvas.extent[0] / 2)
        return grower.fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> NDArray:
        """An image of vessels bright on dark, so everything that shines in a photograph is subtracted here."""
        if canvas.dims == 3:
            return angiogram(rng, canvas, fibres, difficulty)

        def happens(chance: float) -> bool:
            return bool(rng.random() < chance * difficulty)

        wide = [fibre for fibre in fibres if fibre.radius.mean() > 3]
        thin = [fibre for fibre in fibres if fibre.radius.mean() <= 3]
        wide_image = canvas.tubes(wide, rng.uniform(2.2, 5))
        image = np.maximum(wide_image, canvas.tubes(thin, rng.uniform(2, 2.6)))
        if happens(0.7):
            image -= canvas.tubes([_random_central_reflex(rng, fibre) for fibre in wide])
        if happens(0.55):  # The nerve fibre layer has a patchy sheen beside large vessels.
            widened = [replace(fibre, radius=fibre.radius * rng.uniform(1.8, 3)) for fibre in (wide or thin)[:5]]
            beside = (canvas.tubes(widened, 4) - 2 * np.maximum(wide_image, image)).clip(min=0)
            patches = canvas.field(rng, rng.uniform(3, 12)).clip(min=0) * (1 + 0.4 * canvas.field(rng, 2))
            image -= rng.uniform(0.2, 1.2) * beside * patches

        faint = float(np.quantile(np.concatenate([fibre.brightness for fibre in fibres]), 0.2))
        for scale, max_contrast in ((2.0, 0.2), (5.0, 0.3), (14.0, 0.6)):  # The tissue is mottled.
            contrast = difficulty * faint * rng.uniform(0.1, 1) * max_contrast
            image += contrast * canvas.field(rng, scale * rng.uniform(0.7, 1.4))
        if happens(0.3):  # Deeper vessels show through, blurred.
            contrast = rng.choice([-4, 2]) * faint
            image += contrast * clutter.neuropil(rng, canvas, rng.uniform(3, 6), int(rng.integers(2, 6)))
        if happens(0.3):  # Bleeds have the vessels' polarity, and exudates the opposite one.
            contrast = rng.choice([-1, 1]) * faint
            image += contrast * clutter.specks(rng, canvas, rng.uniform(1, 4), int(rng.integers(1, 15)))
        if happens(0.3):  # Hard exudates and drusen form one large lesion, or clusters whose gaps look like vessels.
            image -= log_uniform(rng, 0.3, 4) * clutter.lesions(rng, canvas) * (1 - wide_image.clip(max=rng.random()))
        if happens(0.2):
            centre = canvas.random_point(rng)
            optic_disc = canvas.blobs(centre[None], np.array([rng.uniform(40, 90)]), np.ones(1), rng.uniform(6, 30))
            image += optic_disc * (image * rng.uniform(0, 0.6) - rng.uniform(0.5, 4))
        illumination = canvas.field(rng, rng.uniform(40, 120))
        image = image * np.exp(0.25 * difficulty * illumination) + difficulty * rng.uniform(0, 1.5) * illumination

        weak_signal = float(np.quantile(np.concatenate([fibre.brightness * fibre.radius for fibre in fibres]), 0.15))
        trunk_radius = float(fibres[0].radius.max())
        noise = min(weak_signal / log_uniform(rng, 6 - 4.6 * difficulty, 14), 0.4 * trunk_radius)
        grain = rng.uniform(0.4, 1)
        image = add_noise(rng, image, noise, grain=grain if happens(0.7) else 0.0)
        if happens(0.25):
            image = _cut_at_field_of_view(rng, canvas, fibres, image)
        if happens(0.5):
            gain = min(rng.uniform(3, 10) / faint, 255 / float(np.ptp(image)))
            image = compress((image - image.min()) * gain, int(rng.integers(70, 98)))
        return image


@dataclass
class _VesselGrower:
    """Grows the trees of one scene, and collects their `fibres`. Radii are in pixels, and `tortuosity` in radians."""

    rng: Generator
    difficulty: float
    trunk_radius: float
    min_radius: float
    tortuosity: float
    fibres: list[Fibre] = field(default_factory=list)

    def grow(self, start: NDArray, heading: NDArray, length: float, radius: float, parent: int | None) -> None:
        """Add one vessel, and then its branches, depth first."""
        rng = self.rng
        step = (8 + 3 * radius) * rng.uniform(0.6, 1.1)
        points = random_curve(
            rng, start, heading, length, step=step, bend=self.tortuosity / 2, wiggle=self.tortuosity * 1.3
        )
        count = len(points)
        taper = np.linspace(1, rng.uniform(0.6, 1), count)
        radii = radius * taper * np.exp(0.06 * smooth_noise(rng, count, step))

        daughters = []
        for node in self._random_forks(count, radius, dims=len(start)):
            radius_ratio = rng.uniform(0.2, 0.79)
            if radii[node] > 1.2 * self.min_radius:
                daughters.append((node, max(self.min_radius, radii[node] * radius_ratio), radius_ratio))
                # Murray's law: the cubes of the daughters' radii add up to the mother's.
                past_fork = ((np.arange(count) - node) / (3 * radius)).clip(0, 1)
                radii *= 1 + ((1 - radius_ratio**3) ** (1 / 3) - 1) * past_fork
        radii = radii.clip(min=MIN_VESSEL_RADIUS)

        # A thin vessel holds less blood, and the last of it fades away.
        brightness = (radii / self.trunk_radius) ** 0.65
        brightness *= np.exp(0.2 * self.difficulty * smooth_noise(rng, count, rng.uniform(4, 25)))
        fading = np.linspace(4, 0.6, count).clip(max=1)
        index = len(self.fibres)
        self.fibres.append(Fibre(points, radii, brightness * rng.uniform(0.7, 1.2) * fading, parent))

        for node, daughter_radius, radius_ratio in daughters:
            if len(self.fibres) >= MAX_VESSELS:
                break
            along = points[node + 3] - points[node - 3]
            daughter_heading = veer(rng, along / np.linalg.norm(along), rng.uniform(0.45, 2.0 - 1.3 * radius_ratio))
            daughter_length = (25 + 3 * radius + 20 * daughter_radius) * rng.uniform(0.7, 2)
            self.grow(points[node], daughter_heading, daughter_length, daughter_radius, index)

    def _random_forks(self, count: int, radius: float, dims: int) -> list[int]:
        """The nodes, in order, at which a vessel of `count` nodes may branch. In a stack they are twice as dense."""
        if count <= 12:
            return []
        fork_spacing = (70 + 5 * radius) / (dims - 1)
        fork_count = self.rng.poisson(self.difficulty * count / fork_spacing)
        return sorted(self.rng.integers(6, count - 4, fork_count))


def _random_central_reflex(rng: Generator, vessel: Fibre) -> Fibre:
    """The streak of light that is reflected along the middle of a wide `vessel`."""
    radius = vessel.radius * rng.uniform(0.22, 0.4)
    strength = rng.uniform(0, 0.65) * (1 + 0.3 * smooth_noise(rng, len(vessel.points), 15))
    return replace(vessel, radius=radius, brightness=vessel.brightness * strength.clip(0, 0.9))


def _cut_at_field_of_view(rng: Generator, canvas: Canvas, fibres: list[Fibre], image: NDArray) -> NDArray:
    """`image`, blank beyond a curved edge. `fibres` are shortened, in place, to what is left in view.

    Nothing changes if the edge would hide too much of a fibre, or cross one twice.
    """
    view = clutter.region(rng, canvas, log_uniform(rng, 0.4, 2))
    visible_nodes = []
    for fibre in fibres:
        pixels = fibre.points.round().clip(0, canvas.extent).astype(int)
        is_visible = view[tuple(pixels.T)] > 0.5
        edge_crossings = np.count_nonzero(np.diff(is_visible))
        if is_visible.sum() < 4 or edge_crossings > 1:
            return image
        visible_nodes.append(is_visible)
    if visible_nodes[0].sum() < 80:
        return image
    for fibre, is_visible in zip(fibres, visible_nodes, strict=True):
        fibre.points = fibre.points[is_visible]
        fibre.radius = fibre.radius[is_visible]
        fibre.brightness = fibre.brightness[is_visible]
        if not is_visible[0]:
            fibre.parent = None
    outside = np.median(image) + rng.choice([-0.3, 1, 1, 1]) * log_uniform(rng, 1, 12)
    return view * image + (1 - view) * outside
