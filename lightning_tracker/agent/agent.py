"""The actor: everything that tracing needs from a trained model."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_tracker._moved import either, old_name_of
from lightning_tracker.agent.actions import Actions
from lightning_tracker.agent.backbone import Network
from lightning_tracker.agent.heads import Outputs
from lightning_tracker.agent.pose import Pose
from lightning_tracker.agent.pyramid import Pyramid
from lightning_tracker.agent.views import Views
from lightning_tracker.errors import check_positive, check_within
from lightning_tracker.networks.linker import Linker
from lightning_tracker.networks.selector import Selector
from lightning_tracker.networks.stack_survey import StackSurvey
from lightning_tracker.networks.survey import Survey
from lightning_tracker.networks.swappable import Swappable

SHARPNESS = 10.0  # set by hand, on the simulator; the paper's is 1
SETTINGS = ("views", "actions", "network", "sharpness", "evidence_factor", "caution", "loops")  # the arguments of Agent


class Agent(Swappable):
    """Views, a network with its heads, and actions. It sees the image and nothing else.

    It holds the `survey`, the `linker` and the `selector` that were trained with it. Any that it lacks, as in an
    older model file, is borrowed from a bundled model.

    Args:
        views: what it sees.
        actions: how it moves.
        network: builds the backbone, `body`, and the `heads`.
        sharpness: the beta parameters are 1 + sharpness × softplus.
        evidence_factor: multiplies the evidence that the mode `auto` demands. An agent that knows only the simulator is
            too sure of itself on real clutter; fine-tuning cures that, and lowers this.
        caution: release 0.1's name for `evidence_factor`.
        loops: whether its fibres form networks, as vessels do, so that `tree` and `auto` keep their loops closed.

    Attributes:
        given: the arguments that were not left at their defaults.
        init_args: those of a subclass. The ones above are None in it, since a model file holds their present values.
    """

    caution = old_name_of("evidence_factor")

    def __init__(
        self,
        views: Views | None = None,
        actions: Actions | None = None,
        network: Network | None = None,
        sharpness: float = SHARPNESS,
        evidence_factor: float = 1.0,
        caution: float | None = None,
        loops: bool = False,
    ) -> None:
        super().__init__()
        self.init_args = {name: None if name in SETTINGS else value for name, value in self.init_args.items()}
        self.views = views or Views()
        self.actions = actions or Actions()
        self.network = network or Network()
        self.body = self.network.build(self.views.size)
        self.heads = self.network.build_heads(self.dims, sharpness)
        self.evidence_factor = either("evidence_factor", evidence_factor, 1.0, "caution", caution)
        self.loops = loops
        self.low_precision = False
        check_positive(sharpness=sharpness)
        check_within(0, evidence_factor=self.evidence_factor)
        values_and_defaults = {
            "views": (views, None),
            "actions": (actions, None),
            "network": (network, None),
            "sharpness": (sharpness, SHARPNESS),
            "evidence_factor": (self.evidence_factor, 1.0),
            "loops": (loops, False),
        }
        self.given: dict[str, Any] = {
            name: value for name, (value, default) in values_and_defaults.items() if value != default
        }
        self.survey: Survey | StackSurvey | None = None
        self.linker: Linker | None = None
        self.selector: Selector | None = None

    @property
    def dims(self) -> int:
        """2 or 3."""
        return self.views.dims

    @property
    def device(self) -> torch.device:
        """Where the weights are."""
        return self.heads.policy.weight.device

    def forward(self, observation: Tensor) -> Outputs:
        """Read observations (n, views.size). The heads keep full precision, whatever the body runs in."""
        with torch.autocast(observation.device.type, torch.bfloat16, enabled=self.low_precision):
            features = self.body(observation)
        return self.heads(features.float())

    def read(self, pyramid: Pyramid, pose: Pose) -> Outputs:
        """Look at the images from `pose`."""
        observation = self.views(pyramid, pose)
        if not self.low_precision or self.training:
            return self(observation)
        # A kernel for bfloat16 is compiled, and kept, for each size of batch, so the sizes are rounded up.
        multiple = 32 if len(pose) < 128 else 128
        padded = nn.functional.pad(observation, (0, 0, 0, -len(pose) % multiple))
        return Outputs(*(output[: len(pose)] for output in self(padded)))

    def place(self, image: Tensor, position: Tensor, heading: Tensor, scale: Tensor) -> Pose:
        """Agents at the start of their paths."""
        return Pose.start(image, position, heading, scale, self.views.memory)
