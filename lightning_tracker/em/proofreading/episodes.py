"""The four agents' episodes: what each sees and what its actions do. Training and proofreading both play these."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from scipy.special import expit

from lightning_tracker.em.proofreading.policies import GRID_SIDE, MASKED_LOGIT, PATCHES_PER_SIDE, Role, Team
from lightning_tracker.em.proofreading.squares import Square
from lightning_tracker.em.proofreading.workspace import KINDS, Kind, Workspace
from lightning_tracker.geometry import Array, Indices, Mask

# By how much each agent's logit may fall short of the one that an edit needs. Set by hand: the selector and the locator
# only decide where the others look, so in doubt they let them.
LOGIT_ALLOWANCE = {"merger": 0.0, "splitter": 0.0, "selector": 3.0, "locator": 4.0}
INVERSE_GOLDEN_RATIO = 0.618034  # the fractional parts of its multiples give consecutive ids distinct greys
PICK_SIGMA = 0.05  # of the Gaussian that marks an earlier pick, as a share of the square's side


class Episode(ABC):
    """One agent at work in a `square` of `workspace`. The last action, always on offer, is to stop.

    Args:
        workspace: what it edits.
        square: where. The edits that it makes there reach as far as their segments do.
        team: the agents.
        min_logit: the log-odds that an edit must exceed in `play`.
        among: rows of the workspace that include all in the square, if such are known.

    Attributes:
        rows: those of the workspace whose edits lie in the square.
        picks: (n, 2), the places picked so far, in shares of the square's side.
    """

    role: ClassVar[Role]
    kinds: ClassVar[tuple[Kind, ...]] = KINDS
    max_steps: int

    def __init__(
        self, workspace: Workspace, square: Square, team: Team, min_logit: float = 0.0, among: Indices | None = None
    ) -> None:
        self.workspace = workspace
        self.square = square
        self.team = team
        self.min_logit = min_logit
        if among is None:
            among = np.arange(len(workspace.positions))
        self.rows = among[square.holds(workspace.positions[among])]
        self.steps = 0
        self.picks = np.zeros((0, 2))

    @abstractmethod
    def act(self, action: int, confidence: float = 1.0) -> None:
        """Take any action but the last."""

    @abstractmethod
    def bias(self) -> Array:
        """What is added to each action's logit in training, (actions,): `MASKED_LOGIT` where there is no offer."""

    def slots(self) -> Indices:
        """(kinds, slots), the row of the edit that each slot of the observation shows; -1 for none."""
        return np.full((len(self.kinds), 1), -1)

    def observe(self) -> Array:
        """(kinds, slots, features + 1), the last being 1 where there is an edit; or the paper's pictures."""
        if self.team.body == "residual":
            return self._draw_pictures()
        slots = self.slots()
        features = self.workspace.features
        observation = np.zeros((*slots.shape, features["merge"].shape[1] + 1), np.float32)
        for kind, rows, table in zip(self.kinds, slots, observation, strict=True):
            filled = rows >= 0
            table[filled, :-1] = features[kind][rows[filled]]
            table[:, -1] = filled
        return observation

    @torch.no_grad()
    def play(self) -> None:
        """Take the trained agent's most likely actions until it stops."""
        policy = self.team.policies[self.role]
        device = next(policy.parameters()).device
        # The logits of the paper's network are no confidences, so they only have to beat that of stopping.
        min_logit = 0 if self.team.body == "residual" else self.min_logit
        threshold = max(MASKED_LOGIT, min_logit - LOGIT_ALLOWANCE[self.role])
        while self.steps < self.max_steps:
            offered = self.bias() > MASKED_LOGIT / 2
            if not offered.any():
                return
            observation = torch.from_numpy(self.observe())[None].to(device)
            logits = np.where(offered, policy(observation)[0].cpu().numpy(), MASKED_LOGIT)
            if logits.max() <= threshold:
                return
            self.act(int(logits.argmax()), float(expit(logits.max())))

    def record_pick(self, y: float, x: float) -> None:
        """Count a step, and remember its place, given in shares of the square's side."""
        self.steps += 1
        self.picks = np.vstack([self.picks, (y, x)])

    def _draw_pictures(self) -> Array:
        """(channels, pixels, pixels): the image, its segments and, except for the selector, the earlier picks."""
        workspace = self.workspace
        pixels = self.team.pixels
        segments = workspace.segment[self.square.sample(workspace.fragments.map, pixels)]
        pictures = [self.square.sample(workspace.image, pixels), segments * INVERSE_GOLDEN_RATIO % 1]
        if self.role != "selector":
            centres = (np.arange(pixels) + 0.5) / pixels
            along_y, along_x = np.exp(-0.5 * (centres - self.picks.T[..., None]) ** 2 / PICK_SIGMA**2)
            pictures.append((along_y.T @ along_x).clip(max=1))
        return np.array(pictures, np.float32)


class Picker(Episode):
    """What merger and splitter share: an action is one of the edits on offer in the patch.

    Attributes:
        slot_count: how many slots there are; by default as many as there are edits.
    """

    max_steps = 6
    slot_count: int | None = None

    def slots(self) -> Indices:
        """The edits, in the order of `rows`."""
        rows = self.workspace.offers(self.kinds[0], self.rows)[: self.slot_count]
        count = self.slot_count or max(1, len(rows))
        return np.r_[rows, np.full(count - len(rows), -1)][None]

    def bias(self) -> Array:
        """Empty slots are not on offer."""
        return MASKED_LOGIT * (self.slots()[0] < 0)

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Make the edit in the slot `action`."""
        self.steps += 1
        row = self.slots()[0, action]
        if row >= 0:
            first, second = self.workspace.fragments.pairs[row].tolist()
            self.workspace.make(self.workspace.plan_smaller_change(self.kinds[0], first, second, confidence))


class Merger(Picker):
    """Picks two segments that touch, and joins them."""

    role = "merger"
    kinds = ("merge",)


class Splitter(Picker):
    """Picks a cut through a segment."""

    role = "splitter"
    kinds = ("split",)


class Pointer(Episode):
    """What the paper's merger and splitter share: an action is a point of a 15 × 15 grid."""

    @cached_property
    def grid_fragments(self) -> Indices:
        """(225,), the fragment at each point."""
        return self.square.sample(self.workspace.fragments.map, GRID_SIDE).ravel()

    def pick(self, action: int) -> int:
        """Record the point `action` as picked, and return its fragment."""
        row, column = divmod(action, GRID_SIDE)
        self.record_pick((row + 0.5) / GRID_SIDE, (column + 0.5) / GRID_SIDE)
        return int(self.grid_fragments[action])

    def share_probability(self, offered: Mask, edits: Indices) -> Array:
        """A bias by which all points that stand for one of `edits` share its probability, however many they are."""
        point_counts = np.bincount(edits)[edits]
        return np.where(offered & (self.grid_fragments > 0), -np.log(point_counts), MASKED_LOGIT)


class PointingMerger(Pointer):
    """Picks a segment, then a neighbour; every second pick merges the two."""

    role = "merger"
    kinds = ("merge",)
    max_steps = 12  # two picks for each of six merges
    first_pick: int | None = None

    def bias(self) -> Array:
        """The segments that may be merged are on offer: with the first pick, if there is one."""
        workspace = self.workspace
        mergeable = workspace.segment[workspace.fragments.pairs[workspace.offers("merge")]]
        if self.first_pick is not None:
            mergeable = mergeable[:, ::-1][mergeable == workspace.segment[self.first_pick]]
        segments = workspace.segment[self.grid_fragments]
        return self.share_probability(np.isin(segments, mergeable), segments)

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Pick the point `action`, and merge if it is the second."""
        offered = self.bias()[action] > MASKED_LOGIT
        fragment = self.pick(action)
        if self.first_pick is None:
            self.first_pick = fragment
            return
        if offered:
            self.workspace.make(self.workspace.plan_smaller_change("merge", fragment, self.first_pick, confidence))
        self.first_pick = None


class PointingSplitter(Pointer):
    """Picks a point; the basin around it is parted from the largest fragment of its segment."""

    role = "splitter"
    kinds = ("split",)
    max_steps = 6

    def bias(self) -> Array:
        """All fragments are on offer but the largest of each segment."""
        return self.share_probability(self._find_largest() != self.grid_fragments, self.grid_fragments)

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Pick the point `action`, and split there."""
        fragment = self.pick(action)
        largest = int(self._find_largest()[action])
        self.workspace.make(self.workspace.plan_smaller_change("split", fragment, largest, confidence))

    def _find_largest(self) -> Indices:
        """(225,), the largest fragment of the segment at each point."""
        segment = self.workspace.segment
        smallest_first = np.argsort(self.workspace.fragments.regions.area)
        largest = np.zeros(segment.max() + 1, int)
        largest[segment[smallest_first]] = smallest_first
        return largest[segment[self.grid_fragments]]


class Director(Episode):
    """What selector and locator share: an action is an episode of an agent below."""

    action_count: ClassVar[int]

    @cached_property
    def futile(self) -> Mask:
        """(actions,), those that changed nothing."""
        return np.zeros(self.action_count, bool)

    @cached_property
    def regions(self) -> Mask:
        """(slots, rows), which of `rows` each slot stands for."""
        return np.ones((1, len(self.rows)), bool)

    def slots(self) -> Indices:
        """In each region, the merge that the merger is surest of, and the split that the splitter is."""
        slots = np.full((len(KINDS), len(self.regions)), -1)
        if self.team.body == "residual":
            return slots
        for index, kind in enumerate(KINDS):
            rows = self.workspace.offers(kind, self.rows)
            if len(rows):
                within = self.regions[:, np.isin(self.rows, rows)]
                logits = self.team.predict_logits(kind, self.workspace.features[kind][rows])
                best = np.where(within, logits, -np.inf).argmax(1)
                slots[index] = np.where(within.any(1), rows[best], -1)
        return slots

    def bias(self) -> Array:
        """An action that changed nothing is not on offer again: it would only do the same."""
        return MASKED_LOGIT * self.futile

    def delegate(self, action: int, role: Role, square: Square) -> bool:
        """Have `role` play in `square`, and say whether that changed anything."""
        before = len(self.workspace.changes)
        episode_class_of(role, self.team)(self.workspace, square, self.team, self.min_logit, self.rows).play()
        self.futile[action] = len(self.workspace.changes) == before
        return not self.futile[action]


class Selector(Director):
    """Calls the merger (0) or the splitter (1) on its patch."""

    role = "selector"
    action_count = 2
    max_steps = 4

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Call one of the two. If that changes anything, both are on offer again."""
        self.steps += 1
        if self.delegate(action, "splitter" if action else "merger", self.square):
            self.futile[:] = False


class Locator(Director):
    """Calls the selector on one of 7 × 7 overlapping patches of its window."""

    role = "locator"
    action_count = PATCHES_PER_SIDE**2
    max_steps = 24

    @cached_property
    def regions(self) -> Mask:
        """(patches, rows), which of `rows` lie in each patch."""
        positions = self.workspace.positions[self.rows]
        return np.array([self.square.patch(number).holds(positions) for number in range(self.action_count)])

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Have the patch `action` mended."""
        row, column = divmod(action, PATCHES_PER_SIDE)
        self.record_pick((row + 1) / (PATCHES_PER_SIDE + 1), (column + 1) / (PATCHES_PER_SIDE + 1))
        self.delegate(action, "selector", self.square.patch(action))


def episode_class_of(role: Role, team: Team) -> type[Episode]:
    """What `role` plays, with `team`'s kind of network."""
    editors = (PointingMerger, PointingSplitter) if team.body == "residual" else (Merger, Splitter)
    classes: tuple[type[Episode], ...] = (*editors, Selector, Locator)
    return next(episode_class for episode_class in classes if episode_class.role == role)
