"""Correcting a trace. The viewer is a front end to this package, which needs no window. See docs/correcting.md."""

from lightning_tracker.editing.document import Document
from lightning_tracker.editing.editor import Editor
from lightning_tracker.editing.learning import Lesson, learn
from lightning_tracker.editing.review import Decision

__all__ = ["Decision", "Document", "Editor", "Lesson", "learn"]
