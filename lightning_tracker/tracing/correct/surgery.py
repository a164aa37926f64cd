"""Changing a graph and its odds together. A node keeps its place among the strands' nodes, or among the bodies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.curves import Curves
from lightning_tracker.tracing.graph import Body, Graph, Odds, Strands
from lightning_tracker.tracing.link.candidates import SHARES

SURE, NEVER = 1 - 1e-5, 1e-5  # the most and the least that the linker ever says
INSISTED = 1 - 1e-9
ARC_ODDS = Odds._fields[2:]


class Judged(NamedTuple):
    """A `graph` with its `odds`, and which of its links are `estranged` (links,)."""

    graph: Graph
    odds: Odds
    estranged: Mask

    @classmethod
    def without_strands(cls, bodies: list[Body], extent: Array) -> Self:
        """Of an image in which no fibre was found."""
        dims, nothing, unlikely = len(extent), np.empty(0), np.full(len(bodies), NEVER)
        curves = Curves(np.empty((0, dims)), np.zeros(1, int))
        strands = Strands(curves, nothing, nothing, nothing, nothing, np.empty(0, int))
        graph = Graph(strands, bodies, np.empty((0, 2), int), np.empty((0, len(SHARES), dims)), extent)
        return cls(graph, Odds(unlikely, unlikely, nothing, nothing, nothing, nothing), np.empty(0, bool))

    def with_pieces(self, fibres: Sequence[Array], bodies: Sequence[Body]) -> Self:
        """With more strands and somata, all certain. Each of `fibres` is (n, dims + 4), as `Strands` has its nodes."""
        graph, old, dims = self.graph, self.graph.strands, len(self.graph.extent)
        nodes = np.column_stack([old.curves.points, old.radius, old.confidence, old.entropy, old.contrast])
        nodes = np.vstack([nodes, *fibres])
        bounds = np.r_[old.curves.bounds, len(old.radius) + np.cumsum([len(fibre) for fibre in fibres], dtype=int)]
        radius, confidence, entropy, contrast = nodes[:, dims:].T
        strands = Strands(Curves(nodes[:, :dims], bounds), radius, confidence, entropy, contrast, old.junction)
        ports = np.r_[np.arange(graph.ends), 2 * len(strands) + np.arange(len(graph.bodies))]
        return self._on(strands, [*graph.bodies, *bodies], ports)

    def split(self, after: Indices) -> Self:
        """With each strand parted `after` those of these nodes that are not its last."""
        graph, old = self.graph, self.graph.strands.curves
        curves = Curves(old.points, np.union1d(old.bounds, after + 1))
        ends = 2 * curves.owner[old.ends] + np.arange(graph.ends) % 2
        ports = np.r_[ends, 2 * len(curves) + np.arange(len(graph.bodies))]
        parted = self._on(replace(graph.strands, curves=curves), graph.bodies, ports)
        parted.odds.real[: 2 * len(curves)] = self.odds.real[2 * old.owner[curves.ends]]
        return parted

    def _on(self, strands: Strands, bodies: list[Body], ports: Indices) -> Self:
        """The same links between the `ports` of other pieces, whose further ports are real and begin no tree."""
        count = 2 * len(strands) + len(bodies)
        real, origin = np.full(count, SURE), np.full(count, NEVER)
        real[ports], origin[ports] = self.odds.real, self.odds.origin
        # Nothing that chooses asks which ends met on the survey's map.
        strands = replace(strands, junction=np.arange(2 * len(strands)))
        graph = replace(self.graph, strands=strands, bodies=bodies, links=ports[self.graph.links])
        return type(self)(graph, self.odds._replace(real=real, origin=origin), self.estranged)

    def with_links(self, pairs: Indices) -> tuple[Self, Indices]:
        """With a certain link between each of the `pairs` (k, 2) of ports, and the numbers of those links."""
        graph, count = self.graph, len(self.graph.twin)
        known, wanted = (np.sort(ports, axis=1) @ [count, 1] for ports in (graph.links, pairs))
        new = np.setdiff1d(wanted, known)
        added, codes = np.column_stack(np.divmod(new, count)), np.r_[known, new]
        # A new link has no course of its own: it is drawn as one edge.
        ways = graph.places[graph.node_of[added[:, 0]], None].repeat(len(SHARES), axis=1)
        links = np.argsort(codes)[np.searchsorted(np.sort(codes), wanted)]
        columns = {
            name: np.pad(getattr(self.odds, name).reshape(2, -1), ((0, 0), (0, len(new))), constant_values=0.5)
            for name in ARC_ODDS
        }
        # If a ring of such links must break, it does so where the fibre shows least.
        columns["feeds"][:, len(known) :] = graph.strands.confidence[graph.node_of[added[:, 0]]]
        columns["joined"][:, links] = columns["kin"][:, links] = INSISTED
        graph = replace(graph, links=np.vstack([graph.links, added]), ways=np.vstack([graph.ways, ways]))
        odds = self.odds._replace(**{name: column.ravel() for name, column in columns.items()})
        return type(self)(graph, odds, np.pad(self.estranged, (0, len(new)))), links

    def only_links(self, kept: Mask) -> Self:
        """Without the links that are not `kept` (links,)."""
        graph = replace(self.graph, links=self.graph.links[kept], ways=self.graph.ways[kept])
        odds = self.odds._replace(**{name: getattr(self.odds, name)[np.tile(kept, 2)] for name in ARC_ODDS})
        return type(self)(graph, odds, self.estranged[kept])
