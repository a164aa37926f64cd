"""The decisions that a person should look at first, and the warnings that follow from them."""

from collections.abc import Iterable

import numpy as np

from lightning_tracker.traces import Doubt, Trace
from lightning_tracker.tracing.graph import Graph, Probabilities, Solution

# Choices of what is worth a user's attention, not fitted to any data.
MIN_DOUBT_PROBABILITY = 0.05  # a decision that is less likely than this to be wrong is not listed
MAX_DOUBTFUL_SHARE = 1 / 3  # a trace earns a warning if more of its length hangs on doubtful links
MAX_LEFT_OUT_RATIO = 3.0  # a seed earns a warning if the fibres that touch its tree are over this many times as long


def rank_doubts(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Those of `doubts` that are worth a look, by the length that each is expected to get wrong."""
    listed = (doubt for doubt in doubts if doubt.probability >= MIN_DOUBT_PROBABILITY)
    return sorted(listed, key=lambda doubt: -doubt.probability * doubt.length)


def doubt_dropped_links(graph: Graph, probabilities: Probabilities, solution: Solution) -> list[Doubt]:
    """A doubt for each link that `find_touching_links` gives."""
    holds = probabilities.holds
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
    links = links[np.argsort(probabilities.holds[links], kind="stable")]
    likeliest = {tuple(pair): link for pair, link in zip(tree_pairs[links].tolist(), links, strict=True)}
    links = np.array(list(likeliest.values()), int)

    # A tree that is not in the trace would be gained. Of two trees that are, the smaller would change hands.
    could_move = in_solution[links] == in_solution[links].all(1, keepdims=True)
    at_stake = np.where(could_move, tree_length[trees[graph.links[links]]], np.inf).min(1)
    return list(zip(links.tolist(), at_stake.tolist(), strict=True))


def warnings_on_trace(trace: Trace, seeded: bool) -> list[str]:
    """The warnings that `trace` earns."""
    notes = []
    branches = trace.branches
    total = sum(branch.length for branch in branches)
    doubtful = sum(branch.length for branch in branches if branch.belonging < 0.5)
    if doubtful > MAX_DOUBTFUL_SHARE * total:
        notes.append(f"{doubtful / total:.0%} of the trace hangs on doubtful links; see the first of its doubts")
    # The doubts' lengths are in pixel widths, and the branches' in the trace's unit.
    left_out = sum(doubt.length for doubt in trace.doubts if not doubt.kept)
    traced = total / trace.spacing[-1]
    if len(trace) and not total:
        notes.append("a cell body is there, but no fibre was found to leave it")
    elif seeded and left_out > MAX_LEFT_OUT_RATIO * traced:
        notes.append(
            f"the seeds give {traced:.0f} px of fibre, and {left_out:.0f} px more may be attached to it;"
            " see the first of its doubts, then add a seed there or raise --sensitivity"
        )
    return notes
