"""For `tree` and `auto`: the most probable forest on the graph."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.tracing.choose.clicks import DOUBTFUL, Click
from lightning_tracker.tracing.choose.demands import Demands, way_to_kin
from lightning_tracker.tracing.choose.spanning import (
    CERTAIN,
    CLICKED,
    Forest,
    beginnings,
    estranged,
    link_weights,
    spanning_forest,
)
from lightning_tracker.tracing.graph import Choice, Graph, Odds
from lightning_tracker.tracing.predictor import scale_of

# Set on the sets of docs/results.md. Lengths are in units of the agent's scale.
CLICK, NO_NUCLEUS = 1.0, -8.0  # what each adds to a body's log-odds of being a soma
STEM = 2.0  # what it adds to the log-odds of a link that its body has been found to be a soma
GRANTED = 20.0  # and that a click needs it
INSISTED = CERTAIN / 5  # and, up to twice over, that a correction does: more than any soma's but a clicked one's
CHOSEN = 0.3  # what it adds to a link's log-odds of kinship that nothing else explains its subtree better
IN_DEPTH = 1.5  # and that it is a neuron's in a stack, where strangers seldom touch and a faint neck makes a gap
ORPHAN, ARBOR = 2.0, 100.0  # and that a long subtree has no other source; at this length, half as much
DIM, DIM_POWER = 0.67, 3.0  # below this share of its cell's light, a subtree's odds fall by this power of the share
TRUNK = 7.0  # the radius, in pixels, from which a strand says little about that light
STUB = 30.0  # a click means more than a tree that is shorter than this, if there is a likely way on
TWIG = 1.0  # the length that a strand must bring to be worth a tip
SPECK = 10.0  # and a tree without a soma or a click, to be a fibre
OUTGROWTH = 2.5  # and, in its radii, the fibres of a soma without a click, for it to be a neuron's
WARY = 4.0  # in `auto`, the log-odds by which linker and agent together overrate real clutter
FAINT = 0.18  # in `auto`, a strand with this share of the image's usual contrast is half as likely to be wanted
USUAL = 0.75  # the quantile of the strands' contrasts that is the usual one


def choose_forest(
    graph: Graph,
    odds: Odds,
    clicks: Sequence[Click],
    sensitivity: float,
    evidence_factor: float,
    networks: bool = False,
    demands: Demands | None = None,
) -> Choice:
    """The trees that hold `clicks` or, without any, all that are believable.

    For `networks`, whose trees are yet to be joined, it is both of those, and no body is a soma.
    """
    demands = demands or Demands(np.zeros(len(graph.links)), everything=not clicks)
    apart = estranged_links(graph, odds, clicks, networks) if demands.estranged is None else demands.estranged
    strictness, (soma, odds) = 2 ** (1 - 2 * sensitivity), _with_somata(graph, odds, clicks, networks)
    scale = graph.for_ports(scale_of(graph.strands.curves.mean(graph.strands.radius)))
    prior = CHOSEN + IN_DEPTH * (len(graph.extent) == 3 and not networks)
    beginning, insisted = beginnings(graph, odds, soma, clicks), demands.insisted.copy()
    granted, unmet = np.zeros(len(graph.links), bool), list(demands.kin)
    for _ in range(4 + len(unmet)):
        linking = link_weights(graph, odds.favouring(GRANTED * np.tile(granted, 2)), soma, apart & ~granted)
        forest = spanning_forest(graph, linking + np.tile(INSISTED * (1 + insisted) * (insisted > 0), 2), beginning)
        is_soma, belonging = (soma > 0) & (forest.parent < 0), _belonging(graph, odds, forest, prior)
        belonging[_entered_by(forest, insisted > 0)] = 1
        weak = (belonging < expit(2 * np.log(strictness))) & ~_entered_by(forest, granted)
        forest.arc[weak] = forest.parent[weak] = -1
        clicked, roots = forest.piece[[click.port for click in clicks]], forest.roots()
        strays = [kin for kin in unmet if roots[kin.port] != roots[kin.cell]]
        for kin in strays:
            unmet.remove(kin)
            way = way_to_kin(graph, odds, forest, is_soma, kin)
            insisted[way], beginning[roots[kin.cell]] = insisted[way].clip(min=kin.rank), CERTAIN
        links = _ways_out_of_stubs(graph, odds, roots, roots[clicked], scale)
        if not links and not strays:
            break
        granted[links] = True

    real, is_clicked = odds.real, np.isin(roots, roots[clicked])
    if demands.everything:
        real = np.where(is_clicked, real, _unprompted(graph, odds, strictness, evidence_factor))
    needed = np.r_[clicked, forest.piece[demands.wanted]]
    # Each piece brings its expected length of true fibre, less the false; a subtree that brings nothing goes.
    # The link that enters it is drawn too, and is false as far as it does not hold.
    prize = graph.for_ports(graph.strands.curves.lengths) * (real - strictness * (1 - real)) - TWIG * scale
    prize -= strictness * np.append(np.tile(graph.gaps, 2) * (1 - odds.holds), 0)[forest.arc]
    prize[needed] += CERTAIN
    prize = forest.below(prize, least=0)
    least = SPECK * scale + OUTGROWTH * np.r_[np.zeros(graph.ends), [body.radius for body in graph.bodies]]
    believable = (prize > evidence_factor * strictness * least)[roots]
    wanted = is_clicked | (believable & (networks or demands.everything))
    kept = (prize > 0) & wanted & (forest.piece == np.arange(len(roots)))
    for piece in forest.order[forest.parent[forest.order] >= 0].tolist():
        kept[piece] &= kept[forest.parent[piece]]
    pieces = np.flatnonzero(_without_doubles(graph, forest, kept, needed))
    linked, tops = pieces[forest.arc[pieces] >= 0], pieces[forest.arc[pieces] < 0]
    return Choice(pieces, forest.arc[linked], belonging[linked], tops[np.argsort(-prize[tops])], is_soma, roots)


def estranged_links(graph: Graph, odds: Odds, clicks: Sequence[Click], networks: bool) -> Mask:
    """(links,), which lead from one cluster of kin to another. This takes as long as all the rest of choosing."""
    soma, odds = _with_somata(graph, odds, clicks, networks)
    return estranged(graph, odds, (soma > 0) & (beginnings(graph, odds, soma, clicks) > CLICKED))


def _entered_by(forest: Forest, links: Mask) -> Mask:
    """(ports,), the pieces that hang on one of the `links` (links,)."""
    return np.asarray(np.r_[links, links, False][forest.arc])


def _ways_out_of_stubs(graph: Graph, odds: Odds, roots: Indices, trees: Indices, scale: Array) -> list[int]:
    """For each of `trees` that is a mere stub, the likeliest link to a longer tree that has no click."""
    size = np.bincount(roots, graph.for_ports(graph.strands.curves.lengths) / scale.clip(min=1) / 2, len(roots))
    (tail, head), links = roots[graph.arcs].T, []
    is_unclicked = ~np.isin(head, trees)
    for tree in np.unique(trees[size[trees] < STUB]):
        chance = odds.holds * (tail == tree) * ((size[head] - size[tree]) / STUB).clip(0, 1) * is_unclicked
        if chance.max(initial=0) > DOUBTFUL / 2 * (size[tree] > 0):  # a bare body takes the best that there is
            links.append(int(chance.argmax()) % len(graph.links))
    return links


def _with_somata(graph: Graph, odds: Odds, clicks: Sequence[Click], networks: bool) -> tuple[Array, Odds]:
    """(ports,), the log-odds of each being a soma; and `odds` with the stems of those favoured."""
    weight = np.where(np.arange(len(odds.real)) >= graph.ends, logit(odds.real), -CERTAIN)
    weight[[click.port for click in clicks]] += CLICK
    weight[graph.ends :] += NO_NUCLEUS * np.array([body.nucleated is False for body in graph.bodies])
    weight -= CERTAIN * networks
    return weight, odds.favouring(np.where(weight[graph.arcs].max(1) > 0, STEM, 0.0))


def _belonging(graph: Graph, odds: Odds, forest: Forest, prior: float) -> Array:
    """(ports,), the probability that the subtree of each piece belongs with the rest of its tree; 1 at a root.

    The linker sees a few strands far, and there a dim branch looks much like a dim neighbour. But a cell is
    filled evenly on the whole, so a whole subtree that is far dimmer than the rest is probably another's. A trunk
    outshines its own twigs, and is left out of that.
    """
    curves, roots = graph.strands.curves, forest.roots()
    slender = 1 / (1 + (curves.mean(graph.strands.radius) / TRUNK) ** 6)
    weight = graph.for_ports(curves.lengths * slender) * odds.real + 1e-9
    # Saturation levels all contrasts, and then only its width shows that a fibre is the brighter.
    length, light = (
        forest.below(weight * v)
        for v in (1, graph.for_ports(curves.mean(graph.strands.contrast * np.sqrt(graph.strands.radius))))
    )
    rest = (light[roots] - light) / (length[roots] - length + 1e-9)
    share = np.where(length < 2 * (length[roots] - length), light.clip(1e-12) / length / rest.clip(1e-9), 1)
    kin = _kin_to_parent(graph, odds, forest)
    needed = prior + ORPHAN * _orphaned(graph, odds, forest)
    return np.asarray(expit(logit(kin) + needed + DIM_POWER * np.log((share / DIM).clip(max=1))))


def _kin_to_parent(graph: Graph, odds: Odds, forest: Forest) -> Array:
    """(ports,), the probability that each piece is its parent's kin: by its own link, or by one to a sibling.

    Across a gap, it is a toss-up which of the ends at a fork the tree takes the link from.
    """
    kin, (tail, head) = np.append(odds.kin, 1)[forest.arc], graph.arcs.T
    beside = (forest.parent[head] >= 0) & (forest.parent[tail] == forest.parent[head])
    np.maximum.at(kin, head[beside], np.minimum(odds.kin, kin[tail])[beside])
    return kin


def _orphaned(graph: Graph, odds: Odds, forest: Forest) -> Array:
    """(ports,), from 0 to 1: how surely the subtree of each piece has nowhere else to come from.

    An arbor grows from somewhere. If it touches no other tree, and has no end where one seems to begin, its link
    is right even at a fork that looks like a crossing. A small one may be debris, which needs no source.
    """
    curves, roots, (tail, head) = graph.strands.curves, forest.roots(), graph.arcs.T
    ports = len(roots)
    contacts = np.bincount(forest.piece[head], odds.joined * odds.real[tail] * (roots[tail] != roots[head]), ports)
    beginnings = np.bincount(forest.piece, odds.origin * odds.real * (forest.piece != np.arange(ports)), ports)
    size = forest.below(
        odds.real * graph.for_ports(curves.lengths / scale_of(curves.mean(graph.strands.radius)).clip(1))
    )
    return np.asarray(np.exp(-forest.below((contacts + beginnings).astype(float))) * size / (size + ARBOR))


def usual_contrast(graph: Graph, real: Array) -> float:
    """That of the fibres in `graph`, given each port's chance of being `real`."""
    curves = graph.strands.curves
    contrast, weights = curves.mean(graph.strands.contrast).clip(min=1e-9), curves.lengths * real[: graph.ends : 2]
    return float(np.quantile(contrast, USUAL, weights=weights, method="inverted_cdf"))


def _unprompted(graph: Graph, odds: Odds, strictness: float, evidence_factor: float) -> Array:
    """(ports,), the chance that a strand is wanted though no click vouches for it.

    Linker and agent must both believe in it. And nobody who asks for all fibres means the barely visible ones
    beside the bright.
    """
    curves = graph.strands.curves
    contrast = curves.mean(graph.strands.contrast).clip(min=1e-9)
    usual = graph.usual_contrast or usual_contrast(graph, odds.real)
    prominence = 1 / (1 + (FAINT * (1 + evidence_factor) / 2 * strictness**2 * usual / contrast) ** 4)
    agent = curves.mean(logit(graph.strands.confidence.clip(0.01, 0.999)))
    return graph.for_ports(prominence * expit(logit(odds.real[: graph.ends : 2]) + agent - WARY * evidence_factor))


def _without_doubles(graph: Graph, forest: Forest, kept: Mask, needed: Indices) -> Mask:
    """`kept`, without the childless strands along which a chosen link runs anyway."""
    doubled = graph.for_ports(graph.covered_by(forest.arc[kept & (forest.arc >= 0)] % max(len(graph.links), 1))) > 0
    doubled[forest.parent[kept & (forest.parent >= 0)]] = doubled[needed] = False
    return kept & ~doubled
