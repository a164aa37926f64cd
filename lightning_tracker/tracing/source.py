"""Where a graph comes from: all the pipeline's work that needs pixels. `blocks/source.py` does it block by block."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from lightning_tracker.agent.tiled_pyramid import TiledPyramid
from lightning_tracker.geometry import Array, normalise
from lightning_tracker.geometry.tiles import Tile
from lightning_tracker.image import Image
from lightning_tracker.networks import StackSurvey, Survey
from lightning_tracker.networks.survey import Maps
from lightning_tracker.runtime.progress import progress, report
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.follow.centring import centre_segments
from lightning_tracker.tracing.follow.rollouts import Rollouts, roll_out
from lightning_tracker.tracing.graph import Segments, SomaCandidate
from lightning_tracker.tracing.predictor import IntensitySampler, Predictor, Starts
from lightning_tracker.tracing.survey.maps import Mapped, Surveyed, SurveyMap
from lightning_tracker.tracing.survey.segments import SkeletonSegments, cut_into_segments
from lightning_tracker.tracing.survey.stacks import StackMap

# Set by hand, for speed and memory. Sides and distances are in pixels.
MAX_ONE_TILE_AREA = 0.6 * 2048**2  # a flat image up to this area is one tile, unless it is very long
MAX_ONE_TILE_SIDE = 4096  # that tile's side
SEEDED_TILE_SIDE = 512  # of a larger flat image, when only the tiles near the trace are surveyed
AUTO_TILE_SIDE = 1536  # of a larger flat image, when all tiles are surveyed
STACK_TILE_SIDE = 96  # of a stack that stays on disk, with seeds; without them it is twice this
MAX_SCOUTING_STEPS = 3000  # that agents walk ahead of the survey; on a ring they would never stop
FRONTIER_DISTANCE = 40.0  # a tile is surveyed once the trace comes this near to it


class GraphSource(IntensitySampler, Mapped, Protocol):
    """An image with the survey and the agent, as the pipeline needs it. Points are (n, dims), in pixel widths.

    Attributes:
        extent: (dims,), the position of the image's last pixel.
        z_scale: (dims,), the factors by which distances shrink when links are sought; under 1 only along z.
        is_split: whether the graph may be too large to be scored and solved at once. Only for the mode `auto`.
    """

    extent: Array
    z_scale: Array
    is_split: bool

    @property
    def surveyed(self) -> set[Tile]:
        """The tiles that `survey` has finished."""

    @property
    def soma_candidates(self) -> list[SomaCandidate]:
        """Those that the survey has found so far."""

    def all_tiles(self) -> set[Tile]:
        """Every tile of the image."""

    def tiles_near(self, points: Array) -> set[Tile]:
        """The tiles to survey before anything can be said about `points`."""

    def tiles_ahead(self, trace: Trace) -> set[Tile]:
        """The tiles that are not yet surveyed, and into which `trace` may lead."""

    def survey(self, tiles: set[Tile]) -> None:
        """Run the survey on these `tiles` too."""

    def skeleton_segments(self) -> SkeletonSegments:
        """The skeleton of all that has been surveyed, cut wherever two of its stretches meet."""

    def follow(self, skeleton: SkeletonSegments) -> tuple[Segments, Rollouts]:
        """The segments as agents centre them, and the walks of agents out of their ends."""


class ImageSource:
    """The `GraphSource` that works in this process, on the image that `predictor` looks at.

    Args:
        predictor: the agent on the preprocessed image.
        survey: the network.
        seeded: whether only the tiles near a trace will be wanted. They are smaller then.
        nuclei: a nuclear stain of the same flat field.
    """

    is_split = False

    def __init__(
        self, predictor: Predictor, survey: Survey | StackSurvey, seeded: bool, nuclei: Image | None = None
    ) -> None:
        self.predictor = predictor
        self.dims = predictor.dims
        self.extent = predictor.extent
        self.z_scale = predictor.z_scale
        self._survey = survey
        self._seeded = seeded
        self._nuclei = nuclei
        self._map = self._empty_map()

    def _empty_map(self) -> Surveyed:
        """A map with nothing surveyed, in tiles that suit the image's size."""
        pyramid = self.predictor.pyramid
        if isinstance(self._survey, StackSurvey):
            side = 2**30  # a stack in memory is one tile
            if isinstance(pyramid, TiledPyramid):
                side = STACK_TILE_SIDE if self._seeded else 2 * STACK_TILE_SIDE
            agent = self.predictor.agent
            return StackMap(self._survey, pyramid, side, agent.low_precision, agent.loops)
        side = SEEDED_TILE_SIDE if self._seeded else AUTO_TILE_SIDE
        if math.prod(self.extent + 1) <= MAX_ONE_TILE_AREA and self.extent.max() < MAX_ONE_TILE_SIDE:
            side = MAX_ONE_TILE_SIDE
        return SurveyMap(self._survey, pyramid, side, self._nuclei)

    @property
    def surveyed(self) -> set[Tile]:
        return self._map.surveyed

    @property
    def soma_candidates(self) -> list[SomaCandidate]:
        return self._map.soma_candidates

    def all_tiles(self) -> set[Tile]:
        return set(self._map.tiling.tiles())

    def tiles_near(self, points: Array) -> set[Tile]:
        return self._map.tiles_near(points, FRONTIER_DISTANCE)

    def tiles_ahead(self, trace: Trace) -> set[Tile]:
        """The unsurveyed tiles that `trace` comes near, and those through which agents walk on from its ends there.

        Without the agents, a long fibre would be linked and solved anew for each tile, at a cost by its length squared.
        """
        if len(self.surveyed) == self._map.tiling.counts.prod():
            return set()
        near = self.tiles_near(trace.points) - self.surveyed
        if not near:
            return near
        ends = [node for node in trace.stops if self.tiles_near(trace.points[[node]]) & near]
        inner = np.where(trace.parents[ends] < 0, np.array(ends, int) + 1, trace.parents[ends])
        heading = normalise(trace.points[ends] - trace.points[inner])
        scouts = Starts(trace.points[ends], heading, trace.radius[ends], trace.confidence[ends])
        walks = self.predictor.walk(scouts, max_steps=MAX_SCOUTING_STEPS, both_ways=False)
        return near.union(*(self.tiles_near(walk.points) for walk in walks)) - self.surveyed

    def survey(self, tiles: set[Tile]) -> None:
        """Run the survey on these `tiles` too. If that is interrupted, all that was surveyed is forgotten."""
        try:
            self._map.extend(_with_progress(sorted(tiles)))
        except BaseException:
            self._map = self._empty_map()
            raise

    def skeleton_segments(self) -> SkeletonSegments:
        points, pairs = self._map.skeleton()
        log_radius = self._map.at(points).log_radius
        return cut_into_segments(points, pairs, log_radius, self._map.z_scale, self.soma_candidates)

    def follow(self, skeleton: SkeletonSegments) -> tuple[Segments, Rollouts]:
        return follow_segments(self.predictor, skeleton)

    def at(self, points: Array) -> Maps[Array]:
        return self._map.at(points)

    def brightness(self, points: Array, around: Array, size: Array, blur: Array) -> Array:
        return self.predictor.brightness(points, around, size, blur)

    def contrast(self, points: Array, radius: Array) -> Array:
        return self.predictor.contrast(points, radius)


def follow_segments(predictor: Predictor, skeleton: SkeletonSegments) -> tuple[Segments, Rollouts]:
    """The step follow: agents centre the segments of `skeleton`, and then walk out of their ends."""
    segments = centre_segments(predictor, skeleton)
    return segments, roll_out(predictor, segments)


def _with_progress(tiles: list[Tile]) -> Iterator[Tile]:
    for number, tile in enumerate(progress(tiles, "survey", "tile")):
        report("surveying", number / len(tiles))
        yield tile
