"""Polylines, skeletons and regions as plain arrays, in two or three dimensions."""

from lightning_tracker.geometry.arrays import Array, Columns, Indices, Mask, ratio, runs, topmost
from lightning_tracker.geometry.polylines import arc_length, resample, resample_with, tangents, unit, within

__all__ = [
    "Array",
    "Columns",
    "Indices",
    "Mask",
    "arc_length",
    "ratio",
    "resample",
    "resample_with",
    "runs",
    "tangents",
    "topmost",
    "unit",
    "within",
]
