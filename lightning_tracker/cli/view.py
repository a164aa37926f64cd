"""Open an image in napari, with its trace if it has one, to trace and correct it by clicking."""

import os
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

from lightning_tracker.cli.options import Parser, import_modules
from lightning_tracker.cli.trace import add_image_options
from lightning_tracker.errors import InputError, TracingWarning


def main(args: list[str]) -> int:
    """Show the window until it is closed."""
    parser = Parser("view", __doc__)
    parser.add_argument("image", nargs="?", type=Path, metavar="IMAGE", help="or the SWC file that `trace` made of it")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the results' folder (default: where it has some, or traces beside it)"
    )
    parser.add_argument("--model", metavar="NAME_OR_FILE", help="a bundled model, a model file or a checkpoint")
    add_image_options(parser)
    parsed = parser.parse_args(args)
    if not find_spec("napari") or not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        raise InputError('view needs napari. In this project\'s folder, run: pip install ".[napari]"')
    import_modules(parsed.modules)
    from lightning_tracker.editing import Document
    from lightning_tracker.formats.corrections import OPTIONS

    given = {name: getattr(parsed, name) for name in OPTIONS if getattr(parsed, name) != parser.get_default(name)}
    document = Document(parsed.image, parsed.out, **given) if parsed.image else None
    # Without a display, Qt would abort the process.
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise InputError("view needs a screen, and DISPLAY is not set. Over SSH, connect with ssh -X.")
    import napari
    from qtpy.QtCore import QTimer

    from lightning_tracker.viewer.tracer import Tracer

    viewer = napari.Viewer(title="lightning-tracker")
    tracer = Tracer(viewer)
    viewer.window.add_dock_widget(tracer, name="Trace and correct")
    tracer.sources.out = parsed.out
    tracer.sources.options = given
    if document:
        # The timer delays opening until napari has taken over the display of warnings.
        QTimer.singleShot(0, lambda: tracer.open(lambda: document))
    try:
        napari.run()
    finally:
        tracer.stop()
    for path in sorted(tracer.unsaved):
        message = f"{path.name} has unsaved work. It is kept in {path.parent}, and comes back when you view it again."
        warnings.warn(message, TracingWarning, stacklevel=1)
    return 0
