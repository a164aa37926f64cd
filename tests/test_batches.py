from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from drawing import draw, wave

import lightning_tracker as lt
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.naming import output_stems
from lightning_tracker.tracing.api import trace_context

IMAGE = draw(wave(10, 70, 30, 5), shape=(60, 80))


def write_image(name):
    Path(name).parent.mkdir(exist_ok=True)
    tifffile.imwrite(name, IMAGE)
    return name


def test_earlier_results_stay_unless_asked_and_a_batch_resumes(cli):
    cli("trace", write_image("a.tif"), "--out", "out", "--rois")
    assert Path("out/a.rois.zip").exists()
    Path("out/a.swc").write_text("edited by hand")
    assert "--overwrite" in cli("trace", write_image("b.tif"), "a.tif", "--out", "out", status=1).err
    assert not Path("out/b.swc").exists()
    cli("trace", "a.tif", "b.tif", "--out", "out", "--skip-existing")
    assert Path("out/a.swc").read_text() == "edited by hand"
    cli("trace", "a.tif", "--out", "out", "--overwrite")
    assert Path("out/a.swc").read_text() == Path("out/b.swc").read_text().replace("b.tif", "a.tif")


def test_an_input_is_never_overwritten_under_any_name(cli):
    Path("photo.png").write_bytes(b"precious")
    Path("alias").symlink_to(".")
    for out in (".", "alias"):
        assert "is an input" in cli("trace", "photo.png", "--out", out, "--overwrite", status=1).err
    assert Path("photo.png").read_bytes() == b"precious"


def test_one_bad_image_costs_only_itself(cli):
    Path("bad.tif").write_bytes(Path(write_image("día 1.v2.tif")).read_bytes()[:900])
    errors = cli("trace", "bad.tif", "día 1.v2.tif", "--out", "out", status=1).err.splitlines()
    assert len(errors) == 2 and "bad.tif" in errors[0] and "1 of 2" in errors[1]
    assert {path.name for path in Path("out").iterdir()} == {
        f"día 1.v2.{end}" for end in ("swc", "png", "nodes.csv", "branches.csv", "doubts.csv", "graphml")
    }


def test_images_of_one_name_do_not_collide(cli):
    cli("trace", write_image("one/a.tif"), write_image("two/a.tif"), "one/a.tif", "--out", "out")
    assert sorted(path.name for path in Path("out").glob("*.swc")) == ["one_a.tif.swc", "two_a.tif.swc"]
    names = ["a.png", "A.tif", "b.ome.tif", "a.png.tif"]
    assert len({stem.casefold() for stem in output_stems([Path(name) for name in names])}) == 4


def test_a_failed_write_leaves_the_old_file_and_no_draft():
    Path("a.swc").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(Path("a.swc")) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert Path("a.swc").read_text() == "old" and list(Path().iterdir()) == [Path("a.swc")]


def test_wildcards_are_expanded_where_the_shell_has_not(cli):
    Path("[1] in").mkdir()
    for name in ("a.tif", "b.tif", "c.tiff", ".hidden.tif"):
        tifffile.imwrite(f"[1] in/{name}", draw(wave()))
    cli("trace", "[1] in/*.tif", "--out", "out")
    assert sorted(path.name for path in Path("out").glob("*.swc")) == ["a.swc", "b.swc"]
    assert len(cli("measure", "out/?.swc").out.splitlines()) == 3
    assert "*.png: no such file" in cli("trace", "*.png", "--out", "out", status=1).err


def test_resuming_knows_whose_the_results_are(cli):
    cli("trace", write_image("a/x.tif"), "--out", "out")
    first = Path("out/x.swc").read_text()
    assert "its results are b_x.tif.*" in cli("trace", write_image("b/x.tif"), "--out", "out", "--skip-existing").err
    printed = cli("trace", "b/x.tif", write_image("c/x.tif"), "a/x.tif", "--out", "out", "--skip-existing").out
    assert ["skipped" in row for row in printed.splitlines()] == [True, False, True]
    owners = sorted(Path(lt.read_trace(path).provenance.image).parent.name for path in Path("out").glob("*.swc"))
    assert owners == ["a", "b", "c"] and Path("out/x.swc").read_text() == first
    Path("moved").mkdir()
    Path("a").rename("moved/a")
    assert "skipped" in cli("trace", "moved/a/x.tif", "--out", "out", "--skip-existing").out
    assert "of series 0" in cli("trace", "b/x.tif", "--series", 1, "--out", "out", "--skip-existing", status=1).err


def test_resuming_a_batch_without_traces_knows_whose_the_results_are(cli):
    command = ("boundaries", "--method", "fusion", "--no-amend", "--out", "out", "--skip-existing")
    printed = [cli(*command, write_image(name)).out for name in ("a/x.tif", "b/x.tif", "a/x.tif", "b/x.tif")]
    assert ["skipped" in text for text in printed] == [False, False, True, True]
    assert len(list(Path("out").glob("*.labels.tif"))) == 2


def test_an_unwritable_folder_is_refused_before_any_image_is_read(cli, monkeypatch):
    Path("file").touch()
    assert cli("trace", "a.tif", "b.tif", "--out", "file/new", status=1).err.endswith("file; --out needs a folder.\n")

    def refuse(**options):  # root may write anywhere
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    for command in (("trace", "a.tif", "b.tif"), ("measure", "a.swc"), ("demo",), ("fit", "--config", "demo")):
        error = cli(*command, "--out", "out", status=1).err
        assert error.endswith("error: nothing can be written to out (Permission denied). Choose another --out.\n")


def test_when_all_fail_none_is_said_to_be_done(cli):
    assert cli("trace", "a.tif", "b.tif", "--out", "out", status=1).err.endswith("error: all 2 images failed.\n")


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
def test_a_lack_of_memory_fails_one_image_only(cli, monkeypatch, allocate):
    def greedy(context, *args):
        return allocate(2**57) if context.image.name == "a.tif" else trace_context(context, *args)

    monkeypatch.setattr("lightning_tracker.trace_files.trace_context", greedy)
    errors = cli("trace", write_image("a.tif"), write_image("b.tif"), "--out", "out", status=1).err.splitlines()
    assert errors[0].startswith("error: a.tif: out of memory") and "1 of 2" in errors[1]
    assert [path.name for path in Path("out").glob("*.swc")] == ["b.swc"]
