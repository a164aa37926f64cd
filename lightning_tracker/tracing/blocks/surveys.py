"""The survey of one block, as arrays that can be stored, and joined with those of the others.

Each pixel's maps come from one block alone. A stack's skeleton is thinned from the block's maps and its neighbours',
so both sides of a seam find the same points there, and know them by the same codes.
"""

from collections.abc import Callable

import numpy as np

from lightning_tracker.agent.stack_pyramid import StackPyramid
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.tiles import Tile, Tiling, box_between
from lightning_tracker.image import Image
from lightning_tracker.networks import StackSurvey, Survey
from lightning_tracker.tracing.blocks.store import Arrays
from lightning_tracker.tracing.graph import SomaCandidate
from lightning_tracker.tracing.predictor import Predictor
from lightning_tracker.tracing.source import AUTO_TILE_SIDE
from lightning_tracker.tracing.survey.maps import SurveyMap
from lightning_tracker.tracing.survey.stacks import StackMap

# Set by hand: with less, results differ more from those of a whole stack, and with more they do not differ less.
BLOCK_MARGIN = 64  # the network sees so many voxels around a block; a multiple of the voxel at its coarsest level
THINNING_MARGIN = 32  # so many voxels of each level around a block are thinned with it


class FlatBlocks:
    """Surveys the blocks of the flat image that `predictor` looks at, with perhaps a stain of its `nuclei`."""

    def __init__(self, survey: Survey, predictor: Predictor, tiling: Tiling, nuclei: Image | None) -> None:
        self.side = int(np.max(tiling.side))
        self.network = survey
        self.predictor = predictor
        self.tiling = tiling
        self.nuclei = nuclei

    def _map(self, maps: Arrays | None = None) -> SurveyMap:
        survey_map = SurveyMap(self.network, self.predictor.pyramid, min(AUTO_TILE_SIDE, self.side), self.nuclei)
        if maps:
            survey_map.add([maps])
        return survey_map

    def survey(self, block: Tile) -> Arrays:
        """The maps and the soma candidates of `block`."""
        survey_map = self._map()
        survey_map.extend(survey_map.tiling.overlapping(self.tiling.box(block)))
        return survey_map.to_arrays() | pack_somata(survey_map.soma_candidates, 2)

    def skeleton(self, block: Tile, maps_of: Callable[[Tile], Arrays]) -> Arrays:
        """The `codes`, `points` and `log_radius` of the skeleton in `block`, and its soma candidates."""
        maps = maps_of(block)
        survey_map = self._map(maps)
        points, _ = survey_map.skeleton()
        found = {"codes": maps["ridges"], "points": points, "log_radius": survey_map.at(points).log_radius}
        return found | {name: maps[name] for name in ("bodies", "rims")}

    def maps_at(self, maps: Arrays, skeleton: Arrays, points: Array) -> Array:
        """(n, 5), the maps at `points` (n, 2) of the block that has these `maps` and this `skeleton`."""
        return np.column_stack(self._map(maps).at(points))


class StackBlocks:
    """Surveys the blocks of the preprocessed stack `image`, which `predictor` looks at."""

    def __init__(self, survey: StackSurvey, predictor: Predictor, tiling: Tiling, image: Image) -> None:
        self.side = int(np.max(tiling.side))
        self.network = survey
        self.predictor = predictor
        self.tiling = tiling
        self.image = image

    def _map(self) -> StackMap:
        return StackMap(self.network, self.predictor.pyramid, self.side, vessels=self.predictor.agent.loops)

    def _window(self, start: Indices, stop: Indices) -> StackMap:
        """An empty map of a part of the stack, which is read at once."""
        window = self.image.data[box_between(start, stop)]
        pyramid = StackPyramid(window, self.image.aspect, self.predictor.pyramid.device, is_scaled=True)
        agent = self.predictor.agent
        return StackMap(self.network, pyramid, self.side, agent.low_precision, agent.loops)

    def survey(self, block: Tile) -> Arrays:
        """The maps of `block` at each level. Its margin is read only where it holds something."""
        low, high = self.tiling.corners(block)
        occupied = self._window(low, high).find_occupied(0 * low, high - low, 0) / self.image.aspect + low
        if len(occupied):
            # Wide fibres and somata reach further than what stands out at their rims.
            low = np.maximum(low, (occupied.min(0) // BLOCK_MARGIN - 1).astype(int) * BLOCK_MARGIN)
            high = np.minimum(high, (occupied.max(0) // BLOCK_MARGIN + 2).astype(int) * BLOCK_MARGIN)
            start = (low - BLOCK_MARGIN).clip(min=0)
            survey_map = self._window(start, np.minimum(high + BLOCK_MARGIN, self.tiling.shape))
            box = low - start, high - start
            survey_map.survey(*box, survey_map.find_occupied(*box, BLOCK_MARGIN), BLOCK_MARGIN)
        else:
            start = low
            survey_map = self._map()
        maps = {}
        for level in survey_map.levels:
            maps[f"voxels{level.level}"] = (level.voxels + start // level.shrink).astype(np.int32)
            maps[f"values{level.level}"] = np.column_stack(level.maps)
        return maps

    def skeleton(self, block: Tile, maps_of: Callable[[Tile], Arrays]) -> Arrays:
        """As for a flat image; also the `pairs` of codes that touch, and the `wide` fibres."""
        survey_map = self._map()
        low, high = self.tiling.corners(block)
        is_empty = not any(map(len, maps_of(block).values()))
        neighbours = [] if is_empty else self.tiling.around(block)
        for maps in map(maps_of, neighbours):
            for level in survey_map.levels:
                voxels = maps[f"voxels{level.level}"]
                in_image = voxels * level.shrink
                margin = THINNING_MARGIN * 2**level.level
                near = ((in_image >= low - margin) & (in_image < high + margin)).all(1)
                level.add(voxels[near], maps[f"values{level.level}"][near])
        survey_map.assemble()
        points, pairs = survey_map.skeleton()
        codes = survey_map.codes
        own = np.asarray(((survey_map.voxels >= low) & (survey_map.voxels < high)).all(1))
        soma_candidates = [soma for soma in survey_map.soma_candidates if self._block_of(soma.centre) == block]
        return pack_somata(soma_candidates, 3) | {
            "codes": codes[own],
            "points": points[own],
            "log_radius": survey_map.at(points[own]).log_radius,
            "pairs": codes[pairs[own[pairs[:, 0]]]],
            "wide": survey_map.wide,
        }

    def _block_of(self, point: Array) -> Tile:
        [(block, _)] = self.tiling.group(point[None])
        return block

    def maps_at(self, maps: Arrays, skeleton: Arrays, points: Array) -> Array:
        """As for a flat image."""
        survey_map = self._map()
        for level in survey_map.levels:
            level.add(maps[f"voxels{level.level}"], maps[f"values{level.level}"])
        survey_map.wide = skeleton["wide"]
        return np.column_stack(survey_map.at(points))


def pack_somata(soma_candidates: list[SomaCandidate], dims: int) -> Arrays:
    """`soma_candidates` as two tables: `bodies` has a row for each, and `rims` the points of all their rims."""
    rows = []
    for soma in soma_candidates:
        nucleated = -1 if soma.nucleated is None else soma.nucleated
        rows.append((*soma.centre, soma.radius, soma.support, nucleated, len(soma.rim)))
    return {
        "bodies": np.reshape(rows, (-1, dims + 4)),
        "rims": np.vstack([np.empty((0, dims)), *(soma.rim for soma in soma_candidates)]),
    }


def unpack_somata(arrays: Arrays) -> list[SomaCandidate]:
    """The reverse of `pack_somata`."""
    rims = np.split(arrays["rims"], arrays["bodies"][:, -1].astype(int).cumsum())
    return [
        SomaCandidate(np.array(centre), radius, rim, support, None if nucleated < 0 else bool(nucleated))
        for (*centre, radius, support, nucleated, _), rim in zip(arrays["bodies"].tolist(), rims, strict=False)
    ]
