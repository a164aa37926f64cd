"""Training the selector, on graphs that the tracer makes of real cells and of simulated crowds."""

from lightning_tracker.training.selector.data import TracedGraphs
from lightning_tracker.training.selector.module import SelectorModule

__all__ = ["SelectorModule", "TracedGraphs"]
