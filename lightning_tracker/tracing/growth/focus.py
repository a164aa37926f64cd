"""Out-of-focus light in a stack: it looks like a twig along z, or like a fainter fibre above or below a real one."""

import numpy as np

from lightning_tracker.geometry import Mask, tangents
from lightning_tracker.tracing.growth.forest import Forest
from lightning_tracker.tracing.growth.strands import Strand

FAINT = 0.25  # the share of the usual contrast below which a free end, or a new branch, is only a glow
STEEP = 0.7  # the sine of the slope from which a stretch runs along the blur
TAIL = 16  # nodes: the longest stretch at a free end that is examined
HUG = 1.8  # in merge distances: a branch that mostly stays this close to the forest is its shadow


def in_focus(strand: Strand, forest: Forest, usual: float) -> Mask:
    """Which nodes of `strand` are a fibre's own light, given the `usual` contrast of the fibres in `forest`."""
    kept = np.ones(len(strand.points), bool)
    steep = np.abs(tangents(strand.points, 2)[:, 0]) > STEEP
    lit = strand.contrast >= min(FAINT * np.median(strand.contrast), strand.contrast.max())
    for stop, inward in zip(strand.stops, (np.arange(len(kept)), np.arange(len(kept))[::-1]), strict=True):
        if stop == "joined":
            continue
        # A tip that runs along z ends where it is brightest; beyond that lies its own blur.
        first = int(lit[inward].argmax()) * (stop == "end")
        tail = inward[first : first + TAIL]
        balance = np.cumsum(np.where(steep[tail], 1, -1))
        first += int(strand.contrast[tail[: balance.argmax() + 2]].argmax()) * (balance.max() > 0)
        kept[inward[:first]] = False
    stretches, closeness, _ = forest.new_stretches(strand)
    for part in (slice(*stretch) for stretch in stretches):
        if np.median(strand.contrast[part]) < FAINT * usual or np.quantile(closeness[part].clip(max=9), 0.8) < HUG:
            kept[part] = False
    return kept
