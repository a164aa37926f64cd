"""Cells in three dimensions, from the membrane map of a stack."""

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.em.boundaries.acquisition import Acquisition
from lightning_tracker.em.boundaries.fragments import Fragments, flood_supervoxels, measure_fragments
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.agglomeration import agglomerate, label_groups

MERGE_THRESHOLD = 0.7  # the mean membrane probability along a border below which it parts no cells


def merge_fragments(fragments: Fragments, threshold: float = MERGE_THRESHOLD) -> NDArray[np.uint32]:
    """The cell of each fragment, from 1, once all borders with a mean below `threshold` are gone, weakest first."""
    lengths, membrane = fragments.borders.weigh_for_linking()
    joins = agglomerate(fragments.pairs, lengths, membrane, threshold)
    return label_groups(fragments.pairs[joins], len(fragments.segment)).astype(np.uint32)


def link_cells(greys: Array, membrane: Array, acquisition: Acquisition) -> NDArray[np.uint32]:
    """The cells, from 1, in a stack with these standardised `greys` and this `membrane` map, all (sections, y, x)."""
    one_segment = np.ones(greys.shape, np.uint8)
    supervoxels = flood_supervoxels(membrane, one_segment, acquisition)
    fragments = measure_fragments(supervoxels, one_segment, greys, membrane, acquisition)
    return merge_fragments(fragments)[fragments.map]
