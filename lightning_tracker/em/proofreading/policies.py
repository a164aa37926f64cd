"""The networks of the four agents."""

import math
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.em.proofreading.features import FEATURE_COUNT, FORMAT_1_FEATURE_COUNT, is_large
from lightning_tracker.errors import check_within
from lightning_tracker.geometry import Array

Role = Literal["merger", "splitter", "selector", "locator"]
Body = Literal["pointwise", "residual"]
ROLES: tuple[Role, ...] = ("merger", "splitter", "selector", "locator")
EDITING_ROLES = ROLES[:2]  # the agents that make edits; the others call them
GRID_SIDE = 15  # points along each side of the grid on which the paper's merger and splitter pick
PATCHES_PER_SIDE = 7  # of the locator's window
SLOTS_PER_PICK = 16
# Set by hand: the log-odds that an edit of two large parts loses. Training holds few such edits, the agents are too
# sure of them, and a wrong one costs the most.
LARGE_EDIT_PENALTY = 2.0
MASKED_LOGIT = -30.0  # of an action that is not on offer


class Pointwise(nn.Module):
    """Each slot's logit is read from the first `features` of the edit in it.

    An observation is (n, kinds, slots, FEATURE_COUNT + 1); the last column is 1 where a slot holds an edit.
    """

    def __init__(self, role: Role, features: int, width: int) -> None:
        super().__init__()
        self.role = role
        self.features = features
        kind_count = 1 if role in EDITING_ROLES else 2
        self.kinds = nn.ModuleList(
            nn.Sequential(
                nn.Linear(features + 2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
            )
            for _ in range(kind_count)
        )

    def score_edits(self, features: Tensor, kind: int = 0) -> Tensor:
        """The log-odds (...) that edits with these `features` (..., FEATURE_COUNT or more) help."""
        # Models of format 1 have two further inputs, which were 1 and 0 for an edit that stood alone.
        inputs = functional.pad(features[..., : self.features], (0, 1), value=1.0)
        inputs = functional.pad(inputs, (0, 1), value=0.0)
        logits = self.kinds[kind](inputs)[..., 0]
        return logits if self.training else logits - LARGE_EDIT_PENALTY * is_large(features)

    def score_slots(self, observation: Tensor) -> Tensor:
        """The log-odds (n, kinds, slots) that the edit in each slot helps."""
        by_kind = [self.score_edits(features, kind) for kind, features in enumerate(observation.unbind(1))]
        return torch.where(observation[..., -1] > 0, torch.stack(by_kind, 1), MASKED_LOGIT)

    def forward(self, observation: Tensor) -> Tensor:
        """The log-odds (n, actions) of each action against stopping: a slot or, for the selector, a kind."""
        return self.score_slots(observation).amax(2 if self.role == "selector" else 1)


class _ResidualUnit(nn.Module):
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
        units = [_ResidualUnit(before, after) for before, after in pairwise(self.WIDTHS)]
        self.features = self.WIDTHS[-1] * math.ceil(pixels / 32) ** 2
        channels = 2 if role == "selector" else 3
        action_count = {"selector": 2, "locator": PATCHES_PER_SIDE**2}.get(role, GRID_SIDE**2)
        self.trunk = nn.Sequential(nn.Conv2d(channels, self.WIDTHS[0], 3, 1, 1), *units, nn.ReLU(), nn.Flatten())
        self.head = nn.Linear(self.features, action_count)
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
        picks: in training, a pointwise merger or splitter chooses among up to `SLOTS_PER_PICK` times this many edits.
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
        features: int = FORMAT_1_FEATURE_COUNT,
        width: int = 32,
        pixels: int = 128,
    ) -> None:
        super().__init__()
        check_within(32, window=window, pixels=pixels)
        check_within(1, picks=picks, width=width)
        check_within(1, FEATURE_COUNT, features=features)
        self.body = body
        self.window = window
        self.picks = picks
        self.features = features
        self.width = width
        self.pixels = pixels
        self.policies = nn.ModuleDict()
        for role in roles:
            self.add_agent(role)

    @property
    def init_args(self) -> dict[str, object]:
        """What builds this team again."""
        names = "body", "window", "picks", "features", "width", "pixels"
        return {"roles": tuple(self.policies)} | {name: getattr(self, name) for name in names}

    def add_agent(self, role: Role) -> None:
        """Add an agent for `role`, unless there is one.

        A pointwise selector or locator starts with the weights of the merger and the splitter.
        """
        if role in self.policies:
            return
        if self.body != "pointwise":
            self.policies[role] = Residual(role, self.pixels)
            return
        policy = Pointwise(role, self.features, self.width)
        if role not in EDITING_ROLES and all(editor in self.policies for editor in EDITING_ROLES):
            for layers, editor in zip(policy.kinds, EDITING_ROLES, strict=True):
                layers.load_state_dict(self.get_submodule(f"policies.{editor}.kinds.0").state_dict())
        self.policies[role] = policy

    @torch.no_grad()
    def predict_logits(self, kind: str, features: Array) -> Array:
        """The merger's or splitter's log-odds (n,) that edits of this `kind` with `features` (n, ...) help."""
        policy: Any = self.policies["merger" if kind == "merge" else "splitter"]
        inputs = next(policy.parameters()).new_tensor(features)
        return policy.score_edits(inputs).cpu().numpy()
