"""Turning a workspace's changes into ids in a label map, and into the edits that a user sees."""

from collections.abc import Iterable
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.em.proofreading.edits import Edit
from lightning_tracker.em.proofreading.workspace import Change, Workspace
from lightning_tracker.errors import InputError


class EditedLabels:
    """A copy of `labels` (sections, y, x) under edit, and the `edits` so far. Ids up to `reserved` are never new."""

    def __init__(self, labels: NDArray, reserved: int = 0) -> None:
        self.labels = labels.copy()
        self.edits: list[Edit] = []
        self._next_id = max(int(labels.max()), reserved, 0) + 1

    def apply_changes(self, workspace: Workspace, z: int, new_ids: Iterable[int] = repeat(0)) -> None:
        """Carry out the changes of `workspace`, whose first section is z. A split with new id 0 gets an unused one."""
        if not workspace.changes:
            return
        ids = self._read_fragment_ids(workspace, z)
        for change, wanted_id in zip(workspace.changes, new_ids, strict=False):
            new_id = int(ids[change.second]) if change.kind == "merge" else (wanted_id or self._next_id)
            self.edits.append(_to_edit(workspace, z, change, int(ids[change.first]), new_id))
            self._widen_type(new_id)
            ids = ids.astype(self.labels.dtype, copy=False)
            ids[change.moved] = new_id
            self._next_id = max(self._next_id, new_id + 1)
        for plane, fragments in zip(self.labels[z:], workspace.fragments.map, strict=False):
            np.copyto(plane, ids[fragments], where=(plane != 0) & (fragments > 0))

    def describe_changes(self, workspace: Workspace, z: int, changes: Iterable[Change]) -> list[Edit]:
        """`changes` that are not made, as edits of the labels as they are now."""
        ids = self._read_fragment_ids(workspace, z)
        edits = []
        for change in changes:
            new_id = int(ids[change.second]) if change.kind == "merge" else 0
            edits.append(_to_edit(workspace, z, change, int(ids[change.first]), new_id))
        return edits

    def _read_fragment_ids(self, workspace: Workspace, z: int) -> NDArray:
        """(fragments + 1,), the id that each fragment has in `labels`."""
        return self.labels[z:][*workspace.fragments.anchor.T]

    def _widen_type(self, new_id: int) -> None:
        """Widen the type of `labels` if it cannot hold `new_id`."""
        if new_id <= _max_id_of(self.labels.dtype):
            return
        signed = self.labels.min() < 0
        if new_id >= 2**64 or (signed and new_id >= 2**63):
            raise InputError("The labels use the largest 64-bit id, so a split has none left to give.")
        dtype = np.int64 if signed else np.promote_types(np.min_scalar_type(new_id), np.uint16)
        self.labels = self.labels.astype(dtype)


def _max_id_of(dtype: np.dtype) -> int:
    """The number up to which `dtype` holds every whole number exactly."""
    if dtype.kind == "b":
        return 1
    if dtype.kind == "f":
        return 2 ** (np.finfo(dtype).nmant + 1)
    return np.iinfo(dtype).max


def _to_edit(workspace: Workspace, first_section: int, change: Change, old_id: int, new_id: int) -> Edit:
    places = workspace.fragments.anchor[[change.first, change.second]] + (first_section, 0, 0)
    (z, y, x), (other_z, other_y, other_x) = places.tolist()
    kind = f"{change.kind}_stack" if len(workspace.image) > 1 else change.kind
    return Edit(kind, x, y, z, other_x, other_y, old_id, new_id, change.confidence, other_z)
