"""The networks of the four agents."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.em.proofreading.features import FEATURES, FIRST_FEATURES, is_large
from lightning_tracker.errors import check_within
from lightning_tracker.geometry import Array

Role = Literal["merger", "splitter", "selector", "locator"]
Body = Literal["pointwise", "residual"]
ROLES: tuple[Role, ...] = ("merger", "splitter", "selector", "locator")
GRID, PATCHES = 15, 7  # the grids of the paper's merger and splitter, and of the locator
SLOTS = 16
# Set by hand: the log-odds that an edit of two large parts loses. Training holds few such edits, the agents are too
# sure of them, and a wrong one costs the most.
DOUBT = 2.0
NEVER = -30.0  # the logit of an action that is not on offer


class Pointwise(nn.Module):
    """Each slot's logit is read from the first `features` of the edit in it.

    An observation is (n, kinds, slots, FEATURES + 1); the last column is 1 where a slot holds an edit.
    """

    def __init__(self, role: Role, features: int, width: int) -> None:
        super().__init__()
        self.role, self.features = role, features
        self.kinds = nn.ModuleList(
            nn.Sequential(
                nn.Linear(features + 2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
            )
            for _ in range(1 if role in ROLES[:2] else 2)
        )

    def odds(self, features: Tensor, kind: int = 0) -> Tensor:
        """The log-odds (...) that edits with these `features` (..., FEATURES or more) help."""
        # Models of format 1 have two further inputs, which were 1 and 0 for an edit that stood alone.
        inputs = functional.pad(functional.pad(features[..., : self.features], (0, 1), value=1.0), (0, 1))
        odds = self.kinds[kind](inputs)[..., 0]
        return odds if self.training else odds - DOUBT * is_large(features)

    def maps(self, observation: Tensor) -> Tensor:
        """The log-odds (n, kinds, slots) that the edit in each slot helps."""
        odds = torch.stack([self.odds(features, kind) for kind, features in enumerate(observation.unbind(1))], 1)
        return torch.where(observation[..., -1] > 0, odds, NEVER)

    def forward(self, observation: Tensor) -> Tensor:
        """The log-odds (n, actions) of each action against stopping: a slot or, for the selector, a kind."""
        return self.maps(observation).amax(2 if self.role == "selector" else 1)


class _Unit(nn.Module):
    """A residual unit with full pre-activation that halves the resolution."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.shortcut = nn.Conv2d(before, after, 1, 2)
        self.layers = nn.Sequential(
            *(nn.GroupNorm(4, before), nn.ReLU(), nn.Conv2d(before, after, 3, 2, 1)),
            *(nn.GroupNorm(4, after), nn.ReLU(), nn.Conv2d(after, after, 3, 1, 1)),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.shortcut(features) + self.layers(features)


class Residual(nn.Module):
    """The paper's network on pictures `pixels` wide: a convolution, five residual units and a linear layer."""

    WIDTHS = (16, 32, 32, 64, 64, 128)

    def __init__(self, role: Role, pixels: int) -> None:
        super().__init__()
        units = [_Unit(before, after) for before, after in zip(self.WIDTHS, self.WIDTHS[1:], strict=False)]
        self.features = self.WIDTHS[-1] * math.ceil(pixels / 32) ** 2
        self.trunk = nn.Sequential(
            nn.Conv2d(3 - (role == "selector"), self.WIDTHS[0], 3, 1, 1), *units, nn.ReLU(), nn.Flatten()
        )
        self.head = nn.Linear(self.features, {"selector": 2, "locator": PATCHES**2}.get(role, GRID**2))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, observation: Tensor) -> Tensor:
        """The log-odds (n, actions) of each action against stopping."""
        return self.head(self.trunk(observation))


class Team(nn.Module):
    """The agents that are trained so far.

    Args:
        roles: which of the four it has.
        body: their kind of network.
        window: the side, in pixels of 6 nm, of what the locator sees. A patch is a quarter of that wide.
        picks: in training, a pointwise merger or splitter chooses among up to `SLOTS` times this many edits.
        features: how many of an edit's features a pointwise network reads.
        width: of its hidden layers.
        pixels: the side of the pictures that a residual network sees.
    """

    def __init__(
        self,
        roles: tuple[Role, ...] = (),
        body: Body = "pointwise",
        window: int = 256,
        picks: int = 2,
        features: int = FIRST_FEATURES,
        width: int = 32,
        pixels: int = 128,
    ) -> None:
        super().__init__()
        check_within(32, window=window, pixels=pixels)
        check_within(1, picks=picks, width=width)
        check_within(1, FEATURES, features=features)
        self.body, self.window, self.picks, self.features, self.width = body, window, picks, features, width
        self.pixels, self.policies = pixels, nn.ModuleDict()
        for role in roles:
            self.recruit(role)

    @property
    def init_args(self) -> dict[str, object]:
        """What builds this team again."""
        names = "body", "window", "picks", "features", "width", "pixels"
        return {"roles": tuple(self.policies)} | {name: getattr(self, name) for name in names}

    def recruit(self, role: Role) -> None:
        """Add an agent for `role`, unless there is one. A selector or locator starts as merger and splitter judge."""
        if role in self.policies:
            return
        policy: Any = (
            Pointwise(role, self.features, self.width) if self.body == "pointwise" else Residual(role, self.pixels)
        )
        if self.body == "pointwise" and role in ROLES[2:] and all(picker in self.policies for picker in ROLES[:2]):
            for layers, picker in zip(policy.kinds, ROLES, strict=False):
                layers.load_state_dict(self.get_submodule(f"policies.{picker}.kinds.0").state_dict())
        self.policies[role] = policy

    @torch.no_grad()
    def judge(self, kind: str, features: Array) -> Array:
        """The merger's or splitter's log-odds (n,) that edits of this `kind` with `features` (n, FEATURES) help."""
        policy: Any = self.policies["merger" if kind == "merge" else "splitter"]
        return policy.odds(next(policy.parameters()).new_tensor(features)).cpu().numpy()
