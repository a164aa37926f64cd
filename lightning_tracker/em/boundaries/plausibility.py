"""Whether what a network finds in an image looks like the membranes of packed cells."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.em.boundaries.acquisition import Acquisition
from lightning_tracker.em.boundaries.greys import central_box
from lightning_tracker.em.boundaries.membranes import predict_membranes
from lightning_tracker.errors import warn_about
from lightning_tracker.geometry import Array
from lightning_tracker.networks.unet import UNet

MAX_HAZE = 0.41  # between the haze of electron micrographs and that of other images; set by hand
CHECKED_RADIUS = 640  # pixels of 6 nm around a section's middle
MAX_CHECKED_SECTIONS = 9  # of an isotropic volume, whose sections differ little from their neighbours
MAX_NAMED_SECTIONS = 5  # in the warning


def check_membranes(name: str, network: UNet, sections: NDArray, acquisition: Acquisition, outcome: str) -> bool:
    """Warn of `sections` (n, y, x) whose map is hazy, with this `outcome`, and say whether most are clear."""
    count = min(MAX_CHECKED_SECTIONS, len(sections)) if acquisition.isotropic else len(sections)
    checked = np.linspace(0, len(sections) - 1, count).astype(int)
    box = central_box(sections, round(CHECKED_RADIUS / acquisition.scale))
    maps = predict_membranes(network, sections[:, *box][checked], acquisition.flat(), turns=1)
    hazy = checked[[_is_hazy(probability) for probability in maps]]
    if len(hazy):
        where = ""
        if len(hazy) < count:
            named = ", ".join(map(str, hazy[:MAX_NAMED_SECTIONS]))
            more = " and more" if len(hazy) > MAX_NAMED_SECTIONS else ""
            where = f" at z = {named}{more}"
        warn_about(
            name,
            f"what was found{where} does not look like cell membranes. {outcome} If this is an electron micrograph"
            " of tissue, give its pixel size with --spacing, or train a model for it.",
        )
    return 2 * len(hazy) <= count


def _is_hazy(probability: Array) -> bool:
    """Whether the haze reaches `MAX_HAZE`. It is the mean of 1 − p, each pixel counting by its `probability` p."""
    return bool(np.vdot(probability, probability) <= (1 - MAX_HAZE) * probability.sum())
