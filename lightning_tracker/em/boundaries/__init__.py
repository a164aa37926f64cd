"""Closed cell boundaries in electron micrographs, after Zhu et al. 2014."""

from lightning_tracker.em.boundaries.api import Boundaries, find_boundaries

__all__ = ["Boundaries", "find_boundaries"]
