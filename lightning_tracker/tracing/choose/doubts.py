"""The decisions that a person should look at first, and the warnings that follow from them."""

from collections.abc import Iterable

import numpy as np

from lightning_tracker.traces import Doubt, Trace
from lightning_tracker.tracing.graph import Choice, Graph, Odds

# Choices of what is worth a user's attention, not fitted to any data.
NEGLIGIBLE = 0.05  # the chance of being wrong below which a decision is not listed
SHAKY = 1 / 3  # the share of a trace's length on doubtful links that earns a warning
MEAGRE = 3.0  # a seed earns one if the other fibres that touch its tree are this many times as long


def ranked(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Those of `doubts` that are worth a look, by the length that each is expected to get wrong."""
    listed = (doubt for doubt in doubts if doubt.probability >= NEGLIGIBLE)
    return sorted(listed, key=lambda doubt: -doubt.probability * doubt.length)


def dropped_links(graph: Graph, odds: Odds, choice: Choice) -> list[Doubt]:
    """For each tree that touches a chosen one, the likeliest link between the two; even its soma may be false."""
    if not len(choice.trees):
        return []
    trees, (first, second) = choice.trees, graph.links.T
    length = np.bincount(trees, graph.for_ports(graph.strands.curves.lengths) * odds.real / 2, len(trees))
    chosen = np.isin(np.arange(len(trees)), np.r_[choice.pieces, graph.twin[choice.pieces]])
    open_ = (trees[first] != trees[second]) & (chosen[first] | chosen[second])
    chance, doubts = odds.holds, {}
    for link in sorted(np.flatnonzero(open_).tolist(), key=lambda link: chance[link]):
        ports = graph.links[link]
        # What is not in the trace would be gained; of two trees that are, the smaller would change hands.
        at_stake = length[trees[ports[chosen[ports] == chosen[ports].all()]]].min()
        middle = graph.ways[link, graph.ways.shape[1] // 2]
        doubts[frozenset(trees[ports].tolist())] = Doubt(middle, False, float(chance[link]), float(at_stake))
    return list(doubts.values())


def concerns(trace: Trace, seeded: bool) -> list[str]:
    """What the user should be told about `trace`, whose points are in pixel widths."""
    notes, branches = [], trace.branches
    total = sum(branch.length for branch in branches)
    shaky = sum(branch.length for branch in branches if branch.belonging < 0.5)
    if shaky > SHAKY * total:
        notes.append(f"{shaky / total:.0%} of the trace hangs on doubtful links; see the first of its doubts")
    left = sum(doubt.length for doubt in trace.doubts if not doubt.kept)
    if len(trace) and not total:
        notes.append("a cell body is there, but no fibre was found to leave it")
    elif seeded and left > MEAGRE * total:
        notes.append(
            f"the seeds give {total:.0f} px of fibre, and {left:.0f} px more may be attached to it;"
            " see the first of its doubts, then add a seed there or raise --sensitivity"
        )
    return notes
