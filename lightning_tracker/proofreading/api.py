"""From an image and its labels to mended labels and the list of edits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lightning_tracker.agent.unet import UNet
from lightning_tracker.boundaries.membranes import membrane_network, membrane_probability, standardised
from lightning_tracker.errors import InputError
from lightning_tracker.image import Image
from lightning_tracker.io.batch import progress
from lightning_tracker.io.images import as_image, sections_of
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.io.models import load_module
from lightning_tracker.proofreading.edits import Edit
from lightning_tracker.proofreading.episodes import EPISODES, windows
from lightning_tracker.proofreading.policies import PATCHES, ROLES, Role, Team
from lightning_tracker.proofreading.volume import Volume
from lightning_tracker.proofreading.voting import by_vote, opinions_of
from lightning_tracker.proofreading.workspace import Workspace

KIND = "proofreading"
CACHED = 40_000_000  # pixels of sections whose membranes are kept between proposing edits and making them


@dataclass
class Proofreading:
    """The mended `labels`, of the input's shape and, unless new ids overflow it, its type; and the `edits` made."""

    labels: NDArray
    edits: list[Edit]


def proofread(
    image: str | Path | Image | ArrayLike,
    labels: str | Path | ArrayLike,
    *,
    model: str | Path | Team | None = None,
    membranes: str | Path | UNet | None = None,
) -> Proofreading:
    """Mend merge and split errors. `labels` is not changed; untouched segments keep their ids, and 0 stays 0.

    Args:
        image: an EM section or stack: a file, an `Image` or an array.
        labels: its segmentation, of the same shape.
        model: a model file with all four agents, in place of the bundled `proofreader`.
        membranes: a model file in place of the bundled `membranes`.
    """
    team = load_team(model)
    volume, shape = _volume(image, labels, membranes)
    proposed, opinions, outcomes = [], [], []
    for z in progress(range(len(volume.labels)), "sections", "section"):
        work = volume.workspace(z)
        sweep(work, team, ["locator"])
        for change in work.changes:
            (y, x), (other_y, other_x) = work.fragments.place[[change.first, change.second]].tolist()
            proposed.append(Edit(change.kind, x, y, z, other_x, other_y, 0, 0, change.confidence))
        outcomes.append(work.segment.astype(np.min_scalar_type(work.segment.max()))[work.fragments.map])
        work.restart()
        opinions.append(opinions_of(work, volume.original[z], team))
    edits = list(filter(None, map(volume.apply, by_vote(volume.original, proposed, opinions, outcomes))))
    return Proofreading(volume.labels.reshape(shape), edits)


def apply_edits(
    image: str | Path | Image | ArrayLike,
    labels: str | Path | ArrayLike,
    edits: Sequence[Edit],
    *,
    membranes: str | Path | UNet | None = None,
) -> Proofreading:
    """Make `edits`, in their order, on a copy of `labels`. The image is needed to find the cuts again."""
    volume, shape = _volume(image, labels, membranes)
    made = list(filter(None, map(volume.apply, edits)))
    return Proofreading(volume.labels.reshape(shape), made)


def load_team(model: str | Path | Team | None) -> Team:
    """All four agents of `model`; by default the bundled ones."""
    team = model if isinstance(model, Team) else load_module(KIND, Team, model or "proofreader")
    if missing := [role for role in ROLES if role not in team.policies]:
        raise InputError(f"{model} has no {missing[0]} yet. Train the merger, splitter, selector and locator in turn.")
    return team


def sweep(workspace: Workspace, team: Team, roles: Sequence[Role]) -> None:
    """Let `roles`, in turn, work on every window of the section or, below the locator, on every patch."""
    for window in windows(workspace.image.shape, team.window):
        for square in [window] if "locator" in roles else map(window.patch, range(PATCHES**2)):
            for role in roles:
                EPISODES[role](workspace, square, team).play()


def _volume(
    image: str | Path | Image | ArrayLike, labels: str | Path | ArrayLike, membranes: str | Path | UNet | None
) -> tuple[Volume, tuple[int, ...]]:
    image = as_image(image)
    ids, sections, network = read_label_map(labels, image), sections_of(image), membrane_network(membranes)
    stack = ids.reshape(sections.shape)

    @lru_cache(max(1, CACHED // stack[0].size))
    def open_section(z: int) -> Workspace:
        section = standardised(sections[z])
        return Workspace(section, membrane_probability(network, section, turns=4), stack[z])

    return Volume(stack, open_section), ids.shape
