"""An image as somebody else might have taken it and clicked on it. A stack is changed slice by slice."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from skimage.transform import AffineTransform, warp

from lightning_tracker import Image, InputError, Trace
from lightning_tracker.geometry import Array
from tools.benchmarks.artefacts import ARTEFACTS


@dataclass(frozen=True)
class View:
    """A turn, mirror and zoom; how far clicks `miss`, in pixels; `noise`, as a share of the range; and artefacts."""

    degrees: float = 0
    mirrored: bool = False
    zoom: float = 1
    miss: float = 0
    noise: float = 0
    artefact: str = ""
    white_padding: bool = False

    def _placed(self, image: Image) -> tuple[AffineTransform, tuple[int, ...]]:
        """The map from the image's x, y to the view's, and the view's shape."""
        turn = AffineTransform(
            scale=(-self.zoom if self.mirrored else self.zoom, self.zoom), rotation=np.radians(self.degrees)
        )
        size = np.array(image.data.shape[:-3:-1])
        corners = turn(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * size - 0.5).round(6)
        shape = np.ceil(np.ptp(corners, axis=0)).astype(int)[::-1]
        return turn + AffineTransform(translation=-corners.min(0) - 0.5), tuple(shape.tolist())

    def of(self, image: Image) -> Image:
        """`image` in this view, padded with zeros or with its brightest value."""
        if self == View():
            return image
        transform, shape = self._placed(image)
        data = np.asarray(image.data, np.float32)
        if image.dims == 3:
            if self.artefact or self.noise:
                raise InputError(f"{image.name} is a stack, and this view is for flat images. Pass --project.")
            planes = np.stack([self.of(Image(plane)).data for plane in data]).astype(np.float32)
            return replace(image, data=planes, spacing=(image.spacing[0] * self.zoom, *image.spacing[1:]))
        if self.artefact:
            data = ARTEFACTS[self.artefact](np.random.default_rng(list(Path(image.name).name.encode())), data)
        data = warp(data, transform.inverse, output_shape=shape, order=1, cval=data.max() * self.white_padding)
        return Image(data + np.random.default_rng(0).normal(0, self.noise * np.ptp(data), shape), name=image.name)

    def clicks(self, image: Image, seeds: Array) -> Array:
        """Where `seeds` (n, dims) of `image` are clicked in this view."""
        if self == View():
            return seeds
        transform, shape = self._placed(image)
        angle = np.random.default_rng(0).uniform(0, 2 * np.pi, len(seeds))
        missed = seeds[:, :-3:-1] + self.miss * np.column_stack([np.cos(angle), np.sin(angle)])
        depth = seeds[:, : seeds.shape[1] - 2] if image.dims == 3 else seeds[:, :0]
        return np.hstack([depth, transform(missed)[:, ::-1].clip(0, np.array(shape) - 1)])

    def undo(self, image: Image, trace: Trace) -> Trace:
        """A `trace` of this view, on `image`."""
        if self == View():
            return trace
        points = trace.points.copy()
        if len(trace):
            points[:, :-3:-1] = self._placed(image)[0].inverse(points[:, :-3:-1])
        return replace(trace, points=points, radius=trace.radius / self.zoom, spacing=image.spacing, unit=image.unit)


VIEWS = {
    "plain": View(),
    "turned": View(degrees=90, miss=2),
    "mirrored": View(mirrored=True, miss=1),
    "tilted": View(degrees=35, mirrored=True),
    "enlarged": View(degrees=180, zoom=2.5),
    "reduced": View(degrees=270, zoom=0.75),
    "noisy": View(noise=0.015, miss=2),
    "white": View(degrees=20, white_padding=True),
} | {name: View(artefact=name) for name in ARTEFACTS}
