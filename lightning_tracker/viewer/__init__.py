"""The napari plugin. It clicks, calls `lightning_tracker.editing`, and shows."""
