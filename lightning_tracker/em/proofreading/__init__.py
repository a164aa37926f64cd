"""Mending merge and split errors in EM label maps, after RLCorrector (Nguyen et al. 2021)."""

from lightning_tracker.em.proofreading.api import Proofreading, apply_edits, proofread
from lightning_tracker.em.proofreading.edits import Edit, read_edits

__all__ = ["Edit", "Proofreading", "apply_edits", "proofread", "read_edits"]
