"""Letting the agents go over a workspace, and listing the edits that they were not sure enough to make."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from lightning_tracker.em.proofreading.episodes import episode_class_of
from lightning_tracker.em.proofreading.policies import PATCHES_PER_SIDE, Role, Team
from lightning_tracker.em.proofreading.squares import cover_with_windows, first_window
from lightning_tracker.em.proofreading.workspace import KINDS, Change, Workspace

DEFAULT_CONFIDENCE = 0.5  # the probability of helping from which an edit is made
MIN_SUGGESTED_CONFIDENCE = 0.2
# In each pass, merges are offered across borders of up to this mean membrane probability. As in agglomeration, the
# weakest borders go first everywhere, since each merge adds to the evidence for the next.
MAX_MEMBRANE_BY_PASS = (0.2, 0.3, 0.4, 0.5, 0.6, np.inf)


def mend(
    workspace: Workspace, team: Team, confidence: float = DEFAULT_CONFIDENCE, roles: Sequence[Role] = ("locator",)
) -> None:
    """Let `roles`, in turn, work on every window or, below the locator, on every patch, until they change nothing."""
    windows = cover_with_windows(workspace.image.shape, first_window(workspace.fragments, team))
    squares = [(window, np.flatnonzero(window.holds(workspace.positions))) for window in windows]
    if "locator" not in roles:
        squares = [(window.patch(number), rows) for window, rows in squares for number in range(PATCHES_PER_SIDE**2)]

    def sweep() -> bool:
        """Play in every square once, and say whether that changed anything."""
        before = len(workspace.changes)
        for square, rows in squares:
            for role in roles:
                episode_class_of(role, team)(workspace, square, team, logit(confidence), rows).play()
        return len(workspace.changes) > before

    if team.body == "residual":  # the paper's network has no confidence to go by, and may never stop
        workspace.max_membrane = np.inf
        sweep()
        return
    for max_membrane in MAX_MEMBRANE_BY_PASS:
        workspace.max_membrane = max_membrane
        while sweep():
            pass


def suggest_changes(workspace: Workspace, team: Team) -> list[Change]:
    """Edits that may help, the likeliest first. Of the cuts through one segment, most differ little; it gets one."""
    if team.body == "residual":
        return []
    changes = []
    for kind in KINDS:
        rows = workspace.offers(kind)
        pairs = workspace.fragments.pairs[rows]
        confidences = expit(team.predict_logits(kind, workspace.features[kind][rows]))
        count = np.count_nonzero(confidences >= MIN_SUGGESTED_CONFIDENCE)
        chosen = np.argsort(-confidences, kind="stable")[:count]
        if kind == "split":
            _, first_in_segment = np.unique(workspace.segment[pairs[chosen, 0]], return_index=True)
            chosen = chosen[first_in_segment]
        for (first, second), confidence in zip(pairs[chosen].tolist(), confidences[chosen].tolist(), strict=True):
            if change := workspace.plan_smaller_change(kind, first, second, confidence):
                changes.append(change)
    return sorted(changes, key=lambda change: -change.confidence)
