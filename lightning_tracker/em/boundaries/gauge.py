"""The network that tells an electron micrograph's pixel size and polarity from what it shows."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from torch import Tensor, nn

from lightning_tracker.io.models import load_module

KIND = "gauge"
PIXEL_SIZE = 0.006  # µm, at which the networks work: between the usual sizes of transmission and scanning microscopes
# The range of the pixel sizes that the gauge learns, in µm.
MIN_PIXEL_SIZE = 0.002
MAX_PIXEL_SIZE = 0.016


class Gauge(nn.Module):
    """From tiles (n, 1, h, w) to (n, 2): log(pixel size / `PIXEL_SIZE`), and the log-odds of bright membranes.

    Args:
        widths: the channels of each level, which has half the resolution of the one before.
    """

    def __init__(self, widths: Sequence[int] = (16, 32, 48, 64)) -> None:
        super().__init__()
        self.init_args = {"widths": list(widths)}
        layers: list[nn.Module] = []
        for before, after in pairwise([1, *widths]):
            for inputs, stride in ((before, 2), (after, 1)):
                layers += [nn.Conv2d(inputs, after, 3, stride, 1, bias=False), nn.BatchNorm2d(after), nn.ReLU(True)]
        self.layers = nn.Sequential(*layers)
        self.head = nn.Linear(widths[-1], 2)

    def forward(self, tiles: Tensor) -> Tensor:
        """Both answers (n, 2), read from the mean of the features over each of `tiles`."""
        return self.head(self.layers(tiles).mean((2, 3))).float()


@cache
def load_gauge() -> Gauge:
    """The bundled gauge. It is shared: copy it if it is to be changed."""
    return load_module(KIND, Gauge, "gauge")
