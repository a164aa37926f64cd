"""The k-fold protocol of Dai et al.: fine-tune on all folds but one, trace that one, and compare with before.

Images are traced and scored as by `lightning-tracker benchmark`. Options that this tool does not know go to
`fit --config finetune`.
"""

import warnings
from pathlib import Path

import numpy as np
from scipy.stats import ttest_rel, wilcoxon

from lightning_tracker import InputError, TracingWarning
from lightning_tracker.benchmark.folder import LabelledImage, find_labelled_images
from lightning_tracker.benchmark.methods import Model
from lightning_tracker.benchmark.run import Benchmark
from lightning_tracker.cli.benchmark import add_protocol_options, read_protocol
from lightning_tracker.cli.options import Parser, import_modules
from lightning_tracker.geometry import Array
from lightning_tracker.training.runs import new_run_folder
from lightning_tracker.training.tracker.labelled import folds_of
from tools.benchmarks.common import fit, launch, print_markdown

SCORES = ("coverage", "precision", "f1", "error")


def score_pair(benchmark: Benchmark, item: LabelledImage) -> list[list[float]]:
    """For each of the `SCORES`, its values on one image by the two methods of `benchmark`."""
    with warnings.catch_warnings(action="ignore", category=TracingWarning):
        results = benchmark.score(item)
    for result in results:
        if result.failure:
            raise InputError(result.failure)
    return [[result.scores[name] for result in results] for name in SCORES]


def print_tests(before: Array, after: Array) -> None:
    """Print how the images' F1 (n,) changed, with paired tests."""
    improved = (after > before).sum()
    print(f"\nF1 {before.mean():.1f} -> {after.mean():.1f}; better in {improved} of {len(before)} images.")
    if (after != before).any() and before.mean() < 100:
        print(f"Share of the shortfall removed: {(after - before).mean() / (100 - before.mean()):.0%}.")
        t_test = ttest_rel(after, before)
        rank_test = wilcoxon(after, before)
        print(f"Paired t-test p = {t_test.pvalue:.2g}; Wilcoxon p = {rank_test.pvalue:.2g}.")


def main() -> None:
    """Print a row for each image, the means, and paired tests on F1."""
    parser = Parser("", __doc__)
    parser.prog = "python -m tools.papers.kfold"
    parser.add_argument("--model", help="by default the bundled axon model")
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--group", help="a regular expression; images with the same match share a fold")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    add_protocol_options(parser)
    options, overrides = parser.parse_known_args()
    import_modules(options.modules)
    items = find_labelled_images(options.folder, skip_missing=True)  # `fit` leaves those out too
    job, scoring = read_protocol(options, [item.path for item in items])
    original = Model("before", options.model, job)
    Benchmark(job, [original], scoring).check(items)
    folds = folds_of([item.stem for item in items], options.folds, options.group)

    root = new_run_folder(options.out, "kfold")
    overrides += ["--data.folder", options.folder, "--data.folds", options.folds, "--data.project", options.project]
    if options.group:
        overrides += ["--data.group", options.group]
    if options.channel is not None:
        overrides += ["--data.channel", options.channel]
    if options.polarity != "auto":
        overrides += ["--data.polarity", options.polarity]
    if options.model:
        overrides += ["--weights", options.model]
    seconds = [fit("finetune", root / f"fold{fold}", *overrides, "--data.fold", fold) for fold in range(options.folds)]

    pairs = []
    for item, fold in zip(items, folds, strict=True):
        tuned = Model("after", str(root / f"fold{fold}/model.pt"), job)
        pairs.append(score_pair(Benchmark(job, [original, tuned], scoring), item))
    scores = np.array(pairs)  # (images, scores, before and after)
    header = ["image", "fold", *(f"{name} {when}" for name in SCORES for when in ("before", "after"))]
    rows = [[item.stem, fold, *row.ravel().tolist()] for item, fold, row in zip(items, folds, scores, strict=True)]
    print_markdown(header, [*rows, ["mean", "", *np.nanmean(scores, axis=0).ravel().tolist()]])
    print_tests(*scores[:, SCORES.index("f1")].T)
    print(f"The slowest fold trained for {max(seconds):.0f} s. The runs are in {root}.")


if __name__ == "__main__":
    launch(main)
