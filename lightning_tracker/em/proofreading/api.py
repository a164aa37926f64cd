"""From an image and its labels to mended labels and the list of edits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lightning_tracker.em.boundaries.acquisition import measure_acquisition
from lightning_tracker.em.boundaries.fragments import cut_into_fragments
from lightning_tracker.em.boundaries.membranes import greys_of, load_membrane_network, predict_membranes
from lightning_tracker.em.boundaries.plausibility import check_membranes
from lightning_tracker.em.proofreading.edits import Edit
from lightning_tracker.em.proofreading.mending import DEFAULT_CONFIDENCE, mend, suggest_changes
from lightning_tracker.em.proofreading.policies import ROLES, Team
from lightning_tracker.em.proofreading.relabelling import EditedLabels
from lightning_tracker.em.proofreading.workspace import Kind, Workspace
from lightning_tracker.errors import InputError, check_within, format_point, warn_about
from lightning_tracker.geometry import Indices
from lightning_tracker.image import Image
from lightning_tracker.io.images import as_image, load_sections
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.io.models import load_module
from lightning_tracker.metrics.segmentation import is_linked
from lightning_tracker.networks.unet import UNet
from lightning_tracker.runtime.progress import progress

KIND = "proofreading"
WHOLE_STACK = -1  # in place of a section's number, for the edits of 3D objects


@dataclass
class Proofreading:
    """What was mended.

    Attributes:
        labels: of the input's shape and, unless new ids overflow it, its type.
        edits: those made, in their order.
        suggestions: further edits that may help, the likeliest first. Any of them can follow `edits`.
    """

    labels: NDArray
    edits: list[Edit]
    suggestions: list[Edit] = field(default_factory=list)


def proofread(
    image: str | Path | Image | ArrayLike,
    labels: str | Path | ArrayLike,
    *,
    model: str | Path | Team | None = None,
    membranes: str | Path | UNet | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
) -> Proofreading:
    """Mend merge and split errors. `labels` is not changed; untouched segments keep their ids, and 0 stays 0.

    Args:
        image: an EM section or stack: a file, an `Image` or an array.
        labels: its segmentation, of the same shape. Where ids go on from section to section, they are 3D objects.
        model: a model file with all four agents, in place of the bundled `proofreader`.
        membranes: a model file in place of the bundled `membranes`.
        confidence: the probability of helping from which an edit is made.
    """
    check_within(0.01, 1, confidence=confidence)
    team = load_team(model)
    labelled = _LabelledImage(image, labels, membranes)
    outcome = "If that is so of most of the image, edits are only suggested."
    trusted = check_membranes(labelled.name, labelled.network, labelled.sections, labelled.acquisition, outcome)
    parts = [slice(0, None)] if is_linked(labelled.ids) else [slice(z, z + 1) for z in range(len(labelled.ids))]
    if len(parts) > 1:
        warn_about(labelled.name, "the ids do not go on from one section to the next, so each is proofread on its own.")

    edited = EditedLabels(labelled.ids)
    suggestions = []
    for part in progress(parts, "sections", "section"):
        workspace = labelled.open_workspace(labelled.ids, part)
        if trusted:
            mend(workspace, team, confidence)
        edited.apply_changes(workspace, part.start)
        suggestions += edited.describe_changes(workspace, part.start, suggest_changes(workspace, team))
    suggestions.sort(key=lambda edit: -edit.confidence)
    return Proofreading(edited.labels.reshape(labelled.shape), edited.edits, suggestions)


def apply_edits(
    image: str | Path | Image | ArrayLike,
    labels: str | Path | ArrayLike,
    edits: Sequence[Edit],
    *,
    membranes: str | Path | UNet | None = None,
) -> Proofreading:
    """Make `edits` on a copy of `labels`: those of the whole stack in their order, then those of each section.

    The image is needed to find the cuts again.
    """
    labelled = _LabelledImage(image, labels, membranes)
    max_new_id = max((edit.new_id for edit in edits if edit.kind.startswith("split")), default=0)
    edited = EditedLabels(labelled.ids, reserved=max_new_id)
    by_section: dict[int, list[Edit]] = {}
    for edit in edits:
        _check_places(edit, labelled.ids)
        z = WHOLE_STACK if edit.kind.endswith("_stack") else edit.z
        by_section.setdefault(z, []).append(edit)

    for z, listed in sorted(by_section.items()):
        part = slice(0, None) if z == WHOLE_STACK else slice(z, z + 1)
        kinds: list[Kind] = ["merge" if edit.kind.startswith("merge") else "split" for edit in listed]
        places = [edit.places - (part.start, 0, 0) for edit in listed]
        apart = [pair for pair, kind in zip(places, kinds, strict=True) if kind == "split"]
        workspace = labelled.open_workspace(edited.labels, part, apart)
        new_ids = []
        for edit, kind, pair in zip(listed, kinds, places, strict=True):
            first, second = workspace.fragments.map[*pair.T].tolist()
            if change := workspace.plan_change(kind, first, second, edit.confidence):
                workspace.make(change)
                new_ids.append(edit.new_id)
        edited.apply_changes(workspace, part.start, new_ids)
    return Proofreading(edited.labels.reshape(labelled.shape), edited.edits)


def _check_places(edit: Edit, ids: NDArray) -> None:
    """Refuse an `edit` whose places are off the segments of `ids` (sections, y, x), or do not suit its kind."""
    for place in edit.places:
        if (place < 0).any() or (place >= ids.shape).any() or not ids[*place]:
            raise InputError(f"The {edit.kind} at {format_point(place)} is not on a segment.")
    if not edit.kind.endswith("_stack") and edit.places[1, 0] != edit.z:
        raise InputError(
            f"The {edit.kind} at {format_point(edit.places[0])} spans sections. Call it {edit.kind}_stack."
        )


def load_team(model: str | Path | Team | None) -> Team:
    """All four agents of `model`; by default the bundled ones."""
    team = model if isinstance(model, Team) else load_module(KIND, Team, model or "proofreader")
    if missing := [role for role in ROLES if role not in team.policies]:
        raise InputError(f"{model} has no {missing[0]} yet. Train the merger, splitter, selector and locator in turn.")
    return team


class _LabelledImage:
    """An image's `sections` and their label `ids`, both (sections, y, x), with the `network` that finds membranes."""

    def __init__(
        self, image: str | Path | Image | ArrayLike, labels: str | Path | ArrayLike, membranes: str | Path | UNet | None
    ) -> None:
        image = as_image(image)
        self.name = image.name
        self.shape = image.data.shape
        self.sections = load_sections(image)
        self.ids = read_label_map(labels, image).reshape(self.sections.shape)
        self.network = load_membrane_network(membranes)
        self.acquisition = measure_acquisition(image, self.sections, gauged=bool(self.network.pixel_size))

    def open_workspace(self, ids: NDArray, part: slice, apart: Sequence[Indices] = ()) -> Workspace:
        """A workspace on the sections in `part` of `ids`. See `cut_into_fragments` for `apart`."""
        sections = self.sections[part]
        acquisition = self.acquisition if len(sections) > 1 else self.acquisition.flat()
        membrane = np.stack(list(predict_membranes(self.network, sections, acquisition)))
        greys = np.stack(list(greys_of(sections, acquisition)))
        return Workspace(cut_into_fragments(ids[part], greys, membrane, acquisition, apart), greys)
