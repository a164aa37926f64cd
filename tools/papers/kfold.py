"""The k-fold protocol of Dai et al.: fine-tune on all folds but one, trace that one, and compare with before.

Options that this tool does not know go to `fit --config finetune`.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import ttest_rel, wilcoxon

from lightning_tracker.formats.naming import stem_of
from lightning_tracker.io.labels import pair_files
from lightning_tracker.training.runs import new_run_folder
from lightning_tracker.training.tracker.labelled import folds_of
from tools.benchmarks.common import fit, launch, print_markdown
from tools.benchmarks.score import add_protocol, score_image

SHOWN = ("coverage", "precision", "f1", "error")


def main() -> None:
    """Print a row for each image, the means, and paired tests on F1."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add_protocol(parser)
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--group", help="a regular expression; images with the same match share a fold")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    options, overrides = parser.parse_known_args()
    pairs = pair_files(options.folder / "images", options.folder / "labels")
    folds = folds_of([stem_of(image) for image, _ in pairs], options.folds, options.group)
    root = new_run_folder(options.out, "kfold")
    overrides += ["--data.folder", options.folder, "--data.folds", options.folds, "--data.project", options.project]
    overrides += ["--data.group", options.group] * bool(options.group) + ["--weights", options.model] * bool(
        options.model
    )
    seconds = [fit("finetune", root / f"fold{k}", *overrides, "--data.fold", k) for k in range(options.folds)]

    scores = []
    for pair, fold in zip(pairs, folds, strict=True):
        both = [
            score_image(*pair, model, options).score for model in (options.model, str(root / f"fold{fold}/model.pt"))
        ]
        scores.append([getattr(score, name) for name in SHOWN for score in both])
    rows = [[stem_of(pair[0]), fold, *row] for pair, fold, row in zip(pairs, folds, scores, strict=True)]
    header = ["image", "fold", *(f"{name} {when}" for name in SHOWN for when in ("before", "after"))]
    print_markdown(header, [*rows, ["mean", "", *np.nanmean(scores, axis=0).tolist()]])
    before, after = np.array(scores)[:, 4:6].T
    print(f"\nF1 {before.mean():.1f} -> {after.mean():.1f}; better in {(after > before).sum()} of {len(pairs)} images.")
    if (after != before).any() and before.mean() < 100:
        print(f"Share of the shortfall removed: {(after - before).mean() / (100 - before.mean()):.0%}.")
        print(
            f"Paired t-test p = {ttest_rel(after, before).pvalue:.2g};",
            f"Wilcoxon p = {wilcoxon(after, before).pvalue:.2g}.",
        )
    print(f"The slowest fold trained for {max(seconds):.0f} s. The runs are in {root}.")


if __name__ == "__main__":
    launch(main)
