"""The package's warnings, apart from those that libraries and the garbage collector give at any moment."""

from contextlib import contextmanager

import pytest

import lightning_tracker as lt


@contextmanager
def warned(match=None):
    """Demands a `TracingWarning`. When the block has ended, the list holds the words of each."""
    heard = []
    with pytest.warns(lt.TracingWarning, match=match) as caught:
        yield heard
    heard += [str(one.message) for one in caught if issubclass(one.category, lt.TracingWarning)]
