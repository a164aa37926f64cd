import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import BRIEF, disc, draw, line, wave
from hypothesis import given
from hypothesis import strategies as st
from scenes import LOWER, SHAPE, UPPER, hangs_on, node_at, two_cells, write

import lightning_tracker as lt
from lightning_tracker.editing import Document, learn
from lightning_tracker.formats.corrections import (
    Constraint,
    Correction,
    StoredCorrections,
    read_corrections,
    write_corrections,
)

SIDE_TIP = (26, 172)
ON_ISLAND = (160, 235)
STORED = """{
"format": "lightning_tracker corrections",
"version": 1,
"shape": [260, 220],
"sketch": SKETCH,
"options": {"units": "pixel"},
"corrections": [
{"action": "seed", "constraints": [{"kind": "seed", "points": [[40, 160]]}]},
{"action": "join", "constraints": [{"kind": "link", "points": [[130, 160], [180, 160]]}]},
{"action": "mark", "constraints": [{"kind": "type", "points": [[100, 160]], "values": [3]}]}
]}"""


def open_and_correct(*args, **options):
    document = Document(*args, **options).load()
    document.editor.trace_all()
    document.editor.join((160, 128), (160, 183))
    document.editor.delete(SIDE_TIP)
    return document


def is_corrected(trace):
    return hangs_on(trace, ON_ISLAND, LOWER) and node_at(trace, SIDE_TIP) is None


def read_folder(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_saving_writes_the_files_of_trace_and_the_corrections(cli):
    cli("trace", write("a.tif", two_cells()), "--out", "theirs", "--rois", "--mask")
    document = Document("a.tif", "ours", rois=True, mask=True)
    document.editor.trace_all()
    document.save()
    ours, theirs = read_folder("ours"), read_folder("theirs")
    assert set(ours) == {*theirs, "a.corrections.json"}
    assert [name for name in theirs if ours[name] != theirs[name] and not name.endswith(".zip")] == []


def test_saved_work_reopens_whole_and_trace_applies_it_again(cli):
    nuclei = draw(shape=SHAPE) + disc(UPPER, 7, SHAPE) + disc(LOWER, 7, SHAPE)
    write("a.tif", np.stack([nuclei, two_cells()]), "CYX")
    first = open_and_correct("a.tif", channel=1, nuclei=0, prune=2)
    first.save()
    saved = read_folder("traces")
    assert is_corrected(lt.read_trace("traces/a.swc")) and first.is_saved

    again = Document("a.tif").load()
    assert again.is_saved and np.array_equal(again.trace.points, first.trace.points)
    assert again.editor.undo() and node_at(again.trace, SIDE_TIP) is not None and not again.is_saved

    assert "with 2 corrections" in cli("trace", "a.tif", "--out", "traces", "--overwrite").out
    cli("trace", "a.tif", "--out", "second", "--corrections", "traces")
    assert read_folder("traces") == read_folder("second") == saved
    printed = cli("measure", "traces", "--out", "figures").out
    assert "corrected interactively" in printed + Path("figures/report.html").read_text()


def test_a_file_of_format_1_is_applied(cli):
    Path("out").mkdir()
    sketch = lt.read_image(write("a.tif", two_cells())).sketch().tolist()
    Path("out/a.corrections.json").write_text(STORED.replace("SKETCH", str(sketch)))
    cli("trace", "a.tif", "--out", "out")
    trace = lt.read_trace("out/a.swc")
    assert hangs_on(trace, ON_ISLAND, LOWER) and len(trace.roots) == 1 and trace.unit == "px"
    assert trace.kinds[node_at(trace, ON_ISLAND)] == 3


def test_unsaved_work_survives_and_can_be_given_up(cli):
    cli("trace", write("a.tif", two_cells()), "--out", "traces")
    before = read_folder("traces")
    open_and_correct("a.tif").keep()
    assert "never saved" in cli("trace", "a.tif", "--out", "traces", "--overwrite").err
    with pytest.warns(lt.TracingWarning, match="recovered"):
        document = Document("a.tif").load()
    assert is_corrected(document.trace) and not document.is_saved
    document.revert()
    assert not is_corrected(document.trace) and len(document.trace) and read_folder("traces") == before


def test_a_failed_save_loses_nothing(monkeypatch):
    document = open_and_correct(write("a.tif", two_cells()))

    def fail_on_full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("lightning_tracker.tracing.job.write_results", fail_on_full_disk)
    with pytest.raises(OSError, match="No space"):
        document.save()
    with pytest.warns(lt.TracingWarning, match="recovered"):
        assert not document.is_saved and is_corrected(Document("a.tif").load().trace)


@pytest.mark.parametrize("options", [(), ("--seed", "40,60", "--prune", 3), ("--seed", "40,160", "--units", "pixel")])
def test_a_result_of_trace_opens_with_its_open_decisions(cli, options):
    cli("trace", write("a.tif", two_cells()), "--out", "elsewhere", *options)
    document = Document("elsewhere/a.swc").load()
    stored = lt.read_trace("elsewhere/a.swc")
    assert document.trace.points == pytest.approx(stored.points, abs=0.01) and document.trace.unit == stored.unit
    assert document.editor.queue and document.is_saved


def test_another_programs_file_is_opened_and_never_overwritten():
    write("a.tif", two_cells())
    text = "1 1 20 30 0 5 -1\n2 3 27 30 0 1 1\n3 3 110 30 0 1 2\n"
    Path("a.swc").write_text(text)
    with pytest.warns(lt.TracingWarning, match="read as µm"):
        document = Document("a.tif", ".").load()
    assert document.trace.length == pytest.approx(83, abs=0.1) and hangs_on(document.trace, (60, 220), UPPER)
    document.editor.seed(LOWER)
    document.save()
    assert Path("a.swc.original").read_text() == text and len(lt.read_trace("a.swc").roots) == 2


@pytest.mark.parametrize(("other", "message"), [(two_cells()[::-1], "another image"), (two_cells()[1:], "260 × 219")])
def test_corrections_are_refused_on_another_image(cli, other, message):
    open_and_correct(write("a.tif", two_cells())).save()
    before = read_folder("traces")
    write("a.tif", other)
    assert message in cli("trace", "a.tif", "--out", "traces", "--overwrite", status=1).err
    with pytest.raises(lt.InputError, match=message):
        Document("a.tif").load()
    assert read_folder("traces") == before


def test_neighbours_come_in_natural_order_with_the_same_options():
    for name in ("cell10.tif", "cell2.tif", "cell1.tif"):
        write(name, np.stack([draw(), draw(wave())]), "CYX")
    first = Document("cell1.tif", ".", channel=1)
    first.editor.trace_all()
    first.save()
    second = Document("cell1.tif").load().neighbour(1)
    assert [second.stem, second.neighbour(1).stem, second.neighbour(-1).stem] == ["cell2", "cell10", "cell1"]
    assert second.editor.image.provenance.channel == 1 and second.out == Path()
    with pytest.raises(lt.InputError, match="first image"):
        first.neighbour(-1)


def test_each_frame_of_a_time_lapse_has_its_own_corrections(cli):
    write("film.tif", np.stack([two_cells(0), two_cells(1)]), "TYX")
    cli("trace", "film.tif", "--time", "all", "--out", "traces")
    second = Document("film.tif").load().neighbour(1).load()
    second.editor.delete(SIDE_TIP)
    second.save()
    cli("trace", "film.tif", "--time", "all", "--out", "traces", "--overwrite")
    traces = [lt.read_trace(f"traces/film.t00{time}.swc") for time in (0, 1)]
    assert [node_at(trace, SIDE_TIP) is None for trace in traces] == [False, True]
    assert [trace.cells[node_at(trace, UPPER)] for trace in traces] in ([1, 1], [2, 2])


def test_a_change_of_model_keeps_the_corrections_and_a_refused_one_changes_nothing():
    document = open_and_correct(write("a.tif", two_cells()))
    with pytest.raises(lt.InputError, match="nowhere"):
        document.change(model="nowhere.pt")
    shutil.copy(Path(lt.__file__).parent / "weights/axon.pt", "mine.pt")
    document.change(model="mine.pt")
    document.save()
    again = Document("a.tif").load()
    assert is_corrected(again.trace) and Path(again.model).samefile("mine.pt")


def test_learning_leaves_the_last_image_out_and_makes_a_model():
    for number in range(2):
        curves = wave(10, 118, 34, 8 + number, 90), line((92, 10), (100, 118))
        document = Document(write(f"{number}.tif", draw(*curves, shape=(128, 128), seed=number)), model="vessel")
        document.editor.trace_all()
        document.editor.delete((96, 64))
        document.save()
        if not number:
            with pytest.raises(lt.InputError, match="two or more corrected images"):
                learn("traces")
    lesson = learn("traces", overrides=list(map(str, BRIEF)))
    assert (lesson.images, lesson.left_out) == (1, "1") and lesson.before[0] == pytest.approx(68, abs=4)
    assert [path.name for path in Path("traces/learnt-1/data/labels").iterdir()] == ["0.swc"]
    assert np.array_equal(*(tifffile.imread(name) for name in ("traces/learnt-1/data/images/0.ome.tif", "0.tif")))
    trace = lt.trace("1.tif", model=lesson.model)
    assert trace.provenance.weights != document.trace.provenance.weights
    assert trace.provenance.options["loops"]


NUMBERS = st.integers(-(10**7), 10**7).map(lambda number: number / 1000)
POINTS = st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=4).map(np.array)
CONSTRAINTS = st.one_of(
    st.just(Constraint("everything")),
    POINTS.map(lambda points: Constraint("link", points.repeat(2, axis=0))),
    POINTS.map(lambda points: Constraint("part", points, np.sign(points[:, 0]))),
    POINTS.map(lambda points: Constraint("fibre", points, np.tile([1.5, 0.9, 0.1, 2], (len(points), 1)))),
)
STEPS = st.lists(
    st.builds(Correction, st.sampled_from(["cut", "add"]), st.tuples(CONSTRAINTS, CONSTRAINTS)), max_size=3
)


@given(STEPS, st.floats(0, 1))
def test_a_file_of_corrections_keeps_all_and_is_refused_if_cut_short(steps, share):
    path = Path("a.json")
    write_corrections(path, StoredCorrections(steps, (3, 4, 5), np.zeros(2), {"channel": 1}))
    stored = read_corrections(path)
    assert (stored.shape, stored.options, len(stored.corrections)) == ((3, 4, 5), {"channel": 1}, len(steps))
    for read, step in zip(stored.corrections, steps, strict=True):
        for one, other in zip(read.constraints, step.constraints, strict=True):
            assert read.action == step.action and all(map(np.array_equal, one, other))
    text = path.read_text()
    path.write_text(text[: int(share * (len(text) - 2))])
    with pytest.raises(lt.InputError, match="not a whole file"):
        read_corrections(path)


def test_every_kind_of_constraint_of_format_1_is_read():
    values = {"sensitivity": [0.3], "fibre": [[1, 1, 0, 1]] * 2, "body": [9, 9], "part": [1, -1]}
    values |= {"type": [2, 3], "number": [1, 2]}
    kinds = [*values, "everything", "seed", "unseed", "link", "drop", "keep", "kin", "soma", "root"]
    constraints = [{"kind": kind, "points": [[1, 2], [3, 4]], "values": values.get(kind, [])} for kind in kinds]
    stored = json.loads(STORED.replace("SKETCH", "[]"))
    stored["corrections"] = [{"action": "open", "constraints": constraints}]
    Path("a.json").write_text(json.dumps(stored))
    [correction] = read_corrections(Path("a.json")).corrections
    assert [constraint.kind for constraint in correction.constraints] == kinds


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "format 2"),
        ('"link"', '"weld"', "no constraint 'weld'"),
        (", [180, 160]", "", "do not fit"),
        ("[3]", "[NaN]", "do not fit"),
        ('"pixel"', "5", "no value"),
        ('"shape"', '"size"', "lacks 'shape'"),
    ],
)
def test_a_faulty_file_of_corrections_is_named(old, new, message):
    text = STORED.replace("SKETCH", "[]").replace(old, new)
    Path("a.json").write_text(text)
    assert json.loads(text)
    with pytest.raises(lt.InputError, match=f"a.json.*{message}"):
        read_corrections(Path("a.json"))


def test_view_says_what_it_lacks(cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    assert "no such file" in cli("view", "a.tif", status=1).err
    assert "needs a screen" in cli("view", write("a.tif", draw()), status=1).err
    monkeypatch.setattr("lightning_tracker.cli.view.find_spec", lambda _: None)
    assert '".[napari]"' in cli("view", "a.tif", status=1).err
