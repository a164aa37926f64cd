"""Changing a graph and its odds together. A node keeps its place among the segments' nodes, or among the soma candidates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from lightning_tracker.formats.corrections import FIBRE_COLUMNS, Constraint
from lightning_tracker.geometry import Indices, Mask
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.tracing.graph import Graph, NodeValues, Probabilities, Segments, SomaCandidate
from lightning_tracker.tracing.link.candidates import SHARES
from lightning_tracker.tracing.link.probabilities import MAX_PROBABILITY, MIN_PROBABILITY

MUST_LINK_WEIGHT = 1 - 1e-9
ARC_PROBABILITIES = Probabilities._fields[2:]


class EditableGraph(NamedTuple):
    """A `graph` with its `probabilities`, and which of its links are `in_other_cell` (links,)."""

    graph: Graph
    probabilities: Probabilities
    in_other_cell: Mask

    def with_segments(self, fibres: Sequence[Constraint], soma_candidates: Sequence[SomaCandidate]) -> Self:
        """With a segment for each of the drawn `fibres`, and with more `soma_candidates`. All are certain."""
        graph = self.graph
        old = graph.segments
        points = np.vstack([old.curves.points, *(fibre.points for fibre in fibres)])
        bounds = np.r_[
            old.curves.bounds, len(old.values) + np.cumsum([len(fibre.points) for fibre in fibres], dtype=int)
        ]
        drawn = [NodeValues.from_columns(dict(zip(FIBRE_COLUMNS, fibre.values.T, strict=True))) for fibre in fibres]
        segments = Segments(Curves(points, bounds), NodeValues.concatenate([old.values, *drawn]), old.junction)
        endpoints = np.r_[np.arange(graph.end_count), 2 * len(segments) + np.arange(len(graph.soma_candidates))]
        return self._on(segments, [*graph.soma_candidates, *soma_candidates], endpoints)

    def split(self, after: Indices) -> Self:
        """With each segment parted `after` those of these nodes that are not its last."""
        graph, old = self.graph, self.graph.segments.curves
        curves = Curves(old.points, np.union1d(old.bounds, after + 1))
        ends = 2 * curves.owner[old.ends] + np.arange(graph.end_count) % 2
        endpoints = np.r_[ends, 2 * len(curves) + np.arange(len(graph.soma_candidates))]
        parted = self._on(replace(graph.segments, curves=curves), graph.soma_candidates, endpoints)
        parted.probabilities.real[: 2 * len(curves)] = self.probabilities.real[2 * old.owner[curves.ends]]
        return parted

    def _on(self, segments: Segments, soma_candidates: list[SomaCandidate], endpoints: Indices) -> Self:
        """The same links between the `endpoints` of other pieces, whose further endpoints are real and begin no tree."""
        count = 2 * len(segments) + len(soma_candidates)
        real, origin = np.full(count, MAX_PROBABILITY), np.full(count, MIN_PROBABILITY)
        real[endpoints], origin[endpoints] = self.probabilities.real, self.probabilities.origin
        # Nothing that chooses asks which ends met on the survey's map.
        segments = replace(segments, junction=np.arange(2 * len(segments)))
        graph = replace(
            self.graph, segments=segments, soma_candidates=soma_candidates, links=endpoints[self.graph.links]
        )
        return type(self)(graph, self.probabilities._replace(real=real, origin=origin), self.in_other_cell)

    def with_links(self, pairs: Indices) -> tuple[Self, Indices]:
        """With a certain link between each of the `pairs` (k, 2) of endpoints, and the numbers of those links."""
        graph, count = self.graph, self.graph.endpoint_count
        known, wanted = (np.sort(endpoints, axis=1) @ [count, 1] for endpoints in (graph.links, pairs))
        new = np.setdiff1d(wanted, known)
        added, codes = np.column_stack(np.divmod(new, count)), np.r_[known, new]
        # A new link has no course of its own: it is drawn as one edge.
        paths = graph.points[graph.node_of[added[:, 0]], None].repeat(len(SHARES), axis=1)
        links = np.argsort(codes)[np.searchsorted(np.sort(codes), wanted)]
        columns = {
            name: np.pad(getattr(self.probabilities, name).reshape(2, -1), ((0, 0), (0, len(new))), constant_values=0.5)
            for name in ARC_PROBABILITIES
        }
        # If a ring of such links must break, it does so where the fibre shows least.
        columns["feeds"][:, len(known) :] = graph.segments.values.confidence[graph.node_of[added[:, 0]]]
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
