"""Turning a workspace's changes into ids in a label map, and into the edits that a user sees."""

from collections.abc import Iterable
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.em.proofreading.edits import Edit
from lightning_tracker.em.proofreading.workspace import Change, Workspace
from lightning_tracker.errors import InputError


class Ledger:
    """A copy of `labels` (sections, y, x) under edit, and the edits so far. Ids up to `reserved` are never new."""

    def __init__(self, labels: NDArray, reserved: int = 0) -> None:
        self.labels, self._next_id = labels.copy(), max(int(labels.max()), reserved, 0) + 1
        self.edits: list[Edit] = []

    def enter(self, work: Workspace, z: int, new_ids: Iterable[int] = repeat(0)) -> None:
        """Carry out the changes of `work`, whose first section is z. A split whose new id is 0 gets an unused one."""
        names = self._names(work, z)
        for change, wanted in zip(work.changes, new_ids, strict=False):
            new = int(names[change.second]) if change.kind == "merge" else wanted or self._next_id
            self.edits.append(_edit(work, z, change, int(names[change.first]), new))
            self._make_room(new)
            names, self._next_id = names.astype(self.labels.dtype, copy=False), max(self._next_id, new + 1)
            names[change.moved] = new
        for plane, fragments in zip(self.labels[z:], work.fragments.map if work.changes else (), strict=False):
            np.copyto(plane, names[fragments], where=(plane != 0) & (fragments > 0))

    def worded(self, work: Workspace, z: int, changes: Iterable[Change]) -> list[Edit]:
        """`changes` that are not made, as edits of the labels now."""
        names = self._names(work, z)
        return [_edit(work, z, c, int(names[c.first]), int(names[c.second]) * (c.kind == "merge")) for c in changes]

    def _names(self, work: Workspace, z: int) -> NDArray:
        return self.labels[z:][*work.fragments.place.T]

    def _make_room(self, new: int) -> None:
        """Widen the type if it cannot hold the id `new`."""
        kind = self.labels.dtype
        most = 1 if kind.kind == "b" else 2 ** (np.finfo(kind).nmant + 1) if kind.kind == "f" else np.iinfo(kind).max
        if new > most:
            if new >= 2**64 or (new >= 2**63 and self.labels.min() < 0):
                raise InputError("The labels use the largest 64-bit id, so a split has none left to give.")
            self.labels = self.labels.astype(
                np.int64 if self.labels.min() < 0 else np.promote_types(np.min_scalar_type(new), np.uint16)
            )


def _edit(work: Workspace, first_section: int, change: Change, old: int, new: int) -> Edit:
    places = work.fragments.place[[change.first, change.second]] + (first_section, 0, 0)
    (z, y, x), (other_z, other_y, other_x) = places.tolist()
    kind = change.kind + "_stack" * (len(work.image) > 1)
    return Edit(kind, x, y, z, other_x, other_y, old, new, change.confidence, other_z)
