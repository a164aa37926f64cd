"""An image in, a `Trace` out."""
