"""The selector: its messages, its training, and what a trace says of itself."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from drawing import QUIET, disc, draw, labelled_folder, length_of, line, wave
from hypothesis import given
from hypothesis import strategies as st
from scenes import ISLAND, LOWER, UPPER, two_cells

import lightning_tracker as lt
from lightning_tracker.geometry.trees import depth_first_places, max_over_subtrees
from lightning_tracker.io.models import load_agent, pack_agent
from lightning_tracker.io.overlay import draw_overlay
from lightning_tracker.networks.selector import PIECE_COLUMNS, ForestFeatures, Selector
from lightning_tracker.traces import SOMA
from lightning_tracker.tracing.solve.doubts import warnings_on_trace


def random_parents(rng, count):
    return np.array([rng.integers(-1, node) if node else -1 for node in range(count)])


def path_up(parents, node):
    return [node] + (path_up(parents, parents[node]) if parents[node] >= 0 else [])


def random_forest(rng, count):
    """Its features, and `is_below` (n, n): whether the second piece is in the subtree of the first."""
    parents = random_parents(rng, count)
    place = depth_first_places(parents)
    parents = np.append(place, -1)[parents][np.argsort(place)]
    rows = np.arange(count)
    is_below = np.array([np.isin(rows, path_up(parents, node)) for node in rows]).T
    pairs = rng.integers(count, size=(count, 2))
    forest = ForestFeatures(
        pieces=torch.tensor(rng.normal(size=(count, PIECE_COLUMNS))).float(),
        parent=torch.tensor(np.where(parents < 0, rows, parents)),
        stop=torch.tensor(rows + is_below.sum(1)),
        root=torch.tensor([path_up(parents, node)[-1] for node in rows]),
        mass=torch.tensor(rng.uniform(0.1, 9, count)).float(),
        contacts=torch.tensor(np.vstack([pairs, pairs[:, ::-1]])),
        strength=torch.full((2 * count,), 0.5),
    )
    return forest, is_below


@given(st.integers(0, 10**6), st.integers(1, 25))
def test_sums_over_subtrees_and_paths_are_those_of_a_walk(seed, count):
    forest, is_below = random_forest(np.random.default_rng(seed), count)
    values = forest.pieces[:, :3]
    assert forest.sum_below(values).numpy() == pytest.approx(is_below @ values.numpy(), abs=1e-4)
    assert forest.sum_above(values).numpy() == pytest.approx(is_below.T @ values.numpy(), abs=1e-4)


@given(st.integers(0, 10**6), st.integers(1, 25))
def test_a_value_rises_through_a_tree_no_higher_than_the_limits_on_its_way(seed, count):
    rng = np.random.default_rng(seed)
    parents = random_parents(rng, count)
    values, limits = rng.random((2, count))
    expected = values.copy()
    for node in range(count):
        path = path_up(parents, node)
        for steps, above in enumerate(path):
            expected[above] = max(expected[above], limits[path[:steps]].min(initial=values[node]))
    assert max_over_subtrees(parents, values, limits) == pytest.approx(expected)


def test_forests_are_judged_together_as_each_is_alone():
    rng = np.random.default_rng(0)
    forests = [random_forest(rng, count)[0] for count in (7, 1, 12)]
    selector = Selector()
    alone = torch.cat([torch.stack(selector(forest)) for forest in forests], 1)
    assert torch.allclose(torch.stack(selector(ForestFeatures.joined(forests))), alone, atol=1e-4)


def train(cli, folder, out, *more):
    small = ("--data.structures", "[]", "--data.scenes", "[]", "--data.textures", 2, "--data.views", 2)
    data = ("--data.folders", f"[{folder}]", "--data.hold_out", "cell4", "--data.cache", "cache")
    cli("fit", "--config", "selector", *QUIET, *small, *data, "--data.batches", 60, "--out", out, *more)


def test_the_selector_learns_from_labels_which_fibres_are_wanted(cli, monkeypatch):
    folder = labelled_folder(5, unlabelled=2.2)
    held_out = folder / "images/mouse2 cell4.tif"
    assert lt.trace(held_out).points[:, 0].max() > 80

    train(cli, folder, "run")
    for model in ("run/model.pt", "run/last.ckpt"):
        trace = lt.trace(held_out, model=model)
        assert trace.points[:, 0].max() < 60 and trace.length > 100
    before, after = load_agent("axon"), load_agent("run/model.pt")
    assert torch.equal(before.body[0].weight, after.body[0].weight)

    monkeypatch.setattr("lightning_tracker.training.selector.data.trace_example", None)  # all comes from the cache
    train(cli, folder, "again", "--data.batches", 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--data.scenes", "[3]"), "1 counts for 5 structures"),
        (("--data.hold_out", "nobody"), "no image has 'nobody'"),
        (("--data.only", "("), "not a regular expression"),
        (("--data.reconstructions", "."), "holds no .swc"),
    ],
)
def test_bad_training_data_is_refused(cli, options, message):
    assert message in cli("fit", "--config", "selector", *QUIET, *options, "--out", "run", status=1).err


def test_the_config_for_vessels_trains_on_simulation(cli):
    capillaries = "[{class_path: lightning_tracker.simulation.Capillaries, init_args: {size: 128}}]"
    small = ("--data.structures", capillaries, "--data.scenes", "[10]", "--data.textures", 0, "--data.batches", 2)
    cli("fit", "--config", "selector-vessels", *QUIET, *small, "--out", "run")
    before, after = load_agent("vessel"), load_agent("run/model.pt")
    assert after.loops and not torch.equal(before.selector.input[0].weight, after.selector.input[0].weight)


def test_a_model_without_a_selector_borrows_the_bundled_one():
    contents = pack_agent(load_agent("axon")) | {"format_version": 4}
    entry = contents["agent"]
    del entry["selector"]
    entry["weights"] = {name: value for name, value in entry["weights"].items() if not name.startswith("selector.")}
    torch.save(contents, "old.pt")
    assert load_agent("old.pt").selector is None
    old, new = (lt.trace(two_cells(), model=model) for model in ("old.pt", "axon"))
    assert np.array_equal(old.points, new.points) and np.array_equal(old.belonging, new.belonging)


def test_a_clicked_body_is_a_cell_without_any_fibre():
    with pytest.warns(lt.TracingWarning, match="no fibre was found to leave it"):
        trace = lt.trace(draw(wave(middle=30)) + 2 * disc((130, 100), 12), [(130, 100)])
    assert trace.kinds.tolist() == [SOMA] and trace.points[0] == pytest.approx((130, 100), abs=1.5)


def column_noise():
    rng = np.random.default_rng(0)
    return 100 + 4 * rng.standard_normal(256) + 3 * rng.standard_normal((256, 256))


@pytest.mark.parametrize("make", [column_noise, skimage.data.brick, skimage.data.text])
def test_an_image_without_fibres_says_so(make):
    with pytest.warns(lt.TracingWarning, match="no fibre"):
        lt.trace(make())


def test_a_plain_cell_is_expected_to_be_whole_and_the_tables_say_so(cli):
    tifffile.imwrite("a.tif", two_cells())
    assert "% missed" in cli("trace", "a.tif", "--seed", "{1},{0}".format(*UPPER), "--out", ".").out
    trace = lt.read_trace("a.swc")
    assert 0 < trace.missed_share < 0.2 and 0 < trace.false_share < 0.1
    cli("measure", "a.swc", "--out", "tables")
    [row] = csv.DictReader(Path("tables/cells.csv").read_text().splitlines())
    assert list(row)[-2:] == ["missed", "false"]
    assert (float(row["missed"]), float(row["false"])) == pytest.approx(
        (trace.missed_share, trace.false_share), abs=0.01
    )


def test_what_was_left_out_is_on_the_overlay():
    image = lt.Image(two_cells())
    trace = lt.trace(image, [UPPER])
    left_out = trace.left_out
    assert left_out.centres == pytest.approx(np.array([LOWER]), abs=2)
    assert np.linalg.norm(left_out.segments[:, 0] - ISLAND[len(ISLAND) // 2], axis=1).min() < 2
    assert left_out.segments[..., 0].min() > 140
    shown = np.asarray(draw_overlay(image, trace))
    trace.left_out = None
    rows = np.flatnonzero((shown != np.asarray(draw_overlay(image, trace))).any((1, 2)))
    zoom = shown.shape[1] / image.data.shape[1]
    assert (np.abs(rows / zoom - ISLAND[0, 0]) < 1).any() and rows.min() / zoom > 140


def test_the_shares_are_by_length_and_large_ones_earn_a_warning():
    def trace(belonging=1.0, missed=0.0):
        points = np.array([(0, 0), (0, 10), (0, 20), (30, 10)])
        return lt.Trace(points, [-1, 0, 1, 1], 1.0, belonging=np.array([1, 1, 1, belonging]), missed=np.full(4, missed))

    assert warnings_on_trace(trace(0.9, 0.1), fibrous=1) == []
    assert "42% of the trace may be false" in warnings_on_trace(trace(0.3), fibrous=1)[0]
    assert "40% of the fibres may have been missed" in warnings_on_trace(trace(missed=0.4), fibrous=1)[0]
    assert "no fibres" in warnings_on_trace(trace(), fibrous=0.2)[0]


def test_the_editor_warns_as_trace_does():
    with pytest.warns(lt.TracingWarning, match="no fibre"):
        lt.Editor(skimage.data.brick()).trace_all()


def test_a_swelling_takes_no_part_of_a_clicked_cell():
    fibres = [line((100, 32), (100, 280)), line((100, 220), (40, 280)), line((100, 240), (160, 290))]
    image = np.maximum(draw(*fibres, shape=(200, 300)), 0.2 + 2 * disc((100, 20), 13, (200, 300)))
    image = np.maximum(image, 0.2 + 2 * disc((100, 150), 7, (200, 300)))
    with warnings.catch_warnings(action="error", category=lt.TracingWarning):
        trace = lt.trace(image, [(100, 20)])
    assert (trace.kinds == SOMA).sum() == 1 and trace.length == pytest.approx(length_of(*fibres) + 12, rel=0.05)
