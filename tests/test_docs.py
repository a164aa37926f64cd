import re
import sys
from io import BytesIO
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import tifffile
from drawing import BRIEF, disc, draw, line, wave
from PIL import Image as Pillow
from scenes import LOWER, UPPER, hangs_on, two_cells, write

import lightning_tracker as lt
from lightning_tracker.formats.corrections import Kind

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *sorted((ROOT / "lightning_tracker/weights").glob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_pages_on_subclassing_run_through_fit_and_trace(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for page in ("docs/tutorial-structure.md", "docs/extending.md"):
        for text in blocks(page, "python") + blocks(page, "yaml"):
            Path(re.match(r"# (\S+)", text)[1]).write_text(text)
    assert len(Path("hyphae.py").read_text().splitlines()) <= 35
    cli("fit", "--config", "hyphae.yaml", *BRIEF, "--out", "run")
    assert "hyphae.Hyphae" in Path("run/config.yaml").read_text()

    cli("fit", "--config", "custom.yaml", *BRIEF, "--out", "own")
    del sys.modules["parts"]
    tifffile.imwrite("a.tif", draw(wave()))
    assert "--import parts" in cli("trace", "a.tif", "--model", "own/model.pt", "--out", "out", status=1).err
    cli("trace", "a.tif", "--model", "own/model.pt", "--out", "out", "--import", "parts")


def test_the_tutorial_finds_the_shorter_neurites_of_the_treated_group(cli):
    Path("groups.csv").write_text(blocks("docs/tutorial-culture.md", "csv")[0])
    shape, somata = (130, 190), ((35, 30), (95, 30))
    for seed, row in enumerate(pd.read_csv("groups.csv").itertuples()):
        end = 41 + {"control": 120, "treated": 60}[row.group] + 2 * (seed % 3)
        fibres = draw(*(line((y, 40), (y, end)) for y, _ in somata), shape=shape, seed=seed)
        nuclei, bodies = (sum(disc(centre, radius, shape) for centre in somata) for radius in (7, 11))
        channels = np.stack([draw(shape=shape, seed=9) + nuclei, np.maximum(fibres, 2 * bodies)])
        Path(row.group).mkdir(exist_ok=True)
        tifffile.imwrite(row.file, channels, imagej=True, resolution=(2, 2), metadata={"axes": "CYX", "unit": "um"})
    commands = blocks("docs/tutorial-culture.md", "sh")[0].splitlines()
    assert [cli(*command.split()[1:]).err for command in commands] == ["", ""]
    table = pd.read_csv("figures/comparison.csv").query("level == 'cell' and measure == 'length'")
    assert table[["group", "n", "observations"]].values.tolist() == [["control", 2, 6], ["treated", 2, 6]]
    assert table["mean"].tolist() == pytest.approx([61, 31], abs=2) and table.difference_high.iloc[1] < 0
    assert "nuclei in channel 0" in Path("figures/report.html").read_text()
    assert Path("figures/plots/sholl.svg").exists()

    named = set(re.findall(r"`(\w+)`", (ROOT / "docs/measuring.md").read_text()))
    for name in ("summary", "cells", "comparison"):
        assert set(pd.read_csv(f"figures/{name}.csv")) <= named


def test_the_readmes_python_runs():
    tifffile.imwrite("axon.tif", draw(wave(2, 190, 479, 0), shape=(512, 200)))
    exec("\n".join(blocks("README.md", "python")), scope := {})
    assert scope["trace"].length == pytest.approx(188, abs=3) and Path("axon.swc").exists()


def test_the_page_on_correcting_runs_and_names_every_constraint():
    write("cells.tif", two_cells())
    exec("\n".join(blocks("docs/correcting.md", "python")), {})
    trace, page = lt.read_trace("traces/cells.swc"), (ROOT / "docs/correcting.md").read_text()
    assert hangs_on(trace, (160, 235), LOWER) and not hangs_on(trace, (60, 210), UPPER)
    assert set(get_args(Kind)) <= set(re.findall(r"`(\w+)`", page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [
        link for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()) if not (page.parent / link).exists()
    ] == []


def test_the_demo_says_where_its_results_are_and_the_tutorials_go_on_from_there(cli, monkeypatch):
    printed = cli("demo").out
    *pictures, report, trained = map(Path, re.findall(r"^  (\S+\.(?:png|html))$", printed, re.MULTILINE))
    assert [Pillow.open(BytesIO(path.read_bytes())).format for path in (*pictures, trained)] == ["PNG"] * 3
    assert float(re.search(r"(\d+)% covered", printed)[1]) > 90 and float(re.search(r"F1 (\d+)", printed)[1]) > 85
    assert pd.read_csv(report.with_name("summary.csv")).cells.tolist() == [1, 0]
    assert re.search(r"lightning-tracker trace neuron.*", printed)[0] in (ROOT / "README.md").read_text()

    monkeypatch.chdir(trained.parent)
    for page in ("docs/tutorial-neuron.md", "docs/tutorial-vessels.md"):
        for command in blocks(page, "sh")[0].splitlines():
            cli(*command.split()[1:])
        named = re.findall(r"`([\w-]+/[\w.]+)`", (ROOT / page).read_text())
        assert len(named) > 3 and [name for name in named if not Path(name).exists()] == []
    assert pd.read_csv("vessel-figures/networks.csv").junctions[0] > 50
    exec(blocks("docs/tutorial-correcting.md", "python")[0], {})
    before, after = lt.read_trace("traces/neuron.swc"), lt.read_trace("mended.swc")
    assert before.points[:, 0].max() > 500 > 400 > after.points[:, 0].max() and after.length > 0.8 * before.length


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_quote_their_brackets_as_zsh_and_windows_need(page):
    inline = re.findall(r"`((?:lightning-tracker|pip|python) [^`]*)`", page.read_text())
    lines = [*inline, *(line for block in blocks(page, "sh") for line in block.splitlines())]
    assert [line for line in lines if re.search(r"[][']", re.sub(r'"[^"]*"|#.*', "", line))] == []


def test_the_tour_of_the_code_names_real_files_and_every_one_of_the_four_steps():
    package = ROOT / "lightning_tracker"
    named = set(re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text()))
    folders = "tracing", "training/tracker", "training/selector", "bundles", "morphometry"
    homes = ROOT, package, *(package / name for name in folders)
    assert {name for name in named if not any((home / name).exists() for home in homes)} == set()
    for step in ("preprocess", "survey", "follow", "link", "solve"):
        assert {f"{step}/{path.name}" for path in (package / "tracing" / step).glob("[a-z]*.py")} <= named


def test_the_readmes_commands_have_no_comments_which_zsh_would_take_for_arguments():
    assert blocks("README.md", "sh") and "#" not in "".join(blocks("README.md", "sh"))
