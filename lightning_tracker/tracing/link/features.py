"""What the linker is told about each endpoint and each arc. None of it depends on the image's gain or orientation."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_tracker.geometry import Array, Indices, normalise
from lightning_tracker.geometry.curves import project
from lightning_tracker.networks.linker import GraphFeatures
from lightning_tracker.tracing.follow.rollouts import Rollouts
from lightning_tracker.tracing.graph import Graph, SomaCandidate
from lightning_tracker.tracing.predictor import IntensitySampler, scale_of
from lightning_tracker.tracing.survey.maps import Mapped

# The factors and offsets in this file only bring each feature to about ±1. The linker has learned with them.
END_DEPTHS = np.array([1.0, 3.0, 5.0, 8.0])  # a segment is sampled so far from each end, in units of the agent's scale
MAX_FEATURE = 6


def measure_features(sampler: IntensitySampler, survey_map: Mapped, graph: Graph, rollouts: Rollouts) -> GraphFeatures:
    """The inputs of the linker. Changing a column, or their order, changes the format of model files."""
    endpoints = _Endpoints(sampler, survey_map, graph)
    of_endpoints = _endpoint_columns(endpoints, graph, rollouts)
    of_links = _link_columns(endpoints, sampler, survey_map, graph)
    of_arcs = [
        *(np.tile(column, 2) for column in of_links),
        *_rollout_columns(endpoints, graph, rollouts),
        *_arc_columns(endpoints, graph),
    ]
    return GraphFeatures(
        _as_table(of_endpoints), _as_table(of_arcs), torch.from_numpy(graph.arcs), torch.from_numpy(graph.opposite)
    )


def _as_table(columns: list[NDArray]) -> Tensor:
    return torch.tensor(np.column_stack(columns).clip(-MAX_FEATURE, MAX_FEATURE), dtype=torch.float32)


class _Endpoints:
    """Measures that several features draw on. All are for every endpoint, unless they are said to be for nodes.

    Attributes:
        maps: the survey's at each node.
        node_log_contrast: at each node.
        points: (endpoints, dims).
        scale: the agent's; 1 at a soma candidate.
        log_contrast: near the endpoint. `mean_log_contrast` is over its whole segment.
        log_radius: near the endpoint. `mean_log_radius` is over its whole segment.
        headings: the direction (endpoints, dims) out of the segment, over a short and over a long stretch.
        inner_points: a point (endpoints, dims) a little inside the segment, and one further inside.
        junction: a number that endpoints share if they meet; negative and unique at a soma candidate.
    """

    def __init__(self, sampler: IntensitySampler, survey_map: Mapped, graph: Graph) -> None:
        values = graph.segments.values
        curves = graph.segments.curves
        scale = scale_of(values.radius[curves.ends])
        soma_centres = np.array([soma.centre for soma in graph.soma_candidates]).reshape(-1, sampler.dims)
        soma_radii = np.array([soma.radius for soma in graph.soma_candidates])
        self._curves = curves
        self._soma_count = len(soma_radii)
        self._near_ends = np.column_stack([curves.inward(depth * scale) for depth in END_DEPTHS])

        self.maps = survey_map.at(curves.points)
        self.points = np.vstack([curves.points[curves.ends], soma_centres])
        self.scale = self.with_somata(scale, 1.0)
        self.headings = [np.vstack([curves.outward(depth * scale), 0 * soma_centres]) for depth in (4, 12)]
        self.inner_points = [np.vstack([curves.at(curves.inward(depth * scale)), soma_centres]) for depth in (2, 7)]
        self.junction = np.r_[graph.segments.junction, -1 - np.arange(self._soma_count)]

        min_contrast = 0.05 * np.abs(curves.mean(values.contrast))[curves.owner] + 1e-5
        self.node_log_contrast = np.log(values.contrast.clip(min=min_contrast))
        soma_log_contrast = np.log(sampler.contrast(soma_centres, soma_radii / 2).clip(min=1e-5))
        self.log_contrast = self.mean_near_end(self.node_log_contrast, soma_log_contrast)
        self.mean_log_contrast = self.mean_of_segment(self.node_log_contrast, soma_log_contrast)
        self.log_radius = self.mean_near_end(np.log(values.radius), np.log(soma_radii))
        self.mean_log_radius = self.mean_of_segment(np.log(values.radius), np.log(soma_radii))

    def with_somata(self, of_ends: NDArray, of_somata: Array | float = 0.0) -> Array:
        """(endpoints,), the values of the segments' ends, and then those of the soma candidates."""
        return np.r_[of_ends, np.broadcast_to(of_somata, self._soma_count)]

    def mean_near_end(self, of_nodes: Array, of_somata: Array | float = 0.0) -> Array:
        """(endpoints,), the mean of the nodes' values at `END_DEPTHS` from each end."""
        return self.with_somata(self._curves.at(self._near_ends, of_nodes).mean(1), of_somata)

    def mean_of_segment(self, of_nodes: Array, of_somata: Array | float = 0.0) -> Array:
        """(endpoints,), the mean of the nodes' values over each end's segment."""
        return self.with_somata(self._curves.mean(of_nodes).repeat(2), of_somata)

    def scale_along(self, pairs: Indices) -> Array:
        """(n,), the larger scale of each of these `pairs` (n, 2) of endpoints."""
        return np.asarray(self.scale[pairs].max(1))


def _endpoint_columns(endpoints: _Endpoints, graph: Graph, rollouts: Rollouts) -> list[NDArray]:
    """The features (endpoints,) of each endpoint and of its segment or soma candidate."""
    segments = graph.segments
    curves = segments.curves
    maps = endpoints.maps
    degree = endpoints.with_somata(np.bincount(segments.junction)[segments.junction])
    length = endpoints.with_somata(curves.lengths.repeat(2))
    chord = np.linalg.norm(endpoints.points - endpoints.points[graph.opposite], axis=1)
    to_edge = np.minimum(endpoints.points, graph.extent - endpoints.points).min(1).clip(min=0)

    log_contrast = endpoints.node_log_contrast
    contrast_variance = endpoints.mean_of_segment(log_contrast**2) - endpoints.mean_of_segment(log_contrast) ** 2
    weights = length * endpoints.mean_of_segment(maps.centre) ** 2
    usual_log_contrast = np.quantile(endpoints.mean_log_contrast, 0.85, weights=weights, method="inverted_cdf")

    unroundness = np.array([_unroundness(soma) for soma in graph.soma_candidates])
    soma_support = np.array([soma.support for soma in graph.soma_candidates])
    weakest_centre = np.minimum.reduceat(maps.centre, curves.bounds[:-1])
    return [
        # The shape of the segment.
        *(degree == count for count in range(4)),
        degree > 3,
        np.log1p(length / endpoints.scale) - 2.5,
        chord / (length + 1e-6),
        (endpoints.headings[0] * endpoints.headings[1]).sum(1),
        endpoints.log_radius,
        3 * (endpoints.log_radius - endpoints.mean_log_radius),
        # Its brightness.
        2 * (endpoints.log_contrast - endpoints.mean_log_contrast),
        2 * np.sqrt(contrast_variance.clip(min=0)),
        endpoints.mean_log_contrast - usual_log_contrast + 1,
        # How near the image's edge is, and how far a soma candidate is from round.
        2 * np.exp(-to_edge / (2 + 2 * np.exp(endpoints.log_radius))),
        3 * endpoints.with_somata(np.zeros(graph.end_count), unroundness),
        # How sure the survey and the agent are of the fibre.
        3 * endpoints.mean_of_segment(maps.centre, soma_support) - 2,
        3 * endpoints.mean_near_end(maps.centre) - 2,
        2 * endpoints.with_somata(weakest_centre.repeat(2)),
        2 * endpoints.mean_of_segment(segments.values.confidence) - 1,
        2 * endpoints.mean_near_end(segments.values.confidence) - 1,
        # What else the survey sees at the end, and along the segment.
        *(3 * endpoints.with_somata(layer[curves.ends]) for layer in (maps.fork, maps.crossing, maps.soma)),
        *(3 * endpoints.mean_of_segment(layer) for layer in (maps.fork, maps.crossing, maps.soma)),
        # What the agent met that walked out of the end.
        *(endpoints.with_somata(2 * rollouts.on_fibre[:, step] - 1) for step in (1, 3, 5, 8)),
        endpoints.with_somata(4 * rollouts.same_cell - 2),
    ]


def _unroundness(soma: SomaCandidate) -> float:
    """The standard deviation of the log distance from the centre to the rim; 0 for a disc."""
    return float(np.log(np.linalg.norm(soma.rim - soma.centre, axis=1).clip(min=1)).std())


def _link_columns(endpoints: _Endpoints, sampler: IntensitySampler, survey_map: Mapped, graph: Graph) -> list[NDArray]:
    """The features (links,) of each link's path, which are the same in both directions."""
    paths = graph.paths
    scale = endpoints.scale_along(graph.links)
    maps = survey_map.at(paths)
    blur = scale.repeat(paths.shape[1])
    brightness = sampler.brightness(paths.reshape(-1, sampler.dims), np.zeros((1, sampler.dims)), blur, blur)
    brightness = brightness.reshape(paths.shape[:2])
    # The brightness is taken from that of the path's dimmer end, in units of the dimmer fibre's contrast.
    contrast = np.exp(endpoints.log_contrast[graph.links].min(1))
    relative = (brightness - brightness[:, [0, -1]].min(1, keepdims=True)) / contrast[:, None]
    return [
        np.log1p(graph.gaps / scale) - 1.5,
        *(3 * measure(maps.centre + maps.soma, 1) - 1.5 for measure in (np.mean, np.min)),
        *(3 * layer.max(1) for layer in (maps.fork, maps.crossing)),
        3 * maps.crossing.mean(1),
        *(np.arcsinh(2 * measure(relative, 1)) for measure in (np.mean, np.min, np.max)),
    ]


def _rollout_columns(endpoints: _Endpoints, graph: Graph, rollouts: Rollouts) -> list[NDArray]:
    """How near (arcs,) the agent from each arc's tail came to its head, and how sure it was; then the reverse."""
    tail, head = graph.arcs.T
    scale = endpoints.scale_along(graph.arcs)
    # A soma candidate sends out no agent. It borrows the last rollout here, and its columns are set to 0 below.
    has_agent = tail < graph.end_count
    rollout = np.minimum(tail, graph.end_count - 1)
    walked = rollouts.paths[rollout]
    lowest_so_far = np.minimum.accumulate(rollouts.on_fibre, axis=1)[rollout]
    columns = []
    for targets in endpoints.inner_points:
        miss, step = project(targets[head], walked)
        columns.append(2 * np.exp(-miss / (1.5 * scale)) * has_agent)
        columns.append(2 * lowest_so_far[np.arange(len(tail)), step.round().astype(int)] * has_agent)
    return [*columns, *(np.roll(column, len(graph.links)) for column in columns)]


def _arc_columns(endpoints: _Endpoints, graph: Graph) -> list[NDArray]:
    """How (arcs,) the two endpoints of each arc lie to each other, and how width and brightness change along it."""
    tail, head = graph.arcs.T
    scale = endpoints.scale_along(graph.arcs)
    chord = endpoints.points[head] - endpoints.points[tail]

    def sideways_offset(heading: Array) -> Array:
        across = chord - heading * (chord * heading).sum(1, keepdims=True)
        return np.log1p(np.linalg.norm(across, axis=1) / scale)

    return [
        endpoints.junction[tail] == endpoints.junction[head],
        *(-2 * (heading[tail] * heading[head]).sum(1) for heading in endpoints.headings),
        *(
            2 * (heading[endpoint] * normalise(chord)).sum(1)
            for heading in endpoints.headings
            for endpoint in (tail, head)
        ),
        *(sideways_offset(endpoints.headings[1][endpoint]) for endpoint in (tail, head)),
        *(3 * (value[head] - value[tail]) for value in (endpoints.log_radius, endpoints.mean_log_radius)),
        *(1.5 * (value[head] - value[tail]) for value in (endpoints.log_contrast, endpoints.mean_log_contrast)),
    ]
