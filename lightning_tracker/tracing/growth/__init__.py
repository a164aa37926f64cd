"""Tracing in stacks, which have no survey: trees are grown from seeds, one generation of branches at a time.

Every constant in this package was set by hand, on simulated scenes and the DIADEM stacks of docs/results.md.
"""
