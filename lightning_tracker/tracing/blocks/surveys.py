"""The survey of one block, as arrays that can be stored, and joined with those of the others.

Each pixel's maps come from one block alone. A stack's skeleton is thinned from the block's maps and its neighbours',
so both sides of a seam find the same points there, and know them by the same codes.
"""

from collections.abc import Callable

import numpy as np

from lightning_tracker.agent.stack_pyramid import StackPyramid
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.tiles import Tile, Tiling
from lightning_tracker.image import Image
from lightning_tracker.networks import StackSurvey, Survey
from lightning_tracker.tracing.blocks.store import Arrays
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.predictor import Predictor
from lightning_tracker.tracing.source import AUTO_TILE_SIDE
from lightning_tracker.tracing.survey.maps import SurveyMap
from lightning_tracker.tracing.survey.stacks import StackMap

# Set by hand: with less, results differ more from those of a whole stack, and with more they do not differ less.
MARGIN = 64  # voxels around a block that the network sees too; a multiple of its coarsest pixels
HALO = 32  # voxels of each level around a block that are thinned with it
MarksOf = Callable[[Tile], Arrays]


class FlatBlocks:
    """For a flat image, which `predictor` looks at, with perhaps a stain of its `nuclei`."""

    def __init__(self, survey: Survey, predictor: Predictor, tiling: Tiling, nuclei: Image | None) -> None:
        self.side = int(np.max(tiling.side))
        self.survey, self.predictor, self.tiling, self.nuclei = survey, predictor, tiling, nuclei

    def _map(self, marks: Arrays | None = None) -> SurveyMap:
        survey_map = SurveyMap(self.survey, self.predictor.pyramid, min(AUTO_TILE_SIDE, self.side), self.nuclei)
        if marks:
            survey_map.add([marks])
        return survey_map

    def marks(self, block: Tile) -> Arrays:
        """What the network makes of `block`."""
        survey_map = self._map()
        survey_map.extend(survey_map.tiling.overlapping(self.tiling.box(block)))
        return survey_map.marks() | pack_somata(survey_map.soma_candidates, 2)

    def skeleton(self, block: Tile, marks_of: MarksOf) -> Arrays:
        """The `codes`, `points` and `log_radius` of its part of the skeleton, and its soma candidates."""
        survey_map = self._map(marks := marks_of(block))
        points = survey_map.skeleton()[0]
        found = {"codes": marks["ridges"], "points": points, "log_radius": survey_map.at(points).log_radius}
        return found | {name: marks[name] for name in ("bodies", "rims")}

    def maps_at(self, marks: Arrays, skeleton: Arrays, points: Array) -> Array:
        """(n, 5), the maps at `points` (n, 2) of the block that has these `marks` and this `skeleton`."""
        return np.column_stack(self._map(marks).at(points))


class StackBlocks:
    """For a screened stack, `image`, which `predictor` looks at."""

    def __init__(self, survey: StackSurvey, predictor: Predictor, tiling: Tiling, image: Image) -> None:
        self.side = int(np.max(tiling.side))
        self.survey, self.predictor, self.tiling, self.image = survey, predictor, tiling, image

    def _map(self) -> StackMap:
        return StackMap(self.survey, self.predictor.pyramid, self.side)

    def _window(self, start: Indices, stop: Indices) -> StackMap:
        """An empty map of a part of the stack, which is read at once."""
        window = self.image.data[tuple(map(slice, start.tolist(), stop.tolist()))]
        pyramid = StackPyramid(window, self.image.aspect, self.predictor.pyramid.device, is_scaled=True)
        return StackMap(self.survey, pyramid, self.side, self.predictor.agent.low_precision)

    def marks(self, block: Tile) -> Arrays:
        """What the network makes of `block`. Its margin is read only where it holds something."""
        low, high = self.tiling.corners(block)
        survey_map, start = self._map(), low
        if len(occupied := self._window(low, high).occupied(0 * low, high - low, 0) / self.image.aspect + low):
            # Wide fibres and soma candidates reach further than what stands out at their rims.
            low = np.maximum(low, (occupied.min(0) // MARGIN - 1).astype(int) * MARGIN)
            high = np.minimum(high, (occupied.max(0) // MARGIN + 2).astype(int) * MARGIN)
            start = (low - MARGIN).clip(min=0)
            survey_map = self._window(start, np.minimum(high + MARGIN, self.tiling.shape))
            box = low - start, high - start
            survey_map.survey(*box, survey_map.occupied(*box, MARGIN), MARGIN)
        marks = {}
        for level in survey_map.levels:
            marks[f"voxels{level.level}"] = (level.voxels + start // level.shrink).astype(np.int32)
            marks[f"values{level.level}"] = np.column_stack(level.maps)
        return marks

    def skeleton(self, block: Tile, marks_of: MarksOf) -> Arrays:
        """As for a flat image; also the `pairs` of codes that touch, and the `wide` fibres."""
        survey_map, (low, high) = self._map(), self.tiling.corners(block)
        has_marks = any(map(len, marks_of(block).values()))
        for marks in map(marks_of, self.tiling.around(block) if has_marks else ()):
            for level in survey_map.levels:
                voxels, halo = marks[f"voxels{level.level}"], HALO * 2**level.level
                near = ((voxels * level.shrink >= low - halo) & (voxels * level.shrink < high + halo)).all(1)
                level.add(voxels[near], marks[f"values{level.level}"][near])
        survey_map.assemble()
        (points, pairs), codes, voxels = survey_map.skeleton(), survey_map.codes, survey_map.voxels
        own = np.asarray(((voxels >= low) & (voxels < high)).all(1))
        soma_candidates = [
            candidate
            for candidate in survey_map.soma_candidates
            if self.tiling.group(candidate.centre[None])[0][0] == block
        ]
        return pack_somata(soma_candidates, 3) | {
            "codes": codes[own],
            "points": points[own],
            "log_radius": survey_map.at(points[own]).log_radius,
            "pairs": codes[pairs[own[pairs[:, 0]]]],
            "wide": survey_map.wide,
        }

    def maps_at(self, marks: Arrays, skeleton: Arrays, points: Array) -> Array:
        """As for a flat image."""
        survey_map = self._map()
        for level in survey_map.levels:
            level.add(marks[f"voxels{level.level}"], marks[f"values{level.level}"])
        survey_map.wide = skeleton["wide"]
        return np.column_stack(survey_map.at(points))


def pack_somata(soma_candidates: list[SomaCandidate], dims: int) -> Arrays:
    """`soma_candidates` as two tables."""
    rows = [
        (*b.centre, b.radius, b.support, -1 if b.nucleated is None else b.nucleated, len(b.rim))
        for b in soma_candidates
    ]
    return {
        "bodies": np.reshape(rows, (-1, dims + 4)),
        "rims": np.vstack([np.empty((0, dims)), *(b.rim for b in soma_candidates)]),
    }


def unpack_somata(arrays: Arrays) -> list[SomaCandidate]:
    """The reverse of `pack_somata`."""
    rims = np.split(arrays["rims"], arrays["bodies"][:, -1].astype(int).cumsum())
    return [
        SomaCandidate(np.array(centre), radius, rim, support, None if nucleated < 0 else bool(nucleated))
        for (*centre, radius, support, nucleated, _), rim in zip(arrays["bodies"].tolist(), rims, strict=False)
    ]
