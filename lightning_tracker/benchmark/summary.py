"""From the results of single traces to a row an image, their mean and worst, and a paired test of two methods."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import permutation_test

from lightning_tracker.benchmark.run import Result
from lightning_tracker.metrics.calibration import auroc, calibration_error

VIEW_SCORES = ("worst_view", "f1_spread", "length_spread")
TESTED_SCORES = {"f1": "F1", "routes": "Routes"}
MIN_DIFFERENCE = 1e-3  # points by which two scores must differ to count as different; SWC files round positions
MAX_PERMUTATIONS = 2**14  # so the test is exact for up to 14 images, and samples beyond
SIGNIFICANCE = 0.05


class Row(NamedTuple):
    """A line of the table: the `scores` of a `method` on an `image`, or their mean or worst. Any may be missing."""

    image: str
    method: str
    scores: dict[str, float]


class PairedTest(NamedTuple):
    """Whether a second method's scores differ from a first's on the same images.

    Attributes:
        difference: the mean of the second's minus the first's.
        higher: on how many images the second's is higher.
        lower: on how many it is lower.
        p: two-sided, from a permutation test of the mean difference; 1 where fewer than two images differ.
    """

    difference: float
    higher: int
    lower: int
    p: float


def average_views(results: Iterable[Result]) -> list[Row]:
    """A row for each image and method, with its means over views. Of several views it also has the `VIEW_SCORES`.

    Those are the F1 of the worst view, the range of F1 in points, and the range of length in % of its median.
    """
    groups = defaultdict(list)
    for result in results:
        groups[result.image, result.method].append(result.scores)
    rows = []
    for (image, method), views in groups.items():
        scores = _average(views)
        if len(views) > 1:
            f1 = [view["f1"] for view in views]
            lengths = [view["length"] for view in views]
            typical_length = np.median(lengths) or max(lengths) or 1
            scores["worst_view"] = min(f1)
            scores["f1_spread"] = max(f1) - min(f1)
            scores["length_spread"] = float(100 * np.ptp(lengths) / typical_length)
        rows.append(Row(image, method, scores))
    return rows


def summarise(rows: Sequence[Row]) -> list[Row]:
    """For each method the mean of its `rows`, and then for each method the row with its lowest F1."""
    means = []
    worst = []
    for method in dict.fromkeys(row.method for row in rows):
        own = [row for row in rows if row.method == method]
        means.append(Row("mean", method, _average([row.scores for row in own])))
        lowest = min(own, key=lambda row: row.scores["f1"])
        worst.append(lowest._replace(image=f"worst: {lowest.image}"))
    return means + worst


def compare_pairs(first: Sequence[float], second: Sequence[float]) -> PairedTest:
    """Test the scores of two methods, which have one for each image."""
    differences = np.subtract(second, first)
    changed = differences[np.abs(differences) >= MIN_DIFFERENCE]
    p = 1.0
    if len(changed) > 1:
        test = permutation_test(
            (changed,),
            np.mean,
            permutation_type="samples",  # of one sample: its signs are flipped
            vectorized=True,
            n_resamples=MAX_PERMUTATIONS,
            batch=1024,
            random_state=0,
        )
        p = float(test.pvalue)
    return PairedTest(float(differences.mean()), int((changed > 0).sum()), int((changed < 0).sum()), p)


def describe_comparison(rows: Sequence[Row], first: str, second: str) -> Iterator[str]:
    """A sentence for each of the `TESTED_SCORES` that `rows` have, on how the method `second` differs from `first`."""
    for score, title in TESTED_SCORES.items():
        before = [row.scores[score] for row in rows if row.method == first and score in row.scores]
        after = [row.scores[score] for row in rows if row.method == second and score in row.scores]
        if not before:
            continue
        test = compare_pairs(before, after)
        changed = test.higher + test.lower
        if not changed:
            yield f"{title}: {first} and {second} score the same on every image, so there is nothing to test."
            continue
        sentence = (
            f"{title}: {second} minus {first} is {test.difference:+.2f} on average, higher on {test.higher} and lower"
            f" on {test.lower} of {len(before)}; paired permutation test over images, p = {test.p:.2g}."
        )
        least_p = 2.0 ** (1 - changed)
        if least_p > SIGNIFICANCE:
            sentence += f" Too few images differ to tell: p cannot fall below {least_p:.2g}."
        yield sentence


def describe_wiring(rows: Sequence[Row]) -> Iterator[str]:
    """A sentence on the images whose wiring is not scored, if there are any."""
    images = {row.image for row in rows}
    scored = {row.image for row in rows if "routes" in row.scores}
    if scored != images:
        yield (
            f"Wiring is scored on {len(scored)} of {len(images)} images."
            " A mask, a network with loops or a set of unjoined paths does not show it."
        )


def describe_method(results: Sequence[Result], method: str) -> Iterator[str]:
    """Sentences on what the table does not show of a `method`: its empty and failed traces, and its belonging."""
    own = [result for result in results if result.method == method]
    for status in ("empty", "failed"):
        affected = [result for result in own if result.status == status]
        if affected:
            images = ", ".join(dict.fromkeys(result.image for result in affected))
            yield f"{method}: {len(affected)} of {len(own)} traces {status} ({images}). The means count their F1 as 0."
    belonging, belongs = np.vstack([result.belonging for result in own]).T
    if len(belongs):
        truth = belongs > 0
        area = auroc(belonging, truth)
        ranking = "" if math.isnan(area) else f" an AUROC of {area:.3f} and"
        yield (
            f"{method}: {truth.mean():.1%} of the nodes lie on the labelled tree of their root. Their belonging has"
            f"{ranking} a calibration error of {calibration_error(belonging, truth):.3f}."
        )


def _average(tables: Sequence[dict[str, float]]) -> dict[str, float]:
    """The mean of each score over those of `tables` in which it is a number."""
    columns = defaultdict(list)
    for table in tables:
        for name, value in table.items():
            if not math.isnan(value):
                columns[name].append(value)
    return {name: float(np.mean(values)) for name, values in columns.items()}
