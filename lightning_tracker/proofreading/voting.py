"""In a stack, the sections vote on each other's edits: a membrane that is smeared in one shows in the next."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from lightning_tracker.proofreading.edits import Edit
from lightning_tracker.proofreading.policies import Pointwise, Team
from lightning_tracker.proofreading.workspace import Workspace

Pair = tuple[int, int]  # two ids, the lower first
# Set by hand.
UNPICKED = -1.0  # the log-odds of a merge that the paper's network, which only picks places, did not pick


class Opinion(NamedTuple):
    """The `odds`, as a logarithm, that two ids are one cell, judged along a border of `length` pixels."""

    odds: float
    length: float


def opinions_of(work: Workspace, ids: NDArray, team: Team) -> dict[Pair, Opinion]:
    """What the merger makes of every two `ids` that touch in an unedited section."""
    fragments, lengths, features = work.borders()
    merger = team.policies["merger"]
    odds = merger.judge(features) if isinstance(merger, Pointwise) else np.full(len(lengths), UNPICKED)
    pairs = np.sort(ids[tuple(work.fragments.place.T)][fragments], axis=1)
    opinions: dict[Pair, Opinion] = defaultdict(lambda: Opinion(-np.inf, 0.0))
    for (one, other), chance, length in zip(pairs.tolist(), odds.tolist(), lengths.tolist(), strict=True):
        so_far = opinions[one, other]
        opinions[one, other] = Opinion(max(so_far.odds, chance), so_far.length + length)
    return dict(opinions)


def by_vote(
    labels: NDArray, edits: Sequence[Edit], opinions: Sequence[dict[Pair, Opinion]], outcomes: Sequence[NDArray]
) -> list[Edit]:
    """Those of the `edits` to `labels` (sections, y, x) that the other sections support.

    A merge is carried, and then made in the whole stack, if the log-odds for it, averaged along all the border
    between its two ids, are positive. A split is carried if its two places are apart in both of the nearest
    sections' `outcomes`: their segments after their own edits.
    """
    if len(labels) == 1:
        return list(edits)

    def ids_of(edit: Edit) -> Pair:
        one, other = int(labels[edit.z, edit.y, edit.x]), int(labels[edit.z, edit.other_y, edit.other_x])
        return min(one, other), max(one, other)

    wanted: dict[Pair, dict[int, Edit]] = defaultdict(dict)
    for edit in (edit for edit in edits if edit.kind == "merge"):
        wanted[ids_of(edit)][edit.z] = edit
    split = {(edit.z, ids_of(edit)[0]) for edit in edits if edit.kind == "split"}

    def support(pair: Pair) -> float:
        # A section may have made the merge after others, when it could see more; but after a split, only of a part.
        whole = {z: edit for z, edit in wanted[pair].items() if not any((z, name) in split for name in pair)}
        made = {z: logit(min(edit.confidence, 0.999)) for z, edit in whole.items()}
        views = ((z, section[pair]) for z, section in enumerate(opinions) if pair in section)
        return sum(made.get(z, view.odds) * view.length for z, view in views)

    carried = [pair for pair in wanted if pair[0] == pair[1] or support(pair) > 0]

    def is_seconded(edit: Edit) -> bool:
        nearest = sorted(range(len(labels)), key=lambda z: abs(z - edit.z))[1:3]
        return all(outcomes[z][edit.y, edit.x] != outcomes[z][edit.other_y, edit.other_x] for z in nearest)

    kept = [edit for edit in edits if (ids_of(edit) in carried if edit.kind == "merge" else is_seconded(edit))]
    surest = (max(wanted[pair].values(), key=lambda edit: edit.confidence) for pair in carried)
    return kept + [replace(edit, kind="merge_stack") for edit in surest]
