"""What to tell a user whose section gives no bundle."""

import numpy as np

from lightning_tracker.bundles.sections import Section
from lightning_tracker.geometry import Array

REMOVAL_REASONS = {
    "area": "fell short of --area",
    "outline": "lay within --outline of the brain's edge",
    "continuity": "did not go on in the neighbouring sections (if those are not consecutive, pass --continuity inf)",
}


def explain_empty_result(section: Section, probability: Array, removed: dict[str, int], threshold: float) -> str:
    """A message that gives the size and colour that `section` was taken to have, and why it has no bundle.

    Args:
        section: the section.
        probability: the network's output, on any grid over it.
        removed: how many regions each filter took, by the keys of `REMOVAL_REASONS`.
        threshold: the least probability of a region.
    """
    if not np.ptp(section.overview, axis=(1, 2)).any():
        return "It is blank."
    shape = np.array(section.colours[0].shape)
    height, width = shape * section.pixel_size / 1000
    colour = ", ".join(f"{level:.3g}" for level in np.median(section.white, axis=(1, 2)))
    peak = np.array(np.unravel_index(probability.argmax(), probability.shape))
    y, x = (peak + 0.5) * shape / probability.shape
    summary = (
        f"It was read as {width:.1f} × {height:.1f} mm in dark field, with white matter of about ({colour})."
        f" The highest probability is {probability.max():.2f}, at x = {x:.0f}, y = {y:.0f}"
    )
    reasons = [f"{count} {REMOVAL_REASONS[name]}" for name, count in removed.items() if count]
    if reasons:
        return f"{summary}. Of the regions above --threshold, {' and '.join(reasons)}."
    return (
        f"{summary}, and --threshold is {threshold:g}. If you can see bundles, check --spacing, or chart them and run"
        " fit --config bundles-adapt."
    )
