from itertools import product

import numpy as np
import pytest
import torch
from drawing import line, scene_of
from hypothesis import given
from hypothesis import strategies as st
from trusting import TrustingSelector

from lightning_tracker.agent import Pyramid
from lightning_tracker.geometry.curves import Curves, project
from lightning_tracker.io.models import bundled_agent
from lightning_tracker.networks.linker import GraphFeatures
from lightning_tracker.simulation import Neuron
from lightning_tracker.tracing.graph import Graph, NodeValues, Probabilities, ScoredGraph, Segments
from lightning_tracker.tracing.pipeline import build_graph
from lightning_tracker.tracing.predictor import Predictor
from lightning_tracker.tracing.solve.arborescence import best_arborescence
from lightning_tracker.tracing.solve.forests import Settings
from lightning_tracker.tracing.solve.modes import Question, solve_graph
from lightning_tracker.tracing.source import ImageSource
from lightning_tracker.tracing.survey.segments import cut_into_segments
from lightning_tracker.training.tracker.linking import build_labelled_graph
from lightning_tracker.training.tracker.survey_targets import true_maps
from lightning_tracker.training.tracker.wiring import PARENT, true_wiring


def reaches_the_root(tails):
    above = np.r_[tails, -1]
    for _ in tails:
        above = above[above]
    return (above < 0).all()


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_arborescence_is_the_best_of_all(seed, count):
    rng = np.random.default_rng(seed)
    arcs = np.vstack([rng.integers(count, size=(3 * count, 2)), [(-1, node) for node in range(count)]])
    weights = rng.integers(10, size=len(arcs)) - 8.0 * (arcs[:, 0] < 0)
    options = product(*(np.flatnonzero(arcs[:, 1] == node) for node in range(count)))
    best = max(weights[list(chosen)].sum() for chosen in options if reaches_the_root(arcs[list(chosen), 0]))
    chosen = best_arborescence(count, arcs, weights)
    assert arcs[chosen, 1].tolist() == list(range(count)) and reaches_the_root(arcs[chosen, 0])
    assert weights[chosen].sum() == best


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_curves_are_respaced_and_smoothed_each_by_itself(seed, dims):
    ends = np.random.default_rng(seed).uniform(0, 50, (4, 2, dims)) + np.array([0, 60])[:, None]
    curves, _ = Curves.through(np.vstack([np.linspace(*pair, 9) for pair in ends]), np.arange(36).reshape(4, 9))
    assert curves.lengths == pytest.approx(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1))
    even, _ = curves.respace(np.full(4, 2.0), np.tile([1.0, 3.0], 4))
    assert even.lengths == pytest.approx(curves.lengths - 4)
    assert even.smooth(even.points, 2) == pytest.approx(even.points, abs=1e-5)
    miss, place = project(ends.mean(1), curves.points.reshape(4, 9, dims))
    assert miss == pytest.approx(0, abs=1e-9) and place == pytest.approx(4)


def solve(graph, probabilities, seeds, mode):
    settings = Settings(TrustingSelector())
    return solve_graph(ScoredGraph(graph, probabilities), Question(mode, seeds, 0.5), settings).trace


def cross(dims, turning):
    """Four arms around one point, each running outwards but the first; links between all, `turning` at corners."""
    arms = [line((50, 10), (50, 48)), line((50, 52), (50, 90)), line((48, 50), (1, 50)), line((52, 50), (99, 50))]
    arms = [np.pad(arm[::10], ((0, 0), (dims - 2, 0))) for arm in arms]
    curves = Curves(np.vstack(arms), np.cumsum([0, *map(len, arms)]))
    ones, links = np.ones(len(curves.points)), np.array([(1, 2), (4, 6), (1, 4), (1, 6), (2, 4), (2, 6)])
    segments = Segments(curves, NodeValues(ones, ones, ones, ones), np.array([0, 1, 1, 2, 1, 3, 1, 4]))
    ways = np.linspace(*curves.points[curves.ends[links.T]], 9, axis=1)
    joined, origin = np.tile([0.99, 0.99, *[turning] * 4], 2), np.array([0.1, 0, 0, 0, 0, 0.5, 0, 0.5]) + 1e-4
    onward = np.tile([0.9, 0.9, *[0.01] * 4], 2)
    return Graph(segments, [], links, ways, np.full(dims, 100.0)), Probabilities(
        np.full(8, 0.99), origin, joined, joined / 2, onward, joined
    )


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize(
    ("mode", "turning", "seeds", "trees", "length"),
    [
        ("auto", 0.01, [], 2, 178),
        ("tree", 0.01, [(50, 10)], 1, 80),
        ("tree", 0.95, [(50, 10)], 1, 181),
        ("follow", 0.95, [(50, 30)], 1, 80),
        ("path", 0.95, [(50, 30), (20, 50)], 1, 49),
    ],
)
def test_each_mode_is_a_question_put_to_one_graph(dims, mode, turning, seeds, trees, length):
    seeds = np.pad(np.reshape(seeds, (-1, 2)), ((0, 0), (dims - 2, 0)))
    trace = solve(*cross(dims, turning), seeds, mode)
    assert len(trace.roots) == trees and trace.length == pytest.approx(length, abs=1.5)
    assert (trace.belonging <= np.where(trace.parents < 0, 1, trace.belonging[trace.parents])).all()


def test_belonging_falls_along_the_path_and_an_unlikely_branch_is_missed():
    graph, probabilities = cross(2, 0.95)
    joined = np.tile([0.9, 0.001, 0.3, 0.001, 0.001, 0.7], 2)  # the fourth arm hangs on the second
    trace = solve(graph, probabilities._replace(joined=joined, feeds=joined / 2), np.array([(50.0, 10)]), "tree")
    tips = [np.linalg.norm(trace.points - tip, axis=1).argmin() for tip in ((50, 90), (99, 50))]
    both_hold = np.exp(-np.hypot(np.log(0.9), np.log(0.7)))
    assert trace.belonging[tips] == pytest.approx([0.9 * 0.99, both_hold * 0.99], abs=1e-3)
    assert trace.points[:, 0].min() == 50
    missed, found = 0.3 * 50, 38 + 0.9 * 42 + both_hold * 50
    assert trace.missed_share == pytest.approx(missed / (missed + found), abs=0.01)


@pytest.mark.parametrize(("joined", "length"), [(0.95, 190), (0.05, 100)])
def test_a_speck_is_not_worth_a_long_and_doubtful_link(joined, length):
    arms = [line((50, 0), (50, 100))[::10], line((50, 170), (50, 190))[::10]]
    curves = Curves(np.vstack(arms), np.cumsum([0, *map(len, arms)]))
    ones, links = np.ones(len(curves.points)), np.array([(1, 2)])
    ways = np.linspace(*curves.points[curves.ends[links.T]], 9, axis=1)
    graph = Graph(
        Segments(curves, NodeValues(ones, ones, ones, ones), np.arange(4)), [], links, ways, np.full(2, 300.0)
    )
    chance = np.full(2, joined)
    probabilities = Probabilities(
        np.full(4, 0.99), np.array([0.9, 0, 0, 0]) + 1e-4, chance, chance / 2, chance, np.full(2, 0.9)
    )
    assert solve(graph, probabilities, np.array([(50.0, 0)]), "tree").length == pytest.approx(length, abs=2)


def test_the_truth_about_a_graph_tells_a_fork_from_a_crossing():
    scene = scene_of(((50, 5), (50, 95)), ((50, 25), (15, 50)), ((5, 75), (95, 70)), parents=[None, 0, None])
    predictor = Predictor(bundled_agent(2), Pyramid([scene.image], [scene.spacing]))
    source = ImageSource(predictor, predictor.agent.survey, seeded=False)
    source.survey(source.all_tiles())
    with torch.no_grad():
        graph, _ = build_graph(source)
    truth, curves = true_wiring(scene, graph), graph.segments.curves
    middles = np.array([(50, 15), (50, 48), (50, 84), (32, 38), (27, 74), (73, 71)])
    name = np.linalg.norm(curves.at(curves.inward(curves.lengths.repeat(2) / 2))[:, None] - middles, axis=-1).argmin(1)
    assert sorted(map(tuple, name[graph.arcs[truth.relation == PARENT]].tolist())) == [(0, 1), (0, 3), (1, 2), (4, 5)]
    assert sorted(name[truth.origin].tolist()) == [0, 4] and truth.real.min() > 0.9
    assert not truth.same_cell[(name[graph.arcs] > 3).sum(1) == 1].any()


def test_true_maps_mark_centrelines_forks_and_crossings():
    scene = scene_of(((50.3, 5), (50.3, 95)), ((50.3, 25), (15, 50)), ((5, 70), (95, 70)), parents=[None, 0, None])
    (centre, _, soma, fork, crossing), _ = true_maps(scene)
    assert np.average(np.arange(44, 57), weights=centre[44:57, 10]) == pytest.approx(50.3, abs=0.02)
    assert np.argwhere(fork > 0.5).mean(0) == pytest.approx((50.3, 25), abs=0.5)
    assert np.argwhere(crossing > 0.5).mean(0) == pytest.approx((50.3, 70), abs=1) and not soma.any()


def test_the_linker_judges_graphs_together_as_it_does_each_alone():
    agent = bundled_agent(2)
    graphs = [build_labelled_graph(agent, Neuron(size=128).scene(seed, 0.5)).features for seed in (1, 2)]
    with torch.no_grad():
        together, alone = agent.linker(GraphFeatures.joined(graphs)), [agent.linker(graph) for graph in graphs]
    assert torch.allclose(together.origin, torch.cat([logits.origin for logits in alone]), atol=1e-4)
    assert torch.allclose(together.same_cell, together.same_cell.roll(len(together.same_cell) // 2))


@given(st.integers(0, 10**6))
def test_simulated_neurons_are_split_by_cell(seed):
    scene = Neuron(size=96, axons=0).scene(seed, 1.0)
    cells = scene.cells
    assert np.isfinite(scene.image).all()
    for fibre, cell in zip(scene.fibres, cells, strict=True):
        assert np.linalg.norm(np.diff(fibre.points, axis=0), axis=1) == pytest.approx(1)
        if fibre.parent is not None:
            assert cells[fibre.parent] == cell
            assert np.linalg.norm(scene.fibres[fibre.parent].points - fibre.points[0], axis=1).min() < 3
        if fibre.soma:
            assert -0.25 * fibre.soma.radius < fibre.soma.beyond(fibre.points[0]) < 0
    assert len({cell for fibre, cell in zip(scene.fibres, cells, strict=True) if fibre.soma}) == len(scene.somata)


@pytest.mark.parametrize(("radius", "ahead", "count"), [(16, 12, 3), (16, 2, 2), (4, 6, 2), (4, 12, 3)])
def test_a_wide_fibre_is_cut_for_a_branch_near_its_end_but_not_at_it(radius, ahead, count):
    trunk = np.column_stack([np.zeros(100), np.arange(100)])
    branch = np.column_stack([radius + 2 + np.arange(40), np.full(40, ahead)])
    pairs = np.array([(node, node + 1) for node in range(139) if node != 99])
    log_radius = np.log(np.r_[np.full(100, radius), np.ones(40)])
    segments = cut_into_segments(np.vstack([trunk, branch]), pairs, log_radius, np.ones(2), [])
    assert len(segments.curves.lengths) == count
