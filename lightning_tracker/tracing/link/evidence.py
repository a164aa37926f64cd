"""What the linker is told about each port and each arc. Nothing in it depends on the image's gain or orientation."""

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_tracker.agent.linker import Evidence
from lightning_tracker.geometry import Array, unit
from lightning_tracker.geometry.curves import project
from lightning_tracker.tracing.follow.attempts import Attempts
from lightning_tracker.tracing.graph import Graph
from lightning_tracker.tracing.predictor import Photometer, scale_of
from lightning_tracker.tracing.survey.maps import Mapped

# The factors and offsets in this file only bring each measure to about ±1. The linker has learned with them.
DEPTHS = np.array([1.0, 3.0, 5.0, 8.0])  # where a strand is sampled near an end, in units of the agent's scale


def evidence_of(predictor: Photometer, survey_map: Mapped, graph: Graph, attempts: Attempts) -> Evidence:
    """The inputs of the linker. Changing a column, or their order, changes the format of model files."""
    ports = _Ports(predictor, survey_map, graph)
    tables = _port_columns(ports, graph, attempts), _arc_columns(ports, predictor, survey_map, graph, attempts)
    of_ports, of_arcs = (torch.tensor(np.column_stack(columns).clip(-6, 6), dtype=torch.float32) for columns in tables)
    return Evidence(of_ports, of_arcs, torch.from_numpy(graph.arcs), torch.from_numpy(graph.twin))


class _Ports:
    """Measures of all ports, ends first and then bodies, that both tables draw on."""

    def __init__(self, predictor: Photometer, survey_map: Mapped, graph: Graph) -> None:
        strands, curves, bodies = graph.strands, graph.strands.curves, graph.bodies
        self.curves, self.maps, self.padding = curves, survey_map.at(curves.points), len(bodies)
        scale = scale_of(strands.radius[curves.ends])
        self._near = np.column_stack([curves.inward(depth * scale) for depth in DEPTHS])
        centres = np.array([body.centre for body in bodies]).reshape(-1, predictor.dims)
        sizes = np.array([body.radius for body in bodies])
        floor = 0.05 * np.abs(curves.mean(strands.contrast))[curves.owner] + 1e-5
        light, glow = (
            np.log(strands.contrast.clip(min=floor)),
            np.log(predictor.contrast(centres, sizes / 2).clip(min=1e-5)),
        )
        self.node_light, girth = light, np.log(strands.radius)
        self.points = np.vstack([curves.points[curves.ends], centres])
        self.scale = np.r_[scale, np.ones(len(bodies))]
        self.light, self.mean_light = self.near(light, glow), self.mean(light, glow)
        self.girth, self.mean_girth = self.near(girth, np.log(sizes)), self.mean(girth, np.log(sizes))
        self.headings = [np.vstack([curves.outward(depth * scale), 0 * centres]) for depth in (4, 12)]
        self.inner = [np.vstack([curves.at(curves.inward(depth * scale)), centres]) for depth in (2, 7)]
        self.junction = np.r_[strands.junction, -1 - np.arange(len(bodies))]
        self.is_body = self.junction < 0

    def padded(self, of_ends: NDArray, of_bodies: Array | float = 0.0) -> Array:
        return np.r_[of_ends, np.broadcast_to(of_bodies, self.padding)]

    def near(self, of_nodes: Array, of_bodies: Array | float = 0.0) -> Array:
        return self.padded(self.curves.at(self._near, of_nodes).mean(1), of_bodies)

    def mean(self, of_nodes: Array, of_bodies: Array | float = 0.0) -> Array:
        return self.padded(self.curves.mean(of_nodes).repeat(2), of_bodies)


def _port_columns(ports: _Ports, graph: Graph, attempts: Attempts) -> list[NDArray]:
    strands, curves, maps, twin = graph.strands, graph.strands.curves, ports.maps, graph.twin
    degree = ports.padded(np.bincount(strands.junction)[strands.junction])
    length = ports.padded(curves.lengths.repeat(2))
    room = np.minimum(ports.points, graph.extent - ports.points).min(1).clip(min=0)
    roundness = [float(np.log(np.linalg.norm(b.rim - b.centre, axis=1).clip(min=1)).std()) for b in graph.bodies]
    spread = np.sqrt((ports.mean(ports.node_light**2) - ports.mean(ports.node_light) ** 2).clip(min=0))
    usual = np.quantile(ports.mean_light, 0.85, weights=length * ports.mean(maps.centre) ** 2, method="inverted_cdf")
    return [
        *(degree == count for count in range(4)),
        degree > 3,
        np.log1p(length / ports.scale) - 2.5,
        np.linalg.norm(ports.points - ports.points[twin], axis=1) / (length + 1e-6),
        (ports.headings[0] * ports.headings[1]).sum(1),
        ports.girth,
        3 * (ports.girth - ports.mean_girth),
        2 * (ports.light - ports.mean_light),
        2 * spread,
        ports.mean_light - usual + 1,
        2 * np.exp(-room / (2 + 2 * np.exp(ports.girth))),
        3 * ports.padded(np.zeros(graph.ends), np.array(roundness)),
        3 * ports.mean(maps.centre, np.array([body.support for body in graph.bodies])) - 2,
        3 * ports.near(maps.centre) - 2,
        2 * ports.padded(np.minimum.reduceat(maps.centre, curves.bounds[:-1]).repeat(2)),
        *(2 * measure(strands.confidence) - 1 for measure in (ports.mean, ports.near)),
        *(3 * ports.padded(layer[curves.ends]) for layer in (maps.fork, maps.crossing, maps.soma)),
        *(3 * ports.mean(layer) for layer in (maps.fork, maps.crossing, maps.soma)),
        *(ports.padded(2 * attempts.on_fibre[:, step] - 1) for step in (1, 3, 5, 8)),
        ports.padded(4 * attempts.kin - 2),
    ]


def _arc_columns(
    ports: _Ports, predictor: Photometer, survey_map: Mapped, graph: Graph, attempts: Attempts
) -> list[NDArray]:
    (tail, head), ways = graph.arcs.T, graph.ways
    scale, count = np.maximum(ports.scale[tail], ports.scale[head]), len(ways)
    chord = ports.points[head] - ports.points[tail]
    maps = survey_map.at(ways)
    blur = scale[:count].repeat(ways.shape[1])
    level = predictor.brightness(ways.reshape(-1, predictor.dims), np.zeros((1, predictor.dims)), blur, blur).reshape(
        ways.shape[:2]
    )
    level = (level - level[:, [0, -1]].min(1, keepdims=True)) / np.exp(ports.light[graph.links].min(1))[:, None]
    both_ways = [
        np.log1p(graph.gaps / scale[:count]) - 1.5,
        *(3 * measure(maps.centre + maps.soma, 1) - 1.5 for measure in (np.mean, np.min)),
        *(3 * layer.max(1) for layer in (maps.fork, maps.crossing)),
        3 * maps.crossing.mean(1),
        *(np.arcsinh(2 * measure(level, 1)) for measure in (np.mean, np.min, np.max)),
    ]

    walker = np.minimum(tail, graph.ends - 1)  # a body sends out no agent
    walked, least = attempts.ways[walker], np.minimum.accumulate(attempts.on_fibre, axis=1)[walker]
    crossed = []
    for inner in ports.inner:
        miss, place = project(inner[head], walked)
        crossed += [2 * np.exp(-miss / (1.5 * scale)), 2 * least[np.arange(len(tail)), place.round().astype(int)]]
    crossed = [column * ~ports.is_body[tail] for column in crossed]

    def aside(heading: Array) -> Array:
        return np.log1p(np.linalg.norm(chord - heading * (chord * heading).sum(1, keepdims=True), axis=1) / scale)

    return [
        *(np.tile(column, 2) for column in both_ways),
        *crossed,
        *(np.roll(column, count) for column in crossed),
        ports.junction[tail] == ports.junction[head],
        *(-2 * (heading[tail] * heading[head]).sum(1) for heading in ports.headings),
        *(2 * (heading[port] * unit(chord)).sum(1) for heading in ports.headings for port in (tail, head)),
        *(aside(ports.headings[1][port]) for port in (tail, head)),
        *(3 * (girth[head] - girth[tail]) for girth in (ports.girth, ports.mean_girth)),
        *(1.5 * (light[head] - light[tail]) for light in (ports.light, ports.mean_light)),
    ]
