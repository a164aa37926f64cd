"""A `Trace` in, measures out."""
