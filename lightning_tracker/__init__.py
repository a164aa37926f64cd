"""Subpixel tracing of axons and vessels in micrographs."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lightning_tracker._moved import MovedModules
from lightning_tracker.errors import InputError, TracingWarning

if TYPE_CHECKING:
    from lightning_tracker.editing.editor import Editor
    from lightning_tracker.image import Image
    from lightning_tracker.io.images import read_image
    from lightning_tracker.io.traces import read_trace
    from lightning_tracker.traces import Trace
    from lightning_tracker.tracing.api import trace

__version__ = "0.2.0"
__all__ = ["Editor", "Image", "InputError", "Trace", "TracingWarning", "read_image", "read_trace", "trace"]

sys.meta_path.insert(0, MovedModules())

# Imported on first use, so that `--help` and the commands that need no network do not wait for torch.
_HOMES = {
    "Editor": "editing.editor",
    "Image": "image",
    "Trace": "traces",
    "read_image": "io.images",
    "read_trace": "io.traces",
    "trace": "tracing.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
