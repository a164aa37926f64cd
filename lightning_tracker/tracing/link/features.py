"""What the linker is told about each endpoint and each arc. Nothing in it depends on the image's gain or orientation."""

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_tracker.geometry import Array, unit
from lightning_tracker.geometry.curves import project
from lightning_tracker.networks.linker import GraphFeatures
from lightning_tracker.tracing.follow.rollouts import Rollouts
from lightning_tracker.tracing.graph import Graph
from lightning_tracker.tracing.predictor import IntensitySampler, scale_of
from lightning_tracker.tracing.survey.maps import Mapped

# The factors and offsets in this file only bring each measure to about ±1. The linker has learned with them.
DEPTHS = np.array([1.0, 3.0, 5.0, 8.0])  # where a segment is sampled near an end, in units of the agent's scale


def measure_features(
    predictor: IntensitySampler, survey_map: Mapped, graph: Graph, rollouts: Rollouts
) -> GraphFeatures:
    """The inputs of the linker. Changing a column, or their order, changes the format of model files."""
    endpoints = _Endpoints(predictor, survey_map, graph)
    tables = (
        _endpoint_columns(endpoints, graph, rollouts),
        _arc_columns(endpoints, predictor, survey_map, graph, rollouts),
    )
    of_endpoints, of_arcs = (
        torch.tensor(np.column_stack(columns).clip(-6, 6), dtype=torch.float32) for columns in tables
    )
    return GraphFeatures(of_endpoints, of_arcs, torch.from_numpy(graph.arcs), torch.from_numpy(graph.opposite))


class _Endpoints:
    """Measures of all endpoints, ends first and then soma candidates, that both tables draw on."""

    def __init__(self, predictor: IntensitySampler, survey_map: Mapped, graph: Graph) -> None:
        segments, curves, soma_candidates = graph.segments, graph.segments.curves, graph.soma_candidates
        self.curves, self.maps, self.padding = curves, survey_map.at(curves.points), len(soma_candidates)
        scale = scale_of(segments.values.radius[curves.ends])
        self._near = np.column_stack([curves.inward(depth * scale) for depth in DEPTHS])
        centres = np.array([candidate.centre for candidate in soma_candidates]).reshape(-1, predictor.dims)
        sizes = np.array([candidate.radius for candidate in soma_candidates])
        floor = 0.05 * np.abs(curves.mean(segments.values.contrast))[curves.owner] + 1e-5
        light, glow = (
            np.log(segments.values.contrast.clip(min=floor)),
            np.log(predictor.contrast(centres, sizes / 2).clip(min=1e-5)),
        )
        self.node_light, girth = light, np.log(segments.values.radius)
        self.points = np.vstack([curves.points[curves.ends], centres])
        self.scale = np.r_[scale, np.ones(len(soma_candidates))]
        self.light, self.mean_light = self.near(light, glow), self.mean(light, glow)
        self.girth, self.mean_girth = self.near(girth, np.log(sizes)), self.mean(girth, np.log(sizes))
        self.headings = [np.vstack([curves.outward(depth * scale), 0 * centres]) for depth in (4, 12)]
        self.inner = [np.vstack([curves.at(curves.inward(depth * scale)), centres]) for depth in (2, 7)]
        self.junction = np.r_[segments.junction, -1 - np.arange(len(soma_candidates))]
        self.is_candidate = self.junction < 0

    def padded(self, of_ends: NDArray, of_candidates: Array | float = 0.0) -> Array:
        return np.r_[of_ends, np.broadcast_to(of_candidates, self.padding)]

    def near(self, of_nodes: Array, of_candidates: Array | float = 0.0) -> Array:
        return self.padded(self.curves.at(self._near, of_nodes).mean(1), of_candidates)

    def mean(self, of_nodes: Array, of_candidates: Array | float = 0.0) -> Array:
        return self.padded(self.curves.mean(of_nodes).repeat(2), of_candidates)


def _endpoint_columns(endpoints: _Endpoints, graph: Graph, rollouts: Rollouts) -> list[NDArray]:
    segments, curves, maps, opposite = graph.segments, graph.segments.curves, endpoints.maps, graph.opposite
    degree = endpoints.padded(np.bincount(segments.junction)[segments.junction])
    length = endpoints.padded(curves.lengths.repeat(2))
    room = np.minimum(endpoints.points, graph.extent - endpoints.points).min(1).clip(min=0)
    roundness = [
        float(np.log(np.linalg.norm(b.rim - b.centre, axis=1).clip(min=1)).std()) for b in graph.soma_candidates
    ]
    spread = np.sqrt((endpoints.mean(endpoints.node_light**2) - endpoints.mean(endpoints.node_light) ** 2).clip(min=0))
    usual = np.quantile(
        endpoints.mean_light, 0.85, weights=length * endpoints.mean(maps.centre) ** 2, method="inverted_cdf"
    )
    return [
        *(degree == count for count in range(4)),
        degree > 3,
        np.log1p(length / endpoints.scale) - 2.5,
        np.linalg.norm(endpoints.points - endpoints.points[opposite], axis=1) / (length + 1e-6),
        (endpoints.headings[0] * endpoints.headings[1]).sum(1),
        endpoints.girth,
        3 * (endpoints.girth - endpoints.mean_girth),
        2 * (endpoints.light - endpoints.mean_light),
        2 * spread,
        endpoints.mean_light - usual + 1,
        2 * np.exp(-room / (2 + 2 * np.exp(endpoints.girth))),
        3 * endpoints.padded(np.zeros(graph.end_count), np.array(roundness)),
        3 * endpoints.mean(maps.centre, np.array([candidate.support for candidate in graph.soma_candidates])) - 2,
        3 * endpoints.near(maps.centre) - 2,
        2 * endpoints.padded(np.minimum.reduceat(maps.centre, curves.bounds[:-1]).repeat(2)),
        *(2 * measure(segments.values.confidence) - 1 for measure in (endpoints.mean, endpoints.near)),
        *(3 * endpoints.padded(layer[curves.ends]) for layer in (maps.fork, maps.crossing, maps.soma)),
        *(3 * endpoints.mean(layer) for layer in (maps.fork, maps.crossing, maps.soma)),
        *(endpoints.padded(2 * rollouts.on_fibre[:, step] - 1) for step in (1, 3, 5, 8)),
        endpoints.padded(4 * rollouts.same_cell - 2),
    ]


def _arc_columns(
    endpoints: _Endpoints, predictor: IntensitySampler, survey_map: Mapped, graph: Graph, rollouts: Rollouts
) -> list[NDArray]:
    (tail, head), paths = graph.arcs.T, graph.paths
    scale, count = np.maximum(endpoints.scale[tail], endpoints.scale[head]), len(paths)
    chord = endpoints.points[head] - endpoints.points[tail]
    maps = survey_map.at(paths)
    blur = scale[:count].repeat(paths.shape[1])
    level = predictor.brightness(paths.reshape(-1, predictor.dims), np.zeros((1, predictor.dims)), blur, blur).reshape(
        paths.shape[:2]
    )
    level = (level - level[:, [0, -1]].min(1, keepdims=True)) / np.exp(endpoints.light[graph.links].min(1))[:, None]
    both_ways = [
        np.log1p(graph.gaps / scale[:count]) - 1.5,
        *(3 * measure(maps.centre + maps.soma, 1) - 1.5 for measure in (np.mean, np.min)),
        *(3 * layer.max(1) for layer in (maps.fork, maps.crossing)),
        3 * maps.crossing.mean(1),
        *(np.arcsinh(2 * measure(level, 1)) for measure in (np.mean, np.min, np.max)),
    ]

    walker = np.minimum(tail, graph.end_count - 1)  # a soma candidate sends out no agent
    walked, least = rollouts.paths[walker], np.minimum.accumulate(rollouts.on_fibre, axis=1)[walker]
    crossed = []
    for inner in endpoints.inner:
        miss, place = project(inner[head], walked)
        crossed += [2 * np.exp(-miss / (1.5 * scale)), 2 * least[np.arange(len(tail)), place.round().astype(int)]]
    crossed = [column * ~endpoints.is_candidate[tail] for column in crossed]

    def aside(heading: Array) -> Array:
        return np.log1p(np.linalg.norm(chord - heading * (chord * heading).sum(1, keepdims=True), axis=1) / scale)

    return [
        *(np.tile(column, 2) for column in both_ways),
        *crossed,
        *(np.roll(column, count) for column in crossed),
        endpoints.junction[tail] == endpoints.junction[head],
        *(-2 * (heading[tail] * heading[head]).sum(1) for heading in endpoints.headings),
        *(2 * (heading[endpoint] * unit(chord)).sum(1) for heading in endpoints.headings for endpoint in (tail, head)),
        *(aside(endpoints.headings[1][endpoint]) for endpoint in (tail, head)),
        *(3 * (girth[head] - girth[tail]) for girth in (endpoints.girth, endpoints.mean_girth)),
        *(1.5 * (light[head] - light[tail]) for light in (endpoints.light, endpoints.mean_light)),
    ]
