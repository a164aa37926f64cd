"""A section or a stack being proofread: its fragments, grouped into segments that edits change."""

from copy import copy
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from lightning_tracker.em.boundaries.fragments import Borders, Bulk, Fragments
from lightning_tracker.em.proofreading.cuts import cuts_of
from lightning_tracker.em.proofreading.features import FEATURES, context_of, describe, mean_membrane
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.agglomeration import agglomerate, groups

Kind = Literal["merge", "split"]
KINDS: tuple[Kind, ...] = ("merge", "split")


class Change(NamedTuple):
    """A merge or a split at two fragments. The `moved` ones, on the side of `first`, get another id."""

    kind: Kind
    first: int
    second: int
    moved: Indices
    confidence: float


class Workspace:
    """Every possible edit is named by a row of `fragments.pairs`: two fragments that it would join or part.

    An edit costs as much as its segments are large, however large the stack is.

    Attributes:
        image: (sections, y, x), standardised.
        segment: (fragments + 1,), the segment of each fragment now.
        features: for each kind of edit, (pairs, FEATURES); valid for the rows that `offers` has just given.
        spots: (pairs, 3), where each row's edit counts as lying: in the smaller of its fragments.
        changes: the edits so far.
        ceiling: the greatest mean membrane probability across which a merge is on offer.
    """

    ceiling = np.inf

    def __init__(self, fragments: Fragments, image: Array) -> None:
        self.fragments, self.image, self.segment = fragments, image, fragments.segment.copy()
        self.changes: list[Change] = []
        self.spots = fragments.place[np.where(np.less(*fragments.bulk.area[fragments.pairs].T), *fragments.pairs.T)]
        self._sums, self._bulks = np.column_stack(fragments.borders), np.column_stack(fragments.bulk)
        pairs, count, ends = fragments.pairs, self.segment.max() + 1, self.segment[fragments.pairs]
        inner = np.flatnonzero(ends[:, 0] == ends[:, 1])
        size, total = fragments.borders.in_linking()
        joins = inner[agglomerate(pairs[inner], size[inner], total[inner])]
        # The edges of the trees, ranked from the weakest border to the strongest; -1 for other pairs.
        self._rank = np.full(len(pairs), -1)
        self._rank[joins] = 1 + np.arange(len(joins))
        # Borders that an edit has made or removed stay so, or merger and splitter would undo each other for ever.
        self._settled = np.zeros(len(pairs), bool)
        self._members = _grouped(self.segment, count)
        self._rows = [np.unique(places // 2) for places in _grouped(ends.ravel(), count)]
        # Each split makes one more segment, and there is room for as many as there are fragments.
        self._bulk, self._perimeter = (
            np.zeros((count + len(self.segment), len(Bulk._fields))),
            np.zeros(count + len(self.segment)),
        )
        self.features = {kind: np.zeros((len(pairs), FEATURES), np.float32) for kind in KINDS}
        self._offered = {kind: np.zeros(len(pairs), bool) for kind in KINDS}
        self._stale = {kind: np.zeros(len(self._bulk), bool) for kind in KINDS}
        for segment in range(count):
            self._total(segment)
        self._context = context_of(
            fragments, Borders(*self._contacts(np.flatnonzero(ends[:, 0] != ends[:, 1]))[1][:-1])
        )

    def copy(self) -> Self:
        """One that can be edited without changing this one."""
        twin = copy(self)
        for name in ("segment", "changes", "_rank", "_settled", "_members", "_rows", "_bulk", "_perimeter"):
            setattr(twin, name, getattr(self, name).copy())
        for name in ("features", "_offered", "_stale"):
            setattr(twin, name, {kind: values.copy() for kind, values in getattr(self, name).items()})
        return twin

    def offers(self, kind: Kind, among: Indices | None = None) -> Indices:
        """The rows, `among` these or among all, that stand for an edit of this `kind`. Each edit has one."""
        among = np.arange(len(self._rank)) if among is None else among
        near = self.segment[self.fragments.pairs[among]]
        if len(stale := np.unique(near[self._stale[kind][near]])):
            rows = np.unique(np.concatenate([self._rows[segment] for segment in stale]))
            self._offered[kind][rows] = self._stale[kind][stale] = False
            offered, features = self._merges(rows) if kind == "merge" else self._splits(stale)
            self._offered[kind][offered], self.features[kind][offered] = True, features
        rows = among[self._offered[kind][among]]
        return rows[mean_membrane(self.features[kind][rows]) <= self.ceiling] if kind == "merge" else rows

    def sides(self, kind: Kind, rows: Indices) -> tuple[csr_array, csr_array]:
        """For the edits on offer at `rows`, the two parts (rows, fragments + 1) that each would join or leave."""
        count, ends = len(self.segment), self.segment[self.fragments.pairs[rows]]
        whole = csr_array((np.ones(count), (self.segment, np.arange(count))))
        if kind == "merge" or not len(rows):
            return whole[ends[:, 0]], whole[ends[:, 1]]
        members, edges, beyond = self._cuts(np.unique(ends))
        beyond = beyond[np.searchsorted(edges, rows)]
        one = csr_array((beyond.data, members[beyond.indices], beyond.indptr), (len(rows), count))
        return one, whole[ends[:, 0]] - one

    def change(self, kind: Kind, first: int, second: int, confidence: float = 1.0) -> Change | None:
        """What would join the segments of two fragments, or part one between them; None if they are so already.

        A split follows the strongest border on the way from one to the other.
        """
        own = self.segment[first]
        if first == second or (own == self.segment[second]) == (kind == "merge"):
            return None
        if kind == "merge":
            return Change(kind, first, second, self._members[own], confidence)
        members, edges, beyond = self._cuts(np.array([own]))
        ends = np.searchsorted(members, (first, second))
        holds = beyond[:, ends].toarray() > 0
        tree = groups(np.searchsorted(members, self.fragments.pairs[edges]), len(members))
        side = tree == tree[ends[0]]
        if side[ends[1]]:
            cut = np.where(holds[:, 0] != holds[:, 1], self._rank[edges], -1).argmax()
            side &= (beyond[[cut]].toarray()[0] > 0) == holds[cut, 0]
        return Change(kind, first, second, members[side], confidence)

    def least_change(self, kind: Kind, first: int, second: int, confidence: float = 1.0) -> Change | None:
        """As `change`, but it is the smaller side that moves."""
        one, other = self.change(kind, first, second, confidence), self.change(kind, second, first, confidence)
        if one is None or other is None:
            return None
        # Parts of a segment that touch neither side stay with its largest fragment, as the offer supposed.
        in_parts = kind == "split" and len(one.moved) + len(other.moved) < len(self._members[self.segment[first]])
        size = np.max if in_parts else np.sum
        return min(one, other, key=lambda change: float(size(self.fragments.bulk.area[change.moved])))

    def make(self, change: Change | None) -> None:
        """Make a `change` that was worked out since the last one."""
        if change is None:
            return
        old, pairs = int(self.segment[change.first]), self.fragments.pairs
        new = int(self.segment[change.second]) if change.kind == "merge" else len(self._members)
        if change.kind == "split":
            self._members, self._rows = ([*known, np.zeros(0, int)] for known in (self._members, self._rows))
        members, rows = (np.union1d(known[old], known[new]) for known in (self._members, self._rows))
        before = np.equal(*self.segment[pairs[rows]].T)
        self.segment[change.moved] = new
        ends = self.segment[pairs[rows]]
        turned = rows[before != np.equal(*ends.T)]
        self._settled[turned], self._rank[turned] = True, -1
        if change.kind == "merge" and len(turned):
            self._rank[turned[self.fragments.borders.length[turned].argmax()]] = 0
        for segment in (old, new):
            self._members[segment], self._rows[segment] = (
                members[self.segment[members] == segment],
                rows[(ends == segment).any(1)],
            )
            self._total(segment)
        self.changes.append(change)

    def _total(self, segment: int) -> None:
        rows = self._rows[segment]
        self._bulk[segment] = self._bulks[self._members[segment]].sum(0)
        self._perimeter[segment] = self.fragments.borders.length[rows] @ np.not_equal(
            *self.segment[self.fragments.pairs[rows]].T
        )
        self._stale["merge"][segment] = self._stale["split"][segment] = True

    def _contacts(self, rows: Indices) -> tuple[Indices, Array]:
        """For each two segments that touch at `rows`: the longest row, and the sums of `Borders` and `_settled`."""
        rows = rows[np.argsort(-self.fragments.borders.length[rows], kind="stable")]
        codes = np.sort(self.segment[self.fragments.pairs[rows]], axis=1) @ (len(self._bulk), 1)
        _, longest, contact = np.unique(codes, return_index=True, return_inverse=True)
        fields = (*self._sums[rows].T, self._settled[rows])
        return rows[longest], np.array([np.bincount(contact, field) for field in fields], float)

    def _merges(self, rows: Indices) -> tuple[Indices, Array]:
        rows, sums = self._contacts(rows[np.not_equal(*self.segment[self.fragments.pairs[rows]].T)])
        rows, sums = rows[sums[-1] == 0], sums[:-1, sums[-1] == 0]
        ends = self.segment[self.fragments.pairs[rows]].T
        return rows, self._described(sums, self._bulk[ends[0]], self._bulk[ends[1]], self._perimeter[ends])

    def _cuts(self, segments: Indices) -> tuple[Indices, Indices, csr_array]:
        """The fragments of `segments`, the edges of their trees, and what those cut off among these fragments."""
        members, rows = (
            np.unique(np.concatenate([known[s] for s in segments])) for known in (self._members, self._rows)
        )
        edges = rows[self._rank[rows] >= 0]
        return (
            members,
            edges,
            cuts_of(np.searchsorted(members, self.fragments.pairs[edges]), self.fragments.bulk.area[members]),
        )

    def _splits(self, segments: Indices) -> tuple[Indices, Array]:
        members, edges, beyond = self._cuts(segments)
        rows = np.unique(np.concatenate([self._rows[segment] for segment in segments]))
        pairs = self.fragments.pairs[rows]
        inner, places = np.equal(*self.segment[pairs].T), np.searchsorted(members, pairs).clip(max=len(members) - 1)
        across = beyond.tocsc()
        sums = (
            abs(across[:, places[inner, 0]] - across[:, places[inner, 1]])
            @ np.column_stack([self._sums[rows[inner]], self._settled[rows[inner]]])
        ).T
        outward = self.fragments.borders.length[rows, None] * (members[places] == pairs) * ~inner[:, None]
        own, bulk = beyond @ np.bincount(places.ravel(), outward.ravel(), len(members)), beyond @ self._bulks[members]
        whole, allowed = self.segment[self.fragments.pairs[edges, 0]], sums[-1] == 0
        features = self._described(
            sums[:-1], bulk, self._bulk[whole] - bulk, sums[0] + [own, self._perimeter[whole] - own]
        )
        return edges[allowed], features[allowed]

    def _described(self, sums: Array, one: Array, other: Array, perimeters: Array) -> Array:
        dims = 2 + (len(self.image) > 1)
        return describe(Borders(*sums), Bulk(*one.T), Bulk(*other.T), perimeters, self._context, dims)


def _grouped(keys: Indices, count: int) -> list[Indices]:
    """Where in `keys` each number below `count` is."""
    return np.split(np.argsort(keys, kind="stable"), np.bincount(keys, minlength=count).cumsum()[:-1])
