"""`python -m lightning_tracker`, for launchers such as torchrun."""

from lightning_tracker.cli import run

run()
