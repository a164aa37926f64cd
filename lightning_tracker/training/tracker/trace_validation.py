"""Scoring the whole tracer: held-out images are traced as `trace` traces them, and compared with their labels."""

import math
import time
import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from PIL.Image import Image as Picture
from scipy.spatial import KDTree

from lightning_tracker.agent import Agent
from lightning_tracker.errors import TracingWarning, format_error
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.rooting import root_forest
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.io.overlay import DOUBT_COLOUR, PALETTE, SEED_COLOUR, Panel
from lightning_tracker.metrics.centreline import score_centreline
from lightning_tracker.metrics.wiring import score_wiring
from lightning_tracker.runtime.progress import watched_by
from lightning_tracker.traces import Trace
from lightning_tracker.tracing import api
from lightning_tracker.training.held_out import HeldOutImage

OVERLAY_SIDE = 512  # the longer side, in pixels
# A survey with random weights can see fibres everywhere, and tracing them takes over ten times as long as usual.
# An image is slow if it takes more CPU time than this, which is about five times what the bundled models need.
SLOW_SECONDS, SLOW_SECONDS_PER_MEGAPIXEL = 5.0, 20.0
MAX_SLOWNESS = 4.0  # tracing an image is stopped after this many times as long
MIN_USEFUL_F1 = 20.0  # in %
MAX_WASTED_IMAGES = 2  # after this many slow images without a useful trace, the others are not tried


class TraceResult(NamedTuple):
    """How one held-out image was traced. The scores are in %, and 0 if the trace is empty or tracing failed.

    Attributes:
        name: the image's.
        f1: the harmonic mean of `coverage` and `precision`.
        coverage: as in `CentrelineScore`.
        precision: as in `CentrelineScore`.
        routes: as in `WiringScore`; NaN if the label does not say what is connected.
        failure: why tracing failed, or nothing.
        overlay: the label in red, the trace in cyan and the clicks in yellow, if that was asked for.
    """

    name: str
    f1: float
    coverage: float
    precision: float
    routes: float
    failure: str = ""
    overlay: Picture | None = None


def score_tracer(agent: Agent, images: Sequence[HeldOutImage], tolerance: float, draw: bool) -> list[TraceResult]:
    """One result for each of `images`; with `draw`, it has an overlay. `tolerance` is in pixel widths.

    Training cannot tell that this ran: a copy of `agent` traces, the random generators are put back, and nothing
    that tracing loads and keeps is made in Lightning's inference mode, where autograd could not use it later.
    """
    with isolate_rng(include_cuda=agent.device.type == "cuda"), torch.inference_mode(False), torch.no_grad():
        tracer = deepcopy(agent).eval()
        results = []
        wasted_images = 0
        for held_out in images:
            if wasted_images >= MAX_WASTED_IMAGES:
                results.append(_failed(held_out, "not tried, since earlier images took long and gave little", draw))
                continue
            slow_seconds = SLOW_SECONDS + SLOW_SECONDS_PER_MEGAPIXEL * math.prod(held_out.image.data.shape) / 1e6
            start = time.thread_time()
            results.append(_score_image(tracer, held_out, tolerance, draw, MAX_SLOWNESS * slow_seconds))
            if time.thread_time() - start > slow_seconds and results[-1].f1 < MIN_USEFUL_F1:
                wasted_images += 1
        return results


def summarise(results: Sequence[TraceResult]) -> dict[str, float]:
    """The figures to log, by name. There is no `trace_routes` unless some label says what is connected."""
    f1 = [result.f1 for result in results]
    routes = [result.routes for result in results if not math.isnan(result.routes)]
    figures = {"trace_f1": float(np.mean(f1)), "trace_worst": min(f1)}
    if routes:
        figures["trace_routes"] = float(np.mean(routes))
    return figures


def warn_of_failures(results: Sequence[TraceResult]) -> None:
    """Give one warning for all `results` whose tracing failed."""
    if failed := [result for result in results if result.failure]:
        message = f"{len(failed)} of {len(results)} held-out images could not be traced, and score 0."
        warnings.warn(f"{message} {failed[0].name}: {failed[0].failure}", TracingWarning, stacklevel=2)


def _score_image(agent: Agent, held_out: HeldOutImage, tolerance: float, draw: bool, max_seconds: float) -> TraceResult:
    try:
        trace = _trace_image(agent, held_out, max_seconds)
        if not trace.length:
            return _failed(held_out, "", draw)
        score = score_centreline(trace.fibre_segments, held_out.segments, tolerance)
        routes = math.nan if held_out.trees is None else _score_routes(trace, held_out.trees)
    except Exception as error:  # a network that has learned little may give the later steps anything, even NaN
        return _failed(held_out, f"{type(error).__name__}: {format_error(error, 200)}", draw)
    overlay = _draw_overlay(held_out, trace) if draw else None
    return TraceResult(held_out.image.name, score.f1, score.coverage, score.precision, routes, "", overlay)


def _failed(held_out: HeldOutImage, failure: str, draw: bool) -> TraceResult:
    """The result of an image that has no trace."""
    routes = math.nan if held_out.trees is None else 0.0
    overlay = _draw_overlay(held_out, Trace.joined([], 2)) if draw else None
    return TraceResult(held_out.image.name, 0.0, 0.0, 0.0, routes, failure, overlay)


def _trace_image(agent: Agent, held_out: HeldOutImage, max_seconds: float) -> Trace:
    """What `trace` makes of the image and the clicks, in pixel widths."""
    deadline = time.thread_time() + max_seconds

    def check_time(stage: str, share: float) -> None:
        if time.thread_time() > deadline:
            raise TimeoutError(f"stopped after {max_seconds:.0f} s")

    with watched_by(check_time), warnings.catch_warnings(action="ignore", category=TracingWarning):
        trace = api.trace(
            held_out.image, held_out.seeds, model=agent, project=held_out.project, polarity=held_out.polarity
        )
    aspect = held_out.image.aspect[-trace.dims :]
    return replace(trace, points=trace.points * aspect, spacing=(), unit="px")


def _score_routes(trace: Trace, label: Trace) -> float:
    """The routes of `WiringScore`. Those run along trees, so two networks first have their loops opened alike."""
    if len(label.loops):
        roots = label.points[label.roots]
        trace = _open_loops(trace, roots)
        label = _open_loops(label, roots)
    return score_wiring(trace, label).routes


def _open_loops(network: Trace, roots: Array) -> Trace:
    """The shortest paths through each connected part of `network`, from its node nearest to any of `roots`."""
    edges = np.vstack([edges_of(network.parents), network.loops])
    nearest_first = np.argsort(KDTree(roots).query(network.points)[0], kind="stable")
    order, parents = root_forest(network.points, edges, np.empty(0, int), nearest_first)
    return Trace(network.points[order], parents, network.radius[order], kinds=network.kinds[order])


def _draw_overlay(held_out: HeldOutImage, trace: Trace) -> Picture:
    """The label, the `trace` and the clicks on the image, all seen along z."""
    image = held_out.image.projected(dark=trace.polarity == "dark")
    zoom = OVERLAY_SIDE / max(image.data.shape)
    panel = Panel(np.asarray(image.data), (zoom, zoom))
    for segments, colour, width in ((held_out.segments, DOUBT_COLOUR, 3), (trace.segments, PALETTE[0], 1)):
        for segment in segments[..., -2:] / image.aspect:
            panel.line(segment, colour, width)
    if held_out.seeds is not None:
        panel.rings(held_out.seeds[:, -2:], SEED_COLOUR, 5)
    return panel.picture
