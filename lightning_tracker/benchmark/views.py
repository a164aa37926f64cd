"""Views: an image as somebody else might have taken it and clicked on it. A stack is changed slice by slice."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from skimage.transform import AffineTransform, warp

from lightning_tracker.benchmark.artefacts import ARTEFACTS
from lightning_tracker.errors import InputError
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.traces import Trace


@dataclass(frozen=True)
class View:
    """A change to an image and its seeds that should not change its trace.

    Attributes:
        name: what the command line and the tables call it.
        degrees: by which the image is turned.
        mirrored: whether x is reversed.
        zoom: the factor on its width and height.
        seed_error: how far each seed is moved, in the image's pixels.
        noise: the deviation of added noise, as a share of the image's range.
        artefact: a key of `ARTEFACTS`, or empty.
        white_padding: whether the corners that turning opens are as bright as the brightest pixel, and not 0.
    """

    name: str
    degrees: float = 0
    mirrored: bool = False
    zoom: float = 1
    seed_error: float = 0
    noise: float = 0
    artefact: str = ""
    white_padding: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether it changes nothing."""
        return self == View(self.name)

    def check(self, image: Image, project: bool) -> None:
        """Refuse an `image` of which this view cannot be made, even if it is projected first where `project` is set."""
        if self.is_plain:
            return
        if is_large(image.data):
            raise InputError(f"{image.name} is too large for the view {self.name}. Crop it, or leave out --views.")
        if image.dims == 3 and not project and (self.artefact or self.noise):
            raise InputError(
                f"{image.name} is a stack, and the view {self.name} is for flat images."
                " Pass --project, or other --views."
            )

    def change_image(self, image: Image) -> Image:
        """`image` in this view, as floats."""
        transform, shape = self._transform(image)
        data = np.asarray(image.data, np.float32)
        if image.dims == 3:
            planes = np.stack([self.change_image(Image(plane)).data for plane in data]).astype(np.float32)
            return replace(image, data=planes, spacing=(image.spacing[0] * self.zoom, *image.spacing[1:]))
        if self.artefact:
            rng = np.random.default_rng(list(Path(image.name).name.encode(errors="replace")))
            data = ARTEFACTS[self.artefact](rng, data)
        padding = data.max() if self.white_padding else 0
        data = warp(data, transform.inverse, output_shape=shape, order=1, cval=padding)
        noise = np.random.default_rng(0).normal(0, self.noise * np.ptp(data), shape)
        return Image(data + noise, name=image.name)

    def move_seeds(self, image: Image, seeds: Array) -> Array:
        """Where the `seeds` (n, dims) of `image` are clicked in this view, (n, the image's dims), in its pixels."""
        transform, shape = self._transform(image)
        angle = np.random.default_rng(0).uniform(0, 2 * np.pi, len(seeds))
        clicked_xy = seeds[:, :-3:-1] + self.seed_error * np.column_stack([np.cos(angle), np.sin(angle)])
        in_plane = transform(clicked_xy)[:, ::-1].clip(0, np.array(shape) - 1)
        return np.hstack([seeds[:, :-2], in_plane]) if image.dims == 3 else in_plane

    def restore_trace(self, image: Image, trace: Trace) -> Trace:
        """A `trace` of this view of `image`, or of its projection, in the pixels of `image` itself."""
        inverse = self._transform(image)[0].inverse

        def restore(points: Array) -> Array:
            points = points.copy()
            if len(points):
                points[:, :-3:-1] = inverse(points[:, :-3:-1])
            return points

        doubts = [
            replace(doubt, point=restore(doubt.point[None])[0], length=doubt.length / self.zoom)
            for doubt in trace.doubts
        ]
        return replace(
            trace,
            points=restore(trace.points),
            radius=trace.radius / self.zoom,
            seeds=restore(trace.seeds),
            doubts=doubts,
            spacing=image.spacing[-trace.dims :],
            unit=image.unit,
            provenance=replace(trace.provenance, shape=image.data.shape),
        )

    def _transform(self, image: Image) -> tuple[AffineTransform, tuple[int, ...]]:
        """The map from the image's x, y to the view's, and the view's height and width."""
        x_scale = -self.zoom if self.mirrored else self.zoom
        turn = AffineTransform(scale=(x_scale, self.zoom), rotation=np.radians(self.degrees))
        size_xy = np.array(image.data.shape[:-3:-1])
        corners = turn(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * size_xy - 0.5).round(6)
        shape = np.ceil(np.ptp(corners, axis=0)).astype(int)[::-1]
        return turn + AffineTransform(translation=-corners.min(0) - 0.5), tuple(shape.tolist())


PLAIN = View("plain")
VIEWS = (
    PLAIN,
    View("turned", degrees=90, seed_error=2),
    View("mirrored", mirrored=True, seed_error=1),
    View("tilted", degrees=35, mirrored=True),
    View("enlarged", degrees=180, zoom=2.5),
    View("reduced", degrees=270, zoom=0.75),
    View("noisy", noise=0.015, seed_error=2),
    View("white", degrees=20, white_padding=True),
    *(View(name, artefact=name) for name in ARTEFACTS),
)


def parse_views(text: str) -> list[View]:
    """The views that `--views` asks for: the first N of `VIEWS`, or those that it names between commas."""
    if text.isdecimal() and 1 <= int(text) <= len(VIEWS):
        return list(VIEWS[: int(text)])
    by_name = {view.name: view for view in VIEWS}
    names = dict.fromkeys(name.strip() for name in text.split(","))
    if not names.keys() <= by_name.keys():
        raise InputError(f"--views {text}: give a number from 1 to {len(VIEWS)}, or some of {','.join(by_name)}.")
    return [by_name[name] for name in names]
