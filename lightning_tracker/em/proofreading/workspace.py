"""A section or a stack being proofread: its fragments, grouped into segments that edits change."""

from copy import copy
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from lightning_tracker.em.boundaries.fragments import BorderSums, Fragments, RegionSums
from lightning_tracker.em.proofreading.cuts import find_subtrees
from lightning_tracker.em.proofreading.features import FEATURE_COUNT, describe_context, describe_edits, mean_membrane
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.agglomeration import agglomerate, label_groups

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
        features: for each kind of edit, (pairs, FEATURE_COUNT); valid for the rows that `offers` has just given.
        positions: (pairs, 3), where each row's edit counts as lying: in the smaller of its fragments.
        changes: the edits so far.
        max_membrane: the greatest mean membrane probability across which a merge is on offer.
    """

    max_membrane = np.inf

    def __init__(self, fragments: Fragments, image: Array) -> None:
        self.fragments = fragments
        self.image = image
        self.segment = fragments.segment.copy()
        self.changes: list[Change] = []
        pairs = fragments.pairs
        areas = fragments.regions.area[pairs]
        self.positions = fragments.anchor[np.where(areas[:, 0] < areas[:, 1], pairs[:, 0], pairs[:, 1])]
        self.features = {kind: np.zeros((len(pairs), FEATURE_COUNT), np.float32) for kind in KINDS}

        # What is known of each row.
        is_inner = self._is_inner(np.arange(len(pairs)))
        self._border_sums = np.column_stack(fragments.borders)
        self._rank = _rank_tree_edges(fragments, np.flatnonzero(is_inner))
        self._offered = {kind: np.zeros(len(pairs), bool) for kind in KINDS}
        # Borders that an edit has made or removed stay so, or merger and splitter would undo each other for ever.
        self._settled = np.zeros(len(pairs), bool)

        # What is known of each segment. Each split adds one, and there is room for a split at every fragment.
        count = self.segment.max() + 1
        capacity = count + len(self.segment)
        self._members = _group_indices(self.segment, count)
        self._rows = [np.unique(indices // 2) for indices in _group_indices(self.segment[pairs].ravel(), count)]
        self._fragment_sums = np.column_stack(fragments.regions)
        self._segment_sums = np.zeros((capacity, len(RegionSums._fields)))
        self._perimeter = np.zeros(capacity)
        self._stale = {kind: np.zeros(capacity, bool) for kind in KINDS}
        for segment in range(count):
            self._update_sums(segment)

        _, outer_sums, _ = self._sum_contacts(np.flatnonzero(~is_inner))
        self._context = describe_context(fragments, BorderSums(*outer_sums))

    def copy(self) -> Self:
        """A workspace that can be edited without changing this one."""
        duplicate = copy(self)
        for name in ("segment", "changes", "_rank", "_settled", "_members", "_rows", "_segment_sums", "_perimeter"):
            setattr(duplicate, name, getattr(self, name).copy())
        for name in ("features", "_offered", "_stale"):
            setattr(duplicate, name, {kind: values.copy() for kind, values in getattr(self, name).items()})
        return duplicate

    def offers(self, kind: Kind, among: Indices | None = None) -> Indices:
        """The rows, `among` these or among all, that stand for an edit of this `kind`. Each edit has one."""
        if among is None:
            among = np.arange(len(self._rank))
        segments = self._segments_at(among)
        stale = np.unique(segments[self._stale[kind][segments]])
        if len(stale):
            self._update_offers(kind, stale)
        rows = among[self._offered[kind][among]]
        if kind == "split":
            return rows
        return rows[mean_membrane(self.features[kind][rows]) <= self.max_membrane]

    def sides(self, kind: Kind, rows: Indices) -> tuple[csr_array, csr_array]:
        """For the edits on offer at `rows`, the two parts (rows, fragments + 1) that each would join or leave."""
        count = len(self.segment)
        segments = self._segments_at(rows)
        membership = csr_array((np.ones(count), (self.segment, np.arange(count))))
        if kind == "merge" or not len(rows):
            return membership[segments[:, 0]], membership[segments[:, 1]]
        members, edges, subtrees = self._find_cuts(np.unique(segments))
        subtrees = subtrees[np.searchsorted(edges, rows)]
        cut_off = csr_array((subtrees.data, members[subtrees.indices], subtrees.indptr), (len(rows), count))
        return cut_off, membership[segments[:, 0]] - cut_off

    def plan_change(self, kind: Kind, first: int, second: int, confidence: float = 1.0) -> Change | None:
        """What would join the segments of two fragments, or part one between them; None if they are so already.

        A split follows the strongest border on the tree's path from one to the other.
        """
        segment = self.segment[first]
        together = segment == self.segment[second]
        if kind == "merge":
            return None if together else Change(kind, first, second, self._members[segment], confidence)
        if first == second or not together:
            return None

        members, edges, subtrees = self._find_cuts(np.array([segment]))
        ends = np.searchsorted(members, (first, second))
        tree = label_groups(np.searchsorted(members, self.fragments.pairs[edges]), len(members))
        moved = tree == tree[ends[0]]
        # A segment whose parts do not touch has several trees, and fragments of two of them need no cut.
        if moved[ends[1]]:
            first_below, second_below = (subtrees[:, ends].toarray() > 0).T
            on_path = first_below != second_below
            cut = np.where(on_path, self._rank[edges], -1).argmax()
            below_cut = subtrees[[cut]].toarray()[0] > 0
            moved &= below_cut == first_below[cut]
        return Change(kind, first, second, members[moved], confidence)

    def plan_smaller_change(self, kind: Kind, first: int, second: int, confidence: float = 1.0) -> Change | None:
        """As `plan_change`, but it is the smaller side that moves."""
        one = self.plan_change(kind, first, second, confidence)
        other = self.plan_change(kind, second, first, confidence)
        if one is None or other is None:
            return None
        # Parts of a segment that touch neither side stay with its largest fragment, as the offer supposed.
        member_count = len(self._members[self.segment[first]])
        has_loose_parts = kind == "split" and len(one.moved) + len(other.moved) < member_count
        size = np.max if has_loose_parts else np.sum
        return min(one, other, key=lambda change: float(size(self.fragments.regions.area[change.moved])))

    def make(self, change: Change | None) -> None:
        """Make a `change` that was planned since the last one."""
        if change is None:
            return
        old = int(self.segment[change.first])
        if change.kind == "merge":
            new = int(self.segment[change.second])
        else:
            new = len(self._members)
            self._members.append(np.zeros(0, int))
            self._rows.append(np.zeros(0, int))
        members = np.union1d(self._members[old], self._members[new])
        rows = np.union1d(self._rows[old], self._rows[new])

        was_inner = self._is_inner(rows)
        self.segment[change.moved] = new
        flipped = rows[was_inner != self._is_inner(rows)]
        self._settled[flipped] = True
        self._rank[flipped] = -1
        if change.kind == "merge" and len(flipped):
            longest = flipped[self.fragments.borders.length[flipped].argmax()]
            self._rank[longest] = 0  # this edge joins the two trees, and is the last to be cut

        segments = self._segments_at(rows)
        for segment in (old, new):
            self._members[segment] = members[self.segment[members] == segment]
            self._rows[segment] = rows[(segments == segment).any(1)]
            self._update_sums(segment)
        self.changes.append(change)

    def _segments_at(self, rows: Indices) -> Indices:
        """(rows, 2), the segments that the two fragments of each row are in now."""
        return self.segment[self.fragments.pairs[rows]]

    def _is_inner(self, rows: Indices) -> Mask:
        """Which of `rows` have both their fragments in one segment."""
        segments = self._segments_at(rows)
        return segments[:, 0] == segments[:, 1]

    def _update_sums(self, segment: int) -> None:
        """Add up the fragments and the outer borders of `segment`, and mark its offers as out of date."""
        rows = self._rows[segment]
        self._segment_sums[segment] = self._fragment_sums[self._members[segment]].sum(0)
        self._perimeter[segment] = self.fragments.borders.length[rows] @ ~self._is_inner(rows)
        for kind in KINDS:
            self._stale[kind][segment] = True

    def _update_offers(self, kind: Kind, segments: Indices) -> None:
        """Work out which edits of this `kind` are on offer for `segments`, and their features."""
        rows = _unite(self._rows, segments)
        offered, features = self._list_merges(rows) if kind == "merge" else self._list_splits(segments, rows)
        self._offered[kind][rows] = False
        self._offered[kind][offered] = True
        self.features[kind][offered] = features
        self._stale[kind][segments] = False

    def _sum_contacts(self, rows: Indices) -> tuple[Indices, Array, Mask]:
        """For the m contacts between segments at `rows`: the longest rows, `BorderSums` (10, m), and the settled."""
        rows = rows[np.argsort(-self.fragments.borders.length[rows], kind="stable")]
        codes = np.sort(self._segments_at(rows), axis=1) @ (len(self._segment_sums), 1)
        _, longest, contact = np.unique(codes, return_index=True, return_inverse=True)
        sums = np.array([np.bincount(contact, values) for values in self._border_sums[rows].T], float)
        settled = np.bincount(contact, self._settled[rows]) > 0
        return rows[longest], sums, settled

    def _list_merges(self, rows: Indices) -> tuple[Indices, Array]:
        """Those of `rows` that stand for a merge, and their features."""
        rows, sums, settled = self._sum_contacts(rows[~self._is_inner(rows)])
        rows = rows[~settled]
        segments = self._segments_at(rows).T
        one, other = self._segment_sums[segments]
        return rows, self._describe(sums[:, ~settled], one, other, self._perimeter[segments])

    def _find_cuts(self, segments: Indices) -> tuple[Indices, Indices, csr_array]:
        """The fragments of `segments`, the rows that are their trees' edges, and the subtree below each edge."""
        members = _unite(self._members, segments)
        rows = _unite(self._rows, segments)
        edges = rows[self._rank[rows] >= 0]
        member_pairs = np.searchsorted(members, self.fragments.pairs[edges])
        return members, edges, find_subtrees(member_pairs, self.fragments.regions.area[members])

    def _list_splits(self, segments: Indices, rows: Indices) -> tuple[Indices, Array]:
        """Those of the `rows` of `segments` that stand for a split, and their features."""
        members, edges, subtrees = self._find_cuts(segments)
        pairs = self.fragments.pairs[rows]
        is_inner = self._is_inner(rows)
        member_pairs = np.searchsorted(members, pairs).clip(max=len(members) - 1)

        # A cut runs along every inner border that has just one of its two fragments in the subtree.
        by_member = subtrees.tocsc()
        along_cut = abs(by_member[:, member_pairs[is_inner, 0]] - by_member[:, member_pairs[is_inner, 1]])
        inner_rows = rows[is_inner]
        sums = (along_cut @ self._border_sums[inner_rows]).T
        settled = along_cut @ self._settled[inner_rows] > 0

        is_member = members[member_pairs] == pairs
        outer_lengths = self.fragments.borders.length[rows, None] * is_member * ~is_inner[:, None]
        subtree_perimeter = subtrees @ np.bincount(member_pairs.ravel(), outer_lengths.ravel(), len(members))
        subtree_sums = subtrees @ self._fragment_sums[members]
        segment = self._segments_at(edges)[:, 0]
        rest_sums = self._segment_sums[segment] - subtree_sums
        rest_perimeter = self._perimeter[segment] - subtree_perimeter
        perimeters = BorderSums(*sums).length + np.array([subtree_perimeter, rest_perimeter])
        features = self._describe(sums, subtree_sums, rest_sums, perimeters)
        return edges[~settled], features[~settled]

    def _describe(self, border: Array, one: Array, other: Array, perimeters: Array) -> Array:
        """`describe_edits` for the sums of a `border` (10, n), and those of the parts `one` and `other` (n, 4)."""
        dims = 3 if len(self.image) > 1 else 2
        parts = RegionSums(*one.T), RegionSums(*other.T)
        return describe_edits(BorderSums(*border), *parts, perimeters, self._context, dims)


def _rank_tree_edges(fragments: Fragments, inner_rows: Indices) -> Indices:
    """(pairs,), the turn, from 1, at which agglomeration within segments joins each pair; -1 if it does not.

    The joined pairs are the edges of the segments' trees, and this ranks them from the weakest border to the strongest.
    """
    lengths, membrane = fragments.borders.weigh_for_linking()
    joins = inner_rows[agglomerate(fragments.pairs[inner_rows], lengths[inner_rows], membrane[inner_rows])]
    rank = np.full(len(fragments.pairs), -1)
    rank[joins] = 1 + np.arange(len(joins))
    return rank


def _group_indices(keys: Indices, count: int) -> list[Indices]:
    """Where in `keys` each number below `count` is."""
    return np.split(np.argsort(keys, kind="stable"), np.bincount(keys, minlength=count).cumsum()[:-1])


def _unite(by_segment: list[Indices], segments: Indices) -> Indices:
    """All that `by_segment` lists for any of `segments`, sorted and once each."""
    return np.unique(np.concatenate([by_segment[segment] for segment in segments]))
