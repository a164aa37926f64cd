"""Means of groups. Whatever is observed is first averaged within its replicate, and only replicates are counted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

CONFIDENCE_LEVEL = 0.95
REPLICATE_KEYS = ["group", "replicate"]  # the columns that together name a replicate


def average_replicates(observations: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """A row for each measure, group and replicate: the `mean` of its known `observations`, and how many those are."""
    long_form = observations.melt(id_vars=REPLICATE_KEYS, value_vars=list(measures), var_name="measure")
    long_form = long_form.dropna().astype({"value": float})
    values = long_form.groupby(["measure", *REPLICATE_KEYS], sort=False).value
    return values.agg(mean="mean", observations="size").reset_index()


def average_groups(replicates: pd.DataFrame, by: str, names: Sequence[str]) -> pd.DataFrame:
    """For each value in the column `by` and each group of `names`: the mean of `replicates`, and its t interval."""
    table = replicates.groupby([by, "group"], sort=False).agg(
        n=("mean", "size"), observations=("observations", "sum"), mean=("mean", "mean"), sd=("mean", "std")
    )
    order = pd.MultiIndex.from_product([replicates[by].unique(), names], names=[by, "group"])
    table = table.loc[order[order.isin(table.index)]].reset_index()
    margin = stdtrit(table.n - 1, (1 + CONFIDENCE_LEVEL) / 2) * table.sd / np.sqrt(table.n)
    return table.assign(ci_low=table["mean"] - margin, ci_high=table["mean"] + margin)


def add_differences(means: pd.DataFrame, reference: str) -> pd.DataFrame:
    """`means` by measure, with each group's difference from the `reference`, and Welch's interval and p for that."""
    # Each row of `baseline` is the reference's for the measure in the same row of `means`.
    baseline = means[means.group == reference].set_index("measure").reindex(means.measure).set_index(means.index)
    mean_variance = means.sd**2 / means.n
    baseline_variance = baseline.sd**2 / baseline.n
    variance = mean_variance + baseline_variance
    # Without any scatter there is no test.
    standard_error = np.sqrt(variance).where(variance > (1e-9 * means["mean"]) ** 2)
    degrees_of_freedom = standard_error**4 / (
        mean_variance**2 / (means.n - 1) + baseline_variance**2 / (baseline.n - 1)
    )
    difference = (means["mean"] - baseline["mean"]).where(means.group != reference)
    margin = stdtrit(degrees_of_freedom, (1 + CONFIDENCE_LEVEL) / 2) * standard_error
    return means.assign(
        reference=reference,
        difference=difference,
        difference_low=difference - margin,
        difference_high=difference + margin,
        p=2 * stdtr(degrees_of_freedom, -(difference / standard_error).abs()),
    )
