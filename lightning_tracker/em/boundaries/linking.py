"""Cells in three dimensions, from the membrane map of a stack."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.em.boundaries.fragments import Fragments, measured, supervoxels
from lightning_tracker.em.boundaries.look import Look
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.agglomeration import agglomerate, groups

OPEN = 0.7  # the mean membrane probability along a border below which it parts no cells


def agglomerated(fragments: Fragments, threshold: float = OPEN) -> NDArray[np.uint32]:
    """The cell of each fragment, from 1, once all borders with a mean below `threshold` are gone, weakest first."""
    joins = agglomerate(fragments.pairs, *fragments.borders.in_linking(), threshold)
    return groups(fragments.pairs[joins], len(fragments.segment)).astype(np.uint32)


def linked(greys: Array, membrane: Array, look: Look) -> NDArray[np.uint32]:
    """The cells, from 1, in a stack with these standardised `greys` and this `membrane` map, all (sections, y, x)."""
    whole = np.ones(greys.shape, np.uint8)
    fragments = measured(supervoxels(membrane, whole, look), whole, greys, membrane, look)
    return agglomerated(fragments)[fragments.map]
