"""Painting tubes, blobs and smooth fields on a pixel grid, exactly to a fraction of a pixel."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.scene import Fibre, Soma

MAX_BATCH_PIXELS = 2_000_000  # in the windows of all capsules that are painted together


@dataclass(frozen=True)
class Canvas:
    """The grid that a scene is drawn on. Every method returns a new float32 image of its shape.

    Attributes:
        shape: pixels along `(z,) y, x`.
        spacing: the size of a pixel along each axis, in units of its width.
        depth_blur: in a stack, the σ in pixels by which everything is smeared along z.
        somata: those that `paint_somata` has painted on it, with fibres or without.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    depth_blur: float = 0.0
    somata: list[Soma] = field(default_factory=list, compare=False, repr=False)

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
        """The position of each pixel's centre, (*shape, dims)."""
        return np.moveaxis(np.indices(self.shape), 0, -1) * np.array(self.spacing)

    def blank(self) -> Array:
        """An image of zeros."""
        return np.zeros(self.shape, np.float32)

    def tubes(self, fibres: Iterable[Fibre], sharpness: float = 2.0) -> Array:
        """The maximum over `fibres` of brightness × exp(−½ (distance / radius) ^ sharpness)."""
        # Fibres of about one width need windows of one size, and are painted at once.
        batches = defaultdict(list)
        for fibre in fibres:
            last = len(fibre.points) - 1
            stride = max(2, int(fibre.radius.min()))
            nodes = np.r_[0 : max(last, 1) : stride, last]
            table = np.column_stack([fibre.points, fibre.radius, fibre.brightness])
            width_class = round(3 * np.log(fibre.radius.max()))
            batches[width_class, stride].append(table[nodes])
        image = self.blank()
        for tables in batches.values():
            starts = np.vstack([table[:-1] for table in tables])
            ends = np.vstack([table[1:] for table in tables])
            self._paint_capsules(image, starts, ends, sharpness)
        return image

    def blobs(self, centres: Array, radius: Array, brightness: Array, sharpness: float = 2.0) -> Array:
        """The maximum over round blobs at `centres` (n, dims), with the profile of `tubes`."""
        image = self.blank()
        if len(centres):
            table = np.column_stack([centres, radius, brightness])
            self._paint_capsules(image, table, table, sharpness)
        return image

    def field(self, rng: Generator, correlation: float) -> Array:
        """Gaussian noise of deviation 1 that changes over about `correlation` pixels."""
        bases = []
        for size, spacing in zip(self.shape, self.spacing, strict=True):
            knot_spacing = max(1.5 * correlation, spacing)
            knots = np.arange(-1 - rng.random(), size * spacing / knot_spacing + 2)
            offsets = np.arange(size)[:, None] * spacing / knot_spacing - knots
            basis = np.exp(-(offsets**2).clip(max=30))
            bases.append((basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32))
        field: Array = rng.standard_normal([basis.shape[1] for basis in bases], dtype=np.float32)
        for basis in bases:
            field = np.tensordot(field, basis, axes=(0, 1))
        return field

    def blurred(self, image: Array, sigma: float, along_z: float | None = None) -> Array:
        """`image` under a Gaussian of `sigma` pixels; in a stack, of `along_z` in depth if that is given."""
        z_sigma = sigma if along_z is None else along_z
        sigmas = np.array([z_sigma, sigma, sigma])[-self.dims :] / self.spacing
        return gaussian_filter(image, sigmas, truncate=2.5)

    def _paint_capsules(self, image: Array, starts: Array, ends: Array, sharpness: float) -> None:
        """Raise `image`, in place, to the profile of the straight tubes from `starts` to `ends`.

        Both are (n, dims + 2): a point, a radius and a brightness. Each tube is evaluated in a window around it.
        """
        dims = self.dims
        sharpness = float(sharpness)
        max_radius = max(starts[:, dims].max(), ends[:, dims].max())
        window_pixels = min((6 * max_radius + 3) ** dims, image.size)
        if len(starts) > 1 and len(starts) * window_pixels > MAX_BATCH_PIXELS:
            half = len(starts) // 2
            self._paint_capsules(image, starts[:half], ends[:half], sharpness)
            self._paint_capsules(image, starts[half:], ends[half:], sharpness)
            return

        # Each column gets the shape (n, 1, ...), which broadcasts against the windows' (n, *window).
        shape = (dims + 2, -1) + (1,) * dims
        *start, radius, brightness = starts.T.astype(np.float32).reshape(shape)
        *change, radius_change, brightness_change = (ends - starts).T.astype(np.float32).reshape(shape)

        # With `offset` from a tube's start to a pixel and `step` from its start to its end, the loop sums
        # offset · offset, offset · step and step · step over the axes.
        flat_index = np.zeros(1, np.intp)
        offset_squared, projection, step_squared = np.zeros((3, 1), np.float32)
        for axis, (size, spacing) in enumerate(zip(self.shape, self.spacing, strict=True)):
            is_z = dims == 3 and axis == 0
            blur = self.depth_blur if is_z else 0.0
            reach = np.hypot(max_radius, blur) * 10 ** (1 / sharpness) + np.abs(change[axis]).max() / 2
            half_window = min(int(reach / spacing + 1), size)
            window = np.arange(-half_window, half_window + 1)
            window = window.reshape([-1 if other == axis else 1 for other in range(dims)])
            middle = np.rint((start[axis] + change[axis] / 2) / spacing).astype(np.intp).clip(0, size - 1)
            # Pixels beyond the edge fall on the edge, where painting the same value twice does no harm.
            pixel = (middle + window).clip(0, size - 1)
            flat_index = flat_index * size + pixel
            # Shrinking distances along z widens the profile there, as the blur would.
            scale = radius / np.hypot(radius, blur)
            offset = (pixel.astype(np.float32) * float(spacing) - start[axis]) * scale
            step = change[axis] * scale
            offset_squared = offset_squared + offset**2
            projection = projection + offset * step
            step_squared = step_squared + step**2

        # The point of the axis that is nearest to a pixel lies this fraction of the way from start to end.
        fraction = (projection / (step_squared + 1e-9)).clip(0, 1)
        distance_squared = (offset_squared + fraction * (fraction * step_squared - 2 * projection)).clip(min=0)
        exponent = (distance_squared / (radius + fraction * radius_change) ** 2).clip(max=40 ** (2 / sharpness))
        if sharpness != 2:
            exponent = exponent.clip(min=0.01 ** (8 / sharpness)) ** (sharpness / 2)
        values = np.exp(-0.5 * exponent) * (brightness + fraction * brightness_change)
        np.maximum.at(image.reshape(-1), flat_index.ravel(), values.ravel())
