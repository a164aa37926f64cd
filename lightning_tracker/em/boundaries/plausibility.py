"""Whether what a network finds in an image looks like the membranes of packed cells."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.em.boundaries.look import Look
from lightning_tracker.em.boundaries.membranes import membrane_maps
from lightning_tracker.errors import note
from lightning_tracker.formats.lazy import box_around
from lightning_tracker.networks.unet import UNet

HAZY = 0.41  # between the haze of electron micrographs and that of other images; set by hand
SIDE = 640  # pixels of 6 nm: as much of a section's middle is looked at
SAMPLES = 9  # sections of a volume, which differ little from their neighbours
NAMED = 5


def check_membranes(name: str, network: UNet, sections: NDArray, look: Look, outcome: str) -> bool:
    """Warn of `sections` (n, y, x) whose map is hazy, with this `outcome`, and say whether most are clear.

    The haze is the mean of 1 − p over what is marked, each pixel counting by its probability p.
    """
    count = min(SAMPLES, len(sections)) if look.isotropic else len(sections)
    chosen = np.linspace(0, len(sections) - 1, count).astype(int)
    box = box_around(np.array(sections.shape[1:]) // 2, sections.shape[1:], round(SIDE / look.scale))
    maps = membrane_maps(network, sections[:, *box][chosen], look.flat(), turns=1)
    hazy = chosen[[np.vdot(chance, chance) <= (1 - HAZY) * chance.sum() for chance in maps]]
    if len(hazy):
        where = f" at z = {', '.join(map(str, hazy[:NAMED]))}{' and more' * (len(hazy) > NAMED)}" * (len(hazy) < count)
        note(
            name,
            f"what was found{where} does not look like cell membranes. {outcome} If this is an electron micrograph"
            " of tissue, give its pixel size with --spacing, or train a model for it.",
        )
    return 2 * len(hazy) <= count
