"""Survey, follow and link in blocks; then choose on the joined graph, a few connected components at a time."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lightning_tracker.errors import note
from lightning_tracker.geometry import Indices
from lightning_tracker.geometry.agglomeration import groups
from lightning_tracker.networks.linker import GraphFeatures, Linker
from lightning_tracker.runtime.batch import Workers
from lightning_tracker.runtime.progress import progress
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.blocks.joining import Blocks
from lightning_tracker.tracing.blocks.steps import Steps
from lightning_tracker.tracing.blocks.store import Store
from lightning_tracker.tracing.context import TracingContext
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.link.bare_cells import with_bare_cells
from lightning_tracker.tracing.link.candidates import graph_of
from lightning_tracker.tracing.link.features import measure_features
from lightning_tracker.tracing.link.probabilities import judge
from lightning_tracker.tracing.pipeline import solve
from lightning_tracker.tracing.solve.forests import usual_contrast

MAX_ENDPOINTS = 40_000  # components are judged and chosen together until they have about this many


@dataclass
class Sharing:
    """Who does the blocks, and where they are kept.

    Attributes:
        store: None for a folder that lasts only as long as the tracing.
        afresh: whether blocks that are there already are thrown away.
        workers: None for this process.
        reopen: gives one of those the subject; it must be fit to pickle.
    """

    store: Store | None = None
    afresh: bool = False
    workers: Workers | None = None
    reopen: Callable[[], TracingContext] | None = None


def trace_in_blocks(context: TracingContext, sensitivity: float, sharing: Sharing) -> Trace:
    """All that a screened `context` shows, in its preprocessed image's pixel widths."""
    with ExitStack() as stack:
        store = sharing.store or Store(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        steps, agent = Steps(context, store, sharing.reopen), context.agent
        if store.open(steps.identity | {"size_of_block": steps.grid.side}, sharing.afresh):
            note(store.folder, "resuming with the blocks that are finished. To begin again, pass --overwrite.")
        blocks = Blocks(steps, sharing.workers)
        pieces, soma_candidates = blocks.survey()
        trace = Trace.joined([], context.dims)
        if len(pieces.curves):
            segments, rollouts = blocks.follow(pieces)
            graph = graph_of(segments, soma_candidates, rollouts, steps.predictor.extent, steps.predictor.z_scale)
            parts = list(
                judged_parts(graph, measure_features(blocks, blocks, graph, rollouts), context.supervised_networks[1])
            )
            answers = (
                solve(
                    part,
                    probabilities,
                    np.empty((0, context.dims)),
                    "auto",
                    sensitivity,
                    agent.evidence_factor,
                    agent.loops,
                )
                for part, probabilities in progress(parts, "choosing", "part")
            )
            trace = Trace.joined([answer.trace for answer in answers], context.dims)
        return trace if agent.loops else with_bare_cells(blocks, soma_candidates, trace)


def judged_parts(graph: Graph, features: GraphFeatures, linker: Linker) -> Iterator[tuple[Graph, Probabilities]]:
    """Parts of `graph` that no link joins, with their odds. Each part knows the contrast that is usual in the whole."""
    parts, real = [], np.zeros(len(graph.opposite))
    for endpoints, links in _components(graph):
        part, arcs = graph.part(endpoints, links), np.r_[links, len(graph.links) + links]
        own = GraphFeatures(
            features.endpoints[endpoints], features.arcs[arcs], *map(torch.from_numpy, (part.arcs, part.opposite))
        )
        parts.append((part, probabilities := judge(linker, own)))
        real[endpoints] = probabilities.real
    usual = usual_contrast(graph, real)
    return ((replace(part, usual_contrast=usual), probabilities) for part, probabilities in parts)


def _components(graph: Graph) -> Iterator[tuple[Indices, Indices]]:
    """The endpoints and the links of one group of components after another, the largest first. Each group has a segment."""
    endpoints = np.arange(len(graph.opposite))
    component = groups(np.vstack([graph.links, np.column_stack([endpoints, graph.opposite])]), len(endpoints))
    sizes = np.bincount(component[: graph.ends], minlength=component.max() + 1)
    order, group = np.argsort(-sizes, kind="stable"), np.empty(len(sizes), int)
    group[order] = (sizes[order].cumsum() - sizes[order]) // MAX_ENDPOINTS
    group = np.where(sizes > 0, group, 0)[component]
    for number in np.unique(group):
        yield np.flatnonzero(group == number), np.flatnonzero(group[graph.links[:, 0]] == number)
