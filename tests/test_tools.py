import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import BRIEF, draw, labelled_folder, tissue_folder, wave
from scenes import ISLAND, LOWER, SPUR, STEM, TRUNK, UPPER, two_cells

import lightning_tracker as lt
from lightning_tracker.tracing.blocks.steps import Steps

ROOT = Path(__file__).parents[1]
TINY = [str(part) for part in BRIEF]


@pytest.fixture
def tool(cli, capsys, monkeypatch):
    """Runs a tool in this process, `fit` included, and returns its tables' rows by their first cell, and the text."""

    def fit(config, out, *overrides):
        earlier = capsys.readouterr().out
        cli("fit", "--config", config, "--out", out, *overrides)
        print(earlier, end="")
        return 0.0

    monkeypatch.setattr("tools.benchmarks.common.fit", fit)

    def run(name, *args):
        monkeypatch.setattr(sys, "argv", [name, *map(str, args)])
        runpy.run_path(str(next(ROOT.glob(f"tools/*/{name}"))), run_name="__main__")
        text = capsys.readouterr().out
        rows = [
            [cell.strip() for cell in line.strip("|").split("|")] for line in text.splitlines() if line.startswith("| ")
        ]
        return {row[0]: row[1:] for row in rows}, text

    return run


def test_seams_traces_in_blocks_of_the_given_side(tool, monkeypatch):
    blocks = set()
    survey = Steps.survey
    monkeypatch.setattr(Steps, "survey", lambda steps, block: blocks.add(block) or survey(steps, block))
    tifffile.imwrite("a.tif", draw(wave()))
    rows, _ = tool("seams.py", "a.tif", "--side", 128)
    assert len(blocks) == 4 and float(rows["a.tif"][0]) > 99 and rows["a.tif"][1] == "1, 1"


def test_the_simulated_user_mends_what_differs_from_the_label(tool):
    for name in ("images", "labels"):
        Path(name).mkdir()
    tifffile.imwrite("images/a.tif", two_cells())
    # The upper cell has no side branch, and the lower one goes on across the gap.
    points = np.array([UPPER, TRUNK[0], TRUNK[-1], LOWER, STEM[0], ISLAND[-1], SPUR[0], SPUR[-1]], float)
    kinds = np.array([1, 2, 2, 1, 2, 2, 2, 2])
    lt.Trace(points, [-1, 0, 1, -1, 3, 4, 3, 6], np.where(kinds == 1, 11.0, 1), kinds=kinds).save("labels/a.swc")
    _, text = tool("corrections.py", ".", "--orders", 1)
    f1, _, last_f1, routes, _, last_routes, made, *_ = map(float, re.search(r"\| a \|(.*)\|", text)[1].split("|"))
    assert f1 < 92 and routes < 80 and min(last_f1, last_routes) > 98 and 2 <= made <= 4


def test_kfold_scores_every_image_by_the_fold_that_held_it_out(tool):
    rows, text = tool("kfold.py", labelled_folder(4), "--folds", 2, "--group", r"mouse\d", *TINY)
    assert [row[0] for name, row in rows.items() if name.startswith("mouse")] == ["0", "0", "1", "1"]
    assert float(rows["mean"][6]) > 95 and "of 4 images" in text


def test_table1(tool):
    rows, _ = tool("table1.py", "--conditions", "SI-W", "--scenes", 6, *TINY)
    untrained, trained = (
        rows["SI-W"],
        tool(
            "table1.py",
            "--conditions",
            "SI-W",
            "--scenes",
            6,
            "--model",
            ROOT / "lightning_tracker/weights/axon.pt",
        )[0]["SI-W"],
    )
    assert float(untrained[0]) < 90 < 99 < float(trained[0])


def test_the_recipes_ablation_trains_what_each_row_names(tool):
    short = "--data.scenes", 3, "--data.rollouts", 1, "--trainer.max_epochs", 1, "--model.agents", 4
    rows, _ = tool("recipe_ablation.py", "paper", "ours", "--seeds", 1, "--scenes", 4, *short)
    assert float(rows["paper"][0]) < 50 and float(rows["ours"][3]) == 4 * 16
    paper, ours = (next(Path("runs").glob(f"*/{name}.0/config.yaml")).read_text() for name in ("paper", "ours"))
    for part in ("PaperViews", "PaperActions", "PaperNetwork", "PaperCritic", "PaperReward"):
        assert part in paper and part not in ours


def test_adapting_bundles_is_scored_before_and_after(tool):
    small = "--labs", 0, "--animals", 1, "--sections", 2, "--side", 5, "--data.fields", 1, "--data.batches", 1
    rows, _ = tool("bundles_transfer.py", "--charts", 2, *small, "--trainer.max_epochs", 1)
    assert float(rows["lab 0, no chart"][3]) > 0.5 and float(rows["lab 0, 2"][3]) > 0.5
    assert len(list(Path("runs").glob("*/lab0-2/labels/*.png"))) == 2


def test_uncertainty(tool):
    _, text = tool("uncertainty.py", labelled_folder(3), "--starts", 4, "--steps", 50)
    assert float(text.split("AUROC: confidence ")[1][:5]) > 0.9 and Path("reliability.png").exists()


def test_reality_gap_finds_the_simulator_nearer_than_noise(tool):
    rows, _ = tool("reality_gap.py", *(labelled_folder(2) / "images").iterdir(), "--difficulty", 0)
    assert float(rows["simulated"][1]) < float(rows["gamma noise"][1]) and Path("reality_gap.png").exists()


def test_compare_boundaries(tool):
    rows, _ = tool("compare_boundaries.py", tissue_folder(2))
    assert len(rows) == 14 and float(rows["`learned`"][5]) < 0.05


def test_compare_proofreading(tool):
    _, text = tool("compare_proofreading.py", tissue_folder(2))
    given, *_, mended = re.search(r"^\| both \| (.*) \|$", text, re.MULTILINE)[1].split(" | ")
    assert float(mended) < float(given) / 2
