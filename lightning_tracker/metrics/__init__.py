"""Scores of a result against a reference."""

from lightning_tracker.metrics.centreline import CentrelineScore, score_centreline

__all__ = ["CentrelineScore", "score_centreline"]
