"""What the actor reads from a view: a step, and the auxiliary outputs about the fibre."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

# Set by hand, on held-out simulated scenes. Every model has learned with these.
SPOKE_LENGTH = 4.5  # in units of the agent's scale
FORESIGHT = (3.0, 6.0, 10.0)  # how far along the fibre `Outputs.course` looks, in units of the agent's scale
LOG_RADIUS_LIMIT = 1.5  # how far from the scale one observation may put the radius, as a logarithm


@cache
def spokes(dims: int, device: torch.device) -> Tensor:
    """Points (k, dims) spread evenly around the agent, in its frame, where it looks for other fibres."""
    with torch.inference_mode(False):
        if dims == 2:
            angle = (torch.arange(20, device=device) + 0.5) * (2 * math.pi / 20)
            return SPOKE_LENGTH * torch.stack([angle.cos(), angle.sin()], 1)
        index = torch.arange(56, device=device) + 0.5
        ahead = 1 - index / 28  # a Fibonacci lattice on the sphere
        angle = index * math.pi * (3 - math.sqrt(5))
        ring = (1 - ahead**2).sqrt()
        return SPOKE_LENGTH * torch.stack([ahead, ring * angle.cos(), ring * angle.sin()], 1)


def radius_from(log_radius: Tensor, scale: Tensor) -> Tensor:
    """The radius in pixels that `Outputs.log_radius` stands for, for agents that looked at `scale`."""
    return scale * log_radius.clamp(-LOG_RADIUS_LIMIT, LOG_RADIUS_LIMIT).exp()


class Outputs(NamedTuple):
    """The actor's outputs for n views. Vectors are in the agent's frame and units of its scale.

    Attributes:
        alpha: (n, dims), with `beta` the parameters of one beta distribution for each axis of the step.
        beta: (n, dims).
        on: (n,), the logit of standing on a fibre that runs roughly along the heading.
        ended: (n,), the logit of having walked past the tip of the fibre that was being followed.
        log_radius: (n,), of the fibre's radius over the agent's scale.
        offset: (n, dims), to the nearest point of the centreline.
        tangent: (n, dims), the fibre's direction there.
        course: (n, len(FORESIGHT) × dims), the centreline further on. It only serves to train the backbone.
        neighbour: (n, spokes), the logit of another fibre at the end of each spoke.
        same_cell: (n, spokes), the logit that such a fibre belongs to the same tree.
    """

    alpha: Tensor
    beta: Tensor
    on: Tensor
    ended: Tensor
    log_radius: Tensor
    offset: Tensor
    tangent: Tensor
    course: Tensor
    neighbour: Tensor
    same_cell: Tensor

    @property
    def kin(self) -> Tensor:
        """The name of `same_cell` up to release 0.2."""
        return self.same_cell

    @property
    def mean_action(self) -> Tensor:
        """(n, dims), the step taken in evaluation and tracing."""
        return self.alpha / (self.alpha + self.beta)

    @property
    def entropy(self) -> Tensor:
        """(n,), of the step's distribution, in nats; at most 0."""
        return torch.distributions.Beta(self.alpha, self.beta, validate_args=False).entropy().sum(-1)

    def radius(self, scale: Tensor) -> Tensor:
        """(n,), in pixels, for agents that looked at `scale`."""
        return radius_from(self.log_radius, scale)


class Heads(nn.Module):
    """Linear layers from the backbone's `features` to `Outputs`.

    Args:
        features: the length of the backbone's output.
        dims: 2 or 3.
        sharpness: the beta parameters are 1 + sharpness × softplus, so always above 1.
    """

    def __init__(self, features: int, dims: int, sharpness: float) -> None:
        super().__init__()
        count = len(spokes(dims, torch.device("cpu")))
        self.sizes = [1, 1, 1, dims, dims, dims * len(FORESIGHT), count, count]
        self.sharpness = sharpness
        self.policy = nn.Linear(features, 2 * dims)
        self.beliefs = nn.Linear(features, sum(self.sizes))  # the auxiliary heads, by their name in model files
        with torch.no_grad():
            self.policy.weight *= 0.01
            self.policy.bias.zero_()
            self.beliefs.weight *= 0.1

    def forward(self, features: Tensor) -> Outputs:
        """The outputs for the backbone's `features` (n, features)."""
        alpha, beta = (1 + self.sharpness * softplus(self.policy(features))).chunk(2, -1)
        on, ended, log_radius, *vectors = self.beliefs(features).split(self.sizes, -1)
        return Outputs(alpha, beta, on[..., 0], ended[..., 0], log_radius[..., 0], *vectors)
