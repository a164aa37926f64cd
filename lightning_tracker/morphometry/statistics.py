"""Means of groups. Whatever is observed is first averaged within its replicate, and only replicates are counted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

LEVEL = 0.95  # of the confidence intervals
KEYS = ["group", "replicate"]


def replicate_means(observations: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """A row for each measure, group and replicate: the `mean` of its known `observations`, and how many those are."""
    long = observations.melt(KEYS, list(measures), "measure").dropna().astype({"value": float})
    return long.groupby(["measure", *KEYS], sort=False).value.agg(mean="mean", observations="size").reset_index()


def group_means(replicates: pd.DataFrame, by: str, names: Sequence[str]) -> pd.DataFrame:
    """For each value in the column `by` and each group of `names`: the mean of `replicates`, and its t interval."""
    table = replicates.groupby([by, "group"], sort=False).agg(
        n=("mean", "size"), observations=("observations", "sum"), mean=("mean", "mean"), sd=("mean", "std")
    )
    order = pd.MultiIndex.from_product([replicates[by].unique(), names], names=[by, "group"])
    table = table.loc[order[order.isin(table.index)]].reset_index()
    margin = stdtrit(table.n - 1, (1 + LEVEL) / 2) * table.sd / np.sqrt(table.n)
    return table.assign(ci_low=table["mean"] - margin, ci_high=table["mean"] + margin)


def with_differences(means: pd.DataFrame, reference: str) -> pd.DataFrame:
    """`means` by measure, with each group's difference from the `reference`, and Welch's interval and p for that."""
    base = means[means.group == reference].set_index("measure").reindex(means.measure).set_index(means.index)
    own, other = means.sd**2 / means.n, base.sd**2 / base.n
    # Without any scatter there is no test.
    error = np.sqrt(own + other).where(own + other > (1e-9 * means["mean"]) ** 2)
    freedom = error**4 / (own**2 / (means.n - 1) + other**2 / (base.n - 1))
    difference = (means["mean"] - base["mean"]).where(means.group != reference)
    margin = stdtrit(freedom, (1 + LEVEL) / 2) * error
    return means.assign(
        reference=reference,
        difference=difference,
        difference_low=difference - margin,
        difference_high=difference + margin,
        p=2 * stdtr(freedom, -(difference / error).abs()),
    )
