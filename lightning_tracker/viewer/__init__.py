"""The napari plugin. It passes clicks to `lightning_tracker.editing`, and shows the results."""
