"""The actor, which training and tracing share. `Agent`, `Views`, `Actions` and `Network` can be subclassed."""

from lightning_tracker.agent.actions import Actions
from lightning_tracker.agent.agent import Agent
from lightning_tracker.agent.backbone import Network
from lightning_tracker.agent.heads import Heads
from lightning_tracker.agent.pose import Pose
from lightning_tracker.agent.pyramid import Pyramid
from lightning_tracker.agent.views import Views
from lightning_tracker.networks.linker import Linker
from lightning_tracker.networks.stack_survey import StackSurvey
from lightning_tracker.networks.survey import Survey

__all__ = ["Actions", "Agent", "Heads", "Linker", "Network", "Pose", "Pyramid", "StackSurvey", "Survey", "Views"]
