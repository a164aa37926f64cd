"""The networks that learn from labels. Each can be subclassed and named in a config."""

from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.networks.linker import Linker
from lightning_tracker.networks.selector import Selector
from lightning_tracker.networks.stack_survey import StackSurvey
from lightning_tracker.networks.survey import Survey
from lightning_tracker.networks.unet import UNet

__all__ = ["ArtefactNetwork", "Linker", "Selector", "StackSurvey", "Survey", "UNet"]
