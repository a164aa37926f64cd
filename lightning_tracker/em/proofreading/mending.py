"""Letting the agents go over a workspace, and listing the edits that they were not sure enough to make."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from lightning_tracker.em.proofreading.episodes import episode_of
from lightning_tracker.em.proofreading.policies import PATCHES, Role, Team
from lightning_tracker.em.proofreading.squares import first_window, windows
from lightning_tracker.em.proofreading.workspace import KINDS, Change, Workspace

CONFIDENCE = 0.5  # from which an edit is made, by default
SUGGESTED = 0.2  # the confidence from which one is suggested
# As in agglomeration, the weakest borders go first everywhere, since each merge adds to the evidence for the next.
CEILINGS = (0.2, 0.3, 0.4, 0.5, 0.6, np.inf)


def mend(work: Workspace, team: Team, confidence: float = CONFIDENCE, roles: Sequence[Role] = ("locator",)) -> None:
    """Let `roles`, in turn, work on every window or, below the locator, on every patch, until they change nothing."""
    squares = windows(work.image.shape, first_window(work.fragments, team))
    found = [(window, np.flatnonzero(window.holds(work.spots))) for window in squares]
    if "locator" not in roles:
        found = [(window.patch(number), rows) for window, rows in found for number in range(PATCHES**2)]
    learned = team.body != "residual"  # the paper's network has no confidence to go by, and may never stop
    for work.ceiling in CEILINGS if learned else CEILINGS[-1:]:
        while True:
            before = len(work.changes)
            for square, rows in found:
                for role in roles:
                    episode_of(role, team)(work, square, team, logit(confidence), rows).play()
            if len(work.changes) == before or not learned:
                break


def suggestions(work: Workspace, team: Team) -> list[Change]:
    """Edits that may help, the likeliest first. Of the cuts through one segment, most differ little; it gets one."""
    found = []
    for kind in KINDS if team.body != "residual" else ():
        rows = work.offers(kind)
        chances = expit(team.judge(kind, work.features[kind][rows]))
        order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances >= SUGGESTED)]
        if kind == "split":
            order = order[np.unique(work.segment[work.fragments.pairs[rows[order], 0]], return_index=True)[1]]
        for (first, second), chance in zip(
            work.fragments.pairs[rows[order]].tolist(), chances[order].tolist(), strict=True
        ):
            found.append(work.least_change(kind, first, second, chance))
    return sorted(filter(None, found), key=lambda change: -change.confidence)
