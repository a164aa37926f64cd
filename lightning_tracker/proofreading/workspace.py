"""A section being proofread: its fragments, grouped into segments that edits change."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.geometry import Array, Indices
from lightning_tracker.proofreading.fragments import fragment

FEATURES = 14  # of one possible edit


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


def describe(border: Array, one: Array, other: Array, perimeters: Array) -> Array:
    """Features (n, FEATURES) of the `border` (n, 6) between parts of bulk `one` and `other` (n, 3).

    `perimeters` (n, 2) are the lengths of all their borders. The smaller part comes first, whichever it is.
    """
    swap = (one[:, 0] > other[:, 0])[:, None]
    small, large = np.where(swap, other, one), np.where(swap, one, other)
    length = np.maximum(border[:, :1], 1)
    areas = np.maximum(np.column_stack([small[:, 0], large[:, 0]]), 1)
    inner, outer = small[:, 1:] / areas[:, :1], large[:, 1:] / areas[:, 1:]
    mean = border[:, 1:] / length
    shares = length / np.maximum(np.where(swap, perimeters[:, ::-1], perimeters), length)
    columns = [
        4 * mean[:, :4] - 2,
        mean[:, 4:] - outer[:, 1:],
        np.log(length) - 3,
        np.log(areas) / 1.5 - 4.5,
        4 * shares - 1,
    ]
    return np.hstack(
        [*columns, 4 * inner[:, :1] - 1, inner[:, 1:], inner[:, 1:] - outer[:, 1:], length / np.sqrt(areas[:, :1]) - 1]
    )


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
        first, second = sorted((first, second), key=lambda fragment: self._bulk[self.segment[fragment], 0])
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
        return parts.pairs[self._outer], parts.borders[self._outer, 0], self._features[self._link]

    def merges(self, first: int | None = None) -> Offers:
        """For each fragment, merging across its weakest border or, given a `first` pick, with that one's segment."""
        pairs, count = self.fragments.pairs[self._outer], len(self.segment)
        own, other, link = *np.vstack([pairs, pairs[:, ::-1]]).T, np.tile(self._link, 2)
        allowed = ~np.isin(link, self._link[self._settled[self._outer]])
        if first is not None:
            allowed &= self.segment[other] == self.segment[first]
        own, other, link = own[allowed], other[allowed], link[allowed]
        order = np.argsort(-self._features[link, 0], kind="stable")  # the weakest is written last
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
        self._bulk = np.column_stack([np.bincount(self.segment, column, count) for column in parts.bulk.T])
        sides = np.sort(self.segment[parts.pairs], axis=1)
        self._settled |= self._outer != (sides[:, 0] != sides[:, 1])
        self._outer = sides[:, 0] != sides[:, 1]
        codes, self._link = np.unique(sides[self._outer] @ (count, 1), return_inverse=True)
        links = np.column_stack(np.divmod(codes, count))
        borders = np.column_stack(
            [np.bincount(self._link, column, len(codes)) for column in parts.borders[self._outer].T]
        )
        perimeter = np.bincount(links.ravel(), np.repeat(borders[:, 0], 2), count)
        self._features = describe(
            borders.astype(float), self._bulk[links[:, 0]], self._bulk[links[:, 1]], perimeter[links]
        )

    def _inner(self, segment: int) -> tuple[Indices, Array]:
        """The pairs of fragments within `segment` and their borders, weakest first."""
        within = np.flatnonzero((self.segment[self.fragments.pairs] == segment).all(1))
        borders = self.fragments.borders[within]
        order = np.argsort((borders[:, 1] + 1) / (borders[:, 0] + 1), kind="stable")
        return self.fragments.pairs[within[order]], borders[order]

    def _cut_offers(self, segment: int) -> tuple[Indices, Array, Indices]:
        parts, members = self.fragments, np.flatnonzero(self.segment == segment)
        largest = int(members[parts.bulk[members, 0].argmax()])
        members = members[members != largest]
        pairs, borders = self._inner(segment)
        listed = pairs.tolist()
        basins = np.zeros((len(members), len(self.segment)), bool)
        for row, member in zip(basins, members.tolist(), strict=True):
            row[_flood(listed, member, largest)] = True
        healed = parts.pairs[self._settled & ~self._outer]
        allowed = (basins[:, healed[:, 0]] == basins[:, healed[:, 1]]).all(1)
        cut, bulk = (basins[:, pairs[:, 0]] != basins[:, pairs[:, 1]]) @ borders, basins @ parts.bulk
        outer = self._outer & (self.segment[parts.pairs] == segment).any(1)
        own = basins[:, parts.pairs[outer]].any(2) @ parts.borders[outer, 0]
        perimeters = cut[:, :1] + np.column_stack([own, parts.borders[outer, 0].sum() - own])
        same = members[(basins[:, None, members] == basins[None, :, members]).all(2).argmax(1)]
        features = describe(cut, bulk, self._bulk[segment] - bulk, perimeters)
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
