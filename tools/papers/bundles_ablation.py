"""The four-step ablation of Sundaresan et al. on simulated sections, tested on animals that training never saw.

Options that this tool does not know go to `fit --config bundles`.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from lightning_tracker.bundles.api import Filters, Prediction, load_detector, measure_bundles, regions_of
from lightning_tracker.bundles.networks import Detector
from lightning_tracker.training.runs import new_run_folder
from tools.benchmarks.common import fit, launch, print_markdown
from tools.papers.bundles_scoring import (
    SCORE_TITLES,
    Series,
    draw_miniatures,
    score_animals,
    score_best_threshold,
    survey_animals,
)

NO_CALLBACKS = ("--trainer.callbacks", "[]")
STEPS = {
    "cross-entropy": ("--model.loss", "cross_entropy", "--model.contrastive", 0, *NO_CALLBACKS),
    "focal loss": ("--model.contrastive", 0, *NO_CALLBACKS),
    "+ contrastive loss": NO_CALLBACKS,
    "+ temporal ensembling": (),
}


def measure_density_gap(detector: Detector, series: Series, surveys: list[Prediction]) -> float:
    """The mean gap, in percentage points, between the fibre density of a charted bundle and of its detection."""
    gaps = []
    detections = regions_of(detector, surveys, Filters())
    for (section, chart), survey, regions in zip(series, surveys, detections, strict=True):
        charted = ndimage.label(chart)[0]
        true, found = (measure_bundles(section, survey.probability, ids).bundles for ids in (charted, regions))
        for number, bundle in enumerate(true, 1):
            if match := np.bincount(regions[charted == number]).argmax():
                gaps.append(100 * abs(bundle.fibre_density - found[match - 1].fibre_density))
    return float(np.mean(gaps)) if gaps else float("nan")


def main() -> None:
    """Print the table and plot the FROC curves."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--animals", type=int, default=3, help="to test on")
    parser.add_argument("--sections", type=int, default=16, help="of each")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    parser.add_argument("--resume", type=Path, help="an earlier run's folder: its finished steps are not trained again")
    options, overrides = parser.parse_known_args()
    root = options.resume or new_run_folder(options.out, "ablation")
    animals = draw_miniatures(options.animals, options.sections)
    figure = Figure((7, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)

    def rows() -> Iterator[list[object]]:
        yield ["a tuned threshold", *score_best_threshold(animals), "", "", ""]
        for number, (name, flags) in enumerate(STEPS.items(), 1):
            model = root / f"step{number}/model.pt"
            seconds = "" if model.exists() else fit("bundles", model.parent, *flags, *overrides)
            detector = load_detector(model)
            surveys = survey_animals(detector, animals)
            score = partial(score_animals, detector, animals, surveys)
            curve = np.array([score(Filters(threshold=threshold)) for threshold in np.arange(0.1, 0.75, 0.1)])
            for kind, axes in enumerate(panels):
                axes.plot(curve[:, 2], curve[:, kind], ".-", label=name)
            without_prior = score(Filters(), prior=False).false_positives
            density_gap = measure_density_gap(detector, animals[0], surveys[0])
            yield [name, *score(Filters()), without_prior, density_gap, seconds]

    print_markdown(["", *SCORE_TITLES, "FP without the prior", "density gap, points", "training s"], rows())
    for axes, title in zip(panels, ("dense", "moderate"), strict=True):
        axes.set(title=title, xlabel="false positives a section", xlim=0, ylim=(0, 1.02))
    panels[0].set_ylabel("true-positive rate")
    panels[1].legend(loc="lower right", fontsize="small")
    figure.savefig(root / "froc.png", dpi=100)
    print(f"\nThe runs and froc.png are in {root}.")


if __name__ == "__main__":
    launch(main)
