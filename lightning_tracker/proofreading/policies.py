"""The networks of the four agents."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.errors import check_within
from lightning_tracker.geometry import Array
from lightning_tracker.proofreading.workspace import FEATURES

Role = Literal["merger", "splitter", "selector", "locator"]
Body = Literal["pointwise", "residual"]
ROLES: tuple[Role, ...] = ("merger", "splitter", "selector", "locator")
GRID, PATCHES = 15, 7  # the grids of merger and splitter, and of the locator
NEVER = -30.0  # the logit of an action that is not on offer


class Pointwise(nn.Module):
    """Fully convolutional: each place's logit is read from the features of the edit on offer there.

    An observation (n, channels, h, w) holds, for each kind of edit that the role sees, `FEATURES` channels, one
    that is 1 where there is an offer, and one for the role's own state.
    """

    def __init__(self, role: Role, width: int = 32) -> None:
        super().__init__()
        self.role, kinds = role, 1 if role in ROLES[:2] else 2
        self.kinds = nn.ModuleList(
            nn.Sequential(
                nn.Linear(FEATURES + 2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
            )
            for _ in range(kinds)
        )

    def maps(self, observation: Tensor) -> Tensor:
        """The log-odds (n, kinds, h, w) that the edit at each place is right."""
        maps = []
        for layers, channels in zip(self.kinds, observation.chunk(len(self.kinds), 1), strict=True):
            # These are 1 × 1 convolutions, skipping the places with no offer.
            places, offered = channels.permute(0, 2, 3, 1), channels[:, FEATURES] > 0
            maps.append(
                torch.full_like(offered, NEVER, dtype=places.dtype).masked_scatter(offered, layers(places[offered]))
            )
        return torch.stack(maps, 1)

    @torch.no_grad()
    def judge(self, features: Array) -> Array:
        """The log-odds (n,) that edits of the first kind with these `features` (n, FEATURES) are right."""
        weight = next(self.parameters())
        offered = weight.new_tensor([1, 0]).expand(len(features), 2)
        return self.kinds[0](torch.cat([weight.new_tensor(features), offered], 1))[:, 0].cpu().numpy()

    def forward(self, observation: Tensor) -> Tensor:
        """The log-odds (n, actions) of each action against stopping."""
        maps = self.maps(observation)
        if self.role == "selector":
            return maps.amax((2, 3))
        if self.role == "locator":
            square = maps.shape[-1] // (PATCHES + 1)
            return functional.max_pool2d(maps.amax(1, keepdim=True), 2 * square, square).flatten(1)
        return maps.flatten(1)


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
    """The paper's network on 128 × 128 pictures: a convolution, five residual units and a linear layer."""

    SIDE, WIDTHS = 128, (16, 32, 32, 64, 64, 128)

    def __init__(self, role: Role) -> None:
        super().__init__()
        units = [_Unit(before, after) for before, after in zip(self.WIDTHS, self.WIDTHS[1:], strict=False)]
        self.features = self.WIDTHS[-1] * (self.SIDE // 32) ** 2
        self.trunk = nn.Sequential(
            nn.Conv2d(3 - (role == "selector"), self.WIDTHS[0], 3, 1, 1), *units, nn.ReLU(), nn.Flatten()
        )
        self.head = nn.Linear(self.features, {"selector": 2, "locator": PATCHES**2}.get(role, GRID**2))

    def forward(self, observation: Tensor) -> Tensor:
        """The log-odds (n, actions) of each action against stopping."""
        return self.head(self.trunk(observation))


class Team(nn.Module):
    """The agents that are trained so far.

    Args:
        roles: which of the four it has.
        body: their kind of network.
        window: the side in pixels of what the locator sees. A patch is a quarter of that wide.
        picks: picks along one side of each of the 15 × 15 cells; 1, as in the paper, can miss small fragments.
    """

    def __init__(
        self, roles: tuple[Role, ...] = (), body: Body = "pointwise", window: int = 256, picks: int = 2
    ) -> None:
        super().__init__()
        check_within(32, window=window)
        check_within(1, picks=picks)
        self.body, self.window, self.side = body, window, GRID * (picks if body == "pointwise" else 1)
        self._picks, self.policies = picks, nn.ModuleDict()
        for role in roles:
            self.recruit(role)

    @property
    def init_args(self) -> dict[str, object]:
        """What builds this team again."""
        return {"roles": tuple(self.policies), "body": self.body, "window": self.window, "picks": self._picks}

    def recruit(self, role: Role) -> None:
        """Add an untrained agent for `role`, unless there is one."""
        if role not in self.policies:
            self.policies[role] = Pointwise(role) if self.body == "pointwise" else Residual(role)
