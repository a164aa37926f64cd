"""Reading a table of groups, and the figures that come of it."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
from drawing import rods
from scipy import stats

from lightning_tracker import InputError
from lightning_tracker.morphometry.groups import read_groups
from lightning_tracker.runtime import parallel

ROWS = [("a/1.tif", "wild, typé", "7"), ("b/1.tif", "wild, typé", "8"), ("b/002.tif", "KO", "9")]


@pytest.fixture
def traces():
    for number, (image, *_) in enumerate(ROWS):
        rods([10], image=image).save(f"traces/t{number}.swc")
    return sorted(Path("traces").iterdir())


def read(traces, table="groups.csv"):
    warned = []
    groups = read_groups(table, traces, warned.append)
    members = [tuple(groups.members.get(path, ())) for path in traces]
    return members, groups.replicate_kind, " ".join(warned)


def text(header, separator=",", rows=ROWS, end="\n"):
    lines = [separator.join(f'"{cell}"' if separator in cell else cell for cell in row) for row in rows]
    return end.join([header, *lines])


@pytest.mark.parametrize(
    "content",
    [
        text("file,group,animal").encode(),
        text("File name;Condition;Mouse ID", ";", end="\r\n").encode("cp1252") + b"\r\n;;\r\n;;\r\n",
        text("Image\tGroup\tAnimal #", "\t", end="\r\n").encode("utf-16"),
        text("sep=;\nFILE;GROUP;ANIMAL", ";").encode("utf-8-sig"),
        text("Experiment 4,,\n,,\n file , group , animal ", end="\r").encode(),
        text('"","file","genotype","animal_id"', rows=[(str(n), *row) for n, row in enumerate(ROWS)]).encode(),
        text("file,group,animal").replace("é", "e\u0301").replace("/", "\\").encode(),
        text("file,group,animal", rows=[ROWS[0], ("file", "group", "animal"), *ROWS[1:]]).encode(),
        text("file,group,animal").replace(".tif", "").replace("b/002", "2").encode(),
        text("file,group,animal").replace("a/1.tif", "a").replace("b/1.tif", "b/*").encode(),
        text("file,group,animal", rows=[(f"t{n}.swc", *row[1:]) for n, row in enumerate(ROWS)]).encode(),
        text("well,animal,notes,file,group", rows=[("A1", c, "", a, b) for a, b, c in ROWS]).encode(),
    ],
    ids=range(12),
)
def test_tables_as_spreadsheets_save_them(traces, content):
    Path("groups.csv").write_bytes(content)
    assert read(traces) == ([row[1:] for row in ROWS], "animal", "")


def test_a_workbook_with_a_cover_sheet_merged_cells_and_numbers(traces):
    book = openpyxl.Workbook()
    book.active["A1"] = "notes"
    sheet = book.create_sheet()
    sheet.append([])
    sheet.append([None, "File", "Group", "Plate", "Well"])
    for file, group, well in ROWS:
        sheet.append([None, file, group, 1, int(well)])
    sheet.merge_cells("C3:C4")
    book.save("groups.xlsx")
    assert read(traces, "groups.xlsx") == ([(group, f"1/{well}") for _, group, well in ROWS], "well", "")
    Path("bad.xlsx").write_text("no workbook")
    with pytest.raises(InputError, match=r"bad\.xlsx cannot be read"):
        read(traces, "bad.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("file,dose\na/1.tif,3", "titles file and group"),
        ("", "titles file and group"),
        ("file,group\n", "names no file"),
        ("file,group\na/1.tif,x\nb/1.tif,", "row 3: b/1.tif has no group"),
        ("file,group\na/1.tif,#REF!", "row 2: a/1.tif has no group"),
        ("file,group,animal\na/1.tif,x,1\nb/1.tif,x,#N/A", "row 3: b/1.tif has no animal"),
        ("file,group\n1.tif,x", "Give its folder too"),
        ("file,group\na/1.tif,x\na/1.tif,y", "rows 2 and 3"),
        ("file,group\nc/1.tif,x", "names none of the traces"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(traces, content, message):
    Path("groups.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read(traces)


def test_slips_are_pointed_out(traces):
    Path("groups.csv").write_text("file,group,animal\na/1.tif,ko,1\nb/1.tif,KO,1\nc/002.tif,KO,2")
    members, _, warned = read(traces)
    assert members[2] == ()
    for part in ("no group: traces/t2.swc", "traces: c/002.tif", "'KO' and 'ko'", "animal 1 is in several"):
        assert part in warned


def test_another_machines_paths_and_a_second_factor_are_taken_with_a_warning(traces):
    rows = [(f"C:\\lab\\{file}", *rest, "x") for file, *rest in ROWS]
    Path("groups.csv").write_text(text("file,treatment,animal,genotype", rows=rows))
    members, _, warned = read(traces)
    assert members == [row[1:] for row in ROWS] and "paths differ" in warned and "by treatment alone" in warned


def test_folders_are_groups_and_then_it_is_said_that_images_are_the_replicates(traces):
    members, replicate_kind, warned = read(traces, "folders")
    assert members == [("a", "a/1.tif"), ("b", "b/1.tif"), ("b", "b/002.tif")]
    assert replicate_kind == "image" and "each image counts as one replicate" in warned


# For each group and animal, the lengths of the cells in each of its images. One animal has far more cells.
DESIGN = {
    "wild $type$": {"m1": [[20] * 9, [30] * 9], "m2": [[52]], "m3": [[35, 45], [61]]},
    "<ko>": {"m4": [[70, 90]], "m5": [[101], [55]], "m6": [[64]], "m7": [[83, 88, 12]]},
}


def design():
    """Write the traces and the table of `DESIGN`. Returns the lengths of each group's animals' cells."""
    rows = []
    for group, animals in DESIGN.items():
        for animal, images in animals.items():
            for number, lengths in enumerate(images):
                rods(lengths).save(f"traces/{animal}_{number}.swc")
                rows.append(f"{animal}_{number},{group},{animal}")
    Path("groups.csv").write_text("\n".join(["file,group,animal", *rows]))
    return [[np.concatenate(images) for images in animals.values()] for animals in DESIGN.values()]


def test_means_intervals_and_tests_are_those_of_the_animals(cli):
    cells = design()
    assert cli("measure", "traces", "--groups", "groups.csv", "--out", "out", "--plot", "tips").err == ""
    table = pd.read_csv("out/comparison.csv").query("level == 'cell' and measure == 'length'")
    means = [[lengths.mean() for lengths in animals] for animals in cells]
    assert table[["group", "n", "observations", "replicate_is"]].values.tolist() == [
        ["wild $type$", 3, 22, "animal"],
        ["<ko>", 4, 8, "animal"],
    ]
    for row, values in zip(table.itertuples(), means, strict=True):
        interval = stats.ttest_1samp(values, 0).confidence_interval()
        assert (row.mean, row.ci_low, row.ci_high) == pytest.approx((np.mean(values), *interval), rel=1e-5)
    welch = stats.ttest_ind(means[1], means[0], equal_var=False)
    assert (row.p, row.difference_low, row.difference_high) == pytest.approx(
        (welch.pvalue, *welch.confidence_interval()), rel=1e-5
    )
    # A rod begins 5 from its soma's centre, and one that ends short of a radius counts as no crossing there.
    curves = pd.read_csv("out/sholl_groups.csv").query("radius > 5")
    for group, animals in zip(DESIGN, cells, strict=True):
        curve = curves[curves.group == group]
        expected = [np.mean([(lengths + 5 >= radius).mean() for lengths in animals]) for radius in curve.radius]
        assert len(curve) > 20 and curve["mean"].tolist() == pytest.approx(expected, abs=1e-6)
    for name in ("cell_length", "cell_tips", "sholl"):
        assert {"wild $type$", "<ko>"} <= set(ElementTree.parse(f"out/plots/{name}.svg").getroot().itertext())
        assert Path(f"out/plots/{name}.png").stat().st_size > 5000
    assert pd.read_csv("out/cells.csv").groupby("replicate").size().m1 == 18

    Path("out/plots/mine.svg").write_text("kept")
    cli("measure", "traces/m2_0.swc", "--out", "out", "--overwrite")
    assert not Path("out/comparison.csv").exists()
    assert {path.name for path in Path("out/plots").iterdir()} == {"mine.svg", "sholl.png", "sholl.svg"}


def test_a_batch_on_several_cores_gives_what_one_does_and_goes_on_past_a_bad_file(cli, monkeypatch):
    design()
    Path("traces/m3_9.swc").write_text("1 2 3\n")
    alone = cli("measure", "traces", "--out", "one", status=1)
    monkeypatch.setattr(parallel, "MIN_ITEMS_PER_WORKER", 1)
    assert cli("measure", "traces", "--out", "many", status=1) == alone and "m3_9.swc, line 1" in alone.err
    for file in Path("one").rglob("*.*"):
        assert Path("many", *file.parts[1:]).read_bytes() == file.read_bytes()


def test_cells_at_the_edge_can_be_left_out_and_one_replicate_gives_no_interval(cli):
    rods([20, 400], image="a/1.tif").save("traces/1.swc")
    rods([30, 50], image="b/1.tif").save("traces/2.swc")
    printed = cli("measure", "traces", "--groups", "folders", "--whole-cells", "--out", "out")
    table = pd.read_csv("out/comparison.csv").query("level == 'cell' and measure == 'length'")
    assert table["mean"].tolist() == [20, 40] and table[["ci_low", "p"]].isna().all(axis=None)
    assert "only one image in a, b" in printed.err


def test_micrometres_are_never_compared_with_pixels_and_the_table_is_never_replaced(cli):
    rods([20]).save("traces/a.swc")
    rods([20]).in_pixels().save("traces/b.swc")
    table = "file,group,well\na,x,1\nb,y,2"
    Path("cells.csv").write_text(table)
    command = "measure", "traces", "--groups", "cells.csv"
    assert "needs --out" in cli(*command, status=2).err
    assert "is an input" in cli(*command, "--out", ".", "--overwrite", status=1).err
    assert "traces/b.swc is in px" in cli(*command, "--out", "out", status=1).err
    assert Path("cells.csv").read_text() == table
    assert len(pd.read_csv("out/cells.csv")) == 2 and not Path("out/comparison.csv").exists()
