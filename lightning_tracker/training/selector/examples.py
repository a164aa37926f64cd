"""The tracer's own graph of a labelled image, and the file in which it is cached."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from lightning_tracker.agent import Agent
from lightning_tracker.errors import TracingWarning
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.context import TracingContext
from lightning_tracker.tracing.graph import Graph, NodeValues, Probabilities, ScoredGraph, Segments, SomaCandidate
from lightning_tracker.tracing.link.probabilities import score_graph
from lightning_tracker.tracing.pipeline import build_graph
from lightning_tracker.tracing.preparation import make_predictor
from lightning_tracker.tracing.source import ImageSource
from lightning_tracker.training.held_out import HeldOutImage

FORMAT_VERSION = 1  # is part of each file's name, so a file of another version is made anew


class Example(NamedTuple):
    """A graph with the truth about its image, both in the preprocessed image's pixel widths.

    Attributes:
        scored: the graph with the linker's probabilities.
        label: the true fibres; empty for an image that has none.
        is_wired: whether each tree of the label is one cell. If not, its trees mean nothing.
    """

    scored: ScoredGraph
    label: Trace
    is_wired: bool


@torch.inference_mode()
def trace_example(agent: Agent, labelled: HeldOutImage) -> Example:
    """The graph that `trace` would make of all of this image, given a click at the label's first root."""
    with warnings.catch_warnings(action="ignore", category=TracingWarning):
        context = TracingContext(labelled.image, agent, labelled.project, labelled.polarity)
        no_seeds = np.empty((0, context.dims))
        seeds = no_seeds if labelled.seeds is None or agent.loops else labelled.seeds[:1]
        context.preprocess(context.checked(seeds if len(seeds) else None))
    source = ImageSource(make_predictor(context.agent, context.preprocessed.image), context.survey, seeded=False)
    source.survey(source.all_tiles())
    scored = score_graph(context.linker, *build_graph(source))

    label = labelled.trees
    if label is None:
        parents = np.arange(2 * len(labelled.segments)) - 1
        parents[::2] = -1
        label = Trace(labelled.segments.reshape(-1, context.dims), parents, np.ones(len(parents)))
    points = context.inward(label.points / labelled.image.aspect[-context.dims :])
    label = Trace(points, label.parents, label.radius / context.preprocessed.zoom, kinds=label.kinds)
    return Example(scored, label, labelled.trees is not None)


def save_example(example: Example, path: Path) -> None:
    """Write `example` as arrays."""
    (graph, probabilities), label, is_wired = example
    segments = graph.segments
    somata = graph.soma_candidates
    arrays: dict[str, Any] = {
        "points": segments.curves.points,
        "bounds": segments.curves.bounds,
        "junction": segments.junction,
        **segments.values.columns,
        "somata": np.array([[*soma.centre, soma.radius, soma.support, len(soma.rim)] for soma in somata]),
        "rims": np.vstack([np.empty((0, label.dims)), *(soma.rim for soma in somata)]),
        "links": graph.links,
        "paths": graph.paths,
        "extent": graph.extent,
        **probabilities._asdict(),
        **{f"label_{name}": getattr(label, name) for name in ("points", "parents", "radius", "kinds")},
        "is_wired": is_wired,
    }
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)


def load_example(path: Path) -> Example:
    """The reverse of `save_example`."""
    with np.load(path) as file:
        arrays = dict(file)
    segments = Segments(Curves(arrays["points"], arrays["bounds"]), NodeValues.from_columns(arrays), arrays["junction"])
    rims = np.split(arrays["rims"], np.cumsum([int(row[-1]) for row in arrays["somata"]], dtype=int))
    somata = [
        SomaCandidate(np.array(centre), radius, rim, support)
        for (*centre, radius, support, _), rim in zip(arrays["somata"].tolist(), rims, strict=False)
    ]
    graph = Graph(segments, somata, arrays["links"], arrays["paths"], arrays["extent"])
    probabilities = Probabilities(*(arrays[name] for name in Probabilities._fields))
    label = Trace(arrays["label_points"], arrays["label_parents"], arrays["label_radius"], kinds=arrays["label_kinds"])
    return Example(ScoredGraph(graph, probabilities), label, bool(arrays["is_wired"]))
