"""For `tree` and `auto`: the most probable forest on the graph."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.tracing.graph import Graph, Probabilities, Solution
from lightning_tracker.tracing.predictor import scale_of
from lightning_tracker.tracing.solve.clicks import MIN_CLICKABLE_PROBABILITY, Click
from lightning_tracker.tracing.solve.constraints import Constraints, path_to_same_cell
from lightning_tracker.tracing.solve.spanning import (
    CERTAIN,
    CLICKED,
    Forest,
    beginnings,
    link_weights,
    links_between_clusters,
    spanning_forest,
)

# Set on the sets of docs/results.md. Lengths are in units of the agent's scale.
CLICK, NO_NUCLEUS = 1.0, -8.0  # what each adds to a soma candidate's log-odds of being a soma
STEM = 2.0  # what it adds to the log-odds of a link that its soma candidate has been found to be a soma
GRANTED = 20.0  # and that a click needs it
# A correction adds this to a link's log-odds, up to twice over. That is more than any soma's but a clicked one's.
MUST_LINK_WEIGHT = CERTAIN / 5
CHOSEN = 0.3  # what it adds to a link's log-odds of being of one cell that nothing else explains its subtree better
IN_DEPTH = 1.5  # and that it is a neuron's in a stack, where strangers seldom touch and a faint neck makes a gap
ORPHAN, ARBOR = 2.0, 100.0  # and that a long subtree has no other source; at this length, half as much
DIM, DIM_POWER = 0.67, 3.0  # below this share of its cell's light, a subtree's odds fall by this power of the share
TRUNK = 7.0  # the radius, in pixels, from which a segment says little about that light
STUB = 30.0  # a click means more than a tree that is shorter than this, if there is a likely path on
TWIG = 1.0  # the length that a segment must bring to be worth a tip
SPECK = 10.0  # and a tree without a soma or a click, to be a fibre
OUTGROWTH = 2.5  # and, in its radii, the fibres of a soma without a click, for it to be a neuron's
WARY = 4.0  # in `auto`, the log-odds by which linker and agent together overrate real clutter
FAINT = 0.18  # in `auto`, a segment with this share of the image's usual contrast is half as likely to be wanted
USUAL = 0.75  # the quantile of the segments' contrasts that is the usual one


def solve_forest(
    graph: Graph,
    probabilities: Probabilities,
    clicks: Sequence[Click],
    sensitivity: float,
    evidence_factor: float,
    networks: bool,
    constraints: Constraints,
) -> Solution:
    """The trees that hold `clicks` and, if the `constraints` ask for `everything`, all that are believable.

    For `networks`, whose trees are yet to be joined, it is both of those, and no soma candidate is a soma.
    """
    apart = (
        links_between_cells(graph, probabilities, clicks, networks)
        if constraints.between_cells is None
        else constraints.between_cells
    )
    strictness = 2 ** (1 - 2 * sensitivity)
    soma, probabilities = _with_somata(graph, probabilities, clicks, networks)
    scale = graph.for_endpoints(scale_of(graph.segments.curves.mean(graph.segments.values.radius)))
    prior = CHOSEN + IN_DEPTH * (len(graph.extent) == 3 and not networks)
    beginning, must_link = beginnings(graph, probabilities, soma, clicks), constraints.must_link.copy()
    granted, unmet = np.zeros(len(graph.links), bool), list(constraints.same_cell)
    for _ in range(4 + len(unmet)):
        linking = link_weights(graph, probabilities.favouring(GRANTED * np.tile(granted, 2)), soma, apart & ~granted)
        forest = spanning_forest(
            graph, linking + np.tile(MUST_LINK_WEIGHT * (1 + must_link) * (must_link > 0), 2), beginning
        )
        is_soma, belonging = (soma > 0) & (forest.parent < 0), _belonging(graph, probabilities, forest, prior)
        belonging[_entered_by(forest, must_link > 0)] = 1
        weak = (belonging < expit(2 * np.log(strictness))) & ~_entered_by(forest, granted)
        forest.arc[weak] = forest.parent[weak] = -1
        clicked, roots = forest.piece[[click.endpoint for click in clicks]], forest.roots()
        strays = [same_cell for same_cell in unmet if roots[same_cell.endpoint] != roots[same_cell.cell]]
        for same_cell in strays:
            unmet.remove(same_cell)
            path = path_to_same_cell(graph, probabilities, forest, is_soma, same_cell)
            must_link[path], beginning[roots[same_cell.cell]] = must_link[path].clip(min=same_cell.rank), CERTAIN
        links = _paths_out_of_stubs(graph, probabilities, roots, roots[clicked], scale)
        if not links and not strays:
            break
        granted[links] = True

    real, is_clicked = probabilities.real, np.isin(roots, roots[clicked])
    if constraints.everything:
        real = np.where(is_clicked, real, _unprompted(graph, probabilities, strictness, evidence_factor))
    needed = np.r_[clicked, forest.piece[constraints.wanted]]
    # Each piece brings its expected length of true fibre, less the false; a subtree that brings nothing goes.
    # The link that enters it is drawn too, and is false as far as it does not hold.
    prize = graph.for_endpoints(graph.segments.curves.lengths) * (real - strictness * (1 - real)) - TWIG * scale
    prize -= strictness * np.append(np.tile(graph.gaps, 2) * (1 - probabilities.holds), 0)[forest.arc]
    prize[needed] += CERTAIN
    prize = forest.below(prize, least=0)
    least = (
        SPECK * scale
        + OUTGROWTH * np.r_[np.zeros(graph.end_count), [candidate.radius for candidate in graph.soma_candidates]]
    )
    believable = (prize > evidence_factor * strictness * least)[roots]
    wanted = is_clicked | (believable & (networks or constraints.everything))
    kept = (prize > 0) & wanted & (forest.piece == np.arange(len(roots)))
    for piece in forest.order[forest.parent[forest.order] >= 0].tolist():
        kept[piece] &= kept[forest.parent[piece]]
    pieces = np.flatnonzero(_without_doubles(graph, forest, kept, needed))
    linked, tops = pieces[forest.arc[pieces] >= 0], pieces[forest.arc[pieces] < 0]
    return Solution(pieces, forest.arc[linked], belonging[linked], tops[np.argsort(-prize[tops])], is_soma, roots)


def links_between_cells(graph: Graph, probabilities: Probabilities, clicks: Sequence[Click], networks: bool) -> Mask:
    """(links,), which lead from one cell's cluster to another. This takes as long as all the rest of solving."""
    soma, probabilities = _with_somata(graph, probabilities, clicks, networks)
    is_sure_soma = (soma > 0) & (beginnings(graph, probabilities, soma, clicks) > CLICKED)
    return links_between_clusters(graph, probabilities, is_sure_soma)


def _entered_by(forest: Forest, links: Mask) -> Mask:
    """(endpoints,), the pieces that hang on one of the `links` (links,)."""
    return np.asarray(np.r_[links, links, False][forest.arc])


def _paths_out_of_stubs(
    graph: Graph, probabilities: Probabilities, roots: Indices, trees: Indices, scale: Array
) -> list[int]:
    """For each of `trees` that is a mere stub, the likeliest link to a longer tree that has no click."""
    size = np.bincount(roots, graph.for_endpoints(graph.segments.curves.lengths) / scale.clip(min=1) / 2, len(roots))
    (tail, head), links = roots[graph.arcs].T, []
    is_unclicked = ~np.isin(head, trees)
    for tree in np.unique(trees[size[trees] < STUB]):
        chance = probabilities.holds * (tail == tree) * ((size[head] - size[tree]) / STUB).clip(0, 1) * is_unclicked
        # A bare soma candidate takes the best link that there is.
        if chance.max(initial=0) > MIN_CLICKABLE_PROBABILITY / 2 * (size[tree] > 0):
            links.append(int(chance.argmax()) % len(graph.links))
    return links


def _with_somata(
    graph: Graph, probabilities: Probabilities, clicks: Sequence[Click], networks: bool
) -> tuple[Array, Probabilities]:
    """(endpoints,), the log-odds of each being a soma; and `probabilities` with the stems of those favoured."""
    weight = np.where(np.arange(len(probabilities.real)) >= graph.end_count, logit(probabilities.real), -CERTAIN)
    weight[[click.endpoint for click in clicks]] += CLICK
    weight[graph.end_count :] += NO_NUCLEUS * np.array(
        [candidate.nucleated is False for candidate in graph.soma_candidates]
    )
    weight -= CERTAIN * networks
    return weight, probabilities.favouring(np.where(weight[graph.arcs].max(1) > 0, STEM, 0.0))


def _belonging(graph: Graph, probabilities: Probabilities, forest: Forest, prior: float) -> Array:
    """(endpoints,), the probability that the subtree of each piece belongs with the rest of its tree; 1 at a root.

    The linker sees a few segments far, and there a dim branch looks much like a dim neighbour. But a cell is
    filled evenly on the whole, so a whole subtree that is far dimmer than the rest is probably another's. A trunk
    outshines its own twigs, and is left out of that.
    """
    curves, roots = graph.segments.curves, forest.roots()
    slender = 1 / (1 + (curves.mean(graph.segments.values.radius) / TRUNK) ** 6)
    weight = graph.for_endpoints(curves.lengths * slender) * probabilities.real + 1e-9
    # Saturation levels all contrasts, and then only its width shows that a fibre is the brighter.
    length, light = (
        forest.below(weight * v)
        for v in (
            1,
            graph.for_endpoints(curves.mean(graph.segments.values.contrast * np.sqrt(graph.segments.values.radius))),
        )
    )
    rest = (light[roots] - light) / (length[roots] - length + 1e-9)
    share = np.where(length < 2 * (length[roots] - length), light.clip(1e-12) / length / rest.clip(1e-9), 1)
    same_cell = _same_cell_as_parent(graph, probabilities, forest)
    needed = prior + ORPHAN * _orphaned(graph, probabilities, forest)
    return np.asarray(expit(logit(same_cell) + needed + DIM_POWER * np.log((share / DIM).clip(max=1))))


def _same_cell_as_parent(graph: Graph, probabilities: Probabilities, forest: Forest) -> Array:
    """(endpoints,), the probability that each piece is of its parent's cell: by its own link, or by one to a sibling.

    Across a gap, it is a toss-up which of the ends at a fork the tree takes the link from.
    """
    same_cell, (tail, head) = np.append(probabilities.same_cell, 1)[forest.arc], graph.arcs.T
    beside = (forest.parent[head] >= 0) & (forest.parent[tail] == forest.parent[head])
    np.maximum.at(same_cell, head[beside], np.minimum(probabilities.same_cell, same_cell[tail])[beside])
    return same_cell


def _orphaned(graph: Graph, probabilities: Probabilities, forest: Forest) -> Array:
    """(endpoints,), from 0 to 1: how surely the subtree of each piece has nowhere else to come from.

    An arbor grows from somewhere. If it touches no other tree, and has no end where one seems to begin, its link
    is right even at a fork that looks like a crossing. A small one may be debris, which needs no source.
    """
    curves, roots, (tail, head) = graph.segments.curves, forest.roots(), graph.arcs.T
    endpoints = len(roots)
    contacts = np.bincount(
        forest.piece[head], probabilities.joined * probabilities.real[tail] * (roots[tail] != roots[head]), endpoints
    )
    beginnings = np.bincount(
        forest.piece, probabilities.origin * probabilities.real * (forest.piece != np.arange(endpoints)), endpoints
    )
    size = forest.below(
        probabilities.real
        * graph.for_endpoints(curves.lengths / scale_of(curves.mean(graph.segments.values.radius)).clip(1))
    )
    return np.asarray(np.exp(-forest.below((contacts + beginnings).astype(float))) * size / (size + ARBOR))


def usual_contrast(graph: Graph, real: Array) -> float:
    """That of the fibres in `graph`, given each endpoint's chance of being `real`."""
    curves = graph.segments.curves
    contrast, weights = (
        curves.mean(graph.segments.values.contrast).clip(min=1e-9),
        curves.lengths * real[: graph.end_count : 2],
    )
    return float(np.quantile(contrast, USUAL, weights=weights, method="inverted_cdf"))


def _unprompted(graph: Graph, probabilities: Probabilities, strictness: float, evidence_factor: float) -> Array:
    """(endpoints,), the chance that a segment is wanted though no click vouches for it.

    Linker and agent must both believe in it. And nobody who asks for all fibres means the barely visible ones
    beside the bright.
    """
    curves = graph.segments.curves
    contrast = curves.mean(graph.segments.values.contrast).clip(min=1e-9)
    usual = graph.usual_contrast or usual_contrast(graph, probabilities.real)
    prominence = 1 / (1 + (FAINT * (1 + evidence_factor) / 2 * strictness**2 * usual / contrast) ** 4)
    agent = curves.mean(logit(graph.segments.values.confidence.clip(0.01, 0.999)))
    return graph.for_endpoints(
        prominence * expit(logit(probabilities.real[: graph.end_count : 2]) + agent - WARY * evidence_factor)
    )


def _without_doubles(graph: Graph, forest: Forest, kept: Mask, needed: Indices) -> Mask:
    """`kept`, without the childless segments along which a chosen link runs anyway."""
    doubled = graph.for_endpoints(graph.covered_by(forest.arc[kept & (forest.arc >= 0)] % max(len(graph.links), 1))) > 0
    doubled[forest.parent[kept & (forest.parent >= 0)]] = doubled[needed] = False
    return kept & ~doubled
