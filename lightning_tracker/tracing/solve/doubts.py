"""The decisions that a person should look at first, and the warnings that follow from them."""

from collections.abc import Iterable

import numpy as np

from lightning_tracker.traces import Doubt, Trace
from lightning_tracker.tracing.graph import Graph, Probabilities, Solution

# Choices of what is worth a user's attention, not fitted to any data.
NEGLIGIBLE = 0.05  # the chance of being wrong below which a decision is not listed
SHAKY = 1 / 3  # the share of a trace's length on doubtful links that earns a warning
MEAGRE = 3.0  # a seed earns one if the other fibres that touch its tree are this many times as long


def ranked(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Those of `doubts` that are worth a look, by the length that each is expected to get wrong."""
    listed = (doubt for doubt in doubts if doubt.probability >= NEGLIGIBLE)
    return sorted(listed, key=lambda doubt: -doubt.probability * doubt.length)


def dropped_links(graph: Graph, probabilities: Probabilities, solution: Solution) -> list[Doubt]:
    """A doubt for each of the `contacts`."""
    chance, middle = probabilities.holds, graph.paths[:, graph.paths.shape[1] // 2]
    return [
        Doubt(middle[link], False, float(chance[link]), length)
        for link, length in contacts(graph, probabilities, solution)
    ]


def contacts(graph: Graph, probabilities: Probabilities, solution: Solution) -> list[tuple[int, float]]:
    """For each tree that touches a chosen one, the likeliest link between the two, and the length at stake.

    Even the other tree's soma may be false.
    """
    if not len(solution.trees):
        return []
    trees, sides = solution.trees, np.sort(solution.trees[graph.links], axis=1)
    length = np.bincount(trees, graph.for_endpoints(graph.segments.curves.lengths) * probabilities.real / 2, len(trees))
    chosen = np.isin(graph.links, np.r_[solution.pieces, graph.opposite[solution.pieces]])
    links = np.flatnonzero((sides[:, 0] != sides[:, 1]) & chosen.any(1))
    links = links[np.argsort(probabilities.holds[links], kind="stable")]
    links = np.array(
        list({tuple(pair): link for pair, link in zip(sides[links].tolist(), links, strict=True)}.values()), int
    )
    # What is not in the trace would be gained; of two trees that are, the smaller would change hands.
    at_stake = np.where(chosen[links] == chosen[links].all(1, keepdims=True), length[trees[graph.links[links]]], np.inf)
    return list(zip(links.tolist(), at_stake.min(1).tolist(), strict=True))


def concerns(trace: Trace, seeded: bool) -> list[str]:
    """What the user should be told about `trace`."""
    notes, branches = [], trace.branches
    total = sum(branch.length for branch in branches)
    shaky = sum(branch.length for branch in branches if branch.belonging < 0.5)
    if shaky > SHAKY * total:
        notes.append(f"{shaky / total:.0%} of the trace hangs on doubtful links; see the first of its doubts")
    left = sum(doubt.length for doubt in trace.doubts if not doubt.kept)
    own = total / trace.spacing[-1]  # in pixel widths, as the doubts are
    if len(trace) and not total:
        notes.append("a cell body is there, but no fibre was found to leave it")
    elif seeded and left > MEAGRE * own:
        notes.append(
            f"the seeds give {own:.0f} px of fibre, and {left:.0f} px more may be attached to it;"
            " see the first of its doubts, then add a seed there or raise --sensitivity"
        )
    return notes
