"""Mouse and key events for the real window."""

import time

import numpy as np
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest

PLAIN = Qt.KeyboardModifier.NoModifier
SHIFT = Qt.KeyboardModifier.ShiftModifier
CONTROL = Qt.KeyboardModifier.ControlModifier
LEFT = Qt.MouseButton.LeftButton


class Hand:
    """Acts on the window only as a user can: by mouse and keys."""

    def __init__(self, viewer, tracer):
        self.viewer = viewer
        self.tracer = tracer
        self.screen = viewer.window._qt_viewer.canvas
        self.widget = self.screen.native

    def wait(self, until=None):
        """Handle events until the worker is idle, or `until()` is true, three times in a row."""
        deadline = time.monotonic() + 200
        in_a_row = 0
        while in_a_row < 3:
            assert time.monotonic() < deadline
            QTest.qWait(10)
            is_done = until() if until else not self.tracer.worker.is_busy
            in_a_row = in_a_row + 1 if is_done else 0

    def to_screen(self, point):
        """Where a point of the image is on the screen, by vispy's own transform."""
        visual = self.screen.layer_to_visual[self.viewer.layers[self.tracer.image.currentText()]].node
        shown = np.array(point, float)[-self.viewer.dims.ndisplay :]
        x, y, _, w = visual.get_transform("visual", "canvas").map(shown[::-1] + 0.5)
        return QPoint(round(x / w), round(y / w))

    def click(self, *points, modifier=PLAIN):
        for point in points:
            self.wait()
            QTest.mouseClick(self.widget, LEFT, modifier, self.to_screen(point))
            self.wait()

    def key(self, name, modifier=PLAIN):
        QTest.keyClick(self.widget, getattr(Qt.Key, f"Key_{name}"), modifier)
        self.wait()

    def press(self, name, wait=True):
        button = (self.tracer.commands | self.tracer.tools)[name]
        assert button.isVisible()
        QTest.mouseClick(button, LEFT)
        if wait:
            self.wait()

    def choose(self, box, text):
        """Choose `text` in a combo `box`, by the arrow keys."""
        steps = box.findText(text) - box.currentIndex()
        for _ in range(abs(steps)):
            QTest.keyClick(box, Qt.Key.Key_Down if steps > 0 else Qt.Key.Key_Up)
        self.wait()

    @property
    def trace(self):
        assert "trace" in self.viewer.layers, self.tracer.message.text()
        return self.viewer.layers["trace"].metadata["lightning_tracker"]
