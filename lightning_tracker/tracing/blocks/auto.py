"""Survey, follow and link in blocks; then choose on the joined graph, a few connected components at a time."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lightning_tracker.agent.linker import Evidence, Linker
from lightning_tracker.geometry import Indices
from lightning_tracker.geometry.agglomeration import groups
from lightning_tracker.io.batch import Workers, progress
from lightning_tracker.io.choices import note
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.blocks.joining import Blocks
from lightning_tracker.tracing.blocks.steps import Steps
from lightning_tracker.tracing.blocks.store import Store
from lightning_tracker.tracing.choose.forests import usual_contrast
from lightning_tracker.tracing.graph import Graph, Odds
from lightning_tracker.tracing.link.bare_cells import with_bare_cells
from lightning_tracker.tracing.link.candidates import graph_of
from lightning_tracker.tracing.link.evidence import evidence_of
from lightning_tracker.tracing.link.odds import judge
from lightning_tracker.tracing.pipeline import choose
from lightning_tracker.tracing.subject import Subject

PORTS = 40_000  # components are judged and chosen together until they have about this many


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
    reopen: Callable[[], Subject] | None = None


def trace_in_blocks(subject: Subject, sensitivity: float, sharing: Sharing) -> Trace:
    """All that a screened `subject` shows, in its specimen's pixel widths."""
    with ExitStack() as stack:
        store = sharing.store or Store(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        steps, agent = Steps(subject, store, sharing.reopen), subject.agent
        if store.open(steps.identity | {"size_of_block": steps.grid.side}, sharing.afresh):
            note(store.folder, "resuming with the blocks that are finished. To begin again, pass --overwrite.")
        blocks = Blocks(steps, sharing.workers)
        pieces, bodies = blocks.survey()
        trace = Trace.joined([], subject.dims)
        if len(pieces.curves):
            strands, attempts = blocks.follow(pieces)
            graph = graph_of(strands, bodies, attempts, steps.predictor.extent, steps.predictor.squash)
            parts = list(judged_parts(graph, evidence_of(blocks, blocks, graph, attempts), subject.companions[1]))
            answers = (
                choose(part, odds, np.empty((0, subject.dims)), "auto", sensitivity, agent.evidence_factor, agent.loops)
                for part, odds in progress(parts, "choosing", "part")
            )
            trace = Trace.joined([answer.trace for answer in answers], subject.dims)
        return trace if agent.loops else with_bare_cells(blocks, bodies, trace)


def judged_parts(graph: Graph, evidence: Evidence, linker: Linker) -> Iterator[tuple[Graph, Odds]]:
    """Parts of `graph` that no link joins, with their odds. Each part knows the contrast that is usual in the whole."""
    parts, real = [], np.zeros(len(graph.twin))
    for ports, links in _components(graph):
        part, arcs = graph.part(ports, links), np.r_[links, len(graph.links) + links]
        own = Evidence(evidence.ports[ports], evidence.arcs[arcs], *map(torch.from_numpy, (part.arcs, part.twin)))
        parts.append((part, odds := judge(linker, own)))
        real[ports] = odds.real
    usual = usual_contrast(graph, real)
    return ((replace(part, usual_contrast=usual), odds) for part, odds in parts)


def _components(graph: Graph) -> Iterator[tuple[Indices, Indices]]:
    """The ports and the links of one group of components after another, the largest first. Each group has a strand."""
    ports = np.arange(len(graph.twin))
    component = groups(np.vstack([graph.links, np.column_stack([ports, graph.twin])]), len(ports))
    sizes = np.bincount(component[: graph.ends], minlength=component.max() + 1)
    order, group = np.argsort(-sizes, kind="stable"), np.empty(len(sizes), int)
    group[order] = (sizes[order].cumsum() - sizes[order]) // PORTS
    group = np.where(sizes > 0, group, 0)[component]
    for number in np.unique(group):
        yield np.flatnonzero(group == number), np.flatnonzero(group[graph.links[:, 0]] == number)
