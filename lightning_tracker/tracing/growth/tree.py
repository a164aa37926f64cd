"""The mode `tree`: a seed's fibre with all its branches."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask, runs, within
from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.growth.fibres import LEAST_EVIDENCE, strands_through
from lightning_tracker.tracing.growth.focus import in_focus
from lightning_tracker.tracing.growth.forest import Forest
from lightning_tracker.tracing.growth.ownership import Contact, owned
from lightning_tracker.tracing.growth.rooting import root_near, to_trace
from lightning_tracker.tracing.growth.somata import Soma, find_somata
from lightning_tracker.tracing.growth.sprouts import Piece, find_sprouts, spread_out
from lightning_tracker.tracing.growth.strands import Strand, follow
from lightning_tracker.tracing.growth.visited import VisitedCells
from lightning_tracker.tracing.predictor import Predictor, scale_of

SPUR = 1.6  # in merge distances: how far clear of its parent a branch must get
TOUCH = 2.5  # in merge distances: how close to the tree a branch must come


def grow_trees(predictor: Predictor, seeds: Array, sensitivity: float) -> tuple[Trace, Mask]:
    """The trees through `seeds` (n, dims), and which seeds were on a fibre or in a soma.

    Everything that touches the tree is traced, a generation of branches in one batch. After each, `owned` decides
    anew what belongs to it, and only that is searched for further branches.
    """
    somata = find_somata(predictor, seeds)
    on_fibre = np.setdiff1d(np.arange(len(seeds)), list(somata))
    visited = VisitedCells(predictor.squash)
    strands, places, settled = strands_through(predictor, seeds[on_fibre], sensitivity, visited)
    for soma in somata.values():
        stems = soma.stems[spread_out(soma.stems.points, soma.stems.confidence, 3 * scale_of(soma.stems.radius))]
        strands += [
            strand for strand in follow(predictor, stems, sensitivity, visited) if strand.evidence > LEAST_EVIDENCE
        ]
    found = np.ones(len(seeds), bool)
    found[on_fibre] = settled

    growth = _Growth(predictor, list(somata.values()))
    for strand in strands:
        growth.add(strand, seeded=True)
    seeded = list(range(len(growth.pieces)))
    searched: set[int] = set()
    kept = set(seeded)
    while fresh := sorted(kept - searched):
        searched.update(fresh)
        sprouts = find_sprouts(predictor, [growth.pieces[i] for i in fresh], growth.forest, 0.35 - 0.3 * sensitivity)
        for strand in follow(predictor, sprouts, sensitivity, visited):
            growth.add(strand)
        kept = owned(len(growth.pieces), seeded, growth.anchored(), growth.contacts(), 0.25 * (1 - sensitivity))

    forest = Forest(predictor.squash)
    for strand, part in (growth.pieces[piece] for piece in sorted(kept)):
        # With a few nodes more at each end, the piece finds again where it was attached.
        forest.add(strand[max(0, part[0] - 3) : part[-1] + 4], graft=TOUCH)
    forest.close_gaps()
    hubs = [_attach(forest, soma) for soma in somata.values()]
    nodes = forest.nearest(places)[1].tolist() if len(forest) else []
    trace = to_trace(forest, hubs + [root_near(forest, node) for node in nodes])
    trace.kinds[
        [root for root in trace.roots if any((trace.points[root] == s.centre).all() for s in somata.values())]
    ] = SOMA
    return trace, found


class _Growth:
    """The pieces of fibre found so far, and the forest that they make."""

    def __init__(self, predictor: Predictor, somata: Sequence[Soma]) -> None:
        self.predictor, self.somata, self.forest = predictor, somata, Forest(predictor.squash)
        self.pieces: list[Piece] = []
        self._nodes: list[Indices] = []
        self._contrast = np.empty(0)

    def add(self, strand: Strand, seeded: bool = False) -> list[Piece]:
        """Take what is new in `strand` and outside the seeds' somata; a branch must touch the forest too."""
        outside = in_focus(strand, self.forest, -np.inf if seeded else float(np.median(self._contrast)))
        for soma in self.somata:
            outside &= np.linalg.norm(strand.points - soma.centre, axis=1) > 1.1 * soma.radius
        before = len(self.pieces)
        for stretch in (strand[start:stop] for start, stop in runs(outside) if stop - start > 1):
            touches = self.forest.closeness(stretch.points, stretch.radius)[0].min() < TOUCH
            if seeded or (touches and stretch.confidence.mean() > 0.6):
                for part, nodes in self.forest.add(stretch, SPUR):
                    self.pieces.append((stretch, part))
                    self._nodes.append(nodes)
                    self._contrast = np.r_[self._contrast, stretch.contrast[part]]
        return self.pieces[before:]

    def anchored(self) -> list[int]:
        """The pieces that leave the stack through its sides; much of a neuron may lie at its first or last slice."""
        forest = self.forest
        outside = ~within(forest.points[:, -2:], self.predictor.extent[-2:], -3)
        ends = ((number, int(end)) for number, nodes in enumerate(self._nodes) for end in nodes[[0, -1]])
        return [number for number, end in ends if outside[end] and forest.stops[end] == "edge"]

    def contacts(self) -> list[Contact]:
        """Where pieces touch. The strength is the agent's probability of their kinship, less for unequal brightness."""
        forest, sizes = self.forest, [len(nodes) for nodes in self._nodes]
        piece, first = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes])
        contrast, spokes, neighbour, kin = (
            np.concatenate([getattr(strand, name)[part] for strand, part in self.pieces])
            for name in ("contrast", "spokes", "neighbour", "kin")
        )
        closest: dict[tuple[int, int], tuple[float, int, int]] = {}
        near = KDTree(points := forest.points * forest.squash).query_ball_point(points, 2 + 2.5 * forest.radius)
        pairs = np.column_stack([np.repeat(np.arange(len(near)), [len(n) for n in near]), np.concatenate(near)])
        pairs = np.sort(pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]], axis=1)
        gaps = np.linalg.norm(np.diff(points[pairs], axis=1)[:, 0], axis=1)
        for gap, (a, b) in zip(gaps.tolist(), pairs.tolist(), strict=True):
            key = int(piece[a]), int(piece[b])
            closest[key] = min(closest.get(key, (np.inf, 0, 0)), (gap, a, b))

        node, spoke = np.nonzero(neighbour > 0.15)
        distance, seen = forest.nearest(spokes[node, spoke])
        votes: dict[tuple[int, int], Array] = defaultdict(lambda: 0.3 * np.array([0.6, 1]))  # the prior
        for a, b, k in zip(
            *(v[distance < 2 * scale_of(forest.radius[node])].tolist() for v in (node, seen, spoke)), strict=True
        ):
            votes[int(min(piece[a], piece[b])), int(max(piece[a], piece[b]))] += neighbour[a, k] * np.array(
                [kin[a, k], 1]
            )

        def around(node: int, span: int) -> slice:
            return slice(max(first[piece[node]], node - span), min(first[piece[node] + 1], node + span + 1))

        contacts = []
        for key, (_, a, b) in closest.items():
            earlier, later = (max(float(np.median(contrast[around(n, 20)])), 1e-9) for n in (a, b))
            through = all(around(n, 5).stop - around(n, 5).start == 11 for n in (a, b))
            strength = votes[key][0] / votes[key][1] * min(1.0, 1.2 * later / earlier)
            contacts.append(Contact(strength, *key, forest.points[a], through))
        return contacts


def _attach(forest: Forest, soma: Soma) -> int:
    """Add a node for `soma`, and link to it every tree that ends at its rim."""
    ends: Iterable[int] = forest.free_ends()
    hub = int(forest.chain(soma.centre[None], soma.radius, np.nan, np.nan)[0])
    for distance, end in sorted((float(np.linalg.norm(forest.points[end] - soma.centre)), end) for end in ends):
        if distance < 1.8 * soma.radius + 4:
            forest.link(hub, end)
    return hub
