"""The backbones of actor and critic. Each is a recipe for a module, so that a model file can name it."""

from dataclasses import dataclass

from torch import nn

from lightning_tracker.agent.heads import Heads
from lightning_tracker.errors import check_within


@dataclass
class Network:
    """A multilayer perceptron. Subclass it for another backbone, or other heads.

    Attributes:
        widths: the units of each hidden layer.
    """

    widths: tuple[int, ...] = (448, 320, 320, 256)

    @property
    def features(self) -> int:
        """The length of the backbone's output."""
        return self.widths[-1]

    def build(self, inputs: int) -> nn.Module:
        """A module from (n, inputs) to (n, features)."""
        check_within(1, widths=min(self.widths, default=0))
        layers: list[nn.Module] = []
        for before, after in zip((inputs, *self.widths), self.widths, strict=False):
            layers += [nn.Linear(before, after), nn.LayerNorm(after), nn.SiLU()]
        return nn.Sequential(*layers)

    def build_heads(self, dims: int, sharpness: float) -> Heads:
        """The actor's heads, which read the backbone's output (n, features)."""
        return Heads(self.features, dims, sharpness)
