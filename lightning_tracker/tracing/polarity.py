"""Whether fibres are darker than their background, for programs that ask no more than that."""

from lightning_tracker.image import Image
from lightning_tracker.tracing.preprocess.image import Preprocessing


def looks_dark(whole: Image) -> bool:
    """Whether `trace`, without seeds, would take the fibres in an image to be dark."""
    return Preprocessing()(whole).polarity == "dark"
