"""From an image and its labels to mended labels and the list of edits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lightning_tracker.em.boundaries.fragments import fragments_of
from lightning_tracker.em.boundaries.look import look_of
from lightning_tracker.em.boundaries.membranes import greys_of, membrane_maps, membrane_network
from lightning_tracker.em.boundaries.plausibility import check_membranes
from lightning_tracker.em.proofreading.edits import Edit
from lightning_tracker.em.proofreading.ledger import Ledger
from lightning_tracker.em.proofreading.mending import CONFIDENCE, mend, suggestions
from lightning_tracker.em.proofreading.policies import ROLES, Team
from lightning_tracker.em.proofreading.workspace import Kind, Workspace
from lightning_tracker.errors import InputError, check_within, note, position
from lightning_tracker.geometry import Indices
from lightning_tracker.image import Image
from lightning_tracker.io.images import as_image, sections_of
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.io.models import load_module
from lightning_tracker.metrics.segmentation import is_linked
from lightning_tracker.networks.unet import UNet
from lightning_tracker.runtime.progress import progress

KIND = "proofreading"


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
    confidence: float = CONFIDENCE,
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
    team, subject = load_team(model), _Subject(image, labels, membranes)
    ledger, suggested = Ledger(subject.ids), []
    outcome = "If that is so of most of the image, edits are only suggested."
    trusted = check_membranes(subject.name, subject.network, subject.sections, subject.look, outcome)
    parts = [slice(0, None)] if is_linked(subject.ids) else [slice(z, z + 1) for z in range(len(subject.ids))]
    if len(parts) > 1:
        note(subject.name, "the ids do not go on from one section to the next, so each is proofread on its own.")
    for part in progress(parts, "sections", "section"):
        work = subject.open(subject.ids, part)
        if trusted:
            mend(work, team, confidence)
        ledger.enter(work, part.start)
        suggested += ledger.worded(work, part.start, suggestions(work, team))
    suggested.sort(key=lambda edit: -edit.confidence)
    return Proofreading(ledger.labels.reshape(subject.shape), ledger.edits, suggested)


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
    subject = _Subject(image, labels, membranes)
    ledger = Ledger(subject.ids, max((edit.new_id for edit in edits if edit.kind.startswith("split")), default=0))
    parts: dict[int, list[Edit]] = {}
    for edit in edits:
        for place in edit.places:
            if (place < 0).any() or (place >= subject.ids.shape).any() or not subject.ids[*place]:
                raise InputError(f"The {edit.kind} at {position(place)} is not on a segment.")
        if not edit.kind.endswith("_stack") and edit.places[1, 0] != edit.z:
            raise InputError(
                f"The {edit.kind} at {position(edit.places[0])} spans sections. Call it {edit.kind}_stack."
            )
        parts.setdefault(-1 if edit.kind.endswith("_stack") else edit.z, []).append(edit)
    for z, listed in sorted(parts.items()):
        part = slice(0, None) if z < 0 else slice(z, z + 1)
        kinds: list[Kind] = ["merge" if edit.kind.startswith("merge") else "split" for edit in listed]
        places = [edit.places - (part.start, 0, 0) for edit in listed]
        apart = [pair for pair, kind in zip(places, kinds, strict=True) if kind == "split"]
        work, new_ids = subject.open(ledger.labels, part, apart), []
        for edit, kind, pair in zip(listed, kinds, places, strict=True):
            first, second = work.fragments.map[*pair.T].tolist()
            if change := work.change(kind, first, second, edit.confidence):
                work.make(change)
                new_ids.append(edit.new_id)
        ledger.enter(work, part.start, new_ids)
    return Proofreading(ledger.labels.reshape(subject.shape), ledger.edits)


def load_team(model: str | Path | Team | None) -> Team:
    """All four agents of `model`; by default the bundled ones."""
    team = model if isinstance(model, Team) else load_module(KIND, Team, model or "proofreader")
    if missing := [role for role in ROLES if role not in team.policies]:
        raise InputError(f"{model} has no {missing[0]} yet. Train the merger, splitter, selector and locator in turn.")
    return team


class _Subject:
    """An image and its labels, as (sections, y, x)."""

    def __init__(
        self, image: str | Path | Image | ArrayLike, labels: str | Path | ArrayLike, membranes: str | Path | UNet | None
    ) -> None:
        image = as_image(image)
        self.name, self.shape, self.sections = image.name, image.data.shape, sections_of(image)
        self.ids, self.network = read_label_map(labels, image).reshape(self.sections.shape), membrane_network(membranes)
        self.look = look_of(image, self.sections, gauged=bool(self.network.pixel_size))

    def open(self, ids: NDArray, part: slice, apart: Sequence[Indices] = ()) -> Workspace:
        """A workspace on the sections in `part` of `ids`. See `fragments_of` for `apart`."""
        sections = self.sections[part]
        look = self.look if len(sections) > 1 else self.look.flat()
        membrane, greys = (
            np.stack(list(membrane_maps(self.network, sections, look))),
            np.stack(list(greys_of(sections, look))),
        )
        return Workspace(fragments_of(ids[part], greys, membrane, look, apart), greys)
