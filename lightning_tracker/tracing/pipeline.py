"""Survey, follow, link, choose: the four steps in order, on as much of the image as the question needs."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from lightning_tracker.agent import Linker, Survey
from lightning_tracker.geometry import Array, Mask, unit
from lightning_tracker.image import Image
from lightning_tracker.io.batch import progress
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.choose.assembly import Skeleton
from lightning_tracker.tracing.choose.clicks import Click, click_at
from lightning_tracker.tracing.choose.forests import choose_forest
from lightning_tracker.tracing.choose.routes import choose_fibres, choose_paths
from lightning_tracker.tracing.choose.waypoints import between
from lightning_tracker.tracing.graph import Graph, Odds
from lightning_tracker.tracing.link.odds import examine, judge
from lightning_tracker.tracing.predictor import Predictor, Starts
from lightning_tracker.tracing.survey.maps import SurveyMap, Tile

Mode = Literal["follow", "tree", "auto", "path"]
# Set by hand, for speed and memory.
WHOLE = 2048  # an image with up to 0.6 of this square's area, and under twice its side, is one tile
TILE = 512  # the side of a larger one's tiles, when only those near the trace are surveyed
SCOUTING = 3000  # steps that agents walk ahead at most; on a ring they would never stop
FRONTIER = 40.0  # a tile is surveyed once the trace comes within this many pixels of it


class Answer(NamedTuple):
    """A `trace` in pixel widths, which seeds were `found` on it, and the legs of a path that are `broken`."""

    trace: Trace
    found: Mask
    broken: Sequence[int] = ()


def survey_and_choose(
    predictor: Predictor,
    survey: Survey,
    linker: Linker,
    seeds: Array,
    mode: Mode,
    sensitivity: float,
    nuclei: Image | None = None,
) -> Answer:
    """Answer the question `mode` about `seeds` (n, dims) in the image that `predictor` looks at."""
    is_small = math.prod(predictor.extent + 1) <= 0.6 * WHOLE**2 and predictor.extent.max() < 2 * WHOLE
    survey_map = SurveyMap(
        survey, predictor.pyramid, 2 * WHOLE if is_small else 3 * TILE if mode == "auto" else TILE, nuclei
    )
    wanted = survey_map.tiles() if mode == "auto" else survey_map.tiles(seeds, FRONTIER)
    while True:
        survey_map.extend(progress(sorted(wanted), "survey", "tile"))
        if not (examined := examine(predictor, survey_map, seeds)):
            return Answer(
                Trace(np.empty((0, predictor.dims)), np.empty(0, int), np.empty(0)), np.zeros(len(seeds), bool)
            )
        graph, odds = examined[0], judge(linker, examined[1])
        answer = choose(graph, odds, seeds, mode, sensitivity, predictor.agent.evidence_factor)
        # A path that has not arrived may lead on along any branch.
        reached = (
            choose(graph, odds, seeds, "tree", sensitivity, predictor.agent.evidence_factor)
            if answer.broken
            else answer
        )
        if not (wanted := _tiles_ahead(predictor, survey_map, reached.trace)):
            return answer


def choose(graph: Graph, odds: Odds, seeds: Array, mode: Mode, sensitivity: float, evidence_factor: float) -> Answer:
    """Put one question to `graph`."""
    settled = [click_at(graph, odds, seed) for seed in seeds]
    clicks: list[Click] = [click for click in settled if click]
    found = np.array([click is not None for click in settled], bool)
    if mode == "path":
        skeleton = Skeleton(graph, odds, choose_paths(graph, odds, clicks))
        nodes = [skeleton.node_at(click) for click in clicks]
        trace, origin = skeleton.trace(nodes)
        trace, broken = between(trace, [int(np.flatnonzero(origin == node)[0]) for node in nodes])
        return Answer(trace, found, broken)
    if mode == "follow" or (len(seeds) and not clicks):
        skeleton = Skeleton(graph, odds, choose_fibres(graph, odds, clicks, sensitivity))
        return Answer(skeleton.trace([skeleton.tip_near(skeleton.node_at(c), np.inf) for c in clicks])[0], found)
    skeleton = Skeleton(graph, odds, choose_forest(graph, odds, clicks, sensitivity, evidence_factor))
    return Answer(skeleton.trace([skeleton.tip_near(skeleton.node_at(click)) for click in clicks])[0], found)


def _tiles_ahead(predictor: Predictor, survey_map: SurveyMap, trace: Trace) -> set[Tile]:
    """The unsurveyed tiles that `trace` comes near, and those through which agents walk on from its ends there.

    Without the agents, a long fibre would be linked and chosen anew for each tile, at a cost by its length squared.
    """
    if not (near := survey_map.tiles(trace.points, FRONTIER) - survey_map.surveyed):
        return near
    ends = [node for node in trace.stops if survey_map.tiles(trace.points[[node]], FRONTIER) & near]
    inner = np.where(trace.parents[ends] < 0, np.array(ends, int) + 1, trace.parents[ends])
    heading = unit(trace.points[ends] - trace.points[inner])
    scouts = Starts(trace.points[ends], heading, trace.radius[ends], trace.confidence[ends])
    ways = predictor.walk(scouts, max_steps=SCOUTING, both_ways=False)
    return near.union(*(survey_map.tiles(way.points, FRONTIER) for way in ways)) - survey_map.surveyed
