"""A section being proofread: its fragments, grouped into segments that edits change."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.proofreading.fragments import Borders, Bulk, fragment

FEATURES = 14  # of one possible edit
STRENGTH = 0  # the feature that rises with the mean membrane probability along the border
Sums = TypeVar("Sums", Bulk, Borders)


class Change(NamedTuple):
    """A `merge` or `split` of the segments at two fragments; `first` is the one that gets another id."""

    kind: str
    first: int
    second: int
    confidence: float


class Offers(NamedTuple):
    """One possible edit for each fragment.

    Attributes:
        features: (fragments + 1, FEATURES), what speaks for it.
        other: (fragments + 1,), the fragment on its other side; 0 where there is no such edit.
        group: (fragments + 1,), equal where the edit is the same.
    """

    features: Array
    other: Indices
    group: Indices


def describe(border: Borders, one: Bulk, other: Bulk, perimeters: Array) -> Array:
    """Features (n, FEATURES) of the `border` between the parts `one` and `other`, each scaled to about ±1.

    `perimeters` (n, 2) are the lengths of all their borders. The smaller part comes first, whichever it is.
    """
    swap = one.area > other.area
    small, large = Bulk(*np.where(swap, other, one)), Bulk(*np.where(swap, one, other))
    length, areas = np.maximum(border.length, 1), np.maximum([small.area, large.area], 1)
    inner, outer = (Bulk(*(np.array(bulk) / area)) for bulk, area in zip((small, large), areas, strict=True))
    mean = Borders(*(np.array(border) / length))
    shares = length / np.maximum(np.where(swap, perimeters.T[::-1], perimeters.T), length)
    features = [
        *(4 * share - 2 for share in (mean.membrane, mean.root, mean.marked, mean.blank)),
        mean.darkest - outer.grey,
        np.log(length) - 3,
        *(np.log(areas) / 1.5 - 4.5),
        *(4 * shares - 1),
        4 * inner.membrane - 1,
        inner.grey,
        inner.grey - outer.grey,
        length / np.sqrt(areas[0]) - 1,
    ]
    return np.column_stack(features)


def _pick(sums: Sums, index: NDArray) -> Sums:
    return type(sums)(*(field[index] for field in sums))


class Workspace:
    """One section, given its standardised `image`, `membrane` probability and label map `ids`.

    Attributes:
        segment: (fragments + 1,), the segment of each fragment now.
        changes: the edits so far.
    """

    def __init__(self, image: Array, membrane: Array, ids: NDArray) -> None:
        self.image, self.membrane, self.fragments = image, membrane, fragment(image, membrane, ids)
        self.restart()

    def restart(self, segment: Indices | None = None) -> None:
        """Go back to the fragments' grouping in `segment`; by default to that of the label map."""
        self.segment = (self.fragments.segment if segment is None else segment).copy()
        self.changes: list[Change] = []
        self._cuts: dict[int, tuple[Indices, Array, Indices]] = {}
        # Borders that an edit has made or removed stay so, or merger and splitter would undo each other for ever.
        self._settled = np.zeros(len(self.fragments.pairs), bool)
        self._outer = np.diff(self.segment[self.fragments.pairs])[:, 0] != 0
        self._refresh()

    def merge(self, first: int, second: int, confidence: float = 1.0) -> None:
        """Join the segments of two fragments."""
        first, second = sorted((first, second), key=lambda fragment: self._bulk.area[self.segment[fragment]])
        self.segment[self.segment == self.segment[first]] = self._renewed(second)
        self.changes.append(Change("merge", first, second, confidence))
        self._refresh()

    def split(self, first: int, second: int, confidence: float = 1.0) -> None:
        """Part two fragments of one segment along the watershed between them."""
        self._renewed(first)
        self.segment[self.basin(first, second)] = self.segment.max() + 1
        self.changes.append(Change("split", first, second, confidence))
        self._refresh()

    def basin(self, first: int, second: int) -> list[int]:
        """The fragments that go with `first` when its segment is flooded from it and from `second`."""
        return _flood(self._inner(self.segment[first])[0].tolist(), first, second)

    def borders(self) -> tuple[Indices, Array, Array]:
        """The fragments (m, 2) that touch across segments, along how many pixels, and the features of merging those."""
        parts = self.fragments
        return parts.pairs[self._outer], parts.borders.length[self._outer], self._features[self._link]

    def merges(self, first: int | None = None) -> Offers:
        """For each fragment, merging across its weakest border or, given a `first` pick, with that one's segment."""
        pairs, count = self.fragments.pairs[self._outer], len(self.segment)
        own, other, link = *np.vstack([pairs, pairs[:, ::-1]]).T, np.tile(self._link, 2)
        allowed = ~np.isin(link, self._link[self._settled[self._outer]])
        if first is not None:
            allowed &= self.segment[other] == self.segment[first]
        own, other, link = own[allowed], other[allowed], link[allowed]
        order = np.argsort(-self._features[link, STRENGTH], kind="stable")  # the weakest is written last
        chosen, beside = np.full(count, -1), np.zeros(count, int)
        chosen[own[order]], beside[own[order]] = link[order], other[order]
        return Offers(np.vstack([self._features, np.zeros(FEATURES)])[chosen], beside, chosen + 1)

    def splits(self) -> Offers:
        """For each fragment, parting its basin from the largest fragment of its segment."""
        count = len(self.segment)
        offers = Offers(np.zeros((count, FEATURES)), np.zeros(count, int), np.zeros(count, int))
        for segment in np.flatnonzero(np.bincount(self.segment) > 1).tolist():
            if segment not in self._cuts:
                self._cuts[segment] = self._cut_offers(segment)
            members, features, sides = self._cuts[segment]
            offers.features[members], (offers.other[members], offers.group[members]) = features, sides.T
        return offers

    def _renewed(self, fragment: int) -> int:
        self._cuts.pop(self.segment[fragment], None)
        self._cuts.pop(self.segment.max() + 1, None)
        return self.segment[fragment]

    def _refresh(self) -> None:
        """Sum the fragments' bulk and borders over the segments."""
        parts, count = self.fragments, self.segment.max() + 1
        self._bulk = Bulk(*(np.bincount(self.segment, field, count) * 1.0 for field in parts.bulk))
        sides = np.sort(self.segment[parts.pairs], axis=1)
        self._settled |= self._outer != (sides[:, 0] != sides[:, 1])
        self._outer = sides[:, 0] != sides[:, 1]
        codes, self._link = np.unique(sides[self._outer] @ (count, 1), return_inverse=True)
        links = np.column_stack(np.divmod(codes, count))
        borders = Borders(*(np.bincount(self._link, field[self._outer], len(codes)) * 1.0 for field in parts.borders))
        perimeter = np.bincount(links.ravel(), np.repeat(borders.length, 2), count)
        one, other = (_pick(self._bulk, side) for side in links.T)
        self._features = describe(borders, one, other, perimeter[links])

    def _inner(self, segment: int) -> tuple[Indices, Borders]:
        """The pairs of fragments within `segment` and their borders, weakest first."""
        within = np.flatnonzero((self.segment[self.fragments.pairs] == segment).all(1))
        borders = _pick(self.fragments.borders, within)
        order = np.argsort((borders.membrane + 1) / (borders.length + 1), kind="stable")
        return self.fragments.pairs[within[order]], _pick(borders, order)

    def _cut_offers(self, segment: int) -> tuple[Indices, Array, Indices]:
        parts, members = self.fragments, np.flatnonzero(self.segment == segment)
        largest = int(members[parts.bulk.area[members].argmax()])
        members = members[members != largest]
        pairs, borders = self._inner(segment)
        listed = pairs.tolist()
        basins = np.zeros((len(members), len(self.segment)), bool)
        for row, member in zip(basins, members.tolist(), strict=True):
            row[_flood(listed, member, largest)] = True
        healed = parts.pairs[self._settled & ~self._outer]
        allowed = (basins[:, healed[:, 0]] == basins[:, healed[:, 1]]).all(1)
        cut = Borders(*np.array(borders) @ (basins[:, pairs[:, 0]] != basins[:, pairs[:, 1]]).T)
        bulk = np.array(parts.bulk) @ basins.T
        outer = self._outer & (self.segment[parts.pairs] == segment).any(1)
        own = basins[:, parts.pairs[outer]].any(2) @ parts.borders.length[outer]
        perimeters = cut.length[:, None] + np.column_stack([own, parts.borders.length[outer].sum() - own])
        same = members[(basins[:, None, members] == basins[None, :, members]).all(2).argmax(1)]
        features = describe(cut, Bulk(*bulk), Bulk(*np.array(self._bulk)[:, [segment]] - bulk), perimeters)
        return members, features, np.column_stack([largest * allowed, same])


def _flood(pairs: list[list[int]], first: int, second: int) -> list[int]:
    """Join fragments across `pairs` in their order, but never `first` with `second`; return `first`'s side."""
    groups = {fragment: [fragment] for pair in ([first, second], *pairs) for fragment in pair}
    for a, b in pairs:
        one, other = groups[a], groups[b]
        if one is not other and {id(one), id(other)} != {id(groups[first]), id(groups[second])}:
            one, other = sorted((one, other), key=len)
            other += one
            groups.update(dict.fromkeys(one, other))
    return groups[first]
