"""For vessels: the forest's trees joined into networks, and their loops closed."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.special import expit

from lightning_tracker.geometry.frills import is_within
from lightning_tracker.tracing.choose.clicks import Click
from lightning_tracker.tracing.graph import Choice, Graph, Odds
from lightning_tracker.tracing.predictor import scale_of

# Set by hand, on simulated scenes. A link closes a loop only if the way round is longer than:
DETOUR = 2.0  # this many times the link,
GIRTH = 14.0  # and this many units of the agent's scale. A shorter way has no hole to go round.


def close_loops(graph: Graph, odds: Odds, forest: Choice, clicks: Sequence[Click], sensitivity: float) -> Choice:
    """`forest` with every further link that is likelier than not; with `clicks`, only the networks that hold one.

    All ends that meet at a junction are joined to each other, so a link that only cuts a corner is left out.
    """
    links, gaps, twin, curves = graph.links, graph.gaps, graph.twin, graph.strands.curves
    beside: list[dict[int, float]] = [{} for _ in twin]
    networks, chosen = DisjointSet(range(len(twin))), np.zeros(len(twin), bool)
    chosen[forest.pieces] = chosen[twin[forest.pieces]] = True

    def connect(one: int, other: int, length: float) -> None:
        beside[one][other] = beside[other][one] = length
        networks.merge(one, other)

    for port, length in zip(forest.pieces, graph.for_ports(curves.lengths)[forest.pieces], strict=True):
        connect(int(port), int(twin[port]), length)
    for link in forest.arcs % max(len(links), 1):
        connect(int(links[link, 0]), int(links[link, 1]), gaps[link])
    scale, added = np.r_[scale_of(graph.strands.radius[curves.ends]), np.ones(len(graph.bodies))], []
    chance = odds.joined[: len(links)] * chosen[links].all(1)
    for link in np.argsort(-chance, kind="stable")[: (chance > expit(2 - 4 * sensitivity)).sum()]:
        one, other = links[link].tolist()
        if not is_within(beside, one, other, DETOUR * gaps[link] + GIRTH * scale[[one, other]].max()):
            connect(one, other, gaps[link])
            added.append(link)

    network = np.array([networks[port] for port in range(len(twin))], int)
    wanted = np.isin(network, network[[click.port for click in clicks]]) if clicks else chosen
    arcs, belonging = np.r_[forest.arcs, added].astype(int), np.r_[forest.belonging, odds.holds[added]]
    kept = wanted[graph.arcs[arcs, 0]]
    trees = np.where(chosen[forest.trees], network[forest.trees], forest.trees)
    pieces, roots = (ports[wanted[ports]] for ports in (forest.pieces, forest.roots))
    return Choice(pieces, arcs[kept], belonging[kept], roots, forest.is_soma, trees)
