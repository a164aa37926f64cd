"""Applying edits to a label map, with ids that stay consistent between sections."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Mask
from lightning_tracker.proofreading.edits import Edit
from lightning_tracker.proofreading.workspace import Workspace


class Volume:
    """A copy of `labels` (sections, y, x) under edit. `open_section(z)` gives a workspace on the unedited section."""

    def __init__(self, labels: NDArray, open_section: Callable[[int], Workspace]) -> None:
        self._work: Workspace
        self.original, self.labels, self._open = labels, labels.copy(), open_section
        self._z, self._next_id = -1, max(int(labels.max()), 0) + 1
        self._groupings: dict[int, NDArray] = {}
        self._heirs: dict[int, int] = {}  # new ids, and the ids that they were split from
        self._successors: dict[int, int] = {}  # ids merged away in all sections, and where they went

    def workspace(self, z: int) -> Workspace:
        """Section z with the edits so far. Only one is held at a time; of the others, just the grouping."""
        if z != self._z:
            if self._z >= 0:
                self._groupings[self._z] = self._work.segment
            self._z, self._work = z, self._open(z)
            self._work.restart(self._groupings.get(z))
        return self._work

    def apply(self, edit: Edit) -> Edit | None:
        """Make `edit`, and return it with the ids as they were; None if it would change nothing.

        A split's `new_id` of 0 asks for the id of the same cell in the section before, or else an unused one.
        """
        places = (edit.z, edit.y, edit.x), (edit.z, edit.other_y, edit.other_x)
        for place in places:
            if (
                not all(0 <= at < size for at, size in zip(place, self.labels.shape, strict=True))
                or not self.original[place]
            ):
                raise InputError(
                    f"The {edit.kind} at x = {place[2]}, y = {place[1]}, z = {edit.z} is not on a segment."
                )
        old, other = (int(self.labels[place]) for place in places)
        if edit.kind == "merge_stack":
            # The section's own merge may have come first, so the id to retire is the one that the user gave.
            old = self._retired(int(self.original[places[0]]))
            other = self._retired(int(self.original[places[1]]))
            if old == other or not (where := self.labels == old).any():
                return None
            self.labels[where], self._successors[old] = other, other
            return replace(edit, id=old, new_id=other)
        work = self.workspace(edit.z)
        first, second = (int(work.fragments.map[place[1:]]) for place in places)
        together = work.segment[first] == work.segment[second]
        if edit.kind == "merge":
            piece, new = self._pixels(edit.z, work.segment == work.segment[first]), other
            if not together:
                work.merge(first, second)
            if old == other:
                return None
        elif together and first != second:
            side = np.isin(np.arange(len(work.segment)), work.basin(first, second))
            piece, new = self._pixels(edit.z, side), edit.new_id
            if not new:
                rest = self._pixels(edit.z, (work.segment == work.segment[first]) & ~side)
                swap, new = self._new_id(edit.z, old, piece, rest)
                if swap:
                    return self.apply(
                        replace(edit, x=edit.other_x, y=edit.other_y, other_x=edit.x, other_y=edit.y, new_id=new)
                    )
            work.split(first, second)
            self._heirs[new], self._next_id = old, max(self._next_id, new + 1)
        else:
            return None
        self._make_room(new)
        self.labels[edit.z][piece] = new
        return replace(edit, id=old, new_id=new)

    def _retired(self, name: int) -> int:
        while name in self._successors:
            name = self._successors[name]
        return name

    def _pixels(self, z: int, fragments: Mask) -> Mask:
        return fragments[self.workspace(z).fragments.map] & (self.original[z] != 0)

    def _new_id(self, z: int, old: int, piece: Mask, rest: Mask) -> tuple[bool, int]:
        """Whether it is rather `rest` that should get a new id, and which: as the section before suggests."""
        shares = []
        for swap, side in enumerate((piece, rest) if z else ()):
            ids, counts = np.unique(self.labels[z - 1][side], return_counts=True)
            shares += [(count / side.sum(), bool(swap), name) for name, count in zip(ids.tolist(), counts, strict=True)]
        for share, swap, name in sorted(shares, reverse=True):
            if share > 0.5 and name == old:  # that side goes on as it was, so the other is new
                heirs = [n for s, w, n in shares if w != swap and s > 0.5 and self._heirs.get(n) == old]
                return not swap, heirs[0] if heirs else self._next_id
            if share > 0.5 and self._heirs.get(name) == old:
                return swap, name
        return bool(rest.sum() < piece.sum()), self._next_id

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
