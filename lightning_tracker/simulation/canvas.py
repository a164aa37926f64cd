"""Painting tubes, blobs and smooth fields on a pixel grid, exactly to a fraction of a pixel."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.scene import Fibre

MOST_AT_ONCE = 2_000_000  # pixels of all windows that are painted together


@dataclass(frozen=True)
class Canvas:
    """The grid that a scene is drawn on. Every method returns a new float32 image of its shape.

    Attributes:
        shape: pixels along `(z,) y, x`.
        spacing: the size of a pixel along each axis, in units of its width.
        depth_blur: in a stack, the σ in pixels by which everything is smeared along z.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    depth_blur: float = 0.0

    @property
    def dims(self) -> int:
        """2 or 3."""
        return len(self.shape)

    @property
    def extent(self) -> Array:
        """The position of the last pixel's centre, (dims,)."""
        return (np.array(self.shape) - 1) * np.array(self.spacing)

    def random_point(self, rng: Generator, margin: float = 0.0) -> Array:
        """A point (dims,) that keeps `margin`, a share of the extent, from the edges."""
        return rng.uniform(margin, 1 - margin, self.dims) * self.extent

    def positions(self) -> Array:
        """Where each pixel is, (*shape, dims)."""
        return np.moveaxis(np.indices(self.shape), 0, -1) * np.array(self.spacing)

    def blank(self) -> Array:
        """Zeros."""
        return np.zeros(self.shape, np.float32)

    def tubes(self, fibres: Iterable[Fibre], sharpness: float = 2.0) -> Array:
        """The maximum over `fibres` of brightness × exp(−½ (distance / radius) ^ sharpness)."""
        image, alike = self.blank(), defaultdict(list)
        for fibre in fibres:
            last, stride = len(fibre.points) - 1, max(2, int(fibre.radius.min()))
            table = np.column_stack([fibre.points, fibre.radius, fibre.brightness])[
                np.r_[0 : max(last, 1) : stride, last]
            ]
            # Fibres of about one width need windows of one size, and are painted at once.
            alike[round(3 * np.log(fibre.radius.max())), stride].append(table)
        for tables in alike.values():
            self._paint(image, np.vstack([t[:-1] for t in tables]), np.vstack([t[1:] for t in tables]), sharpness)
        return image

    def blobs(self, centres: Array, radius: Array, brightness: Array, sharpness: float = 2.0) -> Array:
        """The maximum over round blobs at `centres` (n, dims), with the profile of `tubes`."""
        image = self.blank()
        if len(centres):
            table = np.column_stack([centres, radius, brightness])
            self._paint(image, table, table, sharpness)
        return image

    def field(self, rng: Generator, correlation: float) -> Array:
        """Gaussian noise of deviation 1 that changes over about `correlation` pixels."""
        bases = []
        for size, spacing in zip(self.shape, self.spacing, strict=True):
            pitch = max(1.5 * correlation, spacing)
            knots = np.arange(-1 - rng.random(), size * spacing / pitch + 2)
            basis = np.exp(-((np.arange(size)[:, None] * spacing / pitch - knots) ** 2).clip(max=30))
            bases.append((basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32))
        field: Array = rng.standard_normal([basis.shape[1] for basis in bases], dtype=np.float32)
        for basis in bases:
            field = np.tensordot(field, basis, axes=(0, 1))
        return field

    def blurred(self, image: Array, sigma: float, along_z: float | None = None) -> Array:
        """`image` under a Gaussian of `sigma` pixels; in a stack, of `along_z` in depth if that is given."""
        sigmas = np.array([sigma if along_z is None else along_z, sigma, sigma])[-self.dims :] / self.spacing
        return gaussian_filter(image, sigmas, truncate=2.5)

    def _paint(self, image: Array, start: Array, end: Array, sharpness: float) -> None:
        """Raise `image` to the capsules between `start` and `end`: rows of point, radius, brightness."""
        dims, sharpness = self.dims, float(sharpness)
        shape = (-1,) + (1,) * dims
        first, change = (table.T.astype(np.float32).reshape(dims + 2, *shape) for table in (start, end - start))
        widest = max(start[:, dims].max(), end[:, dims].max())
        if len(start) > 1 and len(start) * min((6 * widest + 3) ** dims, image.size) > MOST_AT_ONCE:
            for half_of in (slice(len(start) // 2), slice(len(start) // 2, None)):
                self._paint(image, start[half_of], end[half_of], sharpness)
            return
        flat, square, along, length = np.zeros(1, np.intp), *np.zeros((3, 1), np.float32)
        for axis, (size, spacing) in enumerate(zip(self.shape, self.spacing, strict=True)):
            blur = self.depth_blur if axis == dims - 3 else 0.0
            spread = np.hypot(widest, blur) * 10 ** (1 / sharpness) + np.abs(change[axis]).max() / 2
            half = min(int(spread / spacing + 1), size)
            window = np.arange(-half, half + 1).reshape([-1 if a == axis else 1 for a in range(dims)])
            middle = np.rint((first[axis] + change[axis] / 2) / spacing).astype(np.intp).clip(0, size - 1)
            # Pixels beyond the edge fall on the edge, where painting the same value twice does no harm.
            pixel = (middle + window).clip(0, size - 1)
            squeeze = first[dims] / np.hypot(first[dims], blur)
            delta, step = (pixel.astype(np.float32) * float(spacing) - first[axis]) * squeeze, change[axis] * squeeze
            flat = flat * size + pixel
            square, along, length = square + delta**2, along + delta * step, length + step**2
        share = (along / (length + 1e-9)).clip(0, 1)
        square = (square + share * (share * length - 2 * along)).clip(min=0) / (first[dims] + share * change[dims]) ** 2
        square = square.clip(max=40 ** (2 / sharpness))
        profile = np.exp(
            -0.5 * (square if sharpness == 2 else square.clip(min=0.01 ** (8 / sharpness)) ** (sharpness / 2))
        )
        np.maximum.at(image.reshape(-1), flat.ravel(), (profile * (first[-1] + share * change[-1])).ravel())
