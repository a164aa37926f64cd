"""The command `benchmark`, on drawn images. Other programs' traces are written here, with scores known by design."""

import json
import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from drawing import draw, labelled_folder, line
from scipy import ndimage, stats

import lightning_tracker as lt
from lightning_tracker.benchmark import methods
from lightning_tracker.benchmark.run import Result
from lightning_tracker.benchmark.summary import average_views, compare_pairs, describe_comparison
from lightning_tracker.benchmark.views import VIEWS

FOLLOW = ("--mode", "follow", "--seeds", "seeds/{stem}.csv")
ROW, LEFT, LENGTH = 30, 10, 100  # of the one straight fibre in each image of `straight_folder`


def write_swc(path, *nodes, header=""):
    """`nodes` are x, y and the parent's number, from 1."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    lines = [f"{number} 2 {x} {y} 0 1 {parent}" for number, (x, y, parent) in enumerate(nodes, 1)]
    Path(path).write_text("\n".join([header, *lines]))


def write_fibre(path, length=LENGTH):
    write_swc(path, (LEFT, ROW, -1), (LEFT + length, ROW, 1))


def straight_folder(names="ab", **tiff_options):
    Path("set/images").mkdir(parents=True)
    image = draw(line((ROW, LEFT), (ROW, LEFT + LENGTH)), shape=(64, 128))
    for name in names:
        tifffile.imwrite(f"set/images/{name}.tif", image, **tiff_options)
        write_fibre(f"set/labels/{name}.swc")
    return "set"


def f1_of_part(length):
    """Of a trace of the fibre's first `length` pixels: all of it is right, and it covers 3 px more than its length."""
    coverage = min(length + 3, LENGTH) / LENGTH
    return 200 * coverage / (1 + coverage)


def table_in(text):
    header, _, *rows = ([cell.strip() for cell in row.split("|")[1:-1]] for row in re.findall(r"^\|.*", text, re.M))
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def test_it_traces_as_trace_does_and_scores_as_evaluate_does(cli):
    folder = labelled_folder(2)
    options = ("--mode", "follow", "--sensitivity", 0.7, "--seeds")
    printed = cli("benchmark", folder, *options, "seeds/{stem}.csv", "--out", "out").out
    cli("trace", *(folder / "images").iterdir(), *options, folder / "seeds/{stem}.csv", "--out", "own/traces")
    scores = pd.read_csv("out/scores.csv", index_col="image")
    for label in (folder / "labels").iterdir():
        own = Path(f"own/traces/{label.stem}.swc")
        assert Path(f"out/traces/{own.name}").read_text() == own.read_text()
        expected = json.loads(cli("evaluate", own, label).out)
        assert scores.loc[label.stem, list(expected)].to_dict() == pytest.approx(expected, abs=0.01)
    assert scores.f1.min() > 95 and scores.routes.count() == 1 and "Wiring is scored on 1 of 2 images" in printed
    assert float(table_in(printed)["mean"]["f1"]) == pytest.approx(scores.f1.mean(), abs=0.051)
    assert "--overwrite" in cli("benchmark", folder, "--out", "out", status=1).err


def test_a_label_has_no_effect_on_the_trace(cli):
    folder = straight_folder("a")
    cli("benchmark", folder, "--out", "whole")
    write_fibre("set/labels/a.swc", 40)
    cli("benchmark", folder, "--out", "part")
    assert Path("whole/traces/a.swc").read_bytes() == Path("part/traces/a.swc").read_bytes()
    assert pd.read_csv("whole/scores.csv").precision[0] > 95 > 50 > pd.read_csv("part/scores.csv").precision[0]


def test_another_programs_traces_get_a_row_each_the_mean_and_the_worst(cli):
    lengths = {"a": 100, "b": 37, "c": 77}
    folder = straight_folder(lengths)
    for name, length in lengths.items():
        write_fibre(f"other/{name}_app2.swc", length)
    table = table_in(cli("benchmark", folder, "--traces", "other/{stem}_app2.swc", "--out", "out").out)
    f1 = [f1_of_part(length) for length in lengths.values()]
    expected = [*f1, np.mean(f1), f1_of_part(37)]
    assert list(table) == ["a", "b", "c", "mean", "worst: b"]
    assert [float(row["f1"]) for row in table.values()] == pytest.approx(expected, abs=0.051)
    assert pd.read_csv("out/summary.csv").f1.tolist() == pytest.approx(expected)


def test_traces_in_micrometres_are_placed_by_the_images_pixel_size(cli):
    folder = straight_folder("a", imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    write_swc("other/a.swc", (LEFT / 2, ROW / 2 + 1, -1), ((LEFT + LENGTH) / 2, ROW / 2 + 1, 1), header="# unit: um")
    row = table_in(cli("benchmark", folder, "--traces", "other").out)["a"]
    assert (row["f1"], row["error"], row["length"]) == ("100.0", "2.00", "1.00")


def test_wiring_sees_a_break_that_overlap_does_not(cli):
    folder = straight_folder("a")
    write_swc("other/a.swc", (10, ROW, -1), (59, ROW, 1), (61, ROW, -1), (110, ROW, 3))
    row = table_in(cli("benchmark", folder, "--traces", "other").out)["a"]
    # About half of the label's routes cross the break, and all of the trace's are right.
    assert row["f1"] == "100.0" and 62 < float(row["routes"]) < 80


def test_wiring_is_not_scored_against_unjoined_paths_but_counts_are(cli):
    folder = straight_folder("a")
    write_swc("set/labels/a.swc", (10, ROW, -1), (60, ROW, 1), (60, ROW, -1), (110, ROW, 3))
    write_swc("other/a.swc", (10, ROW, -1), (60, ROW, 1), (110, ROW, 2), (60, ROW + 20, 2))
    Path("set/a.json").write_text(json.dumps({"junctions": [[]] * 4, "loops": 2}))
    printed = cli("benchmark", folder, "--traces", "other", "--counts", "{stem}.json").out
    row = table_in(printed)["a"]
    assert "routes" not in row and "Wiring is scored on 0 of 1" in printed
    assert (row["junctions_off"], row["loops_off"]) == ("75.0", "100.0")


def test_rooted_leaves_out_what_lies_behind_the_labels_root(cli):
    folder = straight_folder("a")
    write_swc("set/labels/a.swc", (60, ROW, -1), (110, ROW, 1))
    write_fibre("other/a.swc")
    assert table_in(cli("benchmark", folder, "--traces", "other").out)["a"]["precision"] == "53.0"
    assert table_in(cli("benchmark", folder, "--traces", "other", "--rooted").out)["a"]["precision"] == "100.0"


def test_two_programs_are_compared_image_by_image(cli):
    first, second = [20, 50, 40, 90, 60, 30, 70], [45, 61, 33, 95, 82, 59, 70]
    folder = straight_folder("abcdefg")
    mask = np.zeros((64, 128), np.uint8)
    mask[ROW, LEFT : LEFT + LENGTH + 1] = 1
    for name, one, other in zip("abcdefg", first, second, strict=True):
        Path(f"set/labels/{name}.swc").unlink()
        tifffile.imwrite(f"set/labels/{name}.tif", mask)
        write_fibre(f"first/{name}.swc", one)
        write_fibre(f"second/{name}.swc", other)
    printed = cli("benchmark", folder, "--traces", "first", "--traces", "second").out
    before, after = ([f1_of_part(length) for length in lengths] for lengths in (first, second))
    test = stats.permutation_test((after, before), lambda a, b: np.mean(a - b), permutation_type="samples")
    sentence = re.search(r"^F1: .*", printed, re.M)[0]
    assert f"second minus first is {test.statistic:+.2f}" in sentence and f"p = {test.pvalue:.2g}." in sentence
    assert "higher on 5 and lower on 1 of 7" in sentence


@pytest.mark.parametrize("count", [3, 10, 16])
def test_the_paired_test_counts_the_sign_flips_that_differ_as_much(count):
    rng = np.random.default_rng(count)
    first = rng.uniform(50, 90, count)
    differences = rng.normal(1, 2, count)
    flipped = np.array(list(product((-1, 1), repeat=count))) @ differences
    exact = np.mean(np.abs(flipped) >= abs(differences.sum()) - 1e-9)
    assert compare_pairs(first, first + differences).p == pytest.approx(exact, abs=1e-9 if count < 15 else 0.01)


def test_views_of_one_image_are_not_counted_as_further_evidence():
    results = [
        Result(image, method, view, {"f1": f1 + offset, "length": length}, np.empty((0, 2)))
        for image in "abc"
        for method, f1 in (("old", 80), ("new", 85))
        for view, offset, length in (("plain", 0, 1.0), ("turned", -6, 0.7), ("tilted", 3, 1.1))
    ]
    rows = average_views(results)
    expected = {"f1": 79, "length": 2.8 / 3, "worst_view": 74, "f1_spread": 9, "length_spread": 40}
    assert rows[0].scores == pytest.approx(expected)
    (sentence,) = describe_comparison(rows, "old", "new")
    assert "+5.00" in sentence and "p = 0.25. Too few images" in sentence  # 2 of the 8 sign flips


def test_two_models_are_scored_in_each_view(cli):
    options = ("--model", "axon", "--model", "vessel", "--views", "plain,tilted", "--out", "out")
    printed = cli("benchmark", labelled_folder(2), *FOLLOW, *options).out
    scores = pd.read_csv("out/scores.csv")
    f1 = scores.groupby(["image", "method"]).f1
    summary = pd.read_csv("out/summary.csv", index_col=["image", "method"])[:4]
    assert len(scores) == 8 and scores.query("method == 'axon'").f1.min() > 95
    assert summary.f1.to_dict() == pytest.approx(f1.mean().to_dict())
    assert summary.worst_view.to_dict() == pytest.approx(f1.min().to_dict())
    assert "F1: axon and vessel score the same on every image" in printed
    assert "vessel" in Path("out/traces-2/tilted/mouse0 cell0.swc").read_text()


@pytest.mark.parametrize("view", VIEWS[1:], ids=lambda view: view.name)
def test_a_view_moves_seeds_with_the_pixels_and_traces_back(view):
    spot = np.array([[55.0, 24.0]])
    image = lt.Image(draw(spot, shape=(130, 90), sigma=3, noise=0) - 0.2, name="spot")
    shown = view.change_image(image).data
    seed = view.move_seeds(image, spot)
    assert shown.shape != image.data.shape or np.abs(shown - image.data).max() > 0.01
    shown = shown.max() - shown if view.name == "negative" else shown
    blobs, _ = ndimage.label(shown > 0.4)
    centre = np.array([ndimage.center_of_mass(shown, blobs, blobs[tuple(seed[0].round().astype(int))])])
    assert np.linalg.norm(seed - centre) / view.zoom == pytest.approx(view.seed_error, abs=0.3)
    assert view.restore_trace(image, lt.Trace(centre, [-1], np.ones(1))).points == pytest.approx(spot, abs=0.3)


@pytest.mark.parametrize("options", [(), ("--project",)])
def test_views_of_a_calibrated_stack_are_scored_in_its_own_pixels(cli, options):
    Path("set/images").mkdir(parents=True)
    stack = draw(line((16, 20, 8), (16, 20, 70)), shape=(16, 48, 80), spacing=(2, 1, 1), sigma=1.6)
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 1}
    tifffile.imwrite("set/images/a.tif", stack, imagej=True, resolution=(2, 2), metadata=metadata)
    Path("set/labels").mkdir()
    Path("set/labels/a.swc").write_text("1 2 8 20 8 1 -1\n2 2 70 20 8 1 1")
    cli("benchmark", "set", "--seed", "10,20,8", "--views", "turned", "--units", "pixel", "--out", "out", *options)
    scores = pd.read_csv("out/scores.csv")
    assert scores.f1[0] > 95 and scores.error[0] < 1


def test_an_image_that_fails_or_comes_out_empty_counts_as_zero(cli, monkeypatch):
    folder = straight_folder("abc")
    tifffile.imwrite("set/images/c.tif", draw(shape=(64, 128)))

    def trace(image, *args, **options):
        if "b.tif" in image.name:
            raise MemoryError
        return lt.trace(image, *args, **options)

    monkeypatch.setattr(methods, "trace", trace)
    printed = cli("benchmark", folder, "--out", "out", status=1)
    scores = pd.read_csv("out/scores.csv")
    assert scores.status.tolist() == ["traced", "failed", "empty"] and scores.f1[0] > 95
    mean = table_in(printed.out)["mean"]
    assert float(mean["f1"]) == pytest.approx(scores.f1[0] / 3, abs=0.051)
    assert float(mean["routes"]) == pytest.approx(scores.routes[0] / 3, abs=0.051)
    assert re.search(r"error: .*b\.tif: out of memory", printed.err)
    assert "1 of 3 traces failed (b)" in printed.out and "1 of 3 traces empty (c)" in printed.out


def replace_label_by_mask(mask):
    Path("set/labels/b.swc").unlink()
    tifffile.imwrite("set/labels/b.tif", mask)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda: Path("set/labels/b.swc").unlink(), (), r"no label for b\.tif.*--skip-missing"),
        (lambda: Path("set/labels/b.swc").write_text("1 2 three"), (), r"b\.swc"),
        (lambda: Path("set/labels/b.swc").write_text(""), (), r"b\.swc"),
        (lambda: Path("set/labels/b.swc").rename("set/labels/b.png"), (), r"b\.png"),
        (lambda: replace_label_by_mask(np.zeros((64, 128), np.uint8)), (), r"b\.tif.* empty"),
        (lambda: replace_label_by_mask(np.eye(64, dtype=np.uint8)), (), r"b\.tif is 64 × 64"),
        (lambda: replace_label_by_mask(np.eye(64, 128, dtype=np.uint8)), ("--rooted",), "no root"),
        (lambda: Path("set/labels").rename("set/truth"), (), "labels: no such folder"),
        (lambda: Path("set/images/b.tif").write_text("no image"), (), r"b\.tif"),
        (lambda: write_fibre("other/a.swc"), ("--model", "axon", "--traces", "other"), r"no trace for b\.tif"),
        (None, ("--traces", "labels", "--views", 2), "Leave out --views"),
        (None, ("--traces", "labels", "--prune", 5), "--prune is for tracing"),
        (None, ("--seeds", "seeds/{stem}.csv"), r"a\.csv"),
        (None, ("--model", "absent.pt"), r"absent\.pt"),
        (None, ("--counts", "{stem}.json"), r"a\.json"),
        (None, ("--only", "z*"), "no name"),
        (None, ("--views", 12), "from 1 to 11"),
    ],
)
def test_bad_input_gets_one_message_before_anything_is_traced(cli, monkeypatch, spoil, options, message):
    folder = straight_folder()
    if spoil:
        spoil()
    monkeypatch.setattr(methods, "trace", lambda *args, **options: pytest.fail("an image was traced"))
    printed = cli("benchmark", folder, *options, "--out", "out", status=1)
    assert re.fullmatch(f"error: .*{message}.*\n", printed.err)
    assert not printed.out and not Path("out").exists()


def test_images_without_a_label_are_left_out_only_on_request_and_with_a_warning(cli):
    folder = straight_folder()
    Path("set/labels/a.swc").unlink()
    printed = cli("benchmark", folder, "--traces", "labels", "--skip-missing")
    assert list(table_in(printed.out)) == ["b", "mean", "worst: b"] and "1 of 2 images are kept" in printed.err


def test_workers_give_the_same_scores(cli):
    folder = labelled_folder(2)
    for jobs in (1, 2):
        cli("benchmark", folder, *FOLLOW, "--jobs", jobs, "--out", jobs)
    one, two = (pd.read_csv(f"{jobs}/scores.csv").drop(columns="seconds") for jobs in (1, 2))
    assert len(one) == 2 and one.equals(two)
