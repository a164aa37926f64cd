"""File formats: from bytes to arrays and tables, and back. `io` makes an `Image` or a `Trace` of those."""
