"""Scoring a very large graph a few connected components at a time, so that the linker's memory stays bounded."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from lightning_tracker.geometry import Indices
from lightning_tracker.geometry.agglomeration import label_groups
from lightning_tracker.networks.linker import GraphFeatures, Linker
from lightning_tracker.tracing.graph import Graph, ScoredGraph
from lightning_tracker.tracing.link.probabilities import score_graph
from lightning_tracker.tracing.solve.features import measure_image

MAX_ENDPOINTS = 40_000  # components form one part until they have about this many endpoints


def score_in_parts(linker: Linker, graph: Graph, features: GraphFeatures) -> list[ScoredGraph]:
    """Parts of `graph` that no link joins, with their probabilities. Each knows what is usual in the whole."""
    parts = []
    real = np.zeros(graph.endpoint_count)
    for endpoints, links in _group_components(graph):
        part = graph.part(endpoints, links)
        arcs = np.r_[links, len(graph.links) + links]
        own = GraphFeatures(
            features.endpoints[endpoints],
            features.arcs[arcs],
            torch.from_numpy(part.arcs),
            torch.from_numpy(part.opposite),
        )
        scored = score_graph(linker, part, own)
        real[endpoints] = scored.probabilities.real
        parts.append(scored)
    usual = measure_image(graph, real)
    return [ScoredGraph(replace(part, image_statistics=usual), probabilities) for part, probabilities in parts]


def _group_components(graph: Graph) -> Iterator[tuple[Indices, Indices]]:
    """The endpoints and the links of one group of components after another, the largest first.

    Soma candidates without any link go with the first group, so that each group has a segment.
    """
    endpoints = np.arange(graph.endpoint_count)
    pairs = np.vstack([graph.links, np.column_stack([endpoints, graph.opposite])])
    component = label_groups(pairs, len(endpoints))
    sizes = np.bincount(component[: graph.end_count], minlength=component.max() + 1)
    order = np.argsort(-sizes, kind="stable")
    group_of_component = np.empty(len(sizes), int)
    group_of_component[order] = (sizes[order].cumsum() - sizes[order]) // MAX_ENDPOINTS
    group = np.where(sizes > 0, group_of_component, 0)[component]
    for number in np.unique(group):
        yield np.flatnonzero(group == number), np.flatnonzero(group[graph.links[:, 0]] == number)
