"""The survey of a flat image, a tile at a time: its maps, its skeleton and its soma candidates."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import avg_pool2d, interpolate

from lightning_tracker.agent import Pyramid
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.geometry.tiles import Tile, Tiling, box_between
from lightning_tracker.image import Image
from lightning_tracker.networks import Survey
from lightning_tracker.networks.survey import Maps
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.survey.ridges import find_ridges, find_wide_fibres
from lightning_tracker.tracing.survey.somata import find_somata, keep_large_somata

TILE_MARGIN = 96  # the network sees so many pixels around a tile; a multiple of the pixel at its coarsest level
MIN_KEPT_PROBABILITY = 0.02  # set by hand; the maps are not stored where fibre and soma are both less likely


class Mapped(Protocol):
    """Gives the survey's maps at any points, which is all that the linker's features need of a survey."""

    def at(self, points: Array) -> Maps[Array]: ...


class Surveyed(Mapped, Protocol):
    """What the later steps need of a `SurveyMap` or a `StackMap`. `z_scale` (dims,) shortens steps between slices."""

    soma_candidates: list[SomaCandidate]
    tiling: Tiling
    surveyed: set[Tile]
    z_scale: Array

    def tiles_near(self, points: Array, distance: float) -> set[Tile]: ...
    def extend(self, tiles: Iterable[Tile]) -> None: ...
    def skeleton(self) -> tuple[Array, Indices]: ...


class SurveyMap:
    """The survey's maps of the first image of `pyramid`, as far as it has been surveyed.

    Only pixels near fibres and somata are kept, so memory follows the fibres and not the image. The network runs in
    float32: bfloat16 moves the skeleton by a pixel here and there, and with it the close calls of a crowded image.

    Args:
        survey: the network.
        pyramid: the image, bright on dark.
        side: of a tile, in pixels; a multiple of 32.
        nuclei: a nuclear stain of the same field.
    """

    def __init__(self, survey: Survey, pyramid: Pyramid, side: int, nuclei: Image | None = None) -> None:
        self.survey = survey
        self.pyramid = pyramid
        self.nuclei = nuclei
        self.spacing: Array = pyramid.spacing[0].cpu().double().numpy()
        self.shape = np.rint(pyramid.extent[0].cpu().numpy() / self.spacing).astype(int) + 1
        self.tiling = Tiling(tuple(self.shape), side, tuple(self.spacing))
        self.z_scale: Array = np.ones(2)
        self.surveyed: set[Tile] = set()
        self.soma_candidates: list[SomaCandidate] = []
        # A pixel is known by its code, its index in the flattened image. The code −1 stands for all that are not kept.
        self._ridges: Indices = np.empty(0, np.int64)
        self._codes = np.array([-1])
        self._values = np.zeros((1, len(Maps._fields)), np.float16)

    def skeleton(self) -> tuple[Array, Indices]:
        """The points (n, 2) of the centrelines' skeleton, and the pairs (m, 2) of them that touch."""
        pixels = np.column_stack(np.unravel_index(self._ridges, tuple(self.shape)))
        return pixels * self.spacing, touching_pairs(pixels)

    def tiles_near(self, points: Array, distance: float) -> set[Tile]:
        """The tiles within `distance` pixels of `points` (n, 2)."""
        return self.tiling.near(points, distance * self.spacing)

    def at(self, points: Array) -> Maps[Array]:
        """The maps at `points` (..., 2), as arrays of probabilities and of the log radius; 0 where nothing is."""
        codes = self._encode(np.rint(points / self.spacing).astype(int).clip(0, self.shape - 1))
        index = np.searchsorted(self._codes, codes).clip(max=len(self._codes) - 1)
        rows = np.where(self._codes[index] == codes, index, 0)
        return Maps(*np.moveaxis(self._values[rows].astype(float), -1, 0))

    def extend(self, tiles: Iterable[Tile]) -> None:
        """Survey `tiles` too."""
        self.add([self._survey_tile(tile) for tile in tiles])

    def to_arrays(self) -> dict[str, NDArray]:
        """All that it holds but the soma candidates, as `add` takes it."""
        return {"ridges": self._ridges, "codes": self._codes[1:], "values": self._values[1:]}

    def add(self, parts: list[dict[str, NDArray]]) -> None:
        """Take in the arrays of other tiles."""
        own = {"ridges": self._ridges, "codes": self._codes, "values": self._values}
        ridges, codes, values = (np.concatenate([part[name] for part in (own, *parts)]) for name in own)
        order = np.argsort(codes, kind="stable")
        self._ridges = np.sort(ridges)
        self._codes = codes[order]
        self._values = values[order]

    def _survey_tile(self, tile: Tile) -> dict[str, NDArray]:
        """Note the soma candidates whose centres are in `tile`, and return its arrays for `add`."""
        self.surveyed.add(tile)
        low, high = self.tiling.corners(tile, TILE_MARGIN)
        maps = self._predict(low, high)
        in_tile = np.zeros(high - low, bool)
        in_tile[self.tiling.inner_box(tile, TILE_MARGIN)] = True

        stain = self.nuclei.data[box_between(low, high)] if self.nuclei else None
        candidates, in_somata = find_somata(maps.soma, low, self.spacing, stain)
        self.soma_candidates += [soma for soma in candidates if self.tiling.near(soma.centre[None]) == {tile}]

        ridges = find_ridges(maps.centre, maps.log_radius) & ~in_somata & in_tile
        kept = in_tile & (np.maximum(maps.centre, maps.soma) > MIN_KEPT_PROBABILITY)
        return {
            "ridges": self._encode(np.argwhere(ridges) + low),
            "codes": self._encode(np.argwhere(kept) + low),
            "values": np.column_stack([layer[kept] for layer in maps]).astype(np.float16),
        }

    def _encode(self, pixels: Indices) -> Indices:
        return pixels[..., 0] * self.shape[1] + pixels[..., 1]

    def _predict(self, low: Indices, high: Indices) -> Maps[Array]:
        """The network's maps (h, w) from the pixel `low` up to `high`."""
        plane, first, _ = self.pyramid.plane(0, box_between(low, high))
        start = low - first.long().cpu().numpy()
        image = plane[box_between(start, start + high - low)][None]
        maps = Maps(*(layer[0].cpu().numpy() for layer in self.survey.mark(image)))

        # The largest somata and fibres fill the network's view, so it sees them whole only at half the resolution.
        layers = torch.stack(self.survey.mark(avg_pool2d(image, 2, ceil_mode=True)), 1)
        layers = interpolate(layers, scale_factor=2.0, mode="bilinear")[0, :, : image.shape[1], : image.shape[2]]
        coarse = Maps(*layers.cpu().numpy())
        coarse = coarse._replace(log_radius=coarse.log_radius + np.float32(np.log(2)))
        soma = np.maximum(maps.soma, keep_large_somata(coarse.soma))
        in_wide_fibres = find_wide_fibres(coarse.centre, coarse.log_radius)
        for layer, coarse_layer in zip(maps, coarse, strict=True):
            layer[in_wide_fibres] = coarse_layer[in_wide_fibres]
        return maps._replace(soma=soma)
