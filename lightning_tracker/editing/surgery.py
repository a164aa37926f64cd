"""Changing a graph and its odds together. A node keeps its place among the segments' nodes, or among the soma candidates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.tracing.graph import Graph, Probabilities, Segments, SomaCandidate
from lightning_tracker.tracing.link.candidates import SHARES

SURE, NEVER = 1 - 1e-5, 1e-5  # the most and the least that the linker ever says
MUST_LINK_WEIGHT = 1 - 1e-9
ARC_PROBABILITIES = Probabilities._fields[2:]


class Judged(NamedTuple):
    """A `graph` with its `probabilities`, and which of its links are `in_other_cell` (links,)."""

    graph: Graph
    probabilities: Probabilities
    in_other_cell: Mask

    @classmethod
    def without_segments(cls, soma_candidates: list[SomaCandidate], extent: Array) -> Self:
        """Of an image in which no fibre was found."""
        dims, nothing, unlikely = len(extent), np.empty(0), np.full(len(soma_candidates), NEVER)
        curves = Curves(np.empty((0, dims)), np.zeros(1, int))
        segments = Segments(curves, nothing, nothing, nothing, nothing, np.empty(0, int))
        graph = Graph(segments, soma_candidates, np.empty((0, 2), int), np.empty((0, len(SHARES), dims)), extent)
        return cls(graph, Probabilities(unlikely, unlikely, nothing, nothing, nothing, nothing), np.empty(0, bool))

    def with_segments(self, fibres: Sequence[Array], soma_candidates: Sequence[SomaCandidate]) -> Self:
        """With more segments and somata, all certain. Each of `fibres` is (n, dims + 4), as `Segments` has its nodes."""
        graph, old, dims = self.graph, self.graph.segments, len(self.graph.extent)
        nodes = np.column_stack([old.curves.points, old.radius, old.confidence, old.entropy, old.contrast])
        nodes = np.vstack([nodes, *fibres])
        bounds = np.r_[old.curves.bounds, len(old.radius) + np.cumsum([len(fibre) for fibre in fibres], dtype=int)]
        radius, confidence, entropy, contrast = nodes[:, dims:].T
        segments = Segments(Curves(nodes[:, :dims], bounds), radius, confidence, entropy, contrast, old.junction)
        endpoints = np.r_[np.arange(graph.ends), 2 * len(segments) + np.arange(len(graph.soma_candidates))]
        return self._on(segments, [*graph.soma_candidates, *soma_candidates], endpoints)

    def split(self, after: Indices) -> Self:
        """With each segment parted `after` those of these nodes that are not its last."""
        graph, old = self.graph, self.graph.segments.curves
        curves = Curves(old.points, np.union1d(old.bounds, after + 1))
        ends = 2 * curves.owner[old.ends] + np.arange(graph.ends) % 2
        endpoints = np.r_[ends, 2 * len(curves) + np.arange(len(graph.soma_candidates))]
        parted = self._on(replace(graph.segments, curves=curves), graph.soma_candidates, endpoints)
        parted.probabilities.real[: 2 * len(curves)] = self.probabilities.real[2 * old.owner[curves.ends]]
        return parted

    def _on(self, segments: Segments, soma_candidates: list[SomaCandidate], endpoints: Indices) -> Self:
        """The same links between the `endpoints` of other pieces, whose further endpoints are real and begin no tree."""
        count = 2 * len(segments) + len(soma_candidates)
        real, origin = np.full(count, SURE), np.full(count, NEVER)
        real[endpoints], origin[endpoints] = self.probabilities.real, self.probabilities.origin
        # Nothing that chooses asks which ends met on the survey's map.
        segments = replace(segments, junction=np.arange(2 * len(segments)))
        graph = replace(
            self.graph, segments=segments, soma_candidates=soma_candidates, links=endpoints[self.graph.links]
        )
        return type(self)(graph, self.probabilities._replace(real=real, origin=origin), self.in_other_cell)

    def with_links(self, pairs: Indices) -> tuple[Self, Indices]:
        """With a certain link between each of the `pairs` (k, 2) of endpoints, and the numbers of those links."""
        graph, count = self.graph, len(self.graph.opposite)
        known, wanted = (np.sort(endpoints, axis=1) @ [count, 1] for endpoints in (graph.links, pairs))
        new = np.setdiff1d(wanted, known)
        added, codes = np.column_stack(np.divmod(new, count)), np.r_[known, new]
        # A new link has no course of its own: it is drawn as one edge.
        paths = graph.places[graph.node_of[added[:, 0]], None].repeat(len(SHARES), axis=1)
        links = np.argsort(codes)[np.searchsorted(np.sort(codes), wanted)]
        columns = {
            name: np.pad(getattr(self.probabilities, name).reshape(2, -1), ((0, 0), (0, len(new))), constant_values=0.5)
            for name in ARC_PROBABILITIES
        }
        # If a ring of such links must break, it does so where the fibre shows least.
        columns["feeds"][:, len(known) :] = graph.segments.confidence[graph.node_of[added[:, 0]]]
        columns["joined"][:, links] = columns["same_cell"][:, links] = MUST_LINK_WEIGHT
        graph = replace(graph, links=np.vstack([graph.links, added]), paths=np.vstack([graph.paths, paths]))
        probabilities = self.probabilities._replace(**{name: column.ravel() for name, column in columns.items()})
        return type(self)(graph, probabilities, np.pad(self.in_other_cell, (0, len(new)))), links

    def only_links(self, kept: Mask) -> Self:
        """Without the links that are not `kept` (links,)."""
        graph = replace(self.graph, links=self.graph.links[kept], paths=self.graph.paths[kept])
        probabilities = self.probabilities._replace(
            **{name: getattr(self.probabilities, name)[np.tile(kept, 2)] for name in ARC_PROBABILITIES}
        )
        return type(self)(graph, probabilities, self.in_other_cell[kept])
