"""Scoring the whole tracer, or another program's traces, on a folder of labelled images: the command `benchmark`."""
