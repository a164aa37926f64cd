"""Edits a graph and its probabilities together.

Segment nodes keep their indices through every edit, and soma candidates keep their order.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from lightning_tracker.formats.corrections import FIBRE_COLUMNS, Constraint
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.tracing.graph import Graph, NodeValues, Probabilities, Segments, SomaCandidate
from lightning_tracker.tracing.link.candidates import PATH_SHARES
from lightning_tracker.tracing.link.probabilities import MAX_PROBABILITY, MIN_PROBABILITY

MUST_LINK_PROBABILITY = 1 - 1e-9
ARC_FIELDS = Probabilities._fields[2:]  # those that have a value for each arc, and not for each endpoint


class EditableGraph(NamedTuple):
    """A `graph` with its `probabilities`."""

    graph: Graph
    probabilities: Probabilities

    @property
    def radii(self) -> Array:
        """(nodes,), the radius at each of the graph's `points`, in pixel widths."""
        of_candidates = [candidate.radius for candidate in self.graph.soma_candidates]
        return np.r_[self.graph.segments.values.radius, of_candidates]

    def with_segments(self, fibres: Sequence[Constraint], soma_candidates: Sequence[SomaCandidate]) -> Self:
        """A copy with a segment for each of the drawn `fibres`, and with more `soma_candidates`. All are certain."""
        graph = self.graph
        old = graph.segments
        points = np.vstack([old.curves.points, *(fibre.points for fibre in fibres)])
        node_counts = [len(fibre.points) for fibre in fibres]
        bounds = np.r_[old.curves.bounds, len(old.values) + np.cumsum(node_counts, dtype=int)]
        drawn = [NodeValues.from_columns(dict(zip(FIBRE_COLUMNS, fibre.values.T, strict=True))) for fibre in fibres]
        segments = Segments(Curves(points, bounds), NodeValues.concatenate([old.values, *drawn]), old.junction)
        renumbered = np.r_[np.arange(graph.end_count), 2 * len(segments) + np.arange(len(graph.soma_candidates))]
        return self._rebuild(segments, [*graph.soma_candidates, *soma_candidates], renumbered)

    def split(self, after: Indices) -> Self:
        """A copy whose segments are split `after` these nodes. The last node of a segment splits nothing."""
        graph = self.graph
        old = graph.segments.curves
        curves = Curves(old.points, np.union1d(old.bounds, after + 1))
        ends = 2 * curves.owner[old.ends] + np.arange(graph.end_count) % 2
        renumbered = np.r_[ends, 2 * len(curves) + np.arange(len(graph.soma_candidates))]
        result = self._rebuild(replace(graph.segments, curves=curves), graph.soma_candidates, renumbered)
        result.probabilities.real[: 2 * len(curves)] = self.probabilities.real[2 * old.owner[curves.ends]]
        return result

    def _rebuild(self, segments: Segments, soma_candidates: list[SomaCandidate], renumbered: Indices) -> Self:
        """A copy with other segments and soma candidates, in which the old endpoints are `renumbered` (endpoints,).

        The links stay. The new endpoints are certainly real, and no tree begins at them.
        """
        endpoint_count = 2 * len(segments) + len(soma_candidates)
        real = np.full(endpoint_count, MAX_PROBABILITY)
        real[renumbered] = self.probabilities.real
        origin = np.full(endpoint_count, MIN_PROBABILITY)
        origin[renumbered] = self.probabilities.origin
        # Solving does not need to know which ends met on the survey's map, so each gets a junction of its own.
        segments = replace(segments, junction=np.arange(2 * len(segments)))
        links = renumbered[self.graph.links]
        graph = replace(self.graph, segments=segments, soma_candidates=soma_candidates, links=links)
        return type(self)(graph, self.probabilities._replace(real=real, origin=origin))

    def with_links(self, pairs: Indices) -> tuple[Self, Indices]:
        """A copy with a certain link between each of the `pairs` (k, 2) of endpoints, and those links' indices (k,)."""
        graph = self.graph
        # Each pair is coded as one number, to find those that are linked already.
        base = graph.endpoint_count
        old_codes = np.sort(graph.links, axis=1) @ [base, 1]
        wanted_codes = np.sort(pairs, axis=1) @ [base, 1]
        new_codes = np.setdiff1d(wanted_codes, old_codes)
        codes = np.r_[old_codes, new_codes]
        indices = np.argsort(codes)[np.searchsorted(np.sort(codes), wanted_codes)]
        new_links = np.column_stack(np.divmod(new_codes, base))
        first_nodes = graph.node_of[new_links[:, 0]]

        columns = {}
        for name in ARC_FIELDS:
            by_direction = getattr(self.probabilities, name).reshape(2, -1)
            columns[name] = np.pad(by_direction, ((0, 0), (0, len(new_links))), constant_values=0.5)
        # If a cycle of new links must break, it does so where the agent is least confident of the fibre.
        columns["feeds"][:, len(graph.links) :] = graph.segments.values.confidence[first_nodes]
        columns["joined"][:, indices] = MUST_LINK_PROBABILITY
        columns["same_cell"][:, indices] = MUST_LINK_PROBABILITY
        probabilities = self.probabilities._replace(**{name: column.ravel() for name, column in columns.items()})

        # The path of a new link stays at its first node, so that the link is drawn as a single edge.
        paths = graph.points[first_nodes, None].repeat(len(PATH_SHARES), axis=1)
        graph = replace(graph, links=np.vstack([graph.links, new_links]), paths=np.vstack([graph.paths, paths]))
        return type(self)(graph, probabilities), indices

    def only_links(self, kept: Mask) -> Self:
        """A copy without the links that are not `kept` (links,)."""
        graph = replace(self.graph, links=self.graph.links[kept], paths=self.graph.paths[kept])
        columns = {name: getattr(self.probabilities, name)[np.tile(kept, 2)] for name in ARC_FIELDS}
        return type(self)(graph, self.probabilities._replace(**columns))
