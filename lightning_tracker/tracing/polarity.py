"""Whether fibres are darker than their background, for programs that ask no more than that."""

from lightning_tracker.image import Image
from lightning_tracker.tracing.screening.specimen import Screening


def looks_dark(whole: Image) -> bool:
    """Whether `trace`, without seeds, would take the fibres in an image to be dark."""
    return Screening()(whole).look == "dark"
