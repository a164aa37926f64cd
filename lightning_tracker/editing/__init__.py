"""Correcting a trace, with no window: all that the viewer does. docs/correcting.md shows how."""

from lightning_tracker.editing.document import Document
from lightning_tracker.editing.editor import Editor
from lightning_tracker.editing.learning import Lesson, learn
from lightning_tracker.editing.review import Decision

__all__ = ["Decision", "Document", "Editor", "Lesson", "learn"]
