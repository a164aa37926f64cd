"""Drives the real window by mouse and keys. `test_viewer.py` runs this in a process of its own, on a screen."""

import threading
from pathlib import Path

import napari
import numpy as np
import pytest
from drawing import BRIEF, disc, draw, length_of, line, wave
from hand import CONTROL, LEFT, PLAIN, SHIFT, Hand
from qtpy.QtCore import QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from scenes import (
    DEEP_ISLAND,
    DEEP_SIDE,
    DEEP_TRUNK,
    ISLAND,
    LOWER,
    SHAPE,
    SIDE,
    TRUNK,
    UPPER,
    deep_tree,
    hangs_on,
    node_at,
    two_cells,
    voxel,
    write,
)

import lightning_tracker as lt
from lightning_tracker.editing import Document
from lightning_tracker.traces import AXON, DENDRITE
from lightning_tracker.viewer.tracer import Tracer

TIP = (60, 210)  # near the end of TRUNK
SIDE_TIP = (26, 172)
ON_ISLAND = (160, 235)


@pytest.fixture
def hand(monkeypatch):
    faults = []
    monkeypatch.setattr("sys.excepthook", lambda _, error, __: faults.append(error))
    viewer = napari.Viewer()
    tracer = viewer.window.add_plugin_dock_widget("lightning_tracker", "Trace and correct")[1]
    viewer.window.resize(1300, 850)
    yield Hand(viewer, tracer)
    tracer.stop()
    viewer.close()
    assert not faults


def open_file(hand, name):
    hand.tracer.open(lambda: Document(name))
    hand.wait()


def test_every_correction_in_a_flat_image(hand):
    tracer = hand.tracer
    open_file(hand, write("a.tif", two_cells()))
    hand.click(UPPER)
    assert hand.trace.length == pytest.approx(length_of(TRUNK, SIDE) / 2, rel=0.05)
    assert tracer.table.rowCount() == 1 and tracer.summary.text().startswith(f"{hand.trace.length:.1f} µm")
    hand.press("trace_all")
    assert tracer.table.rowCount() == 3 and not hangs_on(hand.trace, ON_ISLAND, LOWER)

    hand.key("R")
    for end in (ISLAND[0], ISLAND[-1]):
        hand.click(end)
        assert hangs_on(hand.trace, ON_ISLAND, end)
    hand.key("Z", CONTROL)
    assert hangs_on(hand.trace, ON_ISLAND, ISLAND[0])
    hand.key("Z", CONTROL | SHIFT)
    assert hangs_on(hand.trace, ON_ISLAND, ISLAND[-1])

    hand.key("J")
    hand.click(TIP)
    hand.key("Escape")
    hand.click((160, 128), (160, 183))
    assert hangs_on(hand.trace, ON_ISLAND, LOWER)
    hand.press("cut")
    hand.click((60, 170))
    assert not hangs_on(hand.trace, TIP, UPPER) and hangs_on(hand.trace, SIDE_TIP, UPPER)
    hand.key("A")
    hand.click((160, 210))
    hand.click((60, 210), modifier=SHIFT)
    assert hangs_on(hand.trace, (110, 210), LOWER) and hangs_on(hand.trace, (60, 185), LOWER)
    hand.key("J")
    hand.click((60, 166), (60, 174))
    hand.key("B")
    for cell in (LOWER, UPPER):
        hand.click((60, 195), cell)
        assert hangs_on(hand.trace, (60, 195), cell)
    hand.key("D")
    hand.click(SIDE_TIP)
    assert node_at(hand.trace, SIDE_TIP) is None
    for key, point, kind in (("K", (160, 70), AXON), ("L", (60, 70), DENDRITE)):
        hand.key(key)
        hand.click(point)
        assert hand.trace.kinds[node_at(hand.trace, np.add(point, (0, 30)))] == kind

    before = hand.trace
    hand.key("C")
    hand.click((110, 60))
    assert "no traced fibre" in tracer.message.text() and hand.trace.length == before.length
    assert Path("traces/a.unsaved.json").exists() and "Not saved" in tracer.state.text()
    hand.key("S")
    assert lt.read_trace("traces/a.swc").length == pytest.approx(before.length, abs=0.1)
    assert not Path("traces/a.unsaved.json").exists() and "Not saved" not in tracer.state.text()


def test_the_queue_the_slider_and_the_colours(hand):
    tracer = hand.tracer
    camera = hand.viewer.scene.camera
    one, other = line((100, 10), (100, 190)), line((109, 100), (190, 120))
    open_file(hand, write("a.tif", draw(one, other, brightness=[1, 0.4])))
    hand.click(one[50])
    lengths = []
    for key in (Qt.Key.Key_End, Qt.Key.Key_Home):
        QTest.keyClick(tracer.sensitivity, key)
        hand.wait()
        lengths.append(2 * hand.trace.length)
    assert lengths == pytest.approx([length_of(one, other) + 9, length_of(one)], rel=0.05)

    zoom = camera.zoom
    hand.key("N")
    assert camera.zoom > zoom and camera.center[1:] == pytest.approx((52, 50), abs=4)
    assert "not joined" in tracer.doubt.text()
    hand.key("X")
    assert hangs_on(hand.trace, other[-50], one[0])
    hand.key("Z", CONTROL)
    hand.key("N")
    hand.key("Y")
    assert node_at(hand.trace, other[-50]) is None and tracer.document.editor.history[-1].action == "accept"

    hand.viewer.reset_view()
    colours = []
    for colouring in ("cell", "confidence"):
        hand.choose(tracer.colouring, colouring)
        picture = hand.viewer.window.screenshot(canvas_only=True, flash=False)
        place = hand.to_screen(one[len(one) // 4])
        patch = picture[place.y() - 3 : place.y() + 4, place.x(), :3].astype(int)
        colours.append(patch[np.ptp(patch, axis=1).argmax()])
    first_cell, confident = (0, 180, 255), (0, 120, 255)
    assert np.array(colours) == pytest.approx(np.array([first_cell, confident]), abs=20)


def test_a_drag_and_a_hidden_dock_leave_mouse_and_keys_to_napari(hand):
    open_file(hand, write("a.tif", two_cells()))
    centre = hand.viewer.scene.camera.center
    start = hand.to_screen(UPPER)
    QTest.mousePress(hand.widget, LEFT, PLAIN, start)
    for step in (10, 20, 40):
        QTest.mouseMove(hand.widget, start + QPoint(step, 0), 20)
        QTest.qWait(30)
    QTest.mouseRelease(hand.widget, LEFT, PLAIN, start + QPoint(40, 0))
    hand.wait()
    assert hand.viewer.scene.camera.center != centre and not len(hand.trace)
    hand.tracer.parent().hide()
    hand.click(UPPER)
    hand.key("E")
    assert not len(hand.trace)


def test_a_stack_is_corrected_from_any_side_and_in_its_slices(hand):
    viewer = hand.viewer
    start = voxel(DEEP_TRUNK, 0)
    side = voxel(DEEP_SIDE, 0.8)
    island = voxel(DEEP_ISLAND, 0.8)
    open_file(hand, write("a.tif", deep_tree(), "ZYX"))
    assert viewer.dims.ndisplay == 3 and tuple(viewer.layers["a.tif"].scale) == (1, 0.5, 0.5)
    hand.click(voxel(DEEP_TRUNK, 0.01))
    assert hangs_on(hand.trace, side, start) and node_at(hand.trace, island) is None

    viewer.scene.camera.angles = np.add(viewer.scene.camera.angles, (10, 35, 20))
    hand.key("D")
    hand.click(side)
    assert node_at(hand.trace, side) is None and node_at(hand.trace, voxel(DEEP_TRUNK, 0.9)) is not None
    hand.key("A")
    hand.click(voxel(DEEP_TRUNK, 0.1))
    hand.click(voxel(DEEP_ISLAND, 0.02), modifier=SHIFT)
    assert hangs_on(hand.trace, island, start)

    viewer.dims.ndisplay = 2
    hand.key("N")
    assert viewer.dims.point[0] == pytest.approx(hand.tracer.decision.ends[:, 0].mean(), abs=0.6)
    viewer.reset_view()
    middle = voxel(DEEP_TRUNK, 0.7)
    viewer.dims.set_point(0, round(middle[0]))
    hand.key("C")
    hand.click(middle)
    assert hangs_on(hand.trace, voxel(DEEP_TRUNK, 0.6), start)
    assert not hangs_on(hand.trace, voxel(DEEP_TRUNK, 0.8), start)
    hand.key("S")
    assert lt.read_trace("traces/a.swc").points == pytest.approx(hand.trace.points, abs=0.01)


def test_a_layer_that_is_open_is_traced_where_it_lies(hand):
    hand.viewer.add_image(two_cells(), name="mine", scale=(0.25, 0.25), translate=(30, -70), units=("um", "um"))
    hand.click(UPPER)
    assert hangs_on(hand.trace, TIP, UPPER) and hand.trace.length == pytest.approx(length_of(TRUNK, SIDE) / 4, rel=0.05)
    assert hand.viewer.layers["trace"].data_to_world(UPPER) == pytest.approx((45, -60))
    hand.key("S")
    assert lt.read_trace("traces/mine.swc").unit == "um"


def test_images_and_traces_are_read_and_written(hand):
    viewer = hand.viewer
    nuclei = draw(shape=SHAPE) + disc(UPPER, 7, SHAPE) + disc(LOWER, 7, SHAPE)
    first, second = viewer.open(write("a.tif", np.stack([nuclei, two_cells()]), "CYX"), plugin="lightning_tracker")
    assert np.array_equal(second.data, two_cells()) and tuple(first.scale) == (0.5, 0.5)
    hand.choose(hand.tracer.nuclei, first.name)
    hand.key("E")
    assert hand.trace.provenance.channel == 1 and hand.trace.provenance.options["nuclei"] == 0

    viewer.layers["trace"].save("mine.swc", plugin="lightning_tracker")
    (again,) = viewer.open("mine.swc", plugin="lightning_tracker")
    assert again.data == pytest.approx(viewer.layers["trace"].data, abs=0.01) and tuple(again.scale) == (0.5, 0.5)
    paths = [[(0, 0), (0, 30), (0, 60)], [(0, 30), (40, 30)]]
    viewer.add_shapes([np.array(path) for path in paths], shape_type="path").save("paths.swc", "lightning_tracker")
    assert (lt.read_trace("paths.swc").length, len(lt.read_trace("paths.swc").branch_points)) == (100, 1)


def test_long_work_leaves_the_window_alive_and_can_be_cancelled(hand, monkeypatch):
    tracer = hand.tracer
    released = threading.Event()
    walk = lt.tracing.predictor.Predictor.walk
    monkeypatch.setattr(lt.tracing.predictor.Predictor, "walk", lambda *a, **k: released.wait(60) and walk(*a, **k))
    open_file(hand, write("a.tif", two_cells()))
    hand.press("trace_all", wait=False)
    hand.wait(tracer.progress.isVisible)
    hand.press("cancel", wait=False)
    released.set()
    hand.wait()
    assert tracer.message.text() == "Cancelled." and not len(hand.trace) and not tracer.progress.isVisible()
    hand.key("E")
    assert hangs_on(hand.trace, TIP, UPPER)


def test_a_folder_is_worked_through_and_learnt_from(hand):
    tracer = hand.tracer
    curves = wave(10, 118, 34, 8, 90), line((92, 10), (100, 118))
    for number in range(2):
        write(f"{number}.tif", draw(*curves, shape=(128, 128), seed=number))
    open_file(hand, "0.tif")
    for _ in range(2):
        hand.key("E")
        hand.key("D")
        hand.click((96, 64))
        hand.key("PageDown")
    assert "last image" in tracer.message.text() and tracer.image.currentText() == "1.tif"
    hand.key("PageUp")
    assert [layer.name for layer in hand.viewer.layers] == ["0.tif", "trace"] and len(hand.trace.roots) == 1

    tracer.fit_overrides = list(map(str, BRIEF))
    weights = hand.trace.provenance.weights
    hand.press("learn")
    assert "On 1, which was left out" in tracer.message.text()
    hand.press("adopt")
    assert hand.trace.provenance.weights != weights and node_at(hand.trace, (96, 64)) is None


def test_view_opens_a_result_and_keeps_unsaved_work(cli, monkeypatch):
    cli("trace", write("a.tif", two_cells()), "--out", "results")

    def use():
        viewer = napari.current_viewer()
        try:
            hand = Hand(viewer, viewer.window._qt_window.findChild(Tracer))
            hand.wait()
            hand.key("D")
            hand.click(SIDE_TIP)
        finally:
            viewer.close()

    run = napari.run
    monkeypatch.setattr(napari, "run", lambda: (QTimer.singleShot(0, use), run()))
    assert "unsaved work" in cli("view", "results/a.swc").err
    with pytest.warns(lt.TracingWarning, match="recovered"):
        trace = Document("results/a.swc").load().trace
    assert node_at(trace, SIDE_TIP) is None and hangs_on(trace, TIP, UPPER)
