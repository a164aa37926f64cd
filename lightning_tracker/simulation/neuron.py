"""Whole neurons among their neighbours, as many kinds of microscope and of processing show them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lightning_tracker.errors import check_ranges, check_within
from lightning_tracker.geometry import Array, Mask, is_in_box, tangents
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.arbors import GROWTH_MARGIN, ArborGrower, GrowthRules, Sprout
from lightning_tracker.simulation.axon import Axon
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import keep_or_zero, log_uniform, sometimes, veer
from lightning_tracker.simulation.depth import add_defocus, fade_with_depth, lift_into_stack
from lightning_tracker.simulation.imaging import add_noise, compress, mask_background
from lightning_tracker.simulation.scene import (
    Fibre,
    Scene,
    Soma,
    brightness_quantile,
    list_somata,
    radius_quantile,
    select_stretches,
    tree_ids,
)
from lightning_tracker.simulation.somata import oval_outline, paint_somata, random_outline
from lightning_tracker.simulation.structure import MIN_VISIBLE_POINTS, Structure, is_first_visible
from lightning_tracker.simulation.walls import TubeStain

MAX_SOMA_RADIUS = 65.0  # pixels
MIN_TRUNK_RADIUS = 5.0  # pixels
MAX_TRUNK_RADIUS = 36.0  # pixels


class Neuron(Structure):
    """Cells with somata, tapering stems, dim branches, tufts and spines, which cross and touch.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a scene's finest branches, in pixels; stems are up to 3.6 times that.
        axons: the share of scenes that are `Axon`'s instead.
        trunks: the share of the others whose stems are trunks up to 72 px wide, whatever their branches.
        padded: the share of scenes that end at black padding, if they are flat.
        depth: 0 for flat scenes; for stacks, their depth in pixel widths.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
        spindles: the share of scenes whose cells are bipolar, with a soma two to five times as long as it is wide.
    """

    def __init__(
        self,
        size: int = 288,
        radius: tuple[float, float] = (0.7, 5.0),
        axons: float = 0.17,
        trunks: float = 0.16,
        padded: float = 0.15,
        depth: int = 0,
        anisotropy: tuple[float, float] = (1.0, 10.0),
        spindles: float = 0.0,
    ) -> None:
        super().__init__(size, depth, anisotropy)
        check_ranges(radius=radius)
        check_within(0, 1, axons=axons, trunks=trunks, padded=padded, spindles=spindles)
        self.radius, self.axons, self.trunks, self.padded = radius, axons, trunks, padded
        self.spindles = spindles

    def scene(self, seed: int | Sequence[int], difficulty: float) -> Scene:
        """As `Structure.scene`, except that a share of the scenes are `Axon`'s."""
        (choice_rng,) = np.random.default_rng(seed).spawn(1)
        if choice_rng.random() < self.axons:
            return Axon(size=self.size, depth=self.depth, anisotropy=self.anisotropy).scene(seed, difficulty)
        return super().scene(seed, difficulty)

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """One cell, or the part of one that is in view; with difficulty, neighbours and passing axons."""
        if canvas.dims == 3:
            return self._grow_in_stack(rng, canvas, difficulty)
        min_radius, max_radius = self.radius
        # The power favours thin fibres: in most images they are as thin as the optics allow.
        radius = min_radius * (max_radius / min_radius) ** (rng.random() ** 1.5)
        rules = GrowthRules.random(rng, radius, difficulty)
        grower = ArborGrower(rng, canvas.extent, radius)
        soma_radius = radius * (rules.stem_radius + 1) * log_uniform(rng, 1.7, 7)
        soma_radius = min(max(5.0, soma_radius), MAX_SOMA_RADIUS, 0.3 * self.size)
        start_cell = _start_bipolar_cell if self.spindles and rng.random() < self.spindles else _start_stems

        # Most of a real image is empty, so some scenes have only a stub at their edge.
        if rng.random() < 0.07 * difficulty:
            stem = _start_outside(rng, canvas, rules, 1.0)
            grower.grow(rules, [stem._replace(length=2 * GROWTH_MARGIN + 12 * radius)])
            return grower.fibres

        if rng.random() < self.trunks * difficulty:
            trunk_rules = _adapt_to_trunk(rng, rules)
            grower.grow(trunk_rules, [_start_outside(rng, canvas, trunk_rules, trunk_rules.stem_brightness)])
        else:
            grower.grow(rules, start_cell(rng, canvas, grower, rules, soma_radius, 1.0))

        are_neighbours_alike = rng.random() < 0.5
        faint = log_uniform(rng, 0.06, 0.9)
        neighbour_count = int(sometimes(rng, 0.55 * difficulty, 1, 2 + 3 / radius))
        for _ in range(neighbour_count):
            if are_neighbours_alike:
                neighbour_rules = rules
                brightness = log_uniform(rng, 0.6, 1.5)
            else:
                neighbour_radius = max(min_radius, radius * log_uniform(rng, 0.5, 1.2))
                neighbour_rules = GrowthRules.random(rng, neighbour_radius, difficulty)
                brightness = faint * log_uniform(rng, 0.7, 1.4)
            stems = start_cell(rng, canvas, grower, neighbour_rules, soma_radius * rng.uniform(0.8, 1.2), brightness)
            grower.grow(neighbour_rules, stems)

        axon_count = int(sometimes(rng, 0.35 * difficulty, 1, 2 + 14 / radius))
        for _ in range(axon_count):
            axon_rules = replace(
                rules,
                radius=max(min_radius, radius * log_uniform(rng, 0.6, 1.4)),
                stem_radius=1,
                stem_length=2 * self.size,
                branch_rate=rules.branch_rate / 8,
                bend=rules.bend / 2,
                tuft_chance=0,
            )
            grower.grow(axon_rules, [_start_outside(rng, canvas, axon_rules, faint * log_uniform(rng, 0.7, 2.5))])
        return grower.fibres

    def attachments(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An image of somata, and of spines: a head on a faint neck, too short to be a branch."""
        spines = []
        if spine_rate := sometimes(rng, 0.13 * (canvas.dims - 1) * difficulty, 0.03, 0.3):
            for fibre in fibres[:6]:
                spines += _grow_spines(rng, fibre, spine_rate)
        return np.maximum(super().attachments(rng, canvas, fibres, difficulty), canvas.tubes(spines))

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """A fluorescence image, or now and then a segmentation mask."""
        is_flat = canvas.dims == 2
        slice_gains = 1.0 if is_flat else fade_with_depth(rng, canvas, fibres, difficulty)
        radius = radius_quantile(fibres, 0.3)
        faint = brightness_quantile(fibres, 0.15)
        typical = brightness_quantile(fibres, 0.5)
        if not is_flat:
            # Where the finest fibres are as thin as the optics allow, they are several times as deep.
            depth_blur = min(radius * sometimes(rng, 0.55, 1.5, 4), 9)
            canvas = replace(canvas, depth_blur=max(canvas.depth_blur, depth_blur))
        if rng.random() < 0.06 * difficulty:
            return _paint_mask(rng, canvas, fibres)

        cells = self._paint_cells(rng, canvas, fibres, radius, difficulty)
        image: Array = cells + slice_gains * _paint_clutter(rng, canvas, radius, faint, typical, difficulty)
        if not is_flat:
            image = add_defocus(rng, canvas, image, difficulty)

        grain = sometimes(rng, 0.45 * difficulty, 0.45, max(1.1, 0.6 * radius))
        noise = faint * radius / log_uniform(rng, 10 - 8.7 * difficulty**0.5, 70)
        shot = keep_or_zero(rng, rng.uniform(0.3, 1), chance=0.5)
        image = add_noise(rng, image, noise, shot, grain)
        if rng.random() < 0.12 * difficulty:  # A photomultiplier gives sparse counts, each spread over a few pixels.
            photon = faint * log_uniform(rng, 0.15, 1.3) * min(radius, 1.8) ** 2
            light = image.clip(min=0) + faint * rng.uniform(0, 0.3)
            counts = rng.poisson(light / photon) * photon
            image = gaussian_filter(counts, min(1.5, radius * rng.uniform(0.5, 0.9)), axes=(-2, -1))

        in_view = None
        if is_flat and rng.random() < self.padded * difficulty:
            in_view = _cut_at_padding(rng, canvas, fibres)
        return _postprocess(rng, image, cells > 0.5 * faint, in_view, faint, typical, difficulty)

    def _grow_in_stack(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """The fibres of a flat scene, bent into the depth of `canvas`."""
        margin = self.size // 6  # The plane is wider than the stack, since a fibre that climbs gets less far.
        side = self.size + 2 * margin
        flat_fibres = self.fibres(rng, Canvas((side, side), (1.0, 1.0)), difficulty)
        # Most neighbours in a projection pass far above or below, so often only the first tree is kept.
        if rng.random() < 0.6 and flat_fibres:
            trees = tree_ids(flat_fibres)
            flat_fibres = flat_fibres[: trees.count(trees[0])]
        return lift_into_stack(rng, canvas, flat_fibres, margin)

    def _paint_cells(
        self, rng: Generator, canvas: Canvas, fibres: list[Fibre], radius: float, difficulty: float
    ) -> Array:
        """The stain in `fibres` and their attachments, without clutter or noise. Thin fibres have this `radius`."""
        sharpness = rng.uniform(2.5, 7) if rng.random() < min(0.65, 0.25 * radius) else 2.0
        # Crossing fibres add up in a widefield image and hide each other in a maximum projection.
        combine = np.add if rng.random() < 0.35 else np.maximum
        if fibres[0].radius.max() > MIN_TRUNK_RADIUS:
            stain_chance = 0.7
        elif radius > 2.2:
            stain_chance = 0.3
        else:
            stain_chance = 0.0
        stain = TubeStain.random(rng, hollow_chance=0.55) if rng.random() < stain_chance else None
        trees = tree_ids(fibres)
        image = canvas.blank()
        for tree in set(trees):
            members = [fibre for fibre, fibre_tree in zip(fibres, trees, strict=True) if fibre_tree == tree]
            painted = stain.paint(rng, canvas, members) if stain else canvas.tubes(members, sharpness)
            combine(image, painted, out=image)
        # Where only the membrane is stained, the middle of a fibre is dimmer.
        if not stain and sharpness > 3 and radius > 1.8 and rng.random() < 0.4:
            cores = [replace(fibre, radius=0.5 * fibre.radius, brightness=np.ones(1)) for fibre in fibres]
            image *= 1 - rng.uniform(0.1, 0.4) * canvas.tubes(cores, 3)
        filling_scale = radius * rng.uniform(0.6, 1.5)
        organelle_scale = rng.uniform(1, 2.2)
        for scale in (filling_scale, organelle_scale):
            image *= np.exp(sometimes(rng, 0.45 * difficulty, 0.05, 0.25) * canvas.field(rng, scale))
        image = np.maximum(image, self.attachments(rng, canvas, fibres, difficulty))
        if halo := sometimes(rng, 0.4 * difficulty, 0.05, 0.6):
            image += halo * canvas.blurred(image, radius * log_uniform(rng, 1.5, 5))
        return image


def _adapt_to_trunk(rng: Generator, rules: GrowthRules) -> GrowthRules:
    """`rules` with a trunk for a stem, which keeps its width and bears twigs."""
    radius_range = MIN_TRUNK_RADIUS, MAX_TRUNK_RADIUS
    trunk_radius = (log_uniform(rng, *radius_range) + rng.uniform(*radius_range)) / 2
    stem_radius = max(2.0, trunk_radius / rules.radius)
    return replace(
        rules,
        stem_radius=stem_radius,
        stem_length=log_uniform(rng, 350, 1500) / rules.radius,
        branch_length_ratio=0.25 * rules.branch_length_ratio,
        branch_rate=min(rules.branch_rate, 0.02 * rules.radius),
        brightness_exponent=min(rules.brightness_exponent, 1.6 / np.log(stem_radius)),
        bend=0.6 * rules.bend,
        wiggle=0.3 * rules.wiggle,
        radius_noise=0.4 * rules.radius_noise,
        brightness_noise=0.5 * rules.brightness_noise,
        varicosity_rate=0.3 * rules.varicosity_rate,
        twig_chance=rng.uniform(0.3, 1),
    )


def _start_outside(rng: Generator, canvas: Canvas, rules: GrowthRules, brightness: float) -> Sprout:
    """A stem that enters the canvas, headed for a point on it."""
    target = canvas.random_point(rng, 0.15)
    angle = rng.uniform(0, 2 * np.pi)
    heading = np.array([np.sin(angle), np.cos(angle)])
    room_behind = np.where(heading > 0, target, canvas.extent - target) + GROWTH_MARGIN - 2
    distance = (room_behind / np.abs(heading)).min()
    length = max(rules.stem_length * rules.radius * rng.uniform(0.7, 1.5), 0.7 * distance)
    return Sprout(target - distance * heading, angle, length, rules.radius * rules.stem_radius, brightness)


def _start_stems(
    rng: Generator, canvas: Canvas, grower: ArborGrower, rules: GrowthRules, soma_radius: float, brightness: float
) -> list[Sprout]:
    """The stems of a cell whose finest branches have this `brightness`. Its soma may be out of view."""
    brightness *= rules.stem_brightness
    centre = canvas.random_point(rng, rng.uniform(0, 0.3))
    others = list_somata(grower.fibres)
    if others and rng.random() < 0.15:  # The soma touches the one before it.
        direction = veer(rng, np.array([0.0, 1]), rng.uniform(0, np.pi))
        centre = others[-1].centre + direction * (others[-1].radius + soma_radius)

    is_out_of_view = rng.random() < 0.42
    if is_out_of_view or any(other.beyond(centre) < 0.7 * soma_radius for other in others):
        stems = [_start_outside(rng, canvas, rules, brightness) for _ in range(rng.choice([1, 1, 2, 3]))]
        if rng.random() < 0.12:  # A stem that comes into the imaged depth begins in the middle of the image.
            start = canvas.random_point(rng, 0.05)
            return [stems[0]._replace(start=start, radius=stems[0].radius * rng.uniform(1, 1.5))]
        return stems

    count = int(rng.choice([1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 8]))
    angles = rng.uniform(0, 2 * np.pi) + (np.arange(count) + rng.uniform(-0.4, 0.4, count)) * 2 * np.pi / count
    soma = Soma(centre, soma_radius, random_outline(rng, angles), brightness * log_uniform(rng, 0.8, 7))
    max_relative_radius = max(1, 0.4 * soma_radius / rules.radius)
    stems = []
    for angle in angles:
        start = centre + 0.92 * soma.rim(angle) * np.array([np.sin(angle), np.cos(angle)])
        relative_radius = min(rules.stem_radius ** rng.uniform(0.2, 1.1), max_relative_radius)
        stem_brightness = brightness * (relative_radius / rules.stem_radius) ** rules.brightness_exponent
        stem_brightness *= rng.triangular(0.98 * rules.branch_brightness_ratio, 1, 1.2)
        length = rules.radius * rules.stem_length * log_uniform(rng, 0.15, 1.3)
        stem_angle = angle + rng.normal(0, 0.3)
        stems.append(Sprout(start, stem_angle, length, rules.radius * relative_radius, stem_brightness, soma=soma))
    return stems


def _start_bipolar_cell(
    rng: Generator, canvas: Canvas, grower: ArborGrower, rules: GrowthRules, soma_radius: float, brightness: float
) -> list[Sprout]:
    """As `_start_stems`, for a spindle-shaped soma that tapers into a stem at both poles or, now and then, at one."""
    brightness *= rules.stem_brightness
    stem_radius = rules.radius * min(rules.stem_radius, 1.6)
    elongation = log_uniform(rng, 1.8, 5)
    # A narrower body would be a varicosity.
    half_width = max(soma_radius / np.sqrt(elongation), 2.5 + 2 * stem_radius)
    half_width = min(half_width, 0.25 * canvas.extent.max() / elongation)
    centre = canvas.random_point(rng, 0.12)
    if any(other.beyond(centre) < half_width * elongation for other in list_somata(grower.fibres)):
        return [_start_outside(rng, canvas, rules, brightness)]

    long_axis = rng.uniform(0, 2 * np.pi)
    outline = oval_outline(long_axis, elongation)
    soma = Soma(centre, half_width * np.sqrt(elongation), outline, brightness * log_uniform(rng, 0.8, 5))
    stems = []
    for angle in (long_axis, long_axis + np.pi)[: 1 if rng.random() < 0.15 else 2]:
        start = centre + 0.92 * soma.rim(angle) * np.array([np.sin(angle), np.cos(angle)])
        length = rules.radius * rules.stem_length * log_uniform(rng, 0.4, 1.3)
        stems.append(Sprout(start, angle + rng.normal(0, 0.15), length, stem_radius, brightness, soma=soma))
    return stems


def _grow_spines(rng: Generator, fibre: Fibre, rate: float) -> list[Fibre]:
    """Spines along `fibre`, at this `rate` per length of its radius."""
    directions = tangents(fibre.points, 3)
    radius = float(np.median(fibre.radius))
    towards_head = np.linspace(0, 1, 7) ** 4
    count = rng.poisson(rate * len(directions) / radius)
    spines = []
    for node in rng.integers(len(directions), size=count):
        offset = veer(rng, directions[node], rng.normal(np.pi / 2, 0.3)) * radius * rng.uniform(2, 5)
        head_radius = max(0.7, radius * rng.uniform(0.5, 1))
        brightness = fibre.brightness[node] * rng.uniform(0.3, 1.1) * (0.3 + 0.7 * towards_head)
        points = np.linspace(fibre.points[node], fibre.points[node] + offset, len(towards_head))
        spines.append(Fibre(points, np.maximum(0.6, head_radius * (0.4 + 0.6 * towards_head)), brightness))
    return spines


def _paint_mask(rng: Generator, canvas: Canvas, fibres: list[Fibre]) -> Array:
    """A segmentation of `fibres` and their somata: clean, or as ragged as a threshold leaves it."""
    even = canvas.tubes(replace(fibre, radius=fibre.radius.clip(min=0.8), brightness=np.ones(1)) for fibre in fibres)
    for soma in list_somata(fibres):
        even = np.maximum(even, (0.5 - 0.3 * soma.beyond(canvas.positions())).clip(0, 1))
    ragged = even * (1 + sometimes(rng, 0.6, 0.1, 0.4) * canvas.field(rng, rng.uniform(0.5, 1.2)))
    inside = ragged > rng.uniform(0.3, 0.55)
    grey = ragged.clip(max=rng.uniform(0.6, 1.2)) if rng.random() < 0.4 else 1.0
    return inside * grey


def _paint_clutter(
    rng: Generator, canvas: Canvas, radius: float, faint: float, typical: float, difficulty: float
) -> Array:
    """An image of all that is no neuron. `faint` and `typical` are the fibres' low and median brightness."""
    image = canvas.blank()
    if rng.random() < 0.55 * difficulty:
        count = int(log_uniform(rng, 2, 6 + 260 / radius**1.5))
        image += typical * min(1, (25 / count) ** 0.5) * clutter.specks(rng, canvas, radius, count)
    if rng.random() < 0.22 * difficulty:
        count = int(rng.integers(1, 3 + int(7 / radius)))
        centres = rng.random((count, canvas.dims)) * canvas.extent
        image += typical * clutter.cells(rng, canvas, radius, centres)
    if rng.random() < 0.2 * difficulty:  # Bare nuclei and dead cells look like somata, but have no fibres.
        size = radius * log_uniform(rng, 3, 10)
        brightness = typical * log_uniform(rng, 0.1, 2)
        bare_somata = []
        for _ in range(rng.integers(1, 5)):
            outline = random_outline(rng, np.empty(0))
            bare_somata.append(Soma(canvas.random_point(rng), size * rng.uniform(0.7, 1.3), outline, brightness))
        image += paint_somata(rng, canvas, bare_somata)
    if rng.random() < 0.1 * difficulty:
        image += typical * log_uniform(rng, 0.15, 1.2) * clutter.denticles(rng, canvas, radius)
    if rng.random() < 0.1 * difficulty and canvas.dims == 2:
        image += faint * log_uniform(rng, 0.15, 0.7) * clutter.mosaic(rng, canvas, radius)
    if rng.random() < 0.22 * difficulty:
        image += faint * log_uniform(rng, 0.08, 0.7) * clutter.wisps(rng, canvas, min(radius, 1.6))
    if rng.random() < 0.2 * difficulty:
        image += faint * clutter.neuropil(rng, canvas, 1.3 * radius, int(rng.integers(3, 12)))
    if rng.random() < 0.55 * difficulty:
        image += (typical * faint) ** 0.5 * clutter.haze(rng, canvas, radius)
    for scale in (1.2, 3.5):
        image += faint * sometimes(rng, 0.3 * difficulty, 0.02, 0.15 * scale**0.5) * canvas.field(rng, radius * scale)
    if rng.random() < 0.12 * difficulty:
        image += typical * log_uniform(rng, 0.1, 2) * clutter.region(rng, canvas, log_uniform(rng, 0.3, 4))
    return image


def _cut_at_padding(rng: Generator, canvas: Canvas, fibres: list[Fibre]) -> Array | None:
    """End `fibres`, in place, at a straight edge such as rotating an image leaves.

    Returns an image that is 1 before the edge and 0 in the padding, or None if too little fibre would be left.
    """
    angle = rng.uniform(0, 2 * np.pi)
    normal = np.array([np.sin(angle), np.cos(angle)])
    offset = rng.uniform(0.15, 0.55) * canvas.extent.max()
    middle = canvas.extent / 2

    def is_before_edge(points: Array) -> Mask:
        return np.asarray((points - middle) @ normal < offset)

    visible = select_stretches(fibres, lambda points: is_in_box(points, canvas.extent) & is_before_edge(points))
    if not visible or len(visible[0].points) < MIN_VISIBLE_POINTS:
        return None
    fibres[:] = select_stretches(fibres, is_before_edge)
    if not is_first_visible(fibres, canvas):
        fibres[:] = visible
    return (offset - (canvas.positions() - middle) @ normal + 0.5).clip(0, 1)


def _postprocess(
    rng: Generator, image: Array, signal: Mask, in_view: Array | None, faint: float, typical: float, difficulty: float
) -> Array:
    """`image`, perhaps with a black level, saturation, masking or padding, gamma, and 8-bit rounding or JPEG loss.

    `signal` marks the cells, and `in_view` is 0 in the padding. `faint` and `typical` are as for `_paint_clutter`.
    """
    background = 0.0 if signal.all() else float(np.median(image[~signal]))
    if rng.random() < 0.3 * difficulty:
        image = image.clip(min=background + faint * rng.uniform(-0.05, 0.45))
    if rng.random() < 0.5 * difficulty:
        min_headroom = 0.55 if image.ndim == 2 else 0.22
        min_unsaturated_share = 0.88 if image.ndim == 2 else 0.98
        saturation = background + typical * log_uniform(rng, min_headroom, 6)
        image = image.clip(max=max(saturation, float(np.quantile(image, min_unsaturated_share))))
    black = float(image.min()) - typical * sometimes(rng, 0.6, 0.02, 1)
    if in_view is not None:
        image = black + (image - black) * in_view
    elif rng.random() < 0.13 * difficulty:
        image = mask_background(rng, image, signal, black)
    image = (image - image.min()) / (float(np.ptp(image)) or 1)
    if rng.random() < 0.2 * difficulty:
        image **= log_uniform(rng, 0.55, 1.3)
    if rng.random() < 0.35 * difficulty:
        image *= 255
        is_lossy = rng.random() < 0.3 and image.ndim == 2
        return compress(image, int(rng.integers(65, 96))) if is_lossy else image.round()
    return image
