"""The four agents' episodes: what each sees and what its actions do. Training and proofreading both play these."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from scipy.special import expit

from lightning_tracker.em.proofreading.policies import GRID, NEVER, PATCHES, Role, Team
from lightning_tracker.em.proofreading.squares import Square
from lightning_tracker.em.proofreading.workspace import KINDS, Kind, Workspace
from lightning_tracker.geometry import Array, Indices, Mask

# Set by hand. Selector and locator only decide where the others look, so in doubt they let them.
LENIENCY = {"merger": 0.0, "splitter": 0.0, "selector": 3.0, "locator": 4.0}


class Episode(ABC):
    """One agent at work in a `square` of `workspace`. The last action, always on offer, is to stop.

    Args:
        workspace: what it edits.
        square: where. The edits that it makes there reach as far as their segments do.
        team: the agents.
        bar: the log-odds that an edit must exceed in `play`.
        among: rows of the workspace that include all in the square, if such are known.
    """

    role: ClassVar[Role]
    kinds: ClassVar[tuple[Kind, ...]] = KINDS
    limit: int

    def __init__(
        self, workspace: Workspace, square: Square, team: Team, bar: float = 0.0, among: Indices | None = None
    ) -> None:
        self.workspace, self.square, self.team, self.bar = workspace, square, team, bar
        among = np.arange(len(workspace.spots)) if among is None else among
        self.rows, self.steps, self.points = among[square.holds(workspace.spots[among])], 0, np.zeros((0, 2))

    @abstractmethod
    def act(self, action: int, confidence: float = 1.0) -> None:
        """Take any action but the last."""

    @abstractmethod
    def bias(self) -> Array:
        """Added to each action's logit in training: `NEVER` where there is no offer."""

    def slots(self) -> Indices:
        """(kinds, slots), the row of the edit that each slot of the observation shows; -1 for none."""
        return np.full((len(self.kinds), 1), -1)

    def observe(self) -> Array:
        """(kinds, slots, features + 1), the last being 1 where there is an edit; or the paper's pictures."""
        work = self.workspace
        if self.team.body == "residual":
            shades = work.segment[self.square.lattice(work.fragments.map, self.team.pixels)] * 0.618034 % 1
            pictures = [
                self.square.lattice(work.image, self.team.pixels),
                shades,
            ]  # neighbouring ids get distinct greys
            return np.array(pictures + [self._point_map()] * (self.role != "selector"), np.float32)
        slots = self.slots()
        seen = np.zeros((*slots.shape, work.features["merge"].shape[1] + 1), np.float32)
        for kind, rows, table in zip(self.kinds, slots, seen, strict=True):
            table[rows >= 0, :-1], table[:, -1] = work.features[kind][rows[rows >= 0]], rows >= 0
        return seen

    @torch.no_grad()
    def play(self) -> None:
        """Take the trained agent's most likely actions until it stops."""
        policy = self.team.policies[self.role]
        device = next(policy.parameters()).device
        bar = 0 if self.team.body == "residual" else self.bar  # its logits are no confidences
        while self.steps < self.limit and (offered := self.bias() > NEVER / 2).any():
            odds = policy(torch.from_numpy(self.observe())[None].to(device))[0].cpu().numpy()
            odds = np.where(offered, odds, NEVER)
            if odds.max() <= max(NEVER, bar - LENIENCY[self.role]):
                return
            self.act(int(odds.argmax()), float(expit(odds.max())))

    def mark(self, row: float, column: float) -> None:
        """Count a step, and remember its place, given in shares of the square's side."""
        self.steps, self.points = self.steps + 1, np.vstack([self.points, (row, column)])

    def _point_map(self) -> Array:
        """Gaussians on the earlier picks."""
        places = (np.arange(self.team.pixels) + 0.5) / self.team.pixels
        rows, columns = np.exp(-0.5 * (places - self.points.T[..., None]) ** 2 / 0.05**2)
        return (rows.T @ columns).clip(max=1)


class Picker(Episode):
    """What merger and splitter share: an action is one of the edits on offer in the patch.

    Attributes:
        most: how many slots there are; by default as many as there are edits.
    """

    limit = 6
    most: int | None = None

    def slots(self) -> Indices:
        """The edits, in the order of `rows`."""
        rows = self.workspace.offers(self.kinds[0], self.rows)[: self.most]
        return np.r_[rows, np.full((self.most or max(1, len(rows))) - len(rows), -1)][None]

    def bias(self) -> Array:
        """Empty slots are not on offer."""
        return NEVER * (self.slots()[0] < 0)

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Make the edit."""
        work, self.steps = self.workspace, self.steps + 1
        if (row := self.slots()[0, action]) >= 0:
            first, second = work.fragments.pairs[row].tolist()
            work.make(work.least_change(self.kinds[0], first, second, confidence))


class Merger(Picker):
    """Picks two segments that touch, and joins them."""

    role, kinds = "merger", ("merge",)


class Splitter(Picker):
    """Picks a cut through a segment."""

    role, kinds = "splitter", ("split",)


class Pointer(Episode):
    """What the paper's merger and splitter share: an action is a place on a 15 × 15 grid."""

    @cached_property
    def places(self) -> Indices:
        """The fragment at each place."""
        return self.square.lattice(self.workspace.fragments.map, GRID).ravel()

    def pick(self, action: int) -> int:
        """Mark the place, and return its fragment."""
        self.mark(*(np.array(divmod(action, GRID)) + 0.5) / GRID)
        return int(self.places[action])

    def spread(self, offered: Mask, edits: Indices) -> Array:
        """All places that stand for one of `edits` share the probability of one, so a large segment is no likelier."""
        return np.where(offered & (self.places > 0), -np.log(np.bincount(edits)[edits]), NEVER)


class PointingMerger(Pointer):
    """Picks a segment, then a neighbour; every second pick merges the two."""

    role, kinds, limit = "merger", ("merge",), 12  # six merges
    first: int | None = None

    def bias(self) -> Array:
        """The segments that may be merged: with the first pick, if there is one."""
        work = self.workspace
        ends, segments = work.segment[work.fragments.pairs[work.offers("merge")]], work.segment[self.places]
        if self.first is not None:
            ends = ends[:, ::-1][ends == work.segment[self.first]]
        return self.spread(np.isin(segments, ends), segments)

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Pick."""
        offered, fragment = self.bias()[action] > NEVER, self.pick(action)
        if self.first is not None and offered:
            self.workspace.make(self.workspace.least_change("merge", fragment, self.first, confidence))
        self.first = fragment if self.first is None else None


class PointingSplitter(Pointer):
    """Picks a place; the basin around it is parted from the largest fragment of its segment."""

    role, kinds, limit = "splitter", ("split",), 6

    def bias(self) -> Array:
        """All but those largest fragments."""
        return self.spread(self._largest() != self.places, self.places)

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Pick and split."""
        work = self.workspace
        work.make(work.least_change("split", self.pick(action), int(self._largest()[action]), confidence))

    def _largest(self) -> Indices:
        segment, order = self.workspace.segment, np.argsort(self.workspace.fragments.bulk.area)
        largest = np.zeros(segment.max() + 1, int)
        largest[segment[order]] = order
        return largest[segment[self.places]]


class Director(Episode):
    """What selector and locator share: an action is an episode of an agent below."""

    actions: ClassVar[int]

    @cached_property
    def futile(self) -> Mask:
        """The actions that changed nothing."""
        return np.zeros(self.actions, bool)

    @cached_property
    def regions(self) -> Mask:
        """(slots, rows), which of `rows` each slot stands for."""
        return np.ones((1, len(self.rows)), bool)

    def slots(self) -> Indices:
        """In each region, the merge that the merger is surest of, and the split that the splitter is."""
        slots = np.full((len(KINDS), len(self.regions)), -1)
        for kind, best in zip(KINDS, slots, strict=True):
            if self.team.body != "residual" and len(rows := self.workspace.offers(kind, self.rows)):
                within = self.regions[:, np.isin(self.rows, rows)]
                odds = np.where(within, self.team.judge(kind, self.workspace.features[kind][rows]), -np.inf)
                best[:] = np.where(within.any(1), rows[odds.argmax(1)], -1)
        return slots

    def bias(self) -> Array:
        """An action that changed nothing is not on offer again: it would only do the same."""
        return NEVER * self.futile

    def delegate(self, action: int, role: Role, square: Square) -> bool:
        """Have `role` play in `square`, and say whether that changed anything."""
        before = len(self.workspace.changes)
        episode_of(role, self.team)(self.workspace, square, self.team, self.bar, self.rows).play()
        self.futile[action] = len(self.workspace.changes) == before
        return not self.futile[action]


class Selector(Director):
    """Calls the merger (0) or the splitter (1) on its patch."""

    role, actions, limit = "selector", 2, 4  # six in training

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Call one of them."""
        self.steps += 1
        if self.delegate(action, "splitter" if action else "merger", self.square):
            self.futile[:] = False


class Locator(Director):
    """Calls the selector on one of 7 × 7 overlapping patches of its window."""

    role, actions, limit = "locator", PATCHES**2, 24

    @cached_property
    def regions(self) -> Mask:
        """The patches."""
        spots = self.workspace.spots[self.rows]
        return np.array([self.square.patch(number).holds(spots) for number in range(self.actions)])

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Have a patch mended."""
        self.mark(*(np.array(divmod(action, PATCHES)) + 1) / (PATCHES + 1))
        self.delegate(action, "selector", self.square.patch(action))


def episode_of(role: Role, team: Team) -> type[Episode]:
    """What `role` plays, with `team`'s kind of network."""
    pickers = (PointingMerger, PointingSplitter) if team.body == "residual" else (Merger, Splitter)
    kinds: tuple[type[Episode], ...] = (*pickers, Selector, Locator)
    return next(kind for kind in kinds if kind.role == role)
