"""A `Trace` in; tables, plots and a report out. docs/measuring.md defines every measure."""

from lightning_tracker.morphometry.cells import measure_cells
from lightning_tracker.morphometry.intensity import measure_intensity
from lightning_tracker.morphometry.networks import measure_network

__all__ = ["measure_cells", "measure_intensity", "measure_network"]
