"""The result of tracing: a forest of nodes, and the loops that it closes."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lightning_tracker.formats.graphml import Attributes, write_graphml
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.formats.swc import TraceRecords, as_xyz, write_swc
from lightning_tracker.geometry import Array, Columns, Indices, Mask, find_roots, ratio
from lightning_tracker.geometry.trees import Chains, edges_of, subdivide

if TYPE_CHECKING:
    import networkx
    import pandas

SOMA, AXON, DENDRITE = 1, 2, 3  # SWC's type codes
LOW_CONFIDENCE = 0.5  # a node of less confidence is shown and counted as doubtful
NODE_FIELDS = ("points", "radius", "confidence", "entropy", "kinds", "belonging", "missed")  # have a row for each node
EDGE_MEASURES = ("length", "tortuosity", "mean_radius", "confidence")  # the `Branch` fields in GraphML
SOURCE_FIELDS = ("image", "channel", "frame", "series", "seconds")  # the `Provenance` fields in tables and graphs


@dataclass(frozen=True)
class Branch:
    """An unbranched stretch between a root, branch points and tips. Lengths are in the trace's unit.

    Attributes:
        nodes: indices into the trace, from the end nearer the root; the first is shared with the parent branch.
        tree: which tree it belongs to, from 0.
        parent: the index of the branch that it leaves, or −1.
        order: the number of branch points between it and the root.
        length: along its nodes.
        tortuosity: its length over the distance between its ends; NaN where they coincide.
        mean_radius: weighted by length.
        confidence: the mean over its nodes.
        start: why tracing stopped at its first node if that is a free end, else `root`, `soma` or `branch`.
        stop: why tracing stopped at its last node, or `branch`; `loop` where it closes one.
        belonging: the mean over its nodes but the first.
    """

    nodes: Indices
    tree: int
    parent: int
    order: int
    length: float
    tortuosity: float
    mean_radius: float
    confidence: float
    start: str
    stop: str
    belonging: float = float("nan")


@dataclass(frozen=True)
class Doubt:
    """A link that the tracer may have judged wrongly.

    Attributes:
        point: where it is, `(z,) y, x`, in pixels and slices.
        kept: whether the trace has it.
        probability: that the decision is wrong.
        length: of the fibres that hang on it, in pixel widths.
    """

    point: Array
    kept: bool
    probability: float
    length: float


@dataclass(frozen=True)
class LeftOut:
    """Likely fibres and somata that a trace does not have, in its pixels and slices.

    Attributes:
        segments: (m, 2, dims), short straight stretches of the fibres.
        centres: (k, dims), of the somata.
        radii: (k,), of the somata, in pixel widths.
    """

    segments: Array
    centres: Array
    radii: Array

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self | None:
        """All `parts` as one; None if there are none."""
        columns = ([getattr(part, name) for part in parts] for name in ("segments", "centres", "radii"))
        return cls(*map(np.concatenate, columns)) if parts else None

    def moved(self, move: Callable[[Array], Array], zoom: float) -> Self:
        """A copy in which `move` is applied to all points (..., dims), and the radii are `zoom` times as large."""
        return type(self)(move(self.segments), move(self.centres), zoom * self.radii)


@dataclass
class Trace:
    """Trees of nodes, each node after its parent.

    Attributes:
        points: (n, dims), `(z,) y, x`, in pixels and slices, so that they index the image.
        parents: (n,), each node's parent, or −1 for a root.
        radius: (n,), in pixel widths.
        confidence: (n,), the probability that the node lies on a fibre; NaN where unknown.
        entropy: (n,), of the policy at the node, in nats; NaN where unknown.
        kinds: (n,), SWC type codes.
        stops: for free ends, why tracing stopped: `end` of the fibre, `edge` of the image, `joined` a stretch
            that was traced already, or the `limit` on length.
        seeds: (k, dims), the seeds that the user gave.
        spacing: the size of a pixel along each axis, in `unit`.
        unit: `"um"` or `"px"`; `""` for a file that does not say.
        belonging: (n,), the probability that the node is a part of its root's cell. NaN where unknown.
        doubts: the doubtful decisions, those on which most length is expected to be wrong first.
        polarity: whether the fibres were taken to be `bright`, `dark` or `unstained`; `""` where unknown.
        loops: (k, 2), for each loop of a network, the childless node at which it is cut open and the junction
            that it rejoins. The two coincide, so the trees hold all of the network's length.
        numbered: for roots, the number that their tree was given, as through the frames of a time-lapse.
        provenance: the image, channel, frame and series that it came from, and how it was traced.
        missed: (n,), the share of the node's cell that its tree is expected to lack. NaN where unknown.
        left_out: what the overlay shows faintly; None where unknown. It is not stored.
    """

    points: Array
    parents: Indices
    radius: Array
    confidence: Array = field(default_factory=lambda: np.empty(0))
    entropy: Array = field(default_factory=lambda: np.empty(0))
    kinds: Indices = field(default_factory=lambda: np.empty(0, int))
    stops: dict[int, str] = field(default_factory=dict)
    seeds: Array = field(default_factory=lambda: np.empty((0, 0)))
    spacing: tuple[float, ...] = ()
    unit: str = "px"
    belonging: Array = field(default_factory=lambda: np.empty(0))
    doubts: list[Doubt] = field(default_factory=list)
    polarity: str = ""
    loops: Indices = field(default_factory=lambda: np.empty((0, 2), int))
    numbered: dict[int, int] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    missed: Array = field(default_factory=lambda: np.empty(0))
    left_out: LeftOut | None = None

    def __post_init__(self) -> None:
        self.points = np.asarray(self.points, float)
        self.parents = np.asarray(self.parents, int)
        count = len(self.points)
        if self.parents.shape != (count,) or (self.parents >= np.arange(count)).any():
            raise ValueError("Every node needs a parent that comes before it, or −1.")
        self.loops = np.asarray(self.loops, int).reshape(-1, 2)
        self.radius = np.broadcast_to(self.radius, count).astype(float)
        self.confidence = self.confidence if len(self.confidence) else np.full(count, np.nan)
        self.entropy = self.entropy if len(self.entropy) else np.full(count, np.nan)
        self.belonging = self.belonging if len(self.belonging) else np.full(count, np.nan)
        self.missed = self.missed if len(self.missed) == count else np.full(count, np.nan)
        self.kinds = self.kinds if len(self.kinds) else np.full(count, AXON)
        self.spacing = self.spacing or (1.0,) * self.dims

    @classmethod
    def joined(cls, traces: Sequence[Self], dims: int) -> Self:
        """The trees and doubts of all `traces`, which are in the pixels of one image of `dims` dimensions."""
        traces = [cls(np.empty((0, dims)), np.empty(0, int), np.empty(0)), *traces]
        offsets = np.cumsum([0, *map(len, traces[:-1])]).tolist()
        parents = []
        loops = []
        stops = {}
        for trace, offset in zip(traces, offsets, strict=True):
            parents.append(np.where(trace.parents < 0, -1, trace.parents + offset))
            loops.append(trace.loops + offset)
            stops.update({node + offset: reason for node, reason in trace.stops.items()})
        doubts = [doubt for trace in traces for doubt in trace.doubts]
        doubts.sort(key=lambda doubt: -doubt.probability * doubt.length)
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(trace, name) for trace in traces]) for name in NODE_FIELDS
        }
        columns["left_out"] = LeftOut.joined([trace.left_out for trace in traces if trace.left_out])
        return cls(parents=np.concatenate(parents), stops=stops, doubts=doubts, loops=np.vstack(loops), **columns)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dims(self) -> int:
        """2 or 3."""
        return self.points.shape[1]

    @property
    def positions(self) -> Array:
        """`points` in the trace's unit."""
        return self.points * self.spacing

    @property
    def segments(self) -> Array:
        """(m, 2, dims): each node's parent and the node, in the trace's unit."""
        return self.positions[edges_of(self.parents)]

    @property
    def fibre_segments(self) -> Array:
        """The `segments` that touch no soma node."""
        return self.segments[self._is_fibre()[self.parents >= 0]]

    @property
    def length(self) -> float:
        """The total length of the fibres, in the trace's unit. Segments that touch a soma node do not count."""
        return float(self.steps.sum())

    @property
    def missed_share(self) -> float:
        """The share of its cells' length that the trace is expected to lack; NaN if that is unknown."""
        found = self.steps * self.belonging
        whole = found / (1 - self.missed).clip(min=1e-6)
        return float(1 - np.nansum(found * np.isfinite(whole)) / (np.nansum(whole) or np.nan))

    @property
    def false_share(self) -> float:
        """The share of its length that is expected to be no fibre, or another cell's; NaN if that is unknown."""
        steps = self.steps * np.isfinite(self.belonging)
        return float(1 - np.nansum(steps * self.belonging) / (steps.sum() or np.nan))

    @property
    def roots(self) -> Indices:
        """The first node of each tree."""
        return np.flatnonzero(self.parents < 0)

    @property
    def trees(self) -> Indices:
        """(n,), the tree of each node, from 0 in the order of `roots`."""
        above = np.where(self.parents < 0, np.arange(len(self)), self.parents)
        return np.searchsorted(self.roots, find_roots(above))

    @property
    def cells(self) -> Indices:
        """(n,), the number of each node's tree in all results: as `numbered`, or else from 1, with somata first."""
        trees = self.trees
        numbers = np.array([self.numbered.get(root, 0) for root in self.roots.tolist()], int)
        lacks_soma = np.bincount(trees, self.kinds == SOMA) == 0
        order = np.argsort(lacks_soma, kind="stable")
        unnumbered = order[numbers[order] == 0]
        numbers[unnumbered] = numbers.max(initial=0) + 1 + np.arange(len(unnumbered))
        return numbers[trees]

    @property
    def steps(self) -> Array:
        """(n,), the length of fibre from each node to its parent: 0 at a root, and where either is a soma node."""
        positions = self.positions
        return np.where(self._is_fibre(), np.linalg.norm(positions - positions[self.parents], axis=1), 0)

    @property
    def tips(self) -> Indices:
        """The nodes without children, other than roots, somata and the ends of loops."""
        is_tip = (self._count_children() == 0) & (self.parents >= 0) & (self.kinds != SOMA)
        return np.setdiff1d(np.flatnonzero(is_tip), self.loops)

    @property
    def branch_points(self) -> Indices:
        """The nodes where three or more branches meet, other than somata."""
        degree = self._count_children() + (self.parents >= 0)
        return np.flatnonzero((degree >= 3) & (self.kinds != SOMA))

    @property
    def branches(self) -> list[Branch]:
        """The unbranched stretches, each after its parent."""
        chains = branch_chains(self)
        columns = {name: column.tolist() for name, column in _measure_branches(self, chains).items()}
        return [
            Branch(nodes, **{name: column[index] for name, column in columns.items()})
            for index, nodes in enumerate(chains.paths())
        ]

    def pruned(self, length: float) -> Self:
        """A copy without the side branches that end within `length`, in the trace's unit, of where they leave.

        At each branch point the longest path goes on, so no fibre is shortened from its tip. Loops stay whole.
        """
        steps = self.steps.tolist()
        parents = self.parents.tolist()
        for node in self.loops.ravel().tolist():
            steps[node] = np.inf
        # For each node, the length of the longest path to a tip through each of its children, with that child.
        paths: list[list[tuple[float, int]]] = [[] for _ in parents]
        for node in reversed(range(len(self))):
            longest, _ = max(paths[node], default=(0.0, 0))
            if parents[node] >= 0:
                paths[parents[node]].append((longest + steps[node], node))
        kept = np.ones(len(self), bool)
        for node, children in enumerate(paths):
            # How many children continue the node's own fibre, and so stay however short they are.
            if self.kinds[node] == SOMA:
                continuing = 0
            elif parents[node] < 0:
                continuing = 2  # a root may lie in the middle of a fibre
            else:
                continuing = 1
            for rank, (path_length, child) in enumerate(sorted(children, reverse=True)):
                kept[child] = kept[node] and (rank < continuing or path_length >= length or self.kinds[child] == SOMA)
        doubts = [doubt for doubt in self.doubts if doubt.length * self.spacing[-1] >= length]
        return replace(self.only(np.flatnonzero(kept)), doubts=doubts)

    def route(self, one: int, other: int) -> list[int]:
        """The nodes from `one` to `other`; none if they are in different trees."""
        up = [one]
        down = [other]
        while up[-1] != down[-1]:
            # A parent comes before its children, so the path that ends at the later node is the one to climb.
            path = up if up[-1] > down[-1] else down
            path.append(int(self.parents[path[-1]]))
            if path[-1] < 0:
                return []
        return up + down[-2::-1]

    def only(self, nodes: Indices, parents: Indices | None = None) -> Self:
        """The trace of `nodes`, which are in rising order. One whose parent is left out becomes a root.

        With new `parents`, which are indices into `nodes`, those may be in another order.
        """
        new_index = np.full(len(self) + 1, -1)  # the extra entry maps a root's parent, −1, to −1
        new_index[nodes] = np.arange(len(nodes))
        changed: dict[str, Any] = {name: getattr(self, name)[nodes] for name in NODE_FIELDS}
        for name in ("stops", "numbered"):
            by_node = getattr(self, name)
            changed[name] = {int(new_index[node]): value for node, value in by_node.items() if new_index[node] >= 0}
        if parents is None:
            parents = new_index[self.parents[nodes]]
        loops = new_index[self.loops]
        return replace(self, parents=parents, loops=loops[(loops >= 0).all(1)], **changed)

    def subdivided(self, step: float) -> Self:
        """A copy with nodes put in wherever two are more than `step` apart, in the trace's unit; not in a soma."""
        counts = np.ceil(self.steps / step).astype(int).clip(min=1)
        points, parents, owner = subdivide(self.points, self.parents, counts)
        return replace(self.only(owner, parents), points=points)

    def transformed(self, zoom: float, shift: Array | float) -> Self:
        """A copy for an image that is `zoom` times as large, and in which the first pixel lies at `shift`."""
        doubts = [replace(doubt, point=zoom * doubt.point + shift, length=zoom * doubt.length) for doubt in self.doubts]
        left_out = self.left_out and self.left_out.moved(lambda points: zoom * points + shift, zoom)
        points = zoom * self.points + shift
        return replace(self, points=points, radius=zoom * self.radius, doubts=doubts, left_out=left_out)

    def in_pixels(self) -> Self:
        """A copy without the calibration: lengths count pixels, and z counts slices."""
        return replace(self, spacing=(1.0,) * self.dims, unit="px")

    def save(self, path: str | Path) -> None:
        """Write an SWC file, in the trace's unit; or, if `path` ends in `.graphml`, its junctions and branches."""
        path = Path(path)
        if path.suffix.lower() == ".graphml":
            write_graphml(path, self._describe_source(path.parent), *self._to_branch_graph())
            return
        table = node_table(self)
        columns = [table[name] for name in ("id", "type", "x", "y", "z", "radius", "parent")]
        tracing = TraceRecords(
            np.column_stack(columns),
            self.spacing[::-1],
            self.unit,
            (self.loops + 1).tolist(),
            [(root + 1, number) for root, number in self.numbered.items()],
            # Tips at the image's edge can be found again from its shape, but those at a region's must be stored.
            [node + 1 for node, reason in self.stops.items() if reason == "edge" and self.provenance.region],
            self.provenance,
        )
        write_swc(path, tracing)

    def to_pandas(self, branches: bool = False) -> "pandas.DataFrame":
        """The rows of `<stem>.nodes.csv`, or those of `<stem>.branches.csv`. Its `attrs` say where it came from."""
        import pandas

        table = pandas.DataFrame(branch_table(self) if branches else node_table(self))
        table.attrs = self._describe_source(Path())
        return table

    def to_networkx(self, branches: bool = False) -> "networkx.Graph":
        """An undirected graph of the rows of `to_pandas` by their ids, with a `length` on each edge and loops closed.

        With `branches`, the multigraph of the GraphML file: junctions, ends and somata, and an edge for each branch.
        """
        import networkx

        if branches:
            graph = networkx.MultiGraph()
            nodes, edges = self._to_branch_graph()
        else:
            graph = networkx.Graph()
            nodes = self.to_pandas().set_index("id").to_dict("index")
            pairs = np.vstack([edges_of(self.parents), self.loops]) + 1
            lengths = np.r_[self.steps[self.parents >= 0], np.zeros(len(self.loops))].tolist()
            edges = [(a, b, {"length": length}) for (a, b), length in zip(pairs.tolist(), lengths, strict=True)]
        graph.add_nodes_from(nodes.items())
        graph.add_edges_from(edges)
        graph.graph.update(self._describe_source(Path()))
        return graph

    def _describe_source(self, folder: Path) -> dict[Any, Any]:
        """The unit and the image, as attributes of a table or graph that is kept in `folder`."""
        stored = self.provenance.stored(folder)
        return {"unit": self.unit or "unknown"} | {name: stored[name] for name in SOURCE_FIELDS if name in stored}

    def _to_branch_graph(self) -> tuple[dict[int, Attributes], list[tuple[int, int, Attributes]]]:
        """The ends of the branches, by their ids in the SWC file, and the branches between them."""
        # A stem's first node counts as its soma, and the end of a loop as the junction that it rejoins.
        hangs_on_soma = (self.parents >= 0) & (self.kinds[self.parents] == SOMA)
        merged_into = np.where(hangs_on_soma, self.parents, np.arange(len(self)))
        merged_into[self.loops[:, 0]] = self.loops[:, 1]
        ids = (find_roots(merged_into) + 1).tolist()
        edges = []
        for number, branch in enumerate(self.branches, 1):
            measures: Attributes = {"branch": number} | {name: getattr(branch, name) for name in EDGE_MEASURES}
            edges.append((ids[branch.nodes[0]], ids[branch.nodes[-1]], measures))

        degree = Counter(end for first, last, _ in edges for end in (first, last))
        positions = as_xyz(self.positions).tolist()
        nodes: dict[int, Attributes] = {}
        for node_id in sorted({*degree, *(self.roots + 1).tolist()}):
            node = node_id - 1
            if self.kinds[node] == SOMA:
                kind = "soma"
            elif degree[node_id] == 1:
                kind = "end"
            elif degree[node_id] >= 3:
                kind = "junction"
            else:
                kind = "root"
            radius = float(self.radius[node] * self.spacing[-1])
            nodes[node_id] = {"kind": kind, **dict(zip("xyz", positions[node], strict=True)), "radius": radius}
        return nodes, edges

    def _count_children(self) -> Indices:
        """(n,), how many children each node has. A loop that rejoins there counts as one."""
        return np.bincount(np.r_[self.parents[self.parents >= 0], self.loops[:, 1]], minlength=len(self))

    def _is_fibre(self) -> Mask:
        """(n,), whether the segment from each node to its parent is part of a fibre."""
        return (self.parents >= 0) & (self.kinds != SOMA) & (self.kinds[self.parents] != SOMA)


def branch_chains(trace: Trace) -> Chains:
    """The branches of `trace`, as arrays."""
    return Chains(trace.parents, trace._is_fibre(), trace._count_children() == 1)


def node_table(trace: Trace) -> Columns:
    """A row for each node, with the ids of the SWC file."""
    return dict(zip("xyz", as_xyz(trace.positions).T, strict=True)) | {
        "radius": trace.radius * trace.spacing[-1],
        "confidence": trace.confidence,
        "entropy": trace.entropy,
        "id": np.arange(len(trace)) + 1,
        "parent": np.where(trace.parents < 0, -1, trace.parents + 1),
        "unit": np.full(len(trace), trace.unit),
        "belonging": trace.belonging,
        "type": trace.kinds,
        "cell": trace.cells,
        "missed": trace.missed,
    }


def branch_table(trace: Trace) -> Columns:
    """A row for each branch; branches, trees and nodes count from 1."""
    chains = branch_chains(trace)
    measures = _measure_branches(trace, chains)
    tree, parent, belonging = (measures.pop(name) for name in ("tree", "parent", "belonging"))
    return {
        "branch": np.arange(len(chains)) + 1,
        "tree": tree + 1,
        "parent": np.where(parent < 0, -1, parent + 1),
        "first_node": chains.first + 1,
        "last_node": chains.last + 1,
        **measures,
        "unit": np.full(len(chains), trace.unit),
        "belonging": belonging,
        "cell": trace.cells[chains.first],
    }


def _measure_branches(trace: Trace, chains: Chains) -> dict[str, Any]:
    """A column for each field of a `Branch` but its nodes."""
    first, last = chains.first, chains.last
    steps = trace.steps
    positions = trace.positions
    length = chains.sum(steps)
    count = chains.sum(np.ones(len(trace)))
    radii = (trace.radius + trace.radius[trace.parents]) / 2 * trace.spacing[-1]  # of the edge above each node

    # For every node, what it would be called as the start of a branch and as its stop.
    start = np.where(trace.parents < 0, "root", "soma").astype(object)
    start[trace.branch_points] = "branch"
    start[chains.nodes] = "branch"
    stop = np.where(trace._count_children() > 0, "branch", "tip").astype(object)
    for node, reason in trace.stops.items():
        start[node] = stop[node] = reason
    stop[trace.loops[:, 0]] = "loop"
    return {
        "tree": trace.trees[first],
        "parent": chains.parent,
        "order": chains.order,
        "length": length,
        "tortuosity": ratio(length, np.linalg.norm(positions[last] - positions[first], axis=1)),
        "mean_radius": np.where(length > 0, ratio(chains.sum(radii * steps), length), chains.sum(radii) / count),
        "confidence": (chains.sum(trace.confidence) + trace.confidence[first]) / (count + 1),
        "start": start[first],
        "stop": stop[last],
        "belonging": chains.sum(trace.belonging) / count,
    }
