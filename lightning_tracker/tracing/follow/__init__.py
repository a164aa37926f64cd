"""The step follow: agents centre each segment to a fraction of a pixel, and walk on from both its ends."""
