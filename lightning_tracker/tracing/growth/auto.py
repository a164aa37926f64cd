"""The mode `auto`: every fibre in an image, with no seeds."""

from typing import NamedTuple, Self

import numpy as np

from lightning_tracker.geometry import runs
from lightning_tracker.io.batch import progress
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.growth.focus import in_focus
from lightning_tracker.tracing.growth.forest import Forest
from lightning_tracker.tracing.growth.ridges import propose_seeds
from lightning_tracker.tracing.growth.rooting import to_trace
from lightning_tracker.tracing.growth.sprouts import spread_out
from lightning_tracker.tracing.growth.strands import follow, weigh
from lightning_tracker.tracing.growth.visited import VisitedCells
from lightning_tracker.tracing.predictor import Predictor, Starts, scale_of

WAVES = (24.0, 6.0)  # the least distance between the seeds of each wave, in pixels on a thin fibre
SPUR = 2.0  # in merge distances: how far clear of its parent a branch must get


class Bars(NamedTuple):
    """What a fibre must reach to be kept.

    Attributes:
        seed: a seed's confidence.
        odds: the mean log-odds along a strand.
        contrast: a strand's contrast, as a share of the upper quartile of the seeds'.
        strand: the evidence of a strand that joins no other.
        tree: the evidence of a whole tree.
    """

    seed: float
    odds: float
    contrast: float
    strand: float
    tree: float

    @classmethod
    def at(cls, sensitivity: float, evidence_factor: float) -> Self:
        """The bars for a `sensitivity` from 0 to 1 and an agent's `evidence_factor`."""
        strictness = 2 ** (1 - 2 * sensitivity)
        odds, contrast = 3 * evidence_factor * strictness, 0.1 * (1 + evidence_factor) * strictness**2
        return cls(1 / (1 + np.exp(-0.73 * odds)), odds, contrast, 10 * odds, 33 * odds)


def trace_everything(predictor: Predictor, sensitivity: float) -> Trace:
    """All trees, largest first, each rooted at its widest free end."""
    bars, forest, visited = (
        Bars.at(sensitivity, predictor.agent.evidence_factor),
        Forest(predictor.squash),
        VisitedCells(predictor.squash),
    )
    # Seeds are proposed region by region, but agents walk on across the borders, so there are no seams.
    regions = predictor.pyramid.regions()
    proposals = []
    for region in progress(regions, "seeds", "region"):
        seeds = propose_seeds(predictor, region, bars.seed)
        proposals.append((seeds, predictor.contrast(seeds.points, seeds.radius)))
    contrasts = np.concatenate([contrast for _, contrast in proposals])
    faintest = bars.contrast * float(np.quantile(contrasts, 0.75)) if len(contrasts) else 0.0
    for seeds, contrast in progress(proposals, "tracing", "region"):
        seeds = seeds[contrast > faintest]
        # Most seeds lie on a fibre that a first, sparse wave will reach, and are then never walked.
        for spacing in WAVES:
            wave, seeds = _wave(seeds, forest, spacing)
            for strand in follow(predictor, wave, sensitivity, visited):
                enough = max(bars.odds * len(strand.points), 0 if "joined" in strand.stops else bars.strand)
                if strand.evidence > enough and np.median(strand.contrast) > faintest:
                    for start, stop in runs(in_focus(strand, forest, faintest)):
                        forest.add(strand[start:stop], SPUR)
    forest.close_gaps()
    trees = np.array([forest.tree_of(node) for node in range(len(forest))], int)
    evidence = np.bincount(trees, weigh(forest.confidence))[trees]
    return to_trace(
        forest, sorted((n for n in forest.free_ends() if evidence[n] > bars.tree), key=lambda n: -evidence[n])
    )


def _wave(seeds: Starts, forest: Forest, spacing: float) -> tuple[Starts, Starts]:
    """Of the `seeds` that are not on `forest`: the best at `spacing` from each other, and the rest."""
    seeds = seeds[forest.closeness(seeds.points, seeds.radius)[0] > 1.3]
    chosen = spread_out(seeds.points, seeds.confidence, spacing * np.sqrt(scale_of(seeds.radius)))
    return seeds[chosen], seeds[np.setdiff1d(np.arange(len(seeds)), chosen)]
