"""Polylines, skeletons and regions as plain arrays, in two or three dimensions."""

from lightning_tracker.geometry.arrays import Array, Columns, Indices, Mask, find_roots, find_runs, ratio
from lightning_tracker.geometry.polylines import arc_length, is_in_box, normalise, resample, resample_with, tangents

__all__ = [
    "Array",
    "Columns",
    "Indices",
    "Mask",
    "arc_length",
    "find_roots",
    "find_runs",
    "is_in_box",
    "normalise",
    "ratio",
    "resample",
    "resample_with",
    "tangents",
]
