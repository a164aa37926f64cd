"""The decisions that a person should look at first, and the warnings that follow from them."""

from collections.abc import Iterable

import numpy as np

from lightning_tracker.traces import Doubt, Trace
from lightning_tracker.tracing.graph import Graph, Probabilities, Solution

# These are choices of what is worth a user's attention, not fitted to any data.
MIN_DOUBT_PROBABILITY = 0.05  # a decision that is less likely than this to be wrong is not listed
MAX_MISSED_SHARE = 0.25  # a trace earns a warning if it is expected to lack more of what was asked for
MAX_FALSE_SHARE = 1 / 3  # and if more of its length is expected to be false


def rank_doubts(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Those of `doubts` that are worth a look, by the length that each is expected to get wrong."""
    listed = (doubt for doubt in doubts if doubt.probability >= MIN_DOUBT_PROBABILITY)
    return sorted(listed, key=lambda doubt: -doubt.probability * doubt.length)


def doubt_dropped_links(graph: Graph, probabilities: Probabilities, solution: Solution) -> list[Doubt]:
    """A doubt for each link that `find_touching_links` gives."""
    holds = solution.holds
    middle = graph.paths[:, graph.paths.shape[1] // 2]
    return [
        Doubt(middle[link], False, float(holds[link]), length)
        for link, length in find_touching_links(graph, probabilities, solution)
    ]


def find_touching_links(graph: Graph, probabilities: Probabilities, solution: Solution) -> list[tuple[int, float]]:
    """For each tree that touches one of `solution`, the likeliest link between the two, and the length at stake.

    A tree with a soma counts too, since that soma may be false.
    """
    trees = solution.trees
    if not len(trees):
        return []
    real_length = graph.for_endpoints(graph.segments.curves.lengths) * probabilities.real / 2
    tree_length = np.bincount(trees, real_length, len(trees))
    tree_pairs = np.sort(trees[graph.links], axis=1)
    in_solution = np.isin(graph.links, np.r_[solution.members, graph.opposite[solution.members]])
    links = np.flatnonzero((tree_pairs[:, 0] != tree_pairs[:, 1]) & in_solution.any(1))

    # The links are sorted by rising probability, so the last of each pair of trees is its likeliest.
    links = links[np.argsort(solution.holds[links], kind="stable")]
    likeliest = {tuple(pair): link for pair, link in zip(tree_pairs[links].tolist(), links, strict=True)}
    links = np.array(list(likeliest.values()), int)

    # A tree that is not in the trace would be gained. Of two trees that are, the smaller would change hands.
    could_move = in_solution[links] == in_solution[links].all(1, keepdims=True)
    at_stake = np.where(could_move, tree_length[trees[graph.links[links]]], np.inf).min(1)
    return list(zip(links.tolist(), at_stake.tolist(), strict=True))


def warnings_on_trace(trace: Trace, fibrous: float) -> list[str]:
    """The warnings that `trace` earns, on an image that shows fibres with the probability `fibrous`."""
    if not trace.length:
        return ["a cell body is there, but no fibre was found to leave it"] * bool(len(trace))
    if fibrous < 0.5:
        return ["this image seems to show no fibres, so what was traced is probably a texture or a pattern"]
    notes = []
    if trace.missed_share > MAX_MISSED_SHARE:
        notes.append(
            f"about {trace.missed_share:.0%} of the fibres may have been missed; see the faint lines on the overlay"
            " and the first of its doubts, then add a seed there or raise --sensitivity"
        )
    if trace.false_share > MAX_FALSE_SHARE:
        notes.append(
            f"about {trace.false_share:.0%} of the trace may be false or another cell's; see the first of its doubts"
        )
    return notes
