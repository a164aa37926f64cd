"""The four agents' episodes: what each sees and what its actions do. Training and proofreading both play these."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.special import expit

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.proofreading.policies import NEVER, PATCHES, Residual, Role, Team
from lightning_tracker.proofreading.workspace import STRENGTH, Offers, Workspace

# Set by hand, on the crops of docs/proofreading.md.
OVERVIEW = 32  # the side of the locator's lattice
# Selector and locator only decide where the others look, so in doubt they let them.
LENIENCY = {"merger": 0.0, "splitter": 0.0, "selector": 1.5, "locator": 2.0}


class Square(NamedTuple):
    """A patch or a window: its first row and column, and its side, in pixels. It may overhang the section."""

    top: int
    left: int
    side: int

    def lattice(self, image: np.ndarray, count: int) -> np.ndarray:
        """`image` at `count` × `count` evenly spread places; 0 off it."""
        y, x = (start + ((np.arange(count) + 0.5) * self.side / count).astype(int) for start in self[:2])
        inside = (y < image.shape[0])[:, None] & (x < image.shape[1])
        return image[y.clip(max=image.shape[0] - 1)[:, None], x.clip(max=image.shape[1] - 1)] * inside

    def patch(self, number: int) -> "Square":
        """The four squares around one of the locator's 49 grid points in this window."""
        row, column = divmod(number, PATCHES)
        step = self.side // (PATCHES + 1)
        return Square(self.top + row * step, self.left + column * step, 2 * step)


class Episode(ABC):
    """One agent at work in a `square` of `workspace`. The last action, always on offer, is to stop."""

    role: ClassVar[Role]
    limit: int

    def __init__(self, workspace: Workspace, square: Square, team: Team) -> None:
        self.workspace, self.square, self.team = workspace, square, team
        self.steps, self.points = 0, np.zeros((0, 2))

    @abstractmethod
    def offers(self) -> list[Offers]:
        """The edits that this agent looks at, for each kind."""

    @abstractmethod
    def act(self, action: int, confidence: float = 1.0) -> None:
        """Take any action but the last."""

    def places(self) -> list[Indices]:
        """For each of `offers`, the fragment at each place of the lattice."""
        return [self.square.lattice(self.workspace.fragments.map, self.team.side)] * len(self.offers())

    def state(self) -> Array | float:
        """The last channel of each kind."""
        return 0.0

    def bias(self) -> Array:
        """Added to each action's logit in training: `NEVER` where there is no offer."""
        return np.zeros(2)

    def observe(self) -> Array:
        """(channels, h, w), for the team's kind of network."""
        if self.team.body == "residual":
            return self._pictures()
        channels = []
        for offers, places in zip(self.offers(), self.places(), strict=True):
            table = np.column_stack([offers.features, offers.other > 0]).astype(np.float32)
            channels += [table[places].transpose(2, 0, 1), np.broadcast_to(self.state(), places.shape)[None]]
        return np.concatenate(channels, dtype=np.float32)

    def point_map(self, count: int) -> Array:
        """Gaussians on the earlier picks, (count, count)."""
        rows, columns = np.exp(-0.5 * ((np.arange(count) + 0.5) / count - self.points.T[..., None]) ** 2 / 0.05**2)
        return (rows.T @ columns).clip(max=1)

    @torch.no_grad()
    def play(self) -> None:
        """Take the trained agent's most likely actions until it stops."""
        policy = self.team.policies[self.role]
        device = next(policy.parameters()).device
        while self.steps < self.limit:
            odds = policy(torch.from_numpy(self.observe())[None].to(device))[0].cpu().numpy()
            odds = np.where(self.bias() > NEVER / 2, odds, NEVER)
            if odds.max() <= -LENIENCY[self.role]:
                return
            self.act(int(odds.argmax()), float(expit(odds.max())))

    def _pictures(self) -> Array:
        """The paper's input: the image, the label map and, but for the selector, the point map."""
        work, side = self.workspace, Residual.SIDE
        shades = work.segment * 0.618034 % 1  # neighbouring ids get distinct greys
        pictures = [self.square.lattice(work.image, side), shades[self.square.lattice(work.fragments.map, side)]]
        return np.array(pictures + [self.point_map(side)] * (self.role != "selector"), np.float32)


class Picker(Episode):
    """What merger and splitter share: an action is a place on the lattice."""

    _offers: Offers

    def offers(self) -> list[Offers]:
        """One kind, with one edit for each fragment."""
        return [self._offers]

    def state(self) -> Array:
        """The point map."""
        return self.point_map(self.team.side)

    def bias(self) -> Array:
        """All places that offer one edit share the probability of one, so that a large segment is no likelier."""
        offers, places = self.offers()[0], self.places()[0].ravel()
        group = offers.group[places]
        return np.where(offers.other[places] > 0, -np.log(np.bincount(group)[group]), NEVER)

    def pick(self, action: int) -> int:
        """Count the step, mark the place, and return its fragment."""
        self.steps += 1
        self.points = np.vstack([self.points, (np.array(divmod(action, self.team.side)) + 0.5) / self.team.side])
        return int(self.places()[0].ravel()[action])


class Merger(Picker):
    """Picks a segment, then a neighbour; every second pick merges the two."""

    role, limit = "merger", 12  # six merges

    def __init__(self, workspace: Workspace, square: Square, team: Team) -> None:
        super().__init__(workspace, square, team)
        self.first: int | None = None
        self._offers = workspace.merges()

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Pick."""
        fragment = self.pick(action)
        if self.first is not None and self._offers.other[fragment]:
            self.workspace.merge(fragment, self._offers.other[fragment], confidence)
        self.first = fragment if self.first is None else None
        self._offers = self.workspace.merges(self.first)


class Splitter(Picker):
    """Picks a place; the basin around it, flooded up to the membranes, becomes a new segment."""

    role, limit = "splitter", 6

    def __init__(self, workspace: Workspace, square: Square, team: Team) -> None:
        super().__init__(workspace, square, team)
        self._offers = workspace.splits()

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Pick and split."""
        fragment = self.pick(action)
        if self._offers.other[fragment]:
            self.workspace.split(fragment, self._offers.other[fragment], confidence)
            self._offers = self.workspace.splits()


class Director(Episode):
    """What selector and locator share: an action is an episode of the agent below."""

    def __init__(self, workspace: Workspace, square: Square, team: Team) -> None:
        super().__init__(workspace, square, team)
        self._offers = [workspace.merges(), workspace.splits()]
        self.futile: Mask = np.zeros(2 if self.role == "selector" else PATCHES**2, bool)

    def offers(self) -> list[Offers]:
        """Merges and splits."""
        return self._offers

    def bias(self) -> Array:
        """An action that changed nothing is not on offer again: it would only do the same."""
        return NEVER * self.futile

    def delegate(self, action: int, episode: Episode) -> bool:
        """Play `episode`, and say whether it changed anything."""
        before = len(self.workspace.changes)
        episode.play()
        self.steps += 1
        self.futile[action] = len(self.workspace.changes) == before
        if not self.futile[action]:
            self._offers = [self.workspace.merges(), self.workspace.splits()]
        return not self.futile[action]


class Selector(Director):
    """Calls the merger (0) or the splitter (1) on its patch."""

    role, limit = "selector", 4  # six in training

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Call one of them."""
        if self.delegate(action, (Merger, Splitter)[action](self.workspace, self.square, self.team)):
            self.futile[:] = False


class Locator(Director):
    """Calls the selector on one of 7 × 7 overlapping patches of its window."""

    role, limit = "locator", 24

    def places(self) -> list[Indices]:
        """Each place shows the most suspect fragment near it, so that small ones are not overlooked."""
        fine = self.square.lattice(self.workspace.fragments.map, 4 * OVERVIEW)
        blocks = fine.reshape(OVERVIEW, 4, OVERVIEW, 4).transpose(0, 2, 1, 3).reshape(OVERVIEW, OVERVIEW, 16)
        merits = (
            np.where(o.other > 0, sign * o.features[:, STRENGTH], -9)
            for o, sign in zip(self._offers, (-1, 1), strict=True)
        )
        return [np.take_along_axis(blocks, merit[blocks].argmax(2)[..., None], 2)[..., 0] for merit in merits]

    def state(self) -> Array:
        """The point map."""
        return self.point_map(OVERVIEW)

    def act(self, action: int, confidence: float = 1.0) -> None:
        """Have a patch mended."""
        self.points = np.vstack([self.points, (np.array(divmod(action, PATCHES)) + 1) / (PATCHES + 1)])
        self.delegate(action, Selector(self.workspace, self.square.patch(action), self.team))


EPISODES: dict[Role, type[Episode]] = {kind.role: kind for kind in (Merger, Splitter, Selector, Locator)}  # type: ignore[type-abstract]


def windows(shape: tuple[int, ...], side: int) -> list[Square]:
    """Windows of `side` that cover a section of `shape`, spread evenly."""
    tops, lefts = (np.linspace(0, max(0, size - side), -(-size // side)).astype(int).tolist() for size in shape)
    return [Square(top, left, side) for top in tops for left in lefts]
