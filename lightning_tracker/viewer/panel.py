"""The dock's controls and their layout. `tracer.py` connects them to what they do."""

from typing import NamedTuple, get_args

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QButtonGroup,
    QCheckBox,
    QComboBox,
    QFormLayout,
    QGridLayout,
    QHBoxLayout,
    QHeaderView,
    QLabel,
    QProgressBar,
    QPushButton,
    QSlider,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from lightning_tracker.tracing.api import PolarityOption
from lightning_tracker.viewer.layers import Colouring


class Control(NamedTuple):
    """A button's `label`, its `key` as napari names it, and `hints` on what it does: for a tool, one for each click."""

    label: str
    key: str
    hints: tuple[str, ...]


TOOLS = {
    "seed": Control("Trace", "T", ("Click a soma or a fibre to trace it.",)),
    "cut": Control("Cut", "C", ("Click where the trace should part.",)),
    "join": Control("Join", "J", ("Click one of the two fibres.", "Now click the other.")),
    "assign": Control("Belongs", "B", ("Click a fibre.", "Now click the cell that it belongs to.")),
    "add": Control(
        "Add", "A", ("Click where the branch starts.", "Now click its end; with Shift, for a straight line.")
    ),
    "delete": Control("Delete", "D", ("Click a branch, or a soma for its whole cell.",)),
    "set_root": Control("Root", "R", ("Click the soma, or where the tree begins.",)),
    "axon": Control("Axon", "K", ("Click the axon near its base.",)),
    "dendrite": Control("Dendrite", "L", ("Click a dendrite near its base.",)),
}
COMMANDS = {
    "previous": Control("Previous", "PageUp", ("Save, and open the image before this one.",)),
    "next": Control("Next", "PageDown", ("Save, and open the next image of the folder.",)),
    "folder": Control("Folder…", "", ("Choose the folder for the results.",)),
    "trace_all": Control("Trace all", "E", ("Trace every cell and fibre.",)),
    "undo": Control("Undo", "Control-Z", ("Take back the last step.",)),
    "redo": Control("Redo", "Control-Shift-Z", ("Do it again.",)),
    "review": Control("Next doubt", "N", ("Go to the most doubtful decision, or skip to the next.",)),
    "accept": Control("Accept", "Y", ("This decision is right.",)),
    "reverse": Control("Reverse", "X", ("This decision is wrong.",)),
    "save": Control("Save", "S", ("Write the results and the corrections.",)),
    "revert": Control("Revert", "", ("Give up what is not saved.",)),
    "learn": Control(
        "Learn from my corrections", "", ("Fine-tune on the saved corrections. It takes about a quarter of an hour.",)
    ),
    "adopt": Control("Use the new model", "", ("Trace with it from now on. The corrections stay.",)),
    "cancel": Control("Cancel", "Escape", ("Stop the work, or forget the first of two clicks.",)),
}
OTHER_MODEL = "another file…"


class Panel(QWidget):
    """The controls. `tools` and `commands` hold the buttons, by their names in `TOOLS` and `COMMANDS`."""

    def __init__(self) -> None:
        super().__init__()
        self.tools = {name: _make_button(control) for name, control in TOOLS.items()}
        self.commands = {name: _make_button(control) for name, control in COMMANDS.items()}
        self.image, self.nuclei, self.model, self.polarity, self.colouring = (QComboBox() for _ in range(5))
        self.model.addItems(["axon", "vessel", OTHER_MODEL])
        self.polarity.addItems(get_args(PolarityOption))
        self.colouring.addItems(get_args(Colouring))
        self.project = QCheckBox("projection")
        self.sensitivity = QSlider(Qt.Orientation.Horizontal)
        self.sensitivity.setRange(0, 100)
        self.sensitivity.setValue(50)
        self.hint, self.doubt, self.summary, self.message, self.state = (_make_label() for _ in range(5))
        self.progress = QProgressBar()
        self.table = QTableWidget()
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.table.verticalHeader().hide()
        self.table.verticalHeader().setDefaultSectionSize(20)
        self.table.setMinimumHeight(70)
        self._lay_out()
        for widget in (self.progress, self.commands["cancel"], self.commands["adopt"]):
            widget.hide()
        # No control takes the focus, so that keys go to the canvas whatever was clicked last.
        for kind in (QPushButton, QComboBox, QSlider, QCheckBox, QTableWidget):
            for widget in self.findChildren(kind):
                widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)

    def _lay_out(self) -> None:
        def row(*parts: str | QWidget) -> QHBoxLayout:
            layout = QHBoxLayout()
            for part in parts:
                layout.addWidget(self.commands[part] if isinstance(part, str) else part)
            return layout

        for box in (self.image, self.nuclei, self.model):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        form = QFormLayout()
        form.addRow("Image", self.image)
        form.addRow("Nuclei", self.nuclei)
        form.addRow("Model", self.model)
        form.addRow("Fibres", row(self.polarity, self.project))
        form.addRow("Sensitivity", self.sensitivity)
        form.addRow("Colour by", self.colouring)

        grid = QGridLayout()
        group = QButtonGroup(self)
        for number, button in enumerate(self.tools.values()):
            button.setCheckable(True)
            group.addButton(button)
            grid.addWidget(button, *divmod(number, 3))

        column = QVBoxLayout(self)
        column.setSpacing(4)
        for part in (
            row("previous", "next", "folder"),
            form,
            row("trace_all", "undo", "redo"),
            grid,
            row(self.hint),
            row("review", "accept", "reverse"),
            row(self.doubt),
            row(self.summary),
            row(self.table),
            row("save", "revert"),
            row(self.state),
            row("learn", "adopt"),
            row(self.message),
            row(self.progress, "cancel"),
        ):
            column.addLayout(part)

    def tell(self, text: str, is_error: bool = False) -> None:
        """Show a message until the next."""
        self.message.setText(text)
        self.message.setStyleSheet("color: #ff8a80" if is_error else "")

    def show_progress(self, stage: str | None, share: float = 0.0) -> None:
        """Show the progress bar and the Cancel button; without a `stage`, hide them."""
        self.progress.setFormat(f"{stage} %p%" if share else f"{stage}…")
        self.progress.setValue(round(100 * share))
        for widget in (self.progress, self.commands["cancel"]):
            widget.setVisible(stage is not None)

    def show_measures(self, summary: str, header: list[str], rows: list[list[str]]) -> None:
        """Show a line about the whole trace, and the table of its cells."""
        self.summary.setText(summary)
        self.table.setColumnCount(len(header))
        self.table.setHorizontalHeaderLabels(header)
        self.table.setRowCount(len(rows))
        for number, row in enumerate(rows):
            for column, text in enumerate(row):
                self.table.setItem(number, column, QTableWidgetItem(text))


def _make_button(control: Control) -> QPushButton:
    button = QPushButton(f"{control.label} ({control.key})" if len(control.key) == 1 else control.label)
    tooltip = " ".join(control.hints)
    if control.key:
        tooltip += f" Key: {control.key}"
    button.setToolTip(tooltip)
    return button


def _make_label() -> QLabel:
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    return label
