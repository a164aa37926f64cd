"""Synthetic dark-field tracer sections of macaque brain, after Sundaresan et al. 2022, to test bundle detectors on.

These are held out: they share no code with the simulator that makes training data, and nothing is to be tuned on them.
Seed 0 follows a published figure at 11 µm a pixel: grey matter (23, 27, 29), white matter (50, 63, 79), bundles
(74, 88, 98), and a fine texture whose standard deviation is 14 in bundles and 9 around them.
Lengths are in mm unless stated. A point is the complex number x + iy, measured from the middle of the field.
"""

import io
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import expit

Array = NDArray[Any]
GRID_STEP = 0.04  # spacing of the grid that holds the anatomy


class _Bundle(NamedTuple):
    """A bent ellipse with half-axes `length` and `width`, the first in the direction `along`. `kind` is as charted."""

    centre: complex
    along: complex
    length: float
    width: float
    bend: float
    kind: int


def _resize(field: Array, n: int) -> Array:
    """Resample a square (y, x) field to (n, n)."""
    return np.asarray(Image.fromarray(field.astype(np.float32)).resize((n, n), Image.Resampling.BICUBIC))


def _waves(key: int, at: Array, length: float) -> Array:
    """Evaluate, at points of any shape, a smooth random function of unit variance and wavelength about `length`."""
    rng = np.random.default_rng(key)
    ks = rng.uniform(0.5, 1.5, 8) * np.exp(2j * np.pi * rng.random(8)) * 2 * np.pi / length
    return np.sum([np.cos((at * k).real + rng.uniform(0, 2 * np.pi)) for k in ks], axis=0) / 2


class Series:
    """One animal photographed by one lab: `count` sections 400 µm apart, of a square field `side` mm wide.

    The `seed` stands for the lab, and each `animal` of it has another anatomy and other bundles.
    """

    def __init__(self, seed: int, count: int = 6, side: float = 9.0, animal: int = 0) -> None:
        if count < 1 or side < 5:
            raise ValueError(f"need at least one section and a side of 5 mm, not {count} and {side}")
        self.seed = seed
        self.count = count
        self.side = side
        self.animal = animal
        rng = np.random.default_rng([seed, 0])

        def lab(figure: float, low: float, high: float) -> float:
            """This lab's value of a setting: the published `figure`'s for seed 0, else from `low` to `high`."""
            return rng.uniform(low, high) if seed else figure

        self.pixel_size: float = lab(11.0, 6, 16)  # µm
        self._gain = lab(1, 0.7, 1.7) * np.array([lab(1, 0.85, 1.35), 1, lab(1, 0.7, 1.15)])
        self._gamma = lab(1, 0.75, 1.25)
        self._blur = lab(0.55, 0.4, 1.0)  # pixels
        self._noise = lab(1.8, 0.7, 4)
        self._quality = int(lab(85, 55, 120))  # of the JPEG; none above 95
        self._tile = lab(2.3, 1.2, 3.2)
        self._shading = lab(0.03, 0, 0.18)
        self._grey = np.array([18.8, 22.0, 23.3]) * lab(1, 0.75, 1.45)
        self._white = np.array([49.4, 62.4, 78.4]) * lab(1, 0.8, 1.15)
        self._tracer = np.array([1, lab(1.04, 0.75, 1.05), lab(0.8, 0.4, 0.9)])
        self._label = lab(1, 0.85, 1.25)
        self._streaks = lab(1, 0.7, 1.2)
        self._edge = lab(0, 0, 1) > 0.55
        self._ventricle = lab(0, 0, 1) > 0.6
        axis = (np.arange(round(side / GRID_STEP)) + 0.5) / round(side / GRID_STEP) * side - side / 2
        self._grid = axis + 1j * axis[:, None]
        rng = np.random.default_rng([seed, 2, animal]) if animal else rng
        while not self._lay_out(rng):
            pass

    def _lay_out(self, rng: np.random.Generator) -> bool:
        """Draw a trunk of white matter, its gyral blades and the bundles. Return whether two or more bundles fit."""
        self._key = int(rng.integers(2**31))
        self._turn = np.exp(2j * np.pi * rng.random())
        t = np.arange(-self.side, self.side, 0.12)
        trunk = t + 1j * (0.6 * _waves(self._key, t, 14) - 0.5)
        cores = [trunk]
        radii = [rng.uniform(1.3, 1.8) + 0.2 * _waves(self._key + 1, t, 7)]
        s = np.linspace(0, 1, 40)
        for x in np.arange(-self.side, self.side, 5.2) + rng.uniform(0, 5.2):
            heading = np.pi / 2 + rng.normal(0, 0.2) + rng.normal(0, 0.5) * s
            cores.append(trunk[np.abs(t - x).argmin()] + np.cumsum(np.exp(1j * heading)) * rng.uniform(0.08, 0.15))
            radii.append(rng.uniform(0.7, 1.1) * (1 - 0.65 * s))
        self._cores = [(KDTree(np.c_[c.real, c.imag]), r) for c, r in zip(cores, radii, strict=True)]
        depth, hollow, flow, _ = self._anatomy(self._grid)
        margin = self.side / 2 - np.maximum(np.abs(self._grid.real), np.abs(self._grid.imag))
        free = (depth > 0.15) & (hollow < -0.25) & (margin > 0.35)
        self._bundles: list[_Bundle] = []
        wanted = rng.integers(2, 6)
        kind = int(rng.integers(2))
        for i in rng.permutation(np.flatnonzero(free))[:120]:
            along = np.exp(1j * (np.angle(flow.flat[i]) / 2 + rng.normal(0, 0.25)))
            radius = np.sqrt(rng.uniform(0.6, 0.88) / np.pi)
            stretch = np.sqrt(rng.uniform(1.5, 6))
            centre = complex(self._grid.flat[i])
            bend = rng.normal(0, 0.2)
            self._bundles.append(_Bundle(centre, along, radius * stretch, radius / stretch, bend, kind + 1))
            inside = self._reach(len(self._bundles) - 1, self._grid, 0)[0] < 1
            if not free[inside].all():
                self._bundles.pop()
                continue
            free &= ndimage.distance_transform_edt(~inside) * GRID_STEP > 0.55
            kind = 1 - kind
            if len(self._bundles) == wanted:
                break
        return len(self._bundles) >= 2

    def _anatomy(self, at: Array) -> tuple[Array, Array, Array, Array]:
        """Give, at (y, x) points, depth in white matter, depth in fluid, doubled fibre direction and striatum (0-1)."""
        p = (at + 0.12 * _waves(self._key + 2, at, 4) + 0.12j * _waves(self._key + 3, at, 4)) * self._turn
        xy = np.stack([p.real, p.imag], -1)[::2, ::2]
        depths = []
        for tree, radii in self._cores:
            distance, nearest = tree.query(xy)
            depths.append(radii[nearest] - distance)
        parts = np.array(depths)
        depth = ndimage.gaussian_filter(_resize(np.log(np.exp(3 * parts).sum(0)) / 3, len(at)), 2, mode="nearest")
        dy, dx = np.gradient(depth, GRID_STEP)
        flow = ndimage.gaussian_filter(-((dx + 1j * dy) ** 2), 7) * np.exp(0.3j * _waves(self._key + 4, at, 2))
        hollow = np.full(at.shape, -9.0)
        if self._edge:
            sulcus = 0.05 - np.abs(ndimage.gaussian_filter(_resize(np.ptp(np.sort(parts, 0)[-2:], axis=0), len(at)), 1))
            hollow = np.minimum(np.maximum(-depth - 1.7, np.minimum(sulcus, -depth - 1.1)), p.imag - 0.5)
        if self._ventricle:
            hollow = np.maximum(hollow, np.minimum(0.6 - np.hypot((p.real - 1.5) / 3, p.imag + 2.6), 0.2 - depth))
        return depth, hollow, flow, expit(-4 * (p.imag + 1)) * expit(-8 * depth)

    def _reach(self, index: int, at: Array, phase: float) -> tuple[Array, Array]:
        """Give a bundle's relative radius (1 on its outline) and doubled fibre direction at (y, x) points."""
        centre, along, length, width, bend, _ = self._bundles[index]
        key = self._key + 20 + index
        p = (at - centre - 0.07 * np.sin(phase) * np.exp(1j * key)) / along
        reach = np.hypot(p.real / length, (p.imag - bend * p.real**2) / width)
        near = reach < 3
        reach[near] *= 1 + 0.1 * _waves(key, p[near] + 0.15 * np.sin(phase), 1.0)
        return reach, (along * (1 + 2j * bend * p.real)) ** 2

    def _strokes(self, rng: np.random.Generator, density: Array, flow: Array, length: float, spread: float) -> Array:
        """Draw beaded, wavy fibres as the (y, x) fraction of each pixel covered, counting a fibre as 10 µm wide.

        `density` (fibres a mm²) and `flow` (doubled direction) are on the anatomy's grid; `spread` is in radians.
        """
        pixel = self.pixel_size / 1000
        n = round(self.side / pixel)
        steps = max(2, round(1.7 * length / pixel))
        cell = np.repeat(np.arange(density.size), rng.poisson(density.ravel() * GRID_STEP**2))
        m = len(cell)
        heading = np.angle(flow.ravel()[cell]) / 2 + rng.normal(0, spread, m)
        heading = heading[:, None] + np.cumsum(rng.normal(0, 0.6 * np.sqrt(pixel), (m, steps)), 1)
        heading = heading.astype(np.float32)
        step = 2 * length / steps * rng.uniform(0.15, 0.85, (m, 1))
        path = np.cumsum(step * (np.cos(heading) + 1j * np.sin(heading)), 1)
        start = self._grid.ravel()[cell] + GRID_STEP * (rng.uniform(-0.5, 0.5, m) + 1j * rng.uniform(-0.5, 0.5, m))
        p = (path + (start - path.mean(1))[:, None]) / pixel + n / 2 * (1 + 1j)
        weight = rng.gamma(2.5, 0.4, (m, 1)) * rng.exponential(1, (m, steps)) * step * 0.01 / pixel**2
        seen = (p.real >= 0) & (p.real < n) & (p.imag >= 0) & (p.imag < n)
        index = p.imag[seen].astype(int) * n + p.real[seen].astype(int)
        return np.bincount(index, weight[seen], n * n).reshape(n, n).astype(np.float32)

    def section(self, z: int) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
        """Return section `z` as RGB (y, x, 3) and its chart (y, x): 0 background, 1 moderate bundle, 2 dense bundle."""
        if not 0 <= z < self.count:
            raise IndexError(f"section {z} is not among 0 to {self.count - 1}")
        rng = np.random.default_rng([self.seed, 1, z, self.animal])
        n = round(self.side * 1000 / self.pixel_size)
        key = self._key
        phase = 0.7 * z
        at = self._grid * np.exp(1j * rng.uniform(-0.015, 0.015)) + rng.uniform(0, 0.2) * 1j ** rng.uniform(0, 4)
        at = at + 0.04 * (np.sin(phase) * _waves(key + 5, at, 9) + 1j * np.cos(phase) * _waves(key + 6, at, 9))
        depth, hollow, flow, striatum = self._anatomy(at)
        white = expit(depth / 0.09)
        tissue = expit(-hollow / 0.02)
        everywhere = np.ones(at.shape)

        def grain(size: float) -> Array:
            return 1.2 * _resize(rng.standard_normal((round(self.side / size),) * 2), n)

        # Unlabelled tissue: myelin along the tracts, radial fibres in cortex, pencils in the striatum.
        pencils = self._strokes(rng, 9 * striatum, -flow, 0.22, 0.25)
        pencils = np.tanh(14 * ndimage.gaussian_filter(pencils, 28 / self.pixel_size))
        myelin = _resize(expit(depth / 0.09) * 0.93 + 0.07 * expit((depth + 0.4) / 0.25), n)
        myelin = np.maximum(myelin * _resize(1 + 0.05 * _waves(key + 7, at, 2.2), n), 0.85 * pencils)
        streaks = self._strokes(rng, 420 * everywhere, flow, 0.14, 0.14) - 0.588
        streaks += 0.6 * (self._strokes(rng, 60 * everywhere, flow * np.exp(2j), 0.14, 0.3) - 0.084)
        streaks += 2 * ndimage.gaussian_filter(self._strokes(rng, 20 * everywhere, flow, 0.5, 0.1) - 0.1, 1.3)
        radial = self._strokes(rng, 130 * (1 - white) * (1 - striatum) * expit(2 * depth + 1.5), -flow, 0.15, 0.15)
        texture = (
            1 + 0.169 * self._streaks * streaks * myelin + 0.3 * radial + 0.065 * grain(0.016) + 0.025 * grain(0.07)
        )
        texture *= _resize(1 + 0.05 * (1 - white) * (1 - striatum) * np.sin(8 * depth), n)
        image = ((self._grey + myelin[..., None] * (self._white - self._grey)) * texture[..., None]).astype(np.float32)

        # Tracer: the charted bundles, then stray axons and terminal fields, which are not charted.
        chart = np.zeros((n, n), np.uint8)
        label = np.zeros((n, n), np.float32)
        haze = np.zeros(at.shape)
        for index, bundle in enumerate(self._bundles):
            reach, course = self._reach(index, at, phase)
            # A ragged tip can come away from a bundle, so only its largest component is charted.
            components = ndimage.label(_resize(reach, n) < 1)[0]
            chart[components == np.bincount(components[components > 0]).argmax()] = bundle.kind
            fill = expit((1.06 - reach) / 0.11) * (0.85, 1.3)[bundle.kind - 1] * rng.uniform(0.92, 1.08)
            fill *= np.maximum(0, 1 + 0.16 * _waves(key + 30 + index, at, 0.45))
            length = np.random.default_rng(key + 40 + index).uniform(0.04, 0.15)  # short where cut across
            label += self._strokes(rng, 56 / length * fill, course, length, 0.12 + 0.012 / length)
            haze += fill
        label += 1.2 * self._strokes(rng, 2.5 * white + 0.5, flow, 0.22, 0.6)
        terminals = expit(5 * (_waves(key + 8, at + 0.05 * z, 3) - 1.1)) * expit(-(depth + 0.4) / 0.1)
        label += self._strokes(rng, 1500 * terminals, flow, 0.04, 2)
        glow = 16.5 * label + _resize(15.4 * haze + 8 * terminals, n)
        image += self._label * glow[..., None] * self._tracer

        # Vessels, dark with walls that shine; the pia; a fold; then dust, lint and glare on the slide.
        vessels = self._strokes(rng, 0.25 * everywhere, -flow, 0.45, 0.5)
        vessels += 5 * self._strokes(rng, 1.1 * everywhere, flow, 0.03, 2)
        lumen = np.tanh((7 * ndimage.gaussian_filter(vessels, 14 / self.pixel_size)) ** 2)
        image = image * (1 - 0.55 * lumen[..., None]) + (45 * lumen * (1 - lumen))[..., None]
        if rng.random() < 0.35:
            p = (self._grid - rng.choice(self._grid.ravel())) * 1j ** rng.uniform(0, 4)
            width = rng.uniform(0.03, 0.09) * (1 - (p.real / rng.uniform(1, 3)) ** 2)
            image *= 1 + 0.6 * expit(_resize(width - np.abs(p.imag + 0.06 * p.real**2), n) / 0.01)[..., None]
        solid = np.clip(_resize(tissue, n), 0, 1)[..., None]
        image = image * solid + 6 * (1 - solid) + 130 * solid * (1 - solid) * np.exp(0.5 * grain(0.05))[..., None]
        dust = 3 * self._strokes(rng, 1.2 * everywhere, flow, 0.008, 2)
        dust += ndimage.gaussian_filter(22 * self._strokes(rng, 0.1 * everywhere, flow, 0.02, 2), 16 / self.pixel_size)
        dust += 1.5 * self._strokes(rng, 0.012 * everywhere, flow, 0.8, 2)
        glare = np.zeros(at.shape)
        for centre in rng.choice(self._grid.ravel(), rng.integers(3)):
            glare += rng.uniform(10, 45) * np.exp(-((np.abs(self._grid - centre) / rng.uniform(0.15, 0.6)) ** 2))
        image += (70 * dust + _resize(glare, n))[..., None]

        # The microscope, its stitched tiles and its camera.
        tile = (np.arange(n) * self.pixel_size / 1000 + rng.uniform(0, self._tile, (2, 1))) / self._tile % 1
        shade = 1 + self._shading * (1 / 3 - 2 * (tile[0, :, None] - 0.5) ** 2 - 2 * (tile[1] - 0.5) ** 2)
        image = ndimage.gaussian_filter(image.astype(np.float32), (self._blur, self._blur, 0))
        image = np.maximum(image * shade[..., None] * (self._gain * rng.uniform(0.97, 1.03)), 0, dtype=np.float32)
        image = 64 * (image / 64) ** self._gamma
        image += self._noise * np.sqrt(0.3 + image / 90) * rng.standard_normal(image.shape, dtype=np.float32)
        picture = Image.fromarray(np.clip(image + 0.5, 0, 255).astype(np.uint8))
        if self._quality <= 95:
            buffer = io.BytesIO()
            picture.save(buffer, "JPEG", quality=self._quality)
            picture = Image.open(buffer)
        return np.array(picture), chart
