"""Survey, follow, link, choose: the four steps in order, on as much of the image as the question needs."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from lightning_tracker.agent.tiled_pyramid import TiledPyramid
from lightning_tracker.geometry import Array, Mask, unit
from lightning_tracker.image import Image
from lightning_tracker.networks import Linker, StackSurvey, Survey
from lightning_tracker.runtime.progress import progress
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.link.bare_cells import with_bare_cells
from lightning_tracker.tracing.link.probabilities import examine, judge
from lightning_tracker.tracing.predictor import Predictor, Starts
from lightning_tracker.tracing.solve.assembly import Skeleton
from lightning_tracker.tracing.solve.clicks import Click, clicks_at
from lightning_tracker.tracing.solve.forests import solve_forest
from lightning_tracker.tracing.solve.loops import close_loops
from lightning_tracker.tracing.solve.routes import solve_fibres, solve_paths
from lightning_tracker.tracing.solve.waypoints import between
from lightning_tracker.tracing.survey.maps import Surveyed, SurveyMap, Tile
from lightning_tracker.tracing.survey.stacks import StackMap

Mode = Literal["follow", "tree", "auto", "path"]
# Set by hand, for speed and memory.
WHOLE = 2048  # an image with up to 0.6 of this square's area, and under twice its side, is one tile
TILE = 512  # the side of a larger one's tiles, when only those near the trace are surveyed
AUTO_TILE = 1536  # and when all are
BLOCK = 96  # the side of those of a stack that stays on disk; one in memory is one tile
SCOUTING = 3000  # steps that agents walk ahead at most; on a ring they would never stop
FRONTIER = 40.0  # a tile is surveyed once the trace comes within this many pixels of it


class Answer(NamedTuple):
    """A `trace` in pixel widths, which seeds were `found` on it, and the legs of a path that are `broken`."""

    trace: Trace
    found: Mask
    broken: Sequence[int] = ()


def survey_and_solve(
    predictor: Predictor,
    survey: Survey | StackSurvey,
    linker: Linker,
    seeds: Array,
    mode: Mode,
    sensitivity: float,
    nuclei: Image | None = None,
) -> Answer:
    """Answer the question `mode` about `seeds` (n, dims) in the image that `predictor` looks at."""
    survey_map, agent = map_for(predictor, survey, mode, nuclei), predictor.agent
    wanted = survey_map.tiles() if mode == "auto" else survey_map.tiles(seeds, FRONTIER)
    while True:
        survey_map.extend(progress(sorted(wanted), "survey", "tile"))
        if not (examined := examine(predictor, survey_map, seeds)):
            answer = Answer(Trace.joined([], predictor.dims), np.zeros(len(seeds), bool))
            break
        graph, probabilities = examined[0], judge(linker, examined[1])
        answer = solve(graph, probabilities, seeds, mode, sensitivity, agent.evidence_factor, agent.loops)
        # A path that has not arrived may lead on along any branch.
        reached = (
            solve(graph, probabilities, seeds, "tree", sensitivity, agent.evidence_factor, agent.loops)
            if answer.broken
            else answer
        )
        if mode == "auto" or not (wanted := tiles_ahead(predictor, survey_map, reached.trace)):
            break
    if mode == "auto" and not agent.loops:
        return answer._replace(trace=with_bare_cells(predictor, survey_map.soma_candidates, answer.trace))
    return answer


def map_for(predictor: Predictor, survey: Survey | StackSurvey, mode: Mode, nuclei: Image | None = None) -> Surveyed:
    """An empty map of `predictor`'s image, in tiles that suit its size and the `mode`."""
    pyramid = predictor.pyramid
    if isinstance(survey, StackSurvey):
        side = 2**30 if not isinstance(pyramid, TiledPyramid) else 2 * BLOCK if mode == "auto" else BLOCK
        return StackMap(survey, pyramid, side, predictor.agent.low_precision)
    is_small = math.prod(predictor.extent + 1) <= 0.6 * WHOLE**2 and predictor.extent.max() < 2 * WHOLE
    side = 2 * WHOLE if is_small else AUTO_TILE if mode == "auto" else TILE
    return SurveyMap(survey, pyramid, side, nuclei)


def solve(
    graph: Graph,
    probabilities: Probabilities,
    seeds: Array,
    mode: Mode,
    sensitivity: float,
    evidence_factor: float,
    loops: bool = False,
) -> Answer:
    """Put one question to `graph`. With `loops`, its fibres form networks rather than trees."""
    settled = clicks_at(graph, probabilities, seeds)
    clicks: list[Click] = [click for click in settled if click]
    found = np.array([click is not None for click in settled], bool)
    if mode == "path":
        skeleton = Skeleton(graph, probabilities, solve_paths(graph, probabilities, clicks))
        nodes = [skeleton.node_at(click) for click in clicks]
        trace, origin = skeleton.trace(nodes)
        place = dict(zip(origin.tolist(), range(len(origin)), strict=True))
        trace, broken = between(trace, [place[node] for node in nodes])
        return Answer(trace, found, broken)
    clicks = list(dict.fromkeys(clicks))
    if mode == "follow" or (len(seeds) and not clicks):
        skeleton = Skeleton(graph, probabilities, solve_fibres(graph, probabilities, clicks, sensitivity))
        return Answer(skeleton.trace([skeleton.tip_near(skeleton.node_at(c), np.inf) for c in clicks])[0], found)
    forest = solve_forest(graph, probabilities, clicks, sensitivity, evidence_factor, loops)
    skeleton = Skeleton(
        graph, probabilities, close_loops(graph, probabilities, forest, clicks, sensitivity) if loops else forest, loops
    )
    return Answer(skeleton.trace([skeleton.tip_near(skeleton.node_at(click)) for click in clicks])[0], found)


def tiles_ahead(predictor: Predictor, survey_map: Surveyed, trace: Trace) -> set[Tile]:
    """The unsurveyed tiles that `trace` comes near, and those through which agents walk on from its ends there.

    Without the agents, a long fibre would be linked and chosen anew for each tile, at a cost by its length squared.
    """
    if not (near := survey_map.tiles(trace.points, FRONTIER) - survey_map.surveyed):
        return near
    ends = [node for node in trace.stops if survey_map.tiles(trace.points[[node]], FRONTIER) & near]
    inner = np.where(trace.parents[ends] < 0, np.array(ends, int) + 1, trace.parents[ends])
    heading = unit(trace.points[ends] - trace.points[inner])
    scouts = Starts(trace.points[ends], heading, trace.radius[ends], trace.confidence[ends])
    paths = predictor.walk(scouts, max_steps=SCOUTING, both_ways=False)
    return near.union(*(survey_map.tiles(path.points, FRONTIER) for path in paths)) - survey_map.surveyed
