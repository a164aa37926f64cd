"""What the selector is told about each piece of a forest. None of it depends on the image's gain or orientation."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import logit

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.trees import max_over_subtrees, min_from_roots, sum_from_roots, sum_over_subtrees
from lightning_tracker.networks.selector import ForestFeatures
from lightning_tracker.tracing.graph import Graph, ImageStatistics, Probabilities
from lightning_tracker.tracing.solve.spanning import Forest

# The factors and offsets in this file only bring each feature to about ±1. The selector has learned with them.
MAX_FEATURE = 4
MIN_CONTACT_PROBABILITY = 0.03  # no message passes along a link that is less likely


def measure_image(graph: Graph, is_real: Array) -> ImageStatistics:
    """What is usual in the image of `graph`, which has a segment, given each endpoint's chance that it `is_real`."""
    curves = graph.segments.curves
    values = graph.segments.values
    real = is_real[: graph.end_count : 2]
    lengths = curves.lengths + 1e-6
    log_contrast = _log_contrast(graph)
    bright, dim = np.quantile(log_contrast, [0.8, 0.2], weights=lengths * real, method="inverted_cdf")
    soma_weights = is_real[graph.end_count :]
    soma_sizes = np.log([candidate.radius for candidate in graph.soma_candidates])
    return ImageStatistics(
        log_contrast=float(bright),
        contrast_range=float(bright - dim),
        log_radius=float(np.average(curves.mean(np.log(values.radius)), weights=lengths * real)),
        log_soma_radius=float((soma_weights @ soma_sizes + 0.1) / (soma_weights.sum() + 0.05)),
        real=float(np.average(real, weights=lengths)),
        confidence=float(np.average(curves.mean(np.nan_to_num(values.confidence, nan=1)), weights=lengths)),
        log_length=float(np.average(np.log1p(lengths), weights=lengths)),
    )


def _log_contrast(graph: Graph) -> Array:
    """(segments,). A segment that does not stand out at all is given a small share of the others' contrast."""
    contrast = np.nan_to_num(graph.segments.curves.mean(graph.segments.values.contrast))
    return np.log(contrast.clip(min=0.01 * np.abs(contrast).mean() + 1e-9))


class _Pieces(NamedTuple):
    """Measures (n,) that several features draw on. The logarithms are of ratios to what is usual in the image."""

    is_candidate: Mask
    length: Array
    mass: Array
    real: Array
    soma_logit: Array
    log_radius: Array
    log_contrast: Array
    at_edge: Array


def measure_forest(
    graph: Graph, probabilities: Probabilities, forest: Forest, is_anchor: Mask, is_prompted: bool
) -> ForestFeatures:
    """The inputs of the selector. Changing a column, or their order, changes the format of model files.

    Args:
        is_anchor: (n,), the roots that are clicked or are taken for somata.
        is_prompted: whether only the cells of those roots are asked for.
    """
    image = graph.image_statistics or measure_image(graph, probabilities.real)
    pieces = _measure_pieces(graph, probabilities, forest, image)
    columns = [
        *_own_columns(graph, probabilities, forest, pieces, image),
        *_link_columns(graph, probabilities, forest, pieces),
        *_path_columns(graph, probabilities, forest, pieces),
        *_subtree_columns(graph, probabilities, forest, pieces),
        *_surrounding_columns(graph, probabilities, forest, pieces, is_anchor, is_prompted),
    ]
    # Nothing says whether it is a stack. Labelled stacks are rare, so they must gain from what flat images teach.
    of_image = [
        2 * is_prompted - 1,
        image.contrast_range - 1,
        2 * image.log_radius - 0.5,
        5 * image.real - 4,
        5 * image.confidence - 4,
        image.log_length - 3,
    ]
    table = np.array([*columns, *np.tile(of_image, (len(forest), 1)).T], np.float32).clip(-MAX_FEATURE, MAX_FEATURE)

    rows = np.arange(len(forest))
    is_contact = probabilities.joined > MIN_CONTACT_PROBABILITY
    return ForestFeatures(
        pieces=torch.from_numpy(table.T),
        parent=torch.from_numpy(np.where(forest.parent < 0, rows, forest.parent)),
        stop=torch.from_numpy(rows + sum_over_subtrees(forest.parent, np.ones(len(forest))).astype(int)),
        root=torch.from_numpy(forest.root),
        mass=torch.from_numpy(pieces.mass).float(),
        contacts=torch.from_numpy(forest.piece_of[graph.arcs[is_contact]]),
        strength=torch.from_numpy(probabilities.joined[is_contact]).float(),
    )


def _odds(probability: Array) -> Array:
    return np.asarray(logit(probability.clip(1e-4, 1 - 1e-4)) / 3)


def _measure_pieces(graph: Graph, probabilities: Probabilities, forest: Forest, image: ImageStatistics) -> _Pieces:
    curves = graph.segments.curves
    entry = forest.entry
    is_candidate = entry >= graph.end_count
    length = graph.for_endpoints(curves.lengths)[entry]
    real = probabilities.real[entry]
    log_radius = graph.for_endpoints(curves.mean(np.log(graph.segments.values.radius)))
    log_radius[graph.end_count :] = np.log([candidate.radius for candidate in graph.soma_candidates])
    ends = graph.points[graph.node_of, -2:]
    to_edge = np.minimum(ends, graph.extent[-2:] - ends).min(1).clip(min=0)
    at_edge = np.exp(-to_edge / (3 + 2 * np.exp(log_radius)))
    return _Pieces(
        is_candidate=is_candidate,
        length=length,
        mass=length * real + 0.1,
        real=real,
        soma_logit=np.where(is_candidate, _odds(real), -3),
        log_radius=log_radius[entry] - image.log_radius,
        log_contrast=graph.for_endpoints(_log_contrast(graph) - image.log_contrast)[entry],
        at_edge=np.maximum(at_edge, at_edge[graph.opposite])[entry],
    )


def _own_columns(
    graph: Graph, probabilities: Probabilities, forest: Forest, pieces: _Pieces, image: ImageStatistics
) -> list[NDArray]:
    """The features (n,) of each segment or soma candidate by itself."""
    curves = graph.segments.curves
    values = graph.segments.values
    entry = forest.entry
    far_end = graph.opposite[entry]
    chord = np.linalg.norm(graph.points[graph.node_of[entry]] - graph.points[graph.node_of[far_end]], axis=1)
    contrast = np.nan_to_num(values.contrast)
    unevenness = np.sqrt(curves.mean(contrast**2) / (curves.mean(contrast) ** 2 + 1e-18)).clip(1, 3) - 1

    def of_segments(column: Array) -> Array:
        return graph.for_endpoints(column)[entry]

    def of_candidates(column: list[float]) -> Array:
        return np.r_[np.zeros(graph.end_count), column][entry]

    children = np.bincount(forest.parent + 1, minlength=len(forest) + 1)[1:]
    return [
        2 * pieces.is_candidate,
        np.log1p(pieces.length) - 2.5,
        5 * (1 - (chord + 1) / (pieces.length + 1)),
        2 * pieces.log_radius,
        pieces.log_contrast,
        8 * of_segments(unevenness),
        _odds(pieces.real),
        _odds(probabilities.origin[entry]) + 1,
        _odds(probabilities.origin[far_end]) + 1,
        of_segments(_odds(curves.mean(np.nan_to_num(values.confidence, nan=1)))),
        2 * pieces.at_edge,
        children == 0,
        np.log1p(children),
        of_candidates([4 * candidate.support - 2 for candidate in graph.soma_candidates]),
        of_candidates([3 * np.log(candidate.reach / candidate.radius) for candidate in graph.soma_candidates]),
        2 * pieces.is_candidate * (pieces.log_radius + image.log_radius - image.log_soma_radius),
        pieces.is_candidate * pieces.soma_logit,
    ]


def _link_columns(graph: Graph, probabilities: Probabilities, forest: Forest, pieces: _Pieces) -> list[NDArray]:
    """The features (n,) of the link by which each piece is entered, and of its rivals. Those of a root's are 0."""
    tail, head = graph.arcs.T
    has_link = forest.parent >= 0
    forwards = (probabilities.feeds / probabilities.joined).clip(0, 1)
    headings = np.zeros((graph.endpoint_count, len(graph.extent)))
    headings[: graph.end_count] = graph.segments.curves.outward(10.0)
    is_used = np.zeros(len(graph.links), bool)
    is_used[graph.links_of(forest.arc[has_link])] = True
    unused = probabilities.joined * ~np.tile(is_used, 2)
    is_from_parent = forest.parent[forest.piece_of[tail]] == forest.parent[forest.piece_of[head]]

    def best_into(strength: Array) -> Array:
        best = np.zeros(graph.endpoint_count)
        np.maximum.at(best, head, strength)
        return best

    best_unused = best_into(unused)
    return [
        2 * ~has_link,
        forest.on_arcs(_odds(probabilities.joined)),
        forest.on_arcs(_odds(probabilities.same_cell)),
        forest.on_arcs(2 * probabilities.onward - 1),
        forest.on_arcs(2 * forwards - 1),
        forest.on_arcs(2 * np.roll(forwards, len(graph.links))),
        forest.on_arcs(np.log1p(np.tile(graph.gaps, 2)) - 1.5),
        forest.on_arcs(-2 * (headings[tail] * headings[head]).sum(1)),
        forest.on_arcs(tail == forest.entry[forest.piece_of[tail]]),
        has_link * pieces.is_candidate[forest.parent],
        has_link * 2 * (pieces.log_radius - pieces.log_radius[forest.parent]),
        has_link * (pieces.log_contrast - pieces.log_contrast[forest.parent]),
        2 * best_unused[forest.entry],
        2 * best_unused[graph.opposite[forest.entry]],
        _odds(best_into(probabilities.same_cell * is_from_parent)[forest.entry]) / 2,
    ]


def _path_columns(graph: Graph, probabilities: Probabilities, forest: Forest, pieces: _Pieces) -> list[NDArray]:
    """The features (n,) of the path from the root to each piece, and of that root."""
    parent = forest.parent
    root = forest.root
    gap = forest.on_arcs(np.tile(graph.gaps, 2))
    places = graph.points[graph.node_of[forest.entry]]
    distance = np.linalg.norm(places - places[root], axis=1)
    onward_distance = np.linalg.norm(graph.points[graph.node_of[graph.opposite[forest.entry]]] - places[root], axis=1)
    path_length = sum_from_roots(parent, pieces.length + gap)
    return [
        min_from_roots(parent, forest.on_arcs(_odds(probabilities.joined), 3)),
        min_from_roots(parent, forest.on_arcs(_odds(probabilities.same_cell), 3)),
        np.log1p(-sum_from_roots(parent, forest.on_arcs(np.log(probabilities.holds)))) - 1,
        np.log1p(-min_from_roots(parent, -gap)) - 2,
        -min_from_roots(parent, -np.where(parent < 0, -3, pieces.soma_logit)) / 2 + 1,
        np.log1p(path_length) / 2 - 2.5,
        2 * np.log((path_length + 30) / (distance + 30)),
        (onward_distance - distance) / (pieces.length + 2),
        pieces.soma_logit[root] / 2,
        pieces.log_radius - pieces.log_radius[root] + 1,
    ]


def _subtree_columns(graph: Graph, probabilities: Probabilities, forest: Forest, pieces: _Pieces) -> list[NDArray]:
    """The features (n,) of all that hangs on each piece, beside the rest of its tree."""
    parent = forest.parent
    root = forest.root
    mass = sum_over_subtrees(parent, pieces.mass)
    length = sum_over_subtrees(parent, pieces.length + 0.1)
    forwards = (probabilities.feeds / probabilities.joined).clip(0, 1)
    direction = forest.on_arcs(forwards - np.roll(forwards, len(graph.links)))
    is_tip = np.bincount(parent + 1, minlength=len(forest) + 1)[1:] == 0
    origin = probabilities.origin[graph.opposite[forest.entry]] * pieces.real * ~pieces.is_candidate

    columns = []
    for measure in (pieces.log_contrast, 2 * pieces.log_radius):
        total = sum_over_subtrees(parent, pieces.mass * measure)
        mean = total / mass
        mean_of_rest = (total[root] - total + 5 * mean[root]) / (mass[root] - mass + 5)
        mean_of_path = sum_from_roots(parent, pieces.mass * measure) / sum_from_roots(parent, pieces.mass)
        columns += [mean, mean - mean_of_rest, mean - mean_of_path[parent] * (parent >= 0), measure - mean[root]]

    # A subtree is claimed by a soma or an origin in it, but no more surely than the weakest link up from there holds.
    holds = forest.on_arcs(_odds(probabilities.holds), 3)
    claim_of_soma = max_over_subtrees(parent, pieces.soma_logit, holds)
    claim_of_origin = max_over_subtrees(parent, _odds(origin), holds)
    soma_size = max_over_subtrees(parent, np.where(pieces.is_candidate, pieces.log_radius, 0))
    return [
        *columns,
        np.log1p(mass) / 2 - 2,
        3 * np.sqrt(mass / mass[root]),
        np.log1p(mass[root]) / 2 - 3.5,
        4 * mass / length - 3,
        sum_over_subtrees(parent, direction) / (sum_over_subtrees(parent, np.abs(direction)) + 1),
        np.log1p(sum_over_subtrees(parent, pieces.at_edge * pieces.real)),
        np.log1p(3 * sum_over_subtrees(parent, origin)),
        np.log((length + 10) / (sum_over_subtrees(parent, is_tip.astype(float)) + 1)) - 3,
        max_over_subtrees(parent, pieces.soma_logit) / 2 + 1,
        claim_of_soma / 2 + 1,
        (claim_of_soma > holds) & (claim_of_soma > -1),
        claim_of_origin / 2 + 1,
        (soma_size > 0) * (soma_size - pieces.log_radius[root] + 1),
    ]


def _surrounding_columns(
    graph: Graph, probabilities: Probabilities, forest: Forest, pieces: _Pieces, is_anchor: Mask, is_prompted: bool
) -> list[NDArray]:
    """The features (n,) of the other trees, and of the fibres around each piece."""
    root = forest.root
    is_anchored = is_anchor[root]
    ends = graph.points[graph.node_of]
    tail, head = forest.piece_of[graph.arcs].T
    contact = np.zeros(len(forest))
    np.maximum.at(contact, head, probabilities.holds * (root[tail] != root[head]))
    unused = probabilities.holds * (forest.parent[tail] != head) * (forest.parent[head] != tail)
    unused *= forest.parent[tail] != forest.parent[head]
    cycles = sum_over_subtrees(forest.parent, np.bincount(head, unused, len(forest)).astype(float))

    to_anchored: Array = np.zeros(len(forest))
    attached_share = 0.0
    if is_prompted:
        attached_share = pieces.mass[is_anchored].sum() / pieces.mass.sum()
        is_loose = ~is_anchored[forest.piece_of]
        distance, _ = KDTree(ends[~is_loose], balanced_tree=False).query(ends[is_loose], distance_upper_bound=200)
        nearness = np.zeros(len(forest))
        np.maximum.at(nearness, forest.piece_of[is_loose], np.log(201 / (1 + distance.clip(max=200))))
        to_anchored = max_over_subtrees(forest.parent, nearness)

    middles = (ends[forest.entry] + ends[graph.opposite[forest.entry]])[:, -2:] / 2
    return [
        2 * is_anchor,
        2 * is_anchored - 1,
        2 * contact,
        2 * max_over_subtrees(forest.parent, contact),
        np.log1p(cycles) / 2,
        cycles / sum_over_subtrees(forest.parent, np.ones(len(forest))),
        to_anchored,
        np.full(len(forest), 2 * attached_share),
        *(np.log1p(_sum_nearby(middles, pieces.mass, reach) / reach) - 1.5 for reach in (12, 50)),
    ]


def _sum_nearby(points: Array, values: Array, reach: float) -> Array:
    """(n,), the sum of `values` around each of `points` (n, 2), with weights that fade within twice the `reach`."""
    cells = points / reach
    corner = np.floor(cells).astype(np.int64)
    fraction = cells - corner
    steps: Indices = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    weights = np.where(steps[:, None], fraction, 1 - fraction).prod(-1)
    _, index = np.unique((corner + steps[:, None]) @ [2**32, 1], return_inverse=True)
    sums = np.bincount(index.ravel(), (weights * values).ravel())
    return np.asarray(4 * (sums[index.reshape(4, -1)] * weights).sum(0))
