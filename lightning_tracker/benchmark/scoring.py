"""The scores of one trace against its label. Distances are in the image's pixel widths."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.benchmark.folder import LabelledImage
from lightning_tracker.errors import InputError, TracingWarning, format_error, format_shape
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.naming import expand_pattern
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.image import Image
from lightning_tracker.io.labels import UnstatedMicronsError, check_fit, place_on_image
from lightning_tracker.io.masks import read_mask
from lightning_tracker.io.references import read_reference, read_trees
from lightning_tracker.io.traces import TRACE_SUFFIXES, read_trace
from lightning_tracker.metrics import score_centreline, score_diadem, score_wiring
from lightning_tracker.metrics.centreline import distance_to, is_nearest_to_root
from lightning_tracker.traces import SOMA, Trace

CENTRELINE_SCORES = ("f1", "precision", "coverage", "error", "length")
WIRING_SCORES = ("routes", "forks", "tips", "diadem")
COUNT_SCORES = ("junctions_off", "loops_off")
TOUCHING_DISTANCE = 3.0  # pixels within which a path of a label begins on another


class Scores(NamedTuple):
    """How one trace matches its label.

    Attributes:
        values: by name, the `CENTRELINE_SCORES`; the `WIRING_SCORES` if the label `shows_wiring`; and the
            `COUNT_SCORES`, in % of the true counts, if those are given.
        belonging: (n, 2), for each node that states one its belonging, and 1 if it does lie on its root's tree.
    """

    values: dict[str, float]
    belonging: Array


@dataclass(frozen=True)
class Scoring:
    """How traces are scored.

    Attributes:
        tolerance: within how many pixels curves match. Forks and tips match within twice that, as in `evaluate`.
        rooted: whether what is traced behind a label's root is left out.
        ignore_z: whether traces and labels are made flat first.
        counts: JSON files with a list of `junctions` and a number of `loops`; `{stem}` stands for an image's name.
    """

    tolerance: float = 3.0
    rooted: bool = False
    ignore_z: bool = False
    counts: str | None = None

    def check(self, item: LabelledImage, image: Image) -> list[str]:
        """Refuse a label that cannot be read or does not fit its `image`. Returns the names of the scores it gives."""
        names = list(CENTRELINE_SCORES)
        if _is_trace(item.label):
            check_placement(item.label, read_trace(item.label), image)
            _, label = read_trees(item.label, empty_trace(image), self.ignore_z)
            if shows_wiring(label):
                names += WIRING_SCORES
        else:
            _check_mask(item.label, image)
            if self.rooted:
                raise InputError(f"{item.label} is a mask, which has no root. Leave out --rooted.")
        read_reference(item.label, empty_trace(image), self.ignore_z)
        if self.counts:
            _read_counts(expand_pattern(self.counts, item.path))
            names += COUNT_SCORES
        return names

    def score(self, item: LabelledImage, trace: Trace) -> Scores:
        """Score a `trace` that has the pixels and the calibration of the image of `item`."""
        roots = None
        wiring: dict[str, float] = {}
        belonging: Array = np.empty((0, 2))
        if _is_trace(item.label):
            traced, label = read_trees(item.label, trace, self.ignore_z)
            if self.rooted:
                roots = label.points[label.roots]
            if shows_wiring(label):
                wiring, belonging = self._score_wiring(traced, label)
        centreline = score_centreline(*read_reference(item.label, trace, self.ignore_z), self.tolerance, roots)
        values = {name: getattr(centreline, name) for name in CENTRELINE_SCORES} | wiring
        if self.counts:
            found_counts = len(trace.branch_points), len(trace.loops)
            true_counts = _read_counts(expand_pattern(self.counts, item.path))
            for name, found, true in zip(COUNT_SCORES, found_counts, true_counts, strict=True):
                values[name] = 100 * abs(found - true) / max(true, 1)
        return Scores(values, belonging)

    def _score_wiring(self, trace: Trace, label: Trace) -> tuple[dict[str, float], Array]:
        """The `WIRING_SCORES` and `Scores.belonging`, for two traces in pixel widths."""
        if not trace.length:
            return dict.fromkeys(WIRING_SCORES, 0.0), np.empty((0, 2))
        is_scored, belongs = judge_nodes(trace, label, self.rooted, self.tolerance)
        belonging = np.column_stack([trace.belonging, belongs])[is_scored & np.isfinite(trace.belonging)]
        trace = trace.only(np.flatnonzero(is_scored))
        wiring = score_wiring(trace, label, 2 * self.tolerance)._asdict()
        return wiring | {"diadem": score_diadem(trace, label)}, belonging


def shows_wiring(label: Trace) -> bool:
    """Whether the links of a `label` in pixel widths are those of trees, so that wiring can be scored against it.

    They are not if it has loops, or if it is stored as loose paths: half or more of its trees begin on another.
    """
    if len(label.loops) or not label.length:
        return False
    nodes = label.subdivided(TOUCHING_DISTANCE / 2)
    roots = nodes.roots[nodes.kinds[nodes.roots] != SOMA]
    neighbours = KDTree(nodes.points).query_ball_point(nodes.points[roots], TOUCHING_DISTANCE)
    loose = sum(len(set(nodes.trees[near])) > 1 for near in neighbours)
    return loose < len(nodes.roots) / 2


def judge_nodes(trace: Trace, label: Trace, rooted: bool, tolerance: float = 3.0) -> tuple[Mask, Mask]:
    """Two masks (n,) of the nodes of `trace`, which like `label` is in pixel widths.

    The first has the nodes that are scored: all or, if `rooted`, all but those that run on behind a root of `label`.
    The second has those that belong: they lie on the tree of `label` whose root is nearest to their own.
    """
    roots = label.points[label.roots]
    intended_tree = KDTree(roots).query(trace.points[trace.roots])[1][trace.trees]
    belongs = np.zeros(len(trace), bool)
    for tree in np.unique(intended_tree):
        segments = label.only(np.flatnonzero(label.trees == tree)).segments
        if len(segments):
            nodes = intended_tree == tree
            belongs[nodes] = distance_to(trace.points[nodes], segments) <= tolerance
    if not rooted:
        return np.ones(len(trace), bool), belongs
    return belongs | ~is_nearest_to_root(trace.points, label.points, roots), belongs


def empty_trace(image: Image) -> Trace:
    """A trace of `image` without any node."""
    return Trace(np.empty((0, image.dims)), np.empty(0, int), np.empty(0), spacing=image.spacing, unit=image.unit)


def check_placement(path: Path, trace: Trace, image: Image) -> None:
    """Refuse the `trace` from `path` if it fits `image` only in another unit, and warn if it does not fit at all."""
    points, _ = place_on_image(image, trace, path)
    if not len(points) or is_large(image.data):
        return
    try:
        check_fit(path, image, points, unit_known=bool(trace.unit))
    except UnstatedMicronsError:
        raise
    except InputError as misfit:  # a faint label, or a trace that is simply wrong, can still be scored
        warnings.warn(str(misfit), TracingWarning, stacklevel=2)


def _is_trace(path: Path) -> bool:
    return path.suffix.lower() in TRACE_SUFFIXES


def _check_mask(path: Path, image: Image) -> None:
    shape = read_mask(path).shape
    dims = min(len(shape), image.dims)
    if shape[-dims:] != image.data.shape[-dims:]:
        raise InputError(
            f"{path} is {format_shape(shape)}, but {image.name} is {format_shape(image.data.shape)}."
            " A mask must have the size of its image."
        )


def _read_counts(path: Path) -> tuple[int, int]:
    """The true numbers of junctions and of loops."""
    try:
        counts = json.loads(path.read_text("utf-8"))
        return len(counts["junctions"]), int(counts["loops"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read ({format_error(error)})."
            " --counts needs JSON with a list of `junctions` and a number of `loops`."
        ) from error
