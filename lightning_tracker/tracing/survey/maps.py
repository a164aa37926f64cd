"""Ridges and possible somata, a tile at a time."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import avg_pool2d, interpolate

from lightning_tracker.agent import Pyramid
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.skeletons import touching_pairs
from lightning_tracker.geometry.tiles import Tile, Tiling
from lightning_tracker.image import Image
from lightning_tracker.networks import Survey
from lightning_tracker.networks.survey import Maps
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.survey.ridges import in_wide_fibres, ridges_of
from lightning_tracker.tracing.survey.somata import find_somata, only_large

MARGIN = 96  # pixels around a tile that the network sees too; a multiple of its coarsest level's
# Set by hand, on simulated scenes and the sets of docs/results.md.
NEGLIGIBLE = 0.02  # probabilities below this are not kept


class Mapped(Protocol):
    """What linking needs of a survey."""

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

    Only pixels near fibres and somata are kept, so memory follows the specimen and not the image. The network runs in
    float32: bfloat16 moves the skeleton by a pixel here and there, and with it the close calls of a crowded image.

    Args:
        survey: the network.
        pyramid: the image, bright on dark.
        side: of a tile, in pixels; a multiple of 32.
        nuclei: a nuclear stain of the same field.
    """

    def __init__(self, survey: Survey, pyramid: Pyramid, side: int, nuclei: Image | None = None) -> None:
        self.survey, self.pyramid, self.nuclei = survey, pyramid, nuclei
        self.spacing: Array = pyramid.spacing[0].cpu().double().numpy()
        self.shape = np.rint(pyramid.extent[0].cpu().numpy() / self.spacing).astype(int) + 1
        self.tiling = Tiling(tuple(self.shape), side, tuple(self.spacing))
        self.z_scale: Array = np.ones(2)
        self.surveyed: set[Tile] = set()
        self.soma_candidates: list[SomaCandidate] = []
        self._ridges: Indices = np.empty(0, np.int64)
        self._codes, self._values = np.array([-1]), np.zeros((1, len(Maps._fields)), np.float16)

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
        return Maps(*np.moveaxis(self._values[np.where(self._codes[index] == codes, index, 0)].astype(float), -1, 0))

    def extend(self, tiles: Iterable[Tile]) -> None:
        """Survey `tiles` too."""
        found = []
        for tile in tiles:
            self.surveyed.add(tile)
            low, high = self.tiling.corners(tile, MARGIN)
            box = self.tiling.box(tile, MARGIN)
            maps = self._maps(low, high)
            own = np.zeros(high - low, bool)
            own[self.tiling.inner_box(tile, MARGIN)] = True
            soma_candidates, filled = find_somata(
                maps.soma, low, self.spacing, self.nuclei.data[box] if self.nuclei else None
            )
            self.soma_candidates += [
                candidate for candidate in soma_candidates if self.tiling.near(candidate.centre[None]) == {tile}
            ]
            ridges = self._encode(np.argwhere(ridges_of(maps.centre, maps.log_radius) & ~filled & own) + low)
            kept = own & (np.maximum(maps.centre, maps.soma) > NEGLIGIBLE)
            values = np.column_stack([layer[kept] for layer in maps]).astype(np.float16)
            found.append({"ridges": ridges, "codes": self._encode(np.argwhere(kept) + low), "values": values})
        self.add(found)

    def marks(self) -> dict[str, NDArray]:
        """All that it holds but the soma candidates."""
        return {"ridges": self._ridges, "codes": self._codes[1:], "values": self._values[1:]}

    def add(self, marks: list[dict[str, NDArray]]) -> None:
        """Take in the `marks` of other tiles."""
        own = {"ridges": self._ridges, "codes": self._codes, "values": self._values}
        ridges, codes, values = (np.concatenate([part[name] for part in (own, *marks)]) for name in own)
        order = np.argsort(codes, kind="stable")
        self._ridges, self._codes, self._values = np.sort(ridges), codes[order], values[order]

    def _encode(self, pixels: Indices) -> Indices:
        return pixels[..., 0] * self.shape[1] + pixels[..., 1]

    def _maps(self, low: Indices, high: Indices) -> Maps[Array]:
        plane, first, _ = self.pyramid.plane(0, tuple(map(slice, low.tolist(), high.tolist())))
        start = low - first.long().cpu().numpy()
        image = plane[tuple(map(slice, start, start + high - low))][None]
        maps = Maps(*(layer[0].cpu().numpy() for layer in self.survey.mark(image)))
        # The largest somata and fibres fill the network's view, and it sees them whole only from further away.
        coarse = torch.stack(self.survey.mark(avg_pool2d(image, 2, ceil_mode=True)), 1)
        coarse = interpolate(coarse, scale_factor=2.0, mode="bilinear")[0, :, : image.shape[1], : image.shape[2]]
        far = Maps(*coarse.cpu().numpy())
        far = far._replace(log_radius=far.log_radius + np.float32(np.log(2)))
        soma, inside = np.maximum(maps.soma, only_large(far.soma)), in_wide_fibres(far.centre, far.log_radius)
        for near, wide in zip(maps, far, strict=True):
            near[inside] = wide[inside]
        return maps._replace(soma=soma)
